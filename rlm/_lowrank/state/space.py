"""The k × k algebra on factors: their Gram matrices, their spectrum, and their balance.

Balanced factors have the least ‖L‖² + ‖R‖² for their product, which is then twice the nuclear norm
of X. Where the ridge gives the lines weights, all these norms and products are weighted.

Under MPI, L is spread over the processes and R is replicated. The methods here keep it so.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import combined, inner, symmetric_inner, transformed, turn
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES
from rlm._lowrank.state.factors import Factors, LineOffsets, State, right_lengths
from rlm._manifolds import fixed_rank
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Factor, Floats, Precision

Grams = tuple[Floats, Floats]
_WELL_CONDITIONED = 0.01  # below this reciprocal condition, Gram matrices lose digits that QR keeps


class Spectrum(NamedTuple):
    """The SVD of L Rᵀ in small matrices: V = R to_v, and U diag(s) = L to_us."""

    s: Floats
    to_us: Floats
    to_v: Floats

    def over(self, divisor: float) -> "Spectrum":
        return Spectrum(self.s / divisor, self.to_us / divisor, self.to_v)


class GramRoot(NamedTuple):
    root: Floats
    """C, with CᵀC equal to the Gram matrix."""
    inverse: Floats
    quality: float
    """The reciprocal condition number of the Gram matrix, once its diagonal is scaled to 1."""


def gram_root(gram: Floats) -> GramRoot:
    """Scaling to a unit diagonal first keeps the digits of components far below the largest."""
    lengths = np.sqrt(np.diag(gram))
    safe = np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(gram / safe / safe[:, None])
    roots = np.sqrt(np.maximum(values, 1e-15))
    quality = float(values.min(initial=1.0) / values.max(initial=1.0))
    return GramRoot((vectors * roots).T * lengths, vectors / roots / safe[:, None], quality)


@dataclass(frozen=True)
class FactorSpace:
    """A line's weight is `constant + slope * count`. Each pair has a number for either side."""

    dataset: Dataset
    constant: tuple[float, float] = (1.0, 1.0)
    slope: tuple[float, float] = (0.0, 0.0)
    weight_units: tuple[float, float] = (1.0, 1.0)
    """The solver's weights have the mean 1. The user's are so many times those."""

    @classmethod
    def weighted_by(cls, kind: str, dataset: Dataset) -> Self:
        """`kind` is the first word of `ridge_scaling`."""
        rows, cols = (dataset.size / lines for lines in dataset.shape)  # the mean counts
        if kind == "count":
            return cls(dataset, (0.0, 0.0), (1 / rows, 1 / cols), (rows, cols))
        if kind == "blend":  # a line's count is raised by the mean count of those that it crosses
            both = rows + cols
            return cls(dataset, (cols / both, rows / both), (1 / both, 1 / both))
        return cls(dataset)

    @classmethod
    def for_clicks(cls, dataset: Dataset) -> Self:
        """A line's weight is halfway between its own count and the mean of its side."""
        rows, cols = (dataset.size / lines for lines in dataset.shape)
        return cls(dataset, (rows / 2, cols / 2), (0.5, 0.5))

    @property
    def is_weighted(self) -> bool:
        return any(self.slope)

    @cached_property
    def line_weights(self) -> tuple[Floats | None, Floats | None]:
        """None stands for all ones."""
        if not self.is_weighted:
            return None, None
        rows, cols = (self.constant[x] + self.slope[x] * self.dataset.counts[x] for x in SIDES)
        return rows, cols

    def root_weights(self, side: int) -> Floats | float:
        """As a column, to scale the rows of a factor."""
        weights = self.line_weights[side]
        return 1.0 if weights is None else np.sqrt(weights)[:, None]

    @property
    def ridge_unit(self) -> float:
        """The user's ridge at which the solver's is 1."""
        return self.dataset.units.gradient_unit / math.sqrt(math.prod(self.weight_units))

    def spectral_bound(self, norm: float) -> float:
        """A ridge so large outweighs every component of a residual with this norm."""
        least = (1.0 if x is None else float(x.min(initial=1.0)) for x in self.line_weights)
        weights = self.dataset.by_row.weights
        heaviest = 1.0 if weights is None else float(weights.max())
        return self.dataset.largest(norm * math.sqrt(heaviest / math.prod(least)))

    def noise_edge(self, variance: float) -> float:
        """The spectral norm that noise of this variance has, with the lines' weights."""
        rows, cols = self._counts_over_weights
        norm = math.sqrt(variance * rows * cols / self.dataset.size)
        return norm * sum(side**-0.5 for side in self.dataset.shape)

    @cached_property
    def _counts_over_weights(self) -> tuple[float, float]:
        sides = zip(self.dataset.counts, self.line_weights, strict=True)
        rows, cols = (float(np.sum(counts if w is None else counts / w)) for counts, w in sides)
        return self.dataset.total(rows), cols

    # Gram matrices, and what follows from them.

    def gram_with(self, side: int, factor: Factor, width: int, weights: Floats | None) -> Floats:
        """Of the factor's first `width` columns, with any weights on its lines."""
        return self.whole(side, inner(factor, factor, width, self.dataset.threads, weights))

    def plain_gram(self, side: int, factor: Factor, width: int) -> Floats:
        """Without weights, by a routine that is quicker for a wide factor."""
        return self.whole(side, symmetric_inner(factor, width, self.dataset.threads))

    def whole(self, side: int, own: Floats) -> Floats:
        """Of this process's sum of products over the lines of one side."""
        return self.dataset.total(own) if side == ROWS else self.dataset.agreed(own)

    def gram(self, side: int, factor: Factor, width: int, plain: bool = False) -> Floats:
        """With the lines' weights, unless `plain`."""
        return self.gram_with(side, factor, width, None if plain else self.line_weights[side])

    def grams(self, at: Factors, width: int | None = None, plain: bool = False) -> Grams:
        """LᵀL and RᵀR, by default over the components alone."""
        width = at.rank if width is None else width
        return self.gram(ROWS, at.left, width, plain), self.gram(COLUMNS, at.right, width, plain)

    def spectrum(self, at: Factors) -> Spectrum:
        return self.spectrum_from(*self.grams(at))

    def spectrum_from(self, left_gram: Floats, right_gram: Floats) -> Spectrum:
        """R must have full rank; L need not."""
        if not len(left_gram):
            return Spectrum(np.zeros(0), left_gram, right_gram)
        left, right = gram_root(left_gram), gram_root(right_gram)
        _, s, vt = np.linalg.svd(left.root @ right.root.T)
        return self.dataset.agreed(Spectrum(s, right.root.T @ vt.T, right.inverse @ vt.T))

    # New factors from old.

    def without_components(self, offsets: LineOffsets | None, precision: Precision) -> Factors:
        left, right = (np.zeros((lines, 0), precision) for lines in self.dataset.own_shape)
        return Factors.joined(left, right, offsets)

    def in_precision(self, factors: Factors, precision: Precision = np.float64) -> Factors:
        if factors.left.dtype == precision:
            return factors
        threads = self.dataset.threads
        left, right = (combined(factors.on(x), None, 0.0, threads, precision) for x in SIDES)
        return factors._replace(left=left, right=right)

    def times(self, side: int, factor: Factor, matrix: Floats) -> Factor:
        product = transformed(factor, matrix, self.dataset.threads)
        return product if side == ROWS else self.dataset.agreed(product)

    def turn(self, side: int, factor: Factor, matrix: Floats) -> None:
        """The same in place, for a square matrix."""
        turn(factor, matrix, self.dataset.threads)
        if side == COLUMNS:
            self.dataset.agreed(factor)

    def mapped(self, factors: Factors, left_map: Floats, right_map: Floats) -> Factors:
        """Each whole factor times its matrix."""
        width = left_map.shape[1]
        return Factors(
            self.times(ROWS, factors.left, left_map),
            self.times(COLUMNS, factors.right, right_map),
            width - 2 if factors.has_offsets else width,
            factors.has_offsets,
        )

    def balanced(
        self,
        factors: Factors,
        spectrum: Spectrum,
        floor: Floats | float,
        rank: int | None = None,
        first: Grams | None = None,
    ) -> Factors:
        """The `rank` leading components. No column of R is left shorter than √floor.

        `spectrum` is the one that the factors have after the two maps `first`.
        """
        lengths = np.sqrt(np.maximum(spectrum.s, floor))[:rank]
        left_map = factors.widened(spectrum.to_us[:, :rank] / lengths)
        right_map = factors.widened(spectrum.to_v[:, :rank] * lengths)
        if first is not None:
            left_map, right_map = first[ROWS] @ left_map, first[COLUMNS] @ right_map
        return self.mapped(factors, left_map, right_map)

    def orthonormal_right(self, right: Factor, rank: int, rng: np.random.Generator) -> Factor:
        """A basis that spans the columns of R. Random directions stand in for dependent ones."""
        dataset = self.dataset
        root = gram_root(inner(right, right, rank, dataset.threads, self.line_weights[COLUMNS]))
        if dataset.agreed(root.quality) > 1e3 * np.finfo(right.dtype).eps:
            return self.times(COLUMNS, right, root.inverse)
        columns, scale = right[:, :rank].astype(np.float64), self.root_weights(COLUMNS)
        columns += 1e-13 * np.abs(columns).max() * rng.standard_normal(columns.shape)
        return dataset.agreed(padded(np.linalg.qr(columns * scale)[0] / scale, right.dtype))

    # States.

    def state(self, factors: Factors) -> State:
        """The same predictions, from factors in any precision and balance."""
        factors = self.in_precision(factors)
        return self.state_on_axes(self.principal_axes(factors), self._centred(factors.offsets))

    def state_on_axes(self, axes: Point, offsets: LineOffsets | None) -> State:
        left, right = axes.U * np.sqrt(axes.s), axes.V * right_lengths(axes.s)
        return State(Factors.joined(left, right, offsets), axes.s)

    def principal_axes(self, factors: Factors) -> Point:
        """L Rᵀ as U diag(s) Vᵀ, where U and V are orthonormal under the lines' weights."""
        dataset, rank = self.dataset, factors.rank
        if rank == 0:
            return fixed_rank.zero(dataset.own_shape)
        left, right = map(gram_root, self.grams(factors))
        if dataset.agreed(min(left.quality, right.quality)) < _WELL_CONDITIONED:
            return self.principal_axes_by_qr(factors.components(ROWS), factors.components(COLUMNS))
        u, s, vt = np.linalg.svd(left.root @ right.root.T)
        V = transformed(factors.right, right.inverse @ vt.T, dataset.threads)
        to_u, s, V = dataset.agreed((left.inverse @ u, s, V))
        return Point(transformed(factors.left, to_u, dataset.threads)[:, :rank], s, V[:, :rank])

    def principal_axes_by_qr(self, left: Floats, right: Floats) -> Point:
        """Slower, but the factors' columns may be dependent. They are not padded."""
        rows, cols = self.root_weights(ROWS), self.root_weights(COLUMNS)
        U, s, V = fixed_rank.from_factors(left * rows, right * cols, self.dataset.comm)
        return Point(U / rows, s, V / cols)

    def weighted_svd(self, state: State) -> Point:
        """The thin SVD of X, with its lines times the roots of their weights."""
        factors, sizes, *_ = state.without_zeros()
        U, V = (factors.components(x) * (self.root_weights(x) / np.sqrt(sizes)) for x in SIDES)
        return Point(U, sizes, V)

    def svd(self, state: State) -> Point:
        """The thin SVD of X itself."""
        if not self.is_weighted:
            return self.weighted_svd(state)
        return FactorSpace(self.dataset).principal_axes(state.without_zeros().factors)

    def _centred(self, offsets: LineOffsets | None) -> LineOffsets | None:
        """With the mean of b moved to c, whose mean is free. No prediction changes."""
        if offsets is None:
            return None
        b, c = offsets
        mean = self.dataset.total(float(b.sum())) / self.dataset.shape[ROWS]
        return b - mean, c + mean
