"""The observed entries as the kernels want them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rlm._communicator import Communicator
from rlm._completion.problem.factors import Factors, OffsetColumns, thin_svd
from rlm._completion.problem.scaling import Scaling
from rlm._core.dispatch import padded_rank, panel_bytes
from rlm._core.factors import combined, inner
from rlm._core.pattern import Pattern, occupied
from rlm._core.sampling import residual_gradient
from rlm._data.moments import mean, root_mean_square
from rlm._data.triplets import Shape, Triplets
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Factor, Floats, Integers

_SHORTEST_SEGMENT = 16  # entries on average; shorter ones cost more than the cache gives back


@dataclass(frozen=True)
class Observed:
    by_row: Pattern
    by_col: Pattern
    scaling: Scaling
    data_norm: float
    shape: Shape
    size: int
    density: float
    """The mean weight of a cell, unobserved ones counting as 0. These four cover all processes."""
    col_counts: Integers
    has_repeats: bool
    """Whether a pair is listed twice. If so, nothing else here is of use."""

    @property
    def patterns(self) -> tuple[Pattern, Pattern]:
        return self.by_row, self.by_col

    @property
    def own_shape(self) -> Shape:
        return self.by_row.lines, self.by_col.lines

    @property
    def threads(self) -> int:
        return self.by_row.threads

    @property
    def comm(self) -> Communicator:
        return self.scaling.comm

    def grams(self, factors: Factors, width: int | None = None) -> tuple[Floats, Floats]:
        """LᵀL and RᵀR, by default over the components alone."""
        width = factors.rank if width is None else width
        return self.left_gram(factors.left, width), inner(
            factors.right, factors.right, width, self.threads
        )

    def left_gram(self, left: Factor, width: int) -> Floats:
        return self.comm.sum(inner(left, left, width, self.threads))

    def thin_svd(self, factors: Factors) -> Point:
        return thin_svd(factors, self.grams(factors), self.threads, self.comm)

    def residuals(self, at: Factors) -> tuple[Floats, Floats]:
        """The model less the data, in the order of each pattern."""
        by_row, by_col = (pattern.new_per_entry(np.float64) for pattern in self.patterns)
        residual_gradient(self.by_row, at.left, at.right, samples=by_row)
        residual_gradient(self.by_col, at.right, at.left, samples=by_col)
        return by_row, by_col

    def amplification(self, s: Floats) -> float:
        """The root mean square of a matrix with these singular values, over the data's."""
        return math.hypot(*s) * math.sqrt(self.density) / (self.data_norm or 1.0)

    @cached_property
    def offset_scales(self) -> tuple[Floats | None, Floats | None]:
        """Each line's factor on the bias ridge, which undoes the scaling of its offset."""
        scales = self.scaling.line_scales
        return (None, None) if scales is None else (scales[0] ** -2, scales[1] ** -2)

    @cached_property
    def masses(self) -> tuple[Floats, Floats]:
        return self.by_row.masses(), self.by_col.masses()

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
        rows, cols = self.scaling.line_scales or map(np.ones, self.own_shape)
        return np.c_[np.zeros_like(rows), rows], np.c_[cols, np.zeros_like(cols)]


