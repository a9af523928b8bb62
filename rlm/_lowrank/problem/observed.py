"""The observed entries as the kernels want them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm._core.dispatch import padded_rank, panel_bytes
from rlm._core.factors import combined, inner
from rlm._core.pattern import Pattern, occupied
from rlm._core.sampling import multiply, residual_gradient
from rlm._data.moments import fits_single, mean, root_mean_square
from rlm._data.triplets import Shape, Triplets
from rlm._lowrank.problem.factors import (
    Factors,
    LineOffsets,
    Spectrum,
    root_column,
    spectrum,
    thin_svd,
)
from rlm._lowrank.problem.robustness import Sizes
from rlm._lowrank.problem.scaling import Scaling
from rlm._manifolds.fixed_rank import Point
from rlm._runtime.communicator import Communicator
from rlm._typing import Factor, Floats, Integers, Precision

ROWS, COLUMNS = 0, 1
# Of the spread. With a smaller mean, models with and without offsets share a sort.
_NEAR_CENTRE = 0.1
_FARTHEST = 1e8  # spreads; an outlier is moved in to here, so that float32 holds its square
_SHORTEST_SEGMENT = 16  # entries on average; shorter ones cost more than the cache gives back
# With segments so long, a panel within the second cache pays on any processor.
_LONG_SEGMENT, _NEAR_CACHE = 256, 1 << 19


class Weighting(NamedTuple):
    """A line's weight in the ridge is `constant + slope * count`. Each pair is of the two sides."""

    constant: tuple[float, float] = (1.0, 1.0)
    slope: tuple[float, float] = (0.0, 0.0)
    units: tuple[float, float] = (1.0, 1.0)
    """The solver's weights have the mean 1. The user's are so many times those."""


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
    weighting: Weighting = field(default_factory=Weighting)
    held_out: tuple[Pattern, Pattern] | None = None
    """Some of the entries again, with their weights negated, which takes them out of every sum."""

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

    def with_weights(self, kind: str) -> "Observed":
        """In a blend, a line's count is raised by the mean count of the lines that it crosses."""
        rows, cols = (self.size / lines for lines in self.shape)
        both = rows + cols
        weighting = {
            "none": Weighting(),
            "count": Weighting((0.0, 0.0), (1 / rows, 1 / cols), (rows, cols)),
            "blend": Weighting((cols / both, rows / both), (1 / both, 1 / both)),
        }[kind]
        return self if weighting == self.weighting else replace(self, weighting=weighting)

    @cached_property
    def largest_value(self) -> float:
        """In standard deviations, for which all entries count alike."""
        values, scaling = self.by_row.values[: self.by_row.size], self.scaling
        ends = np.array([values.min(), values.max()] if len(values) else [], np.float64)
        as_they_came = values.dtype == np.float32
        origin, unit = (scaling.mean, scaling.value_unit) if as_they_came else (0.0, 1.0)
        ends = (ends - origin) / unit
        if self.by_row.weights is not None:
            inner_values = (values.astype(np.float64) - origin) / unit
            sums = (
                self.comm.sum(np.array([inner_values.sum(), np.sum(inner_values**2)])) / self.size
            )
            ends = (ends - sums[0]) / (math.sqrt(max(sums[1] - sums[0] ** 2, 0)) or 1.0)
        return max(self.comm.allgather(float(np.abs(ends).max(initial=0))))

    @cached_property
    def training_sums(self) -> tuple[int, float]:
        """The number of the entries that are not held out, and their weighted squares."""
        if self.held_out is None:
            return self.size, self.data_norm**2
        held = self.held_out[0]
        squares = self.comm.sum(float(np.sum(held.values**2 * np.asarray(held.weights))))
        return self.size - self.comm.sum(held.size), self.data_norm**2 + squares

    @cached_property
    def unweighted_counts(self) -> tuple[float, float]:
        """For each side, the sum of the lines' counts over their weights."""
        sides = zip(self.counts, self.line_weights, strict=True)
        rows, cols = (float(np.sum(counts if w is None else counts / w)) for counts, w in sides)
        return self.comm.sum(rows), cols

    @property
    def ridge_unit(self) -> float:
        """The user's ridge at which the solver's is 1."""
        return self.scaling.gradient_unit / math.sqrt(math.prod(self.weighting.units))

    @cached_property
    def counts(self) -> tuple[Floats, Floats]:
        return self.by_row.counts.astype(np.float64), self.col_counts.astype(np.float64)

    @cached_property
    def line_weights(self) -> list[Floats | None]:
        sides = zip(*self.weighting[:2], self.counts, strict=True)
        return [constant + slope * counts if slope else None for constant, slope, counts in sides]

    @cached_property
    def masses(self) -> tuple[Floats, Floats]:
        return self.by_row.masses(), self.by_col.masses()

    def gram(self, side: int, factor: Factor, width: int, plain: bool = False) -> Floats:
        """With the lines' weights, unless `plain`."""
        gram = inner(
            factor, factor, width, self.threads, None if plain else self.line_weights[side]
        )
        return self.comm.sum(gram) if side == ROWS else self.comm.agreed(gram)

    def grams(
        self, at: Factors, width: int | None = None, plain: bool = False
    ) -> tuple[Floats, Floats]:
        """LᵀL and RᵀR, by default over the components alone."""
        width = at.rank if width is None else width
        return self.gram(ROWS, at.left, width, plain), self.gram(COLUMNS, at.right, width, plain)

    def spectrum(self, at: Factors) -> Spectrum:
        return spectrum(*self.grams(at), self.comm)

    def thin_svd(self, factors: Factors) -> Point:
        """Of the matrix with its lines times the roots of their weights."""
        grams = self.grams(factors)
        if self.line_weights[0] is not None:
            sides = zip(factors[:2], self.line_weights, strict=True)
            left, right = (
                combined(x, x, 1.0, self.threads, x.dtype, 0, np.ravel(root_column(w)))
                for x, w in sides
            )
            factors = factors._replace(left=left, right=right)
        return thin_svd(factors, grams, self.threads, self.comm)

    def factors(self, point: Point, offsets: LineOffsets | None = None) -> Factors:
        """Balanced ones, from such an SVD."""
        sides = zip((point.U, point.V), self.line_weights, strict=True)
        left, right = (x * (np.sqrt(point.s) / root_column(w)) for x, w in sides)
        return Factors.joined(left, right, offsets)

    def without_components(self, offsets: LineOffsets | None, precision: Precision) -> Factors:
        left, right = (np.zeros((lines, 0), precision) for lines in self.own_shape)
        return Factors.joined(left, right, offsets)

    def residual_gradient(self, side: int, own: Factor, other: Factor) -> tuple[float, Factor]:
        squares, gradient = residual_gradient(self.patterns[side], own, other)
        if self.held_out is None:
            return squares, gradient
        fewer, less = residual_gradient(self.held_out[side], own, other)
        return squares + fewer, np.add(gradient, less, out=gradient)

    def multiply(self, side: int, other: Factor) -> Factor:
        product = multiply(self.patterns[side], None, other)
        return (
            product
            if self.held_out is None
            else np.add(product, multiply(self.held_out[side], None, other), out=product)
        )

    def residuals(self, at: Factors) -> tuple[Floats, Floats]:
        """The model less the data, in the order of each pattern."""
        return self.residuals_by(ROWS, at), self.residuals_by(COLUMNS, at)

    def residuals_by(self, side: int, at: Factors, out: Floats | None = None) -> Floats:
        out = self.patterns[side].new_per_entry(np.float64) if out is None else out
        residual_gradient(self.patterns[side], at[:2][side], at[:2][1 - side], samples=out)
        return out

    def sizes(self, by_row: Floats) -> Sizes:
        return Sizes(by_row, self.by_row.weights, self.by_row.size, self.comm, self.threads)

    def with_pattern(self, side: int, pattern: Pattern) -> "Observed":
        """Which differs from ours in its weights alone."""
        result = replace(self, by_row=pattern) if side == ROWS else replace(self, by_col=pattern)
        vars(result).update(counts=self.counts, line_weights=self.line_weights)
        return result

    def spectral_bound(self, norm: float) -> float:
        """A ridge so large outweighs every component of a residual with this norm."""
        least = (1.0 if w is None else float(w.min(initial=1.0)) for w in self.line_weights)
        heaviest = 1.0 if self.by_row.weights is None else float(self.by_row.weights.max())
        return max(self.comm.allgather(norm * math.sqrt(heaviest / math.prod(least))))

    def noise_edge(self, norm: float) -> float:
        """The spectral norm of random entries with this norm."""
        return norm * sum(math.pow(side, -0.5) for side in self.shape)

    def amplification(self, s: Floats) -> float:
        """The root mean square of a matrix with these singular values, over the data's."""
        return math.hypot(*s) * math.sqrt(self.density) / (self.data_norm or 1.0)

    def in_precision(self, factors: Factors, precision: Precision = np.float64) -> Factors:
        if factors.left.dtype == precision:
            return factors
        left, right = (combined(x, None, 0.0, self.threads, precision) for x in factors[:2])
        return factors._replace(left=left, right=right)


