"""The user's tensor, mask and start, checked and put in the solver's order of modes and units."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.labels import Labels
from rlm._manifolds import segre
from rlm._manifolds.segre import Shape, Terms
from rlm._runtime.memory import require_memory
from rlm._tensors.algebra.condition import SMALL_TENSOR
from rlm._tensors.algebra.listed_target import LEAST_DENSE, ListedTarget
from rlm._tensors.algebra.target import Target
from rlm._tensors.cells import Cells, listed_cells, require_own_shape
from rlm._tensors.observed import Observed
from rlm._typing import Flags, Floats

# Data beyond 2 to this power, up or down, is rescaled so that its fourth powers stay in range.
_MOST_EXPONENT = 150


class PreparedTensor(NamedTuple):
    """The tensor as the solver sees it, with conversions from and to the user's form."""

    target: Target | ListedTarget
    modes: list[int]
    """The user's mode for each of the solver's. The longest comes first, to be eliminated."""
    labels: tuple[Labels, ...]
    """In the user's order of modes."""
    seen: Flags | None = None
    """Which cells of an array are observed, in the user's order of modes."""
    cells: Cells | None = None
    """Those of a `ListedTarget`, in the solver's order of modes and the user's units."""
    names: tuple[str, ...] = ()
    """Of the modes, if they came as a table's columns."""

    @property
    def ridge_unit(self) -> float:
        """The user's ridge is the solver's times the square of this, which may overflow."""
        return float(self.target.unit ** (1 - 1 / len(self.modes)))

    def start(self, init: Any, rank: int) -> Terms | str:
        """Checks `init`, and converts a pair (weights, factors) to the solver's terms."""
        if isinstance(init, str):
            return _checks.choice("init", init, ("auto", "random"))
        try:
            weights, factors = init
            factors = list(factors)
        except (TypeError, ValueError):
            raise TypeError("init must be 'auto', 'random' or a pair (weights, factors)") from None
        if len(factors) != len(self.modes):
            raise ValueError(f"init has {len(factors)} factors; give {len(self.modes)}, one a mode")
        if weights is None:
            weights = np.ones(rank)
        else:
            weights = _checks.finite_array("init's weights", weights, (rank,))
        columns = []
        for mode, side in zip(self.modes, self.target.shape, strict=True):
            factor = _checks.finite_array(f"init's factor {mode}", factors[mode], (side, rank))
            largest = np.abs(factor).max(axis=0)
            columns.append(factor / np.where(largest > 0, largest, 1))
            with np.errstate(over="ignore", invalid="ignore"):
                weights = weights * largest
        if not np.abs(weights).max() / 1e50 <= self.target.unit * (self.target.norm or math.inf):
            raise ValueError("init's terms are far larger than the tensor; scale its weights down")
        return segre.from_factors(columns, weights / self.target.unit)

    def to_user(self, terms: Terms, non_negative: tuple[int, ...]) -> tuple[Floats, list[Floats]]:
        """The weights and factors in the user's order of modes and units, largest term first.

        The first factor that may be negative carries each term's sign. The columns of the later
        ones are flipped so that the sum of their cubes is not negative.
        """
        order = np.argsort(-terms.weights, kind="stable")
        factors = [terms.factors[k].take(order, axis=1) for k in np.argsort(self.modes)]
        free = [x for mode, x in enumerate(factors) if mode not in non_negative]
        for factor in free[1:]:
            signs = np.where((factor**3).sum(axis=0) < 0, -1.0, 1.0)
            factor *= signs
            free[0] *= signs
        return terms.weights[order] * self.target.unit, factors

    def observed(self) -> Observed:
        if isinstance(self.target, Target) or self.seen is not None:
            return Observed.of_mask(self.seen)
        if self.target.density == 1:
            return Observed()
        positions = self.target.positions()
        return Observed(positions=[positions[k] for k in np.argsort(self.modes)])


def checked_mode(name: str, mode: Any, order: int) -> int:
    """The mode's number from 0. A negative `mode` counts from the end."""
    if (number := _checks.integer(name, mode, -order)) >= order:
        raise ValueError(f"{name} must be below the tensor's order, {order}, not {number}")
    return number % order


def checked_non_negative(given: Any, order: int, method: str) -> tuple[int, ...]:
    """The modes whose factors must be non-negative, in order."""
    if isinstance(given, bool | np.bool_):
        given = range(order) if given else ()
    if isinstance(given, str) or not isinstance(given, Collection):
        raise TypeError(f"non_negative must be True, False or a list of modes, not {given!r}")
    modes = sorted({checked_mode("a mode in non_negative", x, order) for x in given})
    if modes and method != "rlm":
        raise ValueError(f"method {method!r} cannot keep factors non-negative; use method='rlm'")
    return tuple(modes)


