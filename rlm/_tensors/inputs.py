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

_MOST_EXPONENT = 150  # of two; within it, fourth powers of the data stay in range


class Posed(NamedTuple):
    target: Target
    modes: list[int]
    """The user's mode for each of the solver's. The longest comes first, to be eliminated."""

    def start(self, init: Any, rank: int) -> Terms | str:
        if isinstance(init, str):
            return _checks.choice("init", init, ("auto", "random"))
        try:
            weights, factors = init
            factors = list(factors)
        except (TypeError, ValueError):
            raise TypeError("init must be 'auto', 'random' or a pair (weights, factors)") from None
        if len(factors) != len(self.modes):
            raise ValueError(f"init has {len(factors)} factors; give {len(self.modes)}, one a mode")
        weights = (
            np.ones(rank)
            if weights is None
            else _checks.finite_array("init's weights", weights, (rank,))
        )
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

    def stated(self, terms: Terms, non_negative: tuple[int, ...]) -> tuple[Floats, list[Floats]]:
        """In the user's order and units. After the first free factor, columns lean positive."""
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
        """In the user's order of modes."""
        mask = self.target.mask
        return None if mask is None else mask.transpose(np.argsort(self.modes))


def checked_mode(name: str, mode: Any, order: int) -> int:
    """A negative one counts from the end."""
    if (number := _checks.integer(name, mode, -order)) >= order:
        raise ValueError(f"{name} must be below the tensor's order, {order}, not {number}")
    return number % order


def checked_non_negative(given: Any, order: int, method: str) -> tuple[int, ...]:
    if isinstance(given, bool | np.bool_):
        given = range(order * bool(given))
    if isinstance(given, str) or not isinstance(given, Collection):
        raise TypeError(f"non_negative must be True, False or a list of modes, not {given!r}")
    modes = sorted({checked_mode("a mode in non_negative", x, order) for x in given})
    if modes and method != "rlm":
        raise ValueError(f"method {method!r} cannot keep factors non-negative; use method='rlm'")
    return tuple(modes)


def posed(tensor: Any, mask: Any, rank: int, threads: int) -> Posed:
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
    seen = _seen(tensor, array, mask)
    longest = int(np.argmax(array.shape))
    modes = [longest, *(k for k in range(array.ndim) if k != longest)]

    values = array.transpose(modes)
    if seen is None:
        values = np.ascontiguousarray(values, np.float64)
    else:
        _require_room(array.shape, rank, masked=True)
        seen = np.ascontiguousarray(seen.transpose(modes))
        values, given = np.zeros(values.shape), values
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
        values, unit = np.ldexp(values, 1 - exponent), math.ldexp(1, exponent - 1)
    return Posed(Target(values, seen, unit, threads), modes)


def checked_slices(slices: Any, mask: Any, shape: Shape, mode: int) -> tuple[Floats, Flags | None]:
    """With an axis for `mode`, and which of their cells are observed."""
    array, rest = _checks.real_array("slices", slices), shape[:mode] + shape[mode + 1 :]
    single = array.shape == rest
    if not single and (array.shape[:mode] + array.shape[mode + 1 :] != rest or 0 in array.shape):
        wanted = ", ".join("n" if k == mode else str(x) for k, x in enumerate(shape))
        raise ValueError(
            f"slices along mode {mode} must have the shape ({wanted}) with n at least 1, or "
            f"{rest} for a single one, not {array.shape}"
        )
    seen = _seen(slices, array, mask)
    values = np.asarray(array if seen is None else np.where(seen, array, 0), np.float64)
    if not math.isfinite(float(np.abs(values).max()) * math.sqrt(values.size)):
        raise ValueError(
            "slices has infinite or huge values; set such cells to NaN to leave them out"
        )
    if single:
        return np.expand_dims(values, mode), None if seen is None else np.expand_dims(seen, mode)
    return values, seen


def _seen(tensor: Any, array: NDArray[Any], mask: Any) -> Flags | None:
    """None if every cell is."""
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
    cells, cut = math.prod(shape), segre.squarest_cut(shape)
    sides = math.prod(shape[:cut]) + math.prod(shape[cut:])
    grams = (2 * len(shape) ** 2 + 4 * masked * sum(shape)) * rank**2
    require_memory(
        8.0 * ((2 + 2 * masked) * cells + 8 * sides * rank + grams),
        f"a decomposition of {' × '.join(f'{x:,}' for x in shape)} at rank {rank:,}",
        "lower the rank, or take a part of the tensor",
    )


def _blocks(met: Flags) -> int:
    """Of rows and columns. A term can be rescaled within each without changing a cell."""
    if met.all(axis=0).any() or met.all(axis=1).any():
        return 1
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    (rows, cols), size = np.nonzero(met), sum(met.shape)
    links = coo_array((np.ones(len(rows), bool), (rows, cols + len(met))), (size, size))
    return len(np.unique(connected_components(links, directed=False)[1][rows]))


def doubts(problem: Posed, rank: int) -> str | None:
    """Why the observed cells cannot determine the missing ones, if they cannot."""
    target, findings = problem.target, []
    if target.mask is None:
        return None
    for k, mode in enumerate(problem.modes):
        counts = target.mask.sum(axis=tuple(x for x in range(target.mask.ndim) if x != k))
        if short := int((counts < min(rank, target.mask.size // len(counts))).sum()):
            findings.append(
                f"mode {mode} has {short:,} slice{'s' * (short != 1)} with fewer cells than the "
                f"rank, {rank}"
            )
    for pair in combinations(range(target.mask.ndim), 2):
        met = target.mask.any(axis=tuple(x for x in range(target.mask.ndim) if x not in pair))
        if (blocks := _blocks(np.asarray(met))) > 1:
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
