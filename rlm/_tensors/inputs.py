"""The user's tensor, mask and start, checked and put in the solver's order of modes and units."""

import math
from collections.abc import Collection
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._manifolds import segre
from rlm._manifolds.segre import Shape, Terms
from rlm._runtime.memory import require_memory
from rlm._tensors.algebra.target import Target
from rlm._typing import Flags, Floats

# Data beyond 2 to this power, up or down, is rescaled so that its fourth powers stay in range.
_MOST_EXPONENT = 150


class PreparedTensor(NamedTuple):
    """The tensor as the solver sees it, with conversions from and to the user's form."""

    target: Target
    modes: list[int]
    """The user's mode for each of the solver's. The longest comes first, to be eliminated."""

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

    @property
    def seen(self) -> Flags | None:
        """Which cells are observed, in the user's order of modes. None if all are."""
        mask = self.target.mask
        return None if mask is None else mask.transpose(np.argsort(self.modes))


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


def prepare_tensor(tensor: Any, mask: Any, rank: int, threads: int) -> PreparedTensor:
    """Checks the tensor, moves its longest mode to the front, and rescales extreme values."""
    if hasattr(tensor, "todense"):
        raise TypeError("tensor is sparse; pass tensor.todense(), with a mask if cells are missing")
    array = _checks.real_array("tensor", tensor)
    if array.ndim < 3:
        raise ValueError(
            f"tensor must have order 3 or more, not {array.ndim}; for a matrix, use rlm.complete"
        )
    if 0 in array.shape:
        raise ValueError(f"mode {array.shape.index(0)} of the shape {array.shape} is empty")
    _require_room(array.shape, rank, masked=mask is not None)
    seen = _observed_cells(tensor, array, mask)
    longest = int(np.argmax(array.shape))
    modes = [longest, *(k for k in range(array.ndim) if k != longest)]

    values = array.transpose(modes)
    if seen is None:
        values = np.ascontiguousarray(values, np.float64)
    else:
        _require_room(array.shape, rank, masked=True)
        seen = np.ascontiguousarray(seen.transpose(modes))
        given = values
        values = np.zeros(given.shape)
        np.copyto(values, given, where=seen)
    largest = max(float(values.max()), -float(values.min()))
    if math.isinf(largest):
        cell = np.argwhere(np.isinf(values))[0][np.argsort(modes)]
        raise ValueError(
            f"tensor is infinite at {tuple(cell.tolist())}; set such cells to NaN to leave them out"
        )
    if math.isinf(largest * math.sqrt(values.size)):
        raise ValueError(
            f"tensor holds {largest:.3g}, so its weights would overflow; scale it down"
        )
    unit = 1.0
    if abs(exponent := math.frexp(largest)[1]) > _MOST_EXPONENT:
        values = np.ldexp(values, 1 - exponent)
        unit = math.ldexp(1, exponent - 1)
    return PreparedTensor(Target(values, seen, unit, threads), modes)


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


def _count_blocks(observed: Flags) -> int:
    """Counts the connected blocks of rows and columns that the observed pairs form.

    A term can be rescaled within each block without changing an observed cell.
    """
    if observed.all(axis=0).any() or observed.all(axis=1).any():
        return 1
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows, cols = np.nonzero(observed)
    size = sum(observed.shape)
    links = coo_array((np.ones(len(rows), bool), (rows, cols + len(observed))), (size, size))
    return len(np.unique(connected_components(links, directed=False)[1][rows]))


def why_underdetermined(problem: PreparedTensor, rank: int) -> str | None:
    """Why the observed cells cannot determine the missing ones, if they cannot."""
    target = problem.target
    findings = []
    if target.mask is None:
        return None
    for k, mode in enumerate(problem.modes):
        counts = target.mask.sum(axis=tuple(x for x in range(target.mask.ndim) if x != k))
        if short := int((counts < min(rank, target.mask.size // len(counts))).sum()):
            slices = "slice" if short == 1 else "slices"
            findings.append(
                f"mode {mode} has {short:,} {slices} with fewer cells than the rank, {rank}"
            )
    for pair in combinations(range(target.mask.ndim), 2):
        observed = target.mask.any(axis=tuple(x for x in range(target.mask.ndim) if x not in pair))
        if (blocks := _count_blocks(np.asarray(observed))) > 1:
            first, second = sorted(problem.modes[x] for x in pair)
            findings.append(
                f"in modes {first} and {second} the cells fall into {blocks:,} disconnected blocks"
            )
    if target.cells < (freedom := rank * segre.dimension(target.shape)):
        findings.append(f"{target.cells:,} cells are fewer than {freedom:,} degrees of freedom")
    if not findings:
        return None
    return (
        f"The data does not determine the whole tensor: {'; '.join(findings)}. "
        "Add cells, or lower the rank."
    )