def prepare_tensor(
    tensor: Any, mask: Any, shape: Any, rank: int, threads: int, *, must_list: bool
) -> PreparedTensor:
    """Checks the tensor, moves its longest mode to the front, and rescales extreme values.

    An array with few observed cells becomes a list. A list with many becomes an array, if small.
    """
    cells = checked_listing(tensor, mask, shape)
    if cells is None:
        array, seen = checked_array(tensor, mask)
        require_own_shape(shape, array.shape)
        labels = tuple(map(Labels, array.shape))
        if must_list or (seen is not None and seen.mean() < LEAST_DENSE):
            _require_room_to_list(array.shape, array.size if seen is None else seen.sum(), rank)
            return _as_listed(cells_of_array(array, seen), rank, threads)._replace(seen=seen)
        return _as_dense(array, seen, labels, rank, threads)

    listed = _as_listed(cells, rank, threads)  # which finds any cell that is listed twice
    if must_list or listed.target.density < LEAST_DENSE or math.prod(cells.shape) > SMALL_TENSOR:
        return listed
    del listed
    array = cells.to_array(np.nan)
    dense = _as_dense(array, _observed_cells(array, array, None), cells.labels, rank, threads)
    return dense._replace(names=cells.names[:-1])


def checked_listing(tensor: Any, mask: Any, shape: Any = None) -> Cells | None:
    cells = listed_cells(tensor, shape)
    if cells is not None and mask is not None:
        raise ValueError("mask is for an array; of listed cells, leave the missing ones out")
    return cells


def checked_array(tensor: Any, mask: Any) -> tuple[NDArray[Any], Flags | None]:
    """A dense tensor, and which of its cells are observed."""
    array = _checks.real_array("tensor", tensor)
    if array.ndim < 3:
        raise ValueError(
            f"tensor must have order 3 or more, not {array.ndim}; for a matrix, use rlm.complete, "
            "and pass listed cells as a tuple (i, j, k, values)"
        )
    if 0 in array.shape:
        raise ValueError(f"mode {array.shape.index(0)} of the shape {array.shape} is empty")
    require_memory(4.0 * array.size, "a mask of the tensor", "pass a list of the observed cells")
    return array, _observed_cells(tensor, array, mask)


def cells_of_array(array: NDArray[Any], seen: Flags | None) -> Cells:
    indices = np.nonzero(np.ones(array.shape, bool) if seen is None else seen)
    values = np.asarray(array[indices], np.float64)
    if np.isinf(values).any():
        raise _infinite_at([x[np.isinf(values).argmax()] for x in indices])
    return Cells(
        tuple(x.astype(np.int32) for x in indices), values, tuple(map(Labels, array.shape))
    )


def sorted_cells(cells: Cells, unit: float, threads: int, name: Any) -> ListedTarget:
    """`name` tells the user's name for a cell from its indices."""
    target = ListedTarget.sort(cells.indices, cells.values, cells.shape, unit, threads)
    if (repeated := target.repeated_cell()) is not None:
        raise ValueError(
            f"the cell {name(repeated)} is listed twice; keep one value for it, such as their mean"
        )
    return target


def _as_listed(cells: Cells, rank: int, threads: int) -> PreparedTensor:
    _require_room_to_list(cells.shape, len(cells.values), rank)
    modes = _longest_first(cells.shape)
    turned = cells.transposed(modes)
    largest = max(float(cells.values.max()), -float(cells.values.min()))
    unit = unit_for(largest, math.prod(cells.shape), most_exponent=0)  # for float32's sake
    target = sorted_cells(
        turned, unit, threads, lambda at: cells.name(np.take(at, np.argsort(modes)))
    )
    return PreparedTensor(target, modes, cells.labels, cells=turned, names=cells.names[:-1])


def _as_dense(
    array: NDArray[Any], seen: Flags | None, labels: tuple[Labels, ...], rank: int, threads: int
) -> PreparedTensor:
    _require_room(array.shape, rank, masked=seen is not None)
    modes = _longest_first(array.shape)
    given = array.transpose(modes)
    mask = None
    if seen is None:
        values = np.ascontiguousarray(given, np.float64)
    else:
        mask = np.ascontiguousarray(seen.transpose(modes))
        values = np.zeros(given.shape)
        np.copyto(values, given, where=mask)
    largest = max(float(values.max()), -float(values.min()))
    if math.isinf(largest):
        raise _infinite_at(np.argwhere(np.isinf(values))[0][np.argsort(modes)])
    unit = unit_for(largest, values.size)
    if unit != 1:
        values = values / unit
    return PreparedTensor(Target(values, mask, unit, threads), modes, labels, seen)


def _longest_first(shape: Shape) -> list[int]:
    longest = int(np.argmax(shape))
    return [longest, *(k for k in range(len(shape)) if k != longest)]