def observe_plainly(triplets: Triplets, rank: int, threads: int) -> Observed:
    """The entries in the user's own units, on which Algorithm 1 depends."""
    norm = root_mean_square(triplets) * math.sqrt(len(triplets.rows))
    patterns = _sorted_both_ways(triplets, triplets.shape, rank, threads)
    return _observed(*patterns, Scaling(triplets.shape), norm)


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
    comm, size, weight_unit = triplets.comm, triplets.whole_size, 1.0
    if (weights := triplets.weights) is not None:
        largest = max(comm.allgather(float(weights.max(initial=0))))
        weight_unit = comm.sum(float(np.sum(weights / largest))) / size * largest
        triplets = replace(triplets, weights=weights / weight_unit)
    origin = mean(triplets) if centre else 0.0
    spread = root_mean_square(triplets, origin)
    seen_rows = occupied(triplets.rows, triplets.shape[0], threads)
    seen_cols = comm.sum(occupied(triplets.cols, triplets.shape[1], threads).astype(np.int32)) > 0
    kept = _unless_all(seen_rows), _unless_all(seen_cols)
    numbering = [
        None if x.all() else np.cumsum(x, dtype=np.int32) - 1 for x in (seen_rows, seen_cols)
    ]
    m, n = int(seen_rows.sum()), int(seen_cols.sum())
    entries, unit, transposed = triplets, spread or 1.0, m < n and comm.size == 1
    if transposed:
        entries, m, n = (
            replace(entries, rows=entries.cols, cols=entries.rows, shape=entries.shape[::-1]),
            n,
            m,
        )
        numbering.reverse()
    ridge_unit, scales = unit * weight_unit, None
    if by_count:
        entries, scales = _scaled_by_counts(entries, origin, size)
        ridge_unit *= math.sqrt(comm.sum(m) * n) / size

    values = unit, 0.0 if by_count else origin, (numbering[0], numbering[1])
    patterns = _sorted_both_ways(entries, (m, n), width, threads, *values)
    facts = kept, transposed, unit, weight_unit, origin, scales, ridge_unit, comm
    return _observed(*patterns, Scaling(triplets.shape, *facts), math.sqrt(size) if spread else 0.0)


def _observed(by_row: Pattern, by_col: Pattern, scaling: Scaling, data_norm: float) -> Observed:
    comm, weights = scaling.comm, by_row.weights
    by_row.share(comm, shared=False)
    by_col.share(comm, shared=True)
    shape, size = (comm.sum(by_row.lines), by_col.lines), comm.sum(by_row.size)
    density = (size if weights is None else comm.sum(float(weights.sum()))) / math.prod(shape)
    col_counts = comm.sum(by_col.counts.copy())
    repeats = comm.any(by_row.count_repeats())
    return Observed(by_row, by_col, scaling, data_norm, shape, size, density, col_counts, repeats)


def _unless_all(seen: NDArray[np.bool_]) -> Integers | None:
    return None if seen.all() else np.flatnonzero(seen)


def _scaled_by_counts(
    entries: Triplets, origin: float, size: int
) -> tuple[Triplets, tuple[Floats, Floats]]:
    """Less `origin`. Also the scales of the lines that have entries."""
    comm = entries.comm
    by_row = np.bincount(entries.rows)
    by_col = comm.sum(np.bincount(entries.cols, minlength=entries.shape[1]))
    rows = np.sqrt(by_row * (comm.sum(int(np.count_nonzero(by_row))) / size))
    cols = np.sqrt(by_col * (np.count_nonzero(by_col) / size))
    both = rows[entries.rows]
    both *= cols[entries.cols]
    values = np.subtract(entries.values, origin, dtype=np.float64)
    values *= both
    both *= both
    weights = np.divide(1.0 if entries.weights is None else entries.weights, both, out=both)
    return replace(entries, values=values, weights=weights), (rows[rows > 0], cols[cols > 0])


def _sorted_both_ways(
    entries: Triplets,
    shape: Shape,
    width: int,
    threads: int,
    unit: float = 1.0,
    origin: float = 0.0,
    numbering: tuple[Integers | None, Integers | None] = (None, None),
) -> tuple[Pattern, Pattern]:
    """By rows and by columns.

    Each counting sort orders the entries within the next one's lines. After three, both patterns
    are sorted, and the same whatever order the entries came in.
    """
    (m, n), size = shape, len(entries.rows)
    row_bits, col_bits = _panel_bits(size, m, n, width), _panel_bits(size, n, m, width)
    listed = entries.cols, entries.rows, entries.values, entries.weights
    rough = Pattern(*listed, (n, m), col_bits, threads, unit, origin, numbering[::-1])
    by_row = rough.transposed(row_bits)
    return by_row, by_row.transposed(col_bits, recycle=rough)


def _panel_bits(entries: int, lines: int, others: int, rank: int) -> int:
    cached = max(1, panel_bytes() // (8 * padded_rank(rank))).bit_length() - 1
    most_panels = max(1, entries // (max(lines, 1) * _SHORTEST_SEGMENT))
    return max(cached, (-(-others // most_panels) - 1).bit_length())