def observe_plainly(triplets: Triplets, rank: int, threads: int) -> Observed:
    """The entries in the user's own units, on which Algorithm 1 depends."""
    norm = root_mean_square(triplets) * math.sqrt(len(triplets.rows))
    patterns = _sorted_both_ways(triplets, triplets.shape, rank, threads)
    return _observed(*patterns, Scaling(triplets.shape), norm)


def observe(
    triplets: Triplets,
    width: int,
    threads: int,
    centre: bool = False,
    sound: Triplets | None = None,
) -> Observed:
    """The entries without empty lines, the rows the longer side, and in units of their own size.

    `width` is the rank, with two more for offsets. Only a model with offsets may `centre`.
    If only some entries are known to be `sound`, the origin and the unit are theirs.
    """
    comm, size, weight_unit = triplets.comm, triplets.whole_size, 1.0
    if (weights := triplets.weights) is not None:
        largest = max(comm.allgather(float(weights.max(initial=0))))
        weight_unit = comm.sum(float(np.sum(weights / largest))) / size * largest
        triplets = replace(triplets, weights=weights / weight_unit)
        if sound and sound.weights is not None:
            sound = replace(sound, weights=sound.weights / weight_unit)
    origin = mean(sound or triplets) if centre else 0.0
    spread = root_mean_square(sound or triplets, origin)
    if sound is not None:
        spread = spread or abs(origin) or root_mean_square(triplets)
        triplets = _within(triplets, origin - _FARTHEST * spread, origin + _FARTHEST * spread)
    if 0 < abs(origin) < _NEAR_CENTRE * spread:
        origin, spread = 0.0, math.hypot(spread, origin)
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
    values = unit, origin, (numbering[0], numbering[1]), fits_single(entries)
    patterns = _sorted_both_ways(entries, (m, n), width, threads, *values)
    facts = kept, transposed, unit, weight_unit, origin, comm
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