def unit_for(largest: float, size: int, most_exponent: int = _MOST_EXPONENT) -> float:
    """A power of two by which to divide a tensor of `size` cells."""
    if math.isinf(largest * math.sqrt(size)):
        raise ValueError(
            f"tensor holds {largest:.3g}, so its weights would overflow; scale it down"
        )
    exponent = math.frexp(largest)[1]
    return math.ldexp(1, exponent - 1) if abs(exponent) > most_exponent else 1.0


def _infinite_at(cell: Any) -> ValueError:
    return ValueError(
        f"tensor is infinite at {tuple(map(int, cell))}; set such cells to NaN to leave them out"
    )


def checked_fitted_data(
    tensor: Any, mask: Any, labels: tuple[Labels, ...], names: tuple[str, ...]
) -> Floats | Cells:
    """Data for a result with these labels: a whole array, or else the observed cells."""
    shape = tuple(x.size for x in labels)
    if (cells := checked_listing(tensor, mask)) is not None:
        return cells.in_order_of(names).renumbered(labels)
    array, seen = checked_array(tensor, mask)
    if array.shape != shape:
        raise ValueError(f"tensor must have the result's shape {shape}, not {array.shape}")
    if seen is None and np.isfinite(array).all():
        return np.asarray(array, np.float64)
    return cells_of_array(array, seen)


def checked_slices(slices: Any, mask: Any, shape: Shape, mode: int) -> tuple[Floats, Flags | None]:
    """The slices, always with an axis for `mode`, and which of their cells are observed."""
    array = _checks.real_array("slices", slices)
    rest = shape[:mode] + shape[mode + 1 :]
    single = array.shape == rest
    if not single and (array.shape[:mode] + array.shape[mode + 1 :] != rest or 0 in array.shape):
        wanted = ", ".join("n" if k == mode else str(x) for k, x in enumerate(shape))
        raise ValueError(
            f"slices along mode {mode} must have the shape ({wanted}) with n at least 1, or "
            f"{rest} for a single one, not {array.shape}"
        )
    seen = _observed_cells(slices, array, mask)
    values = np.asarray(array if seen is None else np.where(seen, array, 0), np.float64)
    if not math.isfinite(float(np.abs(values).max()) * math.sqrt(values.size)):
        raise ValueError(
            "slices has infinite or huge values; set such cells to NaN to leave them out"
        )
    if single:
        return np.expand_dims(values, mode), None if seen is None else np.expand_dims(seen, mode)
    return values, seen


def _observed_cells(tensor: Any, array: NDArray[Any], mask: Any) -> Flags | None:
    """The cells that are true in `mask`, and neither masked nor NaN. None if all cells are."""
    parts = []
    if mask is not None:
        given = _checks.real_array("mask", mask)
        if given.shape != array.shape:
            raise ValueError(f"mask must have the tensor's shape {array.shape}, not {given.shape}")
        parts.append(given != 0)
        if given.dtype != bool and not np.array_equal(given, parts[0]):
            raise ValueError("mask must hold only true or 1 (observed) and false or 0 (missing)")
    if isinstance(tensor, np.ma.MaskedArray):
        parts.append(~np.ma.getmaskarray(tensor))
    if array.dtype.kind == "f" and np.isnan(array.max()):
        parts.append(~np.isnan(array))
    if not parts:
        return None
    seen: Flags = np.logical_and.reduce(parts)
    if not seen.any():
        raise ValueError("no cell is observed: each is NaN, or false in the mask")
    return None if seen.all() else seen


def _require_room(shape: Shape, rank: int, masked: bool) -> None:
    cells = math.prod(shape)
    cut = segre.squarest_cut(shape)
    sides = math.prod(shape[:cut]) + math.prod(shape[cut:])
    copies = 4 if masked else 2
    gram_matrices = 2 * len(shape) ** 2
    if masked:
        gram_matrices += 4 * sum(shape)
    require_memory(
        8.0 * (copies * cells + 8 * sides * rank + gram_matrices * rank**2),
        f"a decomposition of {' × '.join(f'{x:,}' for x in shape)} at rank {rank:,}",
        "lower the rank, or take a part of the tensor",
    )


def _require_room_to_list(shape: Shape, count: int, rank: int) -> None:
    order = len(shape)
    sorted_copies = order * (8 + 4 * (order - 1)) * float(count)
    factors_and_blocks = 8.0 * sum(shape) * (20 * max(rank, 4) + rank**2)
    require_memory(
        sorted_copies + factors_and_blocks,
        f"a decomposition of {count:,} cells of {' × '.join(f'{x:,}' for x in shape)} at rank "
        f"{rank:,}",
        "lower the rank, take a part of the cells, or number each mode's slices without gaps",
    )
