"""The observed entries as the kernels want them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlm._completion.balance import Factors, OffsetColumns
from rlm._completion.frame import Frame
from rlm._core.dispatch import padded_rank, panel_bytes
from rlm._core.factors import combined
from rlm._core.pattern import Pattern, occupied
from rlm._data.duplicates import Repeated
from rlm._data.triplets import Shape, Triplets
from rlm._typing import Floats, Integers

_SHORTEST_SEGMENT = 16  # entries on average; shorter ones cost more than the cache gives back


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
        """The root mean square of a matrix with these singular values, over the data's."""
        return math.hypot(*s) * math.sqrt(self.density) / (self.data_norm or 1.0)

    @cached_property
    def offset_scales(self) -> tuple[Floats | None, Floats | None]:
        """Each line's factor on the bias ridge, which undoes the scaling of its offset."""
        scales = self.frame.line_scales
        return (None, None) if scales is None else (scales[0] ** -2, scales[1] ** -2)

    def in_double(self, factors: Factors) -> Factors:
        """Sweeps in float32 have rounded the columns of ones too, which must be exact."""
        if factors.left.dtype == np.float64:
            return factors
        left, right = (combined(x, None, 0.0, self.threads) for x in factors[:2])
        if factors.has_offsets:
            exact = self.offset_columns()
            left[:, factors.rank + 1], right[:, factors.rank] = exact[0][:, 1], exact[1][:, 0]
        return factors._replace(left=left, right=right)

    def offset_columns(self) -> OffsetColumns:
        """Offsets of zero."""
        rows, cols = self.frame.line_scales or map(np.ones, self.shape)
        return np.c_[np.zeros_like(rows), rows], np.c_[cols, np.zeros_like(cols)]


def observe_plainly(triplets: Triplets, rank: int, threads: int) -> Observed:
    """The entries in the user's own frame, on which Algorithm 1 depends."""
    norm = _root_mean_square(triplets.values, triplets.weights) * math.sqrt(len(triplets.rows))
    return Observed(*_sorted_both_ways(triplets, 1.0, rank, threads), Frame(triplets.shape), norm)


def observe(
    triplets: Triplets,
    width: int,
    threads: int,
    *,
    centre: bool = False,
    by_count: bool = False,
) -> Observed:
    """The entries without empty lines, the rows the longer side, and in units of their own size.

    `width` is the rank, with two more for offsets. Only a model with offsets may `centre`.
    """
    values, weights, weight_unit, mean = triplets.values, triplets.weights, 1.0, 0.0
    if weights is not None:
        weight_unit = float(np.mean(weights / weights.max()) * weights.max())
        weights = weights / weight_unit
    if centre:
        # About the first value, so that constant data comes out exactly zero.
        mean = float(values[0] + np.average(values - values[0], weights=weights))
        values = values - mean
    spread = _root_mean_square(values, weights)
    rows, m, kept_rows = _without_empty_lines(triplets.rows, triplets.shape[0], threads)
    cols, n, kept_cols = _without_empty_lines(triplets.cols, triplets.shape[1], threads)
    unit, transposed, scales = spread or 1.0, m < n, None
    if transposed:
        rows, cols, m, n = cols, rows, n, m
    ridge_unit = unit * weight_unit
    if by_count:
        scales = (
            np.sqrt(np.bincount(rows) * (m / len(rows))),
            np.sqrt(np.bincount(cols) * (n / len(rows))),
        )
        both = scales[0][rows] * scales[1][cols]
        values, weights = values * both, (1.0 if weights is None else weights) / both**2
        ridge_unit *= math.sqrt(m * n) / len(rows)

    patterns = _sorted_both_ways(
        Triplets(rows, cols, values, weights, (m, n)), unit, width, threads
    )
    kept = kept_rows, kept_cols
    frame = Frame(triplets.shape, kept, transposed, unit, weight_unit, mean, scales, ridge_unit)
    return Observed(*patterns, frame, math.sqrt(len(rows)) if spread else 0.0)


def _sorted_both_ways(
    entries: Triplets, unit: float, width: int, threads: int
) -> tuple[Pattern, Pattern]:
    """By rows and by columns. Raises `Repeated` for a pair that is listed twice.

    Each counting sort orders the entries within the next one's lines. After three, both patterns
    are sorted, and the same whatever order the entries came in.
    """
    (m, n), size = entries.shape, len(entries.rows)
    row_bits, col_bits = _panel_bits(size, m, n, width), _panel_bits(size, n, m, width)
    rough = Pattern(
        entries.cols, entries.rows, entries.values, entries.weights, (n, m), col_bits, threads, unit
    )
    by_row = rough.transposed(row_bits)
    if by_row.count_repeats():
        raise Repeated
    return by_row, by_row.transposed(col_bits, recycle=rough)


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
    cached = max(1, panel_bytes() // (8 * padded_rank(rank))).bit_length() - 1
    most_panels = max(1, entries // (lines * _SHORTEST_SEGMENT))
    return max(cached, (-(-others // most_panels) - 1).bit_length())