def _within(entries: Triplets, low: float, high: float) -> Triplets:
    values = entries.values
    if low <= float(values.min(initial=math.inf)) and float(values.max(initial=-math.inf)) <= high:
        return entries
    return replace(entries, values=np.clip(values.astype(np.float64), low, high))


def _unless_all(seen: NDArray[np.bool_]) -> Integers | None:
    return None if seen.all() else np.flatnonzero(seen)


def _sorted_both_ways(
    entries: Triplets,
    shape: Shape,
    width: int,
    threads: int,
    unit: float = 1.0,
    origin: float = 0.0,
    numbering: tuple[Integers | None, Integers | None] = (None, None),
    narrow: bool = False,
) -> tuple[Pattern, Pattern]:
    """By rows and by columns. Both are the same whatever order the entries came in."""
    (m, n), size = shape, len(entries.rows)
    row_bits, col_bits = _panel_bits(size, m, n, width), _panel_bits(size, n, m, width)
    listed = entries.rows, entries.cols, entries.values, entries.weights
    by_row = Pattern(*listed, shape, row_bits, threads, unit, origin, numbering, narrow)
    return by_row, by_row.transposed(col_bits)


def _panel_bits(entries: int, lines: int, others: int, rank: int) -> int:
    """The narrowest that fits a cache, and leaves segments long enough for that cache to pay."""

    def bits(cache: int, segment: int) -> int:
        cached = max(1, cache // (8 * padded_rank(rank))).bit_length() - 1
        most_panels = max(1, entries // (max(lines, 1) * segment))
        return max(cached, (-(-others // most_panels) - 1).bit_length())

    return min(bits(panel_bytes(), _SHORTEST_SEGMENT), bits(_NEAR_CACHE, _LONG_SEGMENT))
