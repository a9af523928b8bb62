"""The observed entries as the kernels want them, and the way back to the user's matrix."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlm._completion.duplicates import without_duplicates
from rlm._completion.inputs import Shape, Triplets
from rlm._core.dispatch import padded_rank
from rlm._core.pattern import Pattern, occupied
from rlm._manifolds.fixed_rank import Point, from_factors
from rlm._typing import Floats, Integers

_PANEL_BYTES = 1 << 19  # of the two float32 factors that a product gathers from; half an L2 cache
_SHORTEST_SEGMENT = 16  # entries on average; shorter ones cost more than the cache gives back


@dataclass(frozen=True)
class Frame:
    """How the solver's matrix lies in the user's: which lines, which way round, in what units."""

    shape: Shape
    kept: tuple[Integers | None, Integers | None] = (None, None)
    transposed: bool = False
    value_unit: float = 1.0
    weight_unit: float = 1.0

    @property
    def gradient_unit(self) -> float:
        """Also the unit of the ridge."""
        return self.value_unit * self.weight_unit

    def stated_cost(self, cost: float) -> float:
        return cost * self.gradient_unit * self.value_unit

    def inward(self, point: Point) -> Point:
        left, right = (
            basis if kept is None else basis[kept]
            for basis, kept in zip((point.U * (point.s / self.value_unit), point.V), self.kept, strict=True)
        )
        return from_factors(right, left) if self.transposed else from_factors(left, right)

    def outward(self, point: Point) -> Point:
        def spread(basis: Floats, side: int) -> Floats:
            if self.kept[side] is None:
                return basis
            full = np.zeros((self.shape[side], basis.shape[1]))
            full[self.kept[side]] = basis
            return full

        left, right = (point.V, point.U) if self.transposed else (point.U, point.V)
        return Point(spread(left, 0), point.s * self.value_unit, spread(right, 1))


@dataclass(frozen=True)
class Observed:
    by_row: Pattern
    by_col: Pattern
    frame: Frame
    data_norm: float

    @property
    def shape(self) -> Shape:
        return self.by_row.lines, self.by_col.lines

    @property
    def size(self) -> int:
        return self.by_row.size

    @property
    def threads(self) -> int:
        return self.by_row.threads

    @cached_property
    def density(self) -> float:
        """The mean weight of a cell, unobserved ones counting as 0."""
        weights = self.by_row.weights
        return (self.size if weights is None else float(weights.sum())) / math.prod(self.shape)

    def amplification(self, s: Floats) -> float:
        """The root mean square of all cells of a matrix with these singular values, over the data's."""
        return math.hypot(*s) * math.sqrt(self.density) / (self.data_norm or 1.0)


def observe(
    triplets: Triplets, rank: int, threads: int, duplicates: str, *, normalise: bool
) -> Observed:
    """Sorts the entries both ways.

    `normalise` leaves out empty lines, makes the rows the longer side, and scales the weights and
    values to a mean and a mean square of 1, so that nothing later depends on their units.
    """
    rows, cols, weights = triplets.rows, triplets.cols, triplets.weights
    m, n = triplets.shape
    weight_unit = 1.0
    if weights is not None:
        weight_unit = float(np.mean(weights / weights.max()) * weights.max())
    value_unit = _root_mean_square(triplets.values, None if weights is None else weights / weight_unit)
    frame = Frame(triplets.shape)
    data_norm = value_unit * math.sqrt(weight_unit * len(rows))
    if normalise:
        rows, m, kept_rows = _without_empty_lines(rows, m, threads)
        cols, n, kept_cols = _without_empty_lines(cols, n, threads)
        frame = Frame(triplets.shape, (kept_rows, kept_cols), m < n, value_unit or 1.0, weight_unit)
        data_norm = math.sqrt(len(rows)) if value_unit else 0.0
        weights = None if weights is None else weights / weight_unit
        if frame.transposed:
            rows, cols, m, n = cols, rows, n, m

    # Each counting sort orders the entries within the next one's lines. After three, both
    # patterns are sorted, and the same whatever order the entries came in.
    row_bits, col_bits = _panel_bits(len(rows), m, n, rank), _panel_bits(len(rows), n, m, rank)
    rough = Pattern(cols, rows, triplets.values, weights, (n, m), col_bits, threads, frame.value_unit)
    del rows, cols, weights
    by_row = rough.transposed(row_bits)
    if by_row.count_repeats():
        del rough, by_row
        merged = without_duplicates(triplets, duplicates)
        return observe(merged, rank, threads, duplicates, normalise=normalise)
    return Observed(by_row, by_row.transposed(col_bits, recycle=rough), frame, data_norm)


def _root_mean_square(values: Floats, weights: Floats | None) -> float:
    def plain(scaled: Floats) -> float:
        return math.sqrt(scaled @ (scaled if weights is None else scaled * weights) / len(scaled))

    with np.errstate(over="ignore", under="ignore"):
        if 1e-140 < (result := plain(values)) < 1e140:
            return result
        largest = float(np.abs(values).max())  # the squares left the range of a float
        return largest * plain(values / largest) if largest else 0.0


def _without_empty_lines(
    index: Integers, lines: int, threads: int
) -> tuple[Integers, int, Integers | None]:
    seen = occupied(index, lines, threads)
    if seen.all():
        return index, lines, None
    kept = np.flatnonzero(seen)
    renumbered = np.empty(lines, index.dtype)
    renumbered[kept] = np.arange(len(kept))
    return renumbered[index], len(kept), kept


def _panel_bits(entries: int, lines: int, others: int, rank: int) -> int:
    cached = max(1, _PANEL_BYTES // (8 * padded_rank(rank))).bit_length() - 1
    most_panels = max(1, entries // (lines * _SHORTEST_SEGMENT))
    return max(cached, (-(-others // most_panels) - 1).bit_length())
