"""The system that every engine solves for each line of one side, given the other side's factor:

    (Σ w τ p pᵀ + Λ) x = Σ w τ y p + Λ m.

The sums run over the line's entries. x is the line's row of its own factor, p an entry's row of the
other factor, and w the entry's weight. A likelihood supplies the precisions τ and the working
values y, and a prior supplies its precision Λ and its mean m.

`LineSystem` has one method for each kernel: to solve, factorise, improve by CG, apply, draw, or
infer. For the last, p is random too, and its second moment takes the place of p pᵀ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rlm._core.blocks import Blocks
from rlm._core.dispatch import padded
from rlm._core.factors import combined, transformed
from rlm._core.gibbs import draw_lines
from rlm._core.inference import infer_lines
from rlm._core.pattern import Pattern
from rlm._core.refit import refit
from rlm._core.sampling import multiply, residual_gradient
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.state.factors import offset_column, ones_column
from rlm._lowrank.state.posterior import unpack
from rlm._typing import Factor, Floats, Precision

LEAST_SHIFT = 1e-60  # a line that meets only vanishing factors must not overflow
_NO_COLUMN = -1


class DataTerms(NamedTuple):
    """A likelihood's part of the system."""

    pattern: Pattern
    """The entries by line, with w τ for their weights and y for their values."""
    constant: float = 0.0
    """The likelihood's cost, less ½ Σ w τ (x·p − y)². Only the rows' terms need to give it."""
    held_out: Pattern | None = None
    """Entries to take out of every sum. They have their weights negated."""
    line_precisions: tuple[Floats, Floats] | None = None
    """Two more factors of τ: one for each own line, one for each other. For `draw` and `infer`."""
    of_all_cells: Floats | None = None
    """A further matrix in each line's system. For `gradient`, and if diagonal for `improve`."""


class DiagonalTerms(NamedTuple):
    """A prior's part of the system, where Λ is diagonal.

    m is zero, except that the columns' offsets are drawn to their own mean. `solve` and `improve`
    take it for zero there too. That is close, as the values are centred. `gradient` is exact.
    """

    ridges: Floats
    """One for each component."""
    line_weights: Floats | None = None
    """Each line's factor on those ridges."""
    offset_ridge: float | None = None
    """None in a model without offsets."""
    side: int = ROWS

    @property
    def diagonal(self) -> Floats:
        """Λ for a line of weight 1, with a number for each column of the factor."""
        if self.offset_ridge is None:
            return self.ridges
        diagonal = np.append(self.ridges, [0.0, 0.0])
        diagonal[offset_column(self.side, len(self.ridges))] = self.offset_ridge
        return diagonal

    @property
    def frozen(self) -> int:
        """The factor's column of ones, which no solve may change."""
        return _NO_COLUMN if self.offset_ridge is None else ones_column(self.side, len(self.ridges))

    def offsets_from_mean(self, factor: Factor) -> Floats:
        """x − m in the column of the offsets."""
        offsets: Floats = factor[:, offset_column(self.side, len(self.ridges))].astype(np.float64)
        return offsets - offsets.mean() if self.side == COLUMNS else offsets


class DenseTerms(NamedTuple):
    """A prior's part of the system, where Λ is any matrix. The factor's last column holds ones."""

    precision: Floats
    """Λ, for all the other columns."""
    pull: Factor
    """Each line's Λ m."""


class Inference(NamedTuple):
    """Each line's normal posterior."""

    mean: Factor
    moments: Factor
    """E[x xᵀ], as a packed lower triangle."""
    variances: Factor
    volumes: Floats
    """The root of its covariance's determinant, over that of the prior's."""
    squares: Floats
    """Σ w τ (E[(x·p − y)²] − y²), without the line's own precision."""


PriorTerms = TypeVar("PriorTerms", DiagonalTerms, DenseTerms)


@dataclass(frozen=True)
class LineSystem(Generic[PriorTerms]):
    """Several methods take `squares`, the diagonal of otherᵀ other, to judge rounding by."""

    other: Factor
    data: DataTerms
    prior: PriorTerms

    @property
    def _weighted_pattern(self) -> Pattern:
        """For the kernels that take τ from the weights alone."""
        if self.data.line_precisions is not None:
            raise TypeError("only `draw` and `infer` take precisions by line")
        return self.data.pattern

    def solve(
        self: "LineSystem[DiagonalTerms]", squares: Floats, counts: Floats | None = None
    ) -> Blocks:
        """Each line's x is in the result's `fitted`. With `counts`, it also has `variances`."""
        return self._blocks(squares, 0.0, fit=True, counts=counts)

    def factorise(
        self: "LineSystem[DiagonalTerms]", squares: Floats, damping: Floats | float = 0.0
    ) -> Blocks:
        """The Cholesky factors of the lines' matrices, with `damping` added to their diagonals."""
        return self._blocks(squares, damping, fit=False, counts=None)

    def _blocks(
        self: "LineSystem[DiagonalTerms]",
        squares: Floats,
        damping: Floats | float,
        fit: bool,
        counts: Floats | None,
    ) -> Blocks:
        assert self.data.of_all_cells is None
        return Blocks(
            self._weighted_pattern,
            self.other,
            self.prior.diagonal + damping + LEAST_SHIFT,
            relative_squares(squares),
            self.prior.frozen,
            self.prior.line_weights,
            fit=fit,
            keep=not fit,
            further=self.data.held_out,
            counts=counts,
        )

    def improve(
        self: "LineSystem[DiagonalTerms]",
        own: Factor,
        mean_squares: Floats,
        masses: Floats,
        steps: int,
    ) -> float:
        """Takes steps of CG on each line of `own`, in place.

        The other factor's `mean_squares` and the lines' total weights make the preconditioner.
        Returns Σ w τ (x·p − y)² + Σ xᵀ Λ x at the end, with any term of all cells.
        """
        return self._refit(own, mean_squares, masses, steps)[0]

    def measure(self: "LineSystem[DiagonalTerms]", own: Factor) -> tuple[float, float]:
        """The sum that `improve` lowers, and the gradient's squared norm. That is not formed."""
        return self._refit(own, np.ones(len(self.prior.diagonal)), np.ones(len(own)), 0)

    def _refit(
        self: "LineSystem[DiagonalTerms]",
        own: Factor,
        mean_squares: Floats,
        masses: Floats,
        steps: int,
    ) -> tuple[float, float]:
        assert self.data.held_out is None
        prior, of_all_cells = self.prior, self.data.of_all_cells
        return refit(
            self._weighted_pattern,
            own,
            self.other,
            prior.diagonal,
            mean_squares,
            masses,
            steps,
            prior.frozen,
            prior.line_weights,
            0.0 if of_all_cells is None else np.diag(of_all_cells),
        )

    def gradient(
        self: "LineSystem[DiagonalTerms]", own: Factor, precision: Precision = np.float64
    ) -> tuple[float, Factor]:
        """Σ w τ (x·p − y)² over all lines, and each one's left-hand side less its right."""
        data, prior = self.data, self.prior
        squares, of_data = residual_gradient(
            self._weighted_pattern, own, self.other, further=data.held_out
        )
        if data.of_all_cells is not None:
            of_data += transformed(own, data.of_all_cells, data.pattern.threads)
        if prior.offset_ridge is None and not prior.ridges.any() and of_data.dtype == precision:
            return squares, of_data
        threads = data.pattern.threads
        gradient = combined(of_data, own, prior.ridges, threads, precision, 1, prior.line_weights)
        if prior.offset_ridge is not None:
            column = offset_column(prior.side, len(prior.ridges))
            pull = prior.offset_ridge * prior.offsets_from_mean(own)
            gradient[:, column] = of_data[:, column] + pull
            gradient[:, prior.frozen] = 0
        return squares, gradient

    def draw(
        self: "LineSystem[DenseTerms]", own: Factor, relax: float, key: int
    ) -> tuple[Factor, Floats]:
        """Replaces each line of `own` with a draw from the normal whose mean solves its system.

        `relax` is Adler's (1981) over-relaxation, and `key` seeds the normal numbers. Returns those
        means, and each line's weighted squares at the draw, without its own precision.
        """
        pattern = self.data.pattern
        own_precisions, other_precisions = self._line_precisions
        scales = np.sqrt(other_precisions).astype(own.dtype)
        other = combined(
            self.other, self.other, 1.0, pattern.threads, own.dtype, 0, scales.astype(np.float64)
        )
        precision, pull = self.prior
        return draw_lines(pattern, own, other, scales, own_precisions, precision, pull, relax, key)

    def infer(
        self: "LineSystem[DiagonalTerms]", other_moments: Factor, offset_means: Floats
    ) -> Inference:
        """`other` is the mean of p, and `other_moments` has its E[p pᵀ]. `offset_means` are m."""
        prior, (moments, mean) = self.prior, self._expected_sums(other_moments)
        figures = infer_lines(
            mean,
            moments,
            self._line_precisions[0],
            prior.diagonal,
            prior.frozen,
            prior.line_weights,
            offset_means,
            self.data.pattern.threads,
        )
        return Inference(mean, moments, *figures)

    def expected_gradient(
        self: "LineSystem[DiagonalTerms]", own: Factor, other_moments: Factor, offset_means: Floats
    ) -> Floats:
        """Each line's left-hand side less its right, for the system that `infer` solves."""
        prior, (moments, sums) = self.prior, self._expected_sums(other_moments)
        rank, width = len(prior.ridges), len(prior.diagonal)
        own, offset = own[:, :width], offset_column(prior.side, rank)
        gradient = np.einsum("iab,ib->ia", unpack(moments, width), own) - sums[:, :width]
        gradient *= self._line_precisions[0][:, None]
        weights = 1.0 if prior.line_weights is None else prior.line_weights[:, None]
        gradient[:, :rank] += weights * prior.ridges * own[:, :rank]
        gradient[:, offset] += prior.diagonal[offset] * (own[:, offset] - offset_means)
        gradient[:, prior.frozen] = 0
        return np.asarray(gradient)

    def line_sums(self, terms: Floats) -> Floats:
        """Σ w τ t over each line, without its own precision, for one term t an entry."""
        precisions = padded(self._line_precisions[1][:, None])
        return np.asarray(multiply(self.data.pattern, terms, precisions)[:, 0])

    def _expected_sums(self, other_moments: Factor) -> tuple[Factor, Factor]:
        """Σ w τ E[p pᵀ] and Σ w τ y E[p], without the line's own precision."""
        assert self.data.held_out is None
        pattern, precisions = self.data.pattern, self._line_precisions[1]
        by_entry = pattern.new_per_entry(np.float64)
        np.take(
            precisions, pattern.index[: pattern.size], out=by_entry[: pattern.size], mode="clip"
        )
        scaled = combined(self.other, self.other, 1.0, pattern.threads, np.float64, 0, precisions)
        return multiply(pattern, by_entry, other_moments), multiply(pattern, None, scaled)

    @cached_property
    def _line_precisions(self) -> tuple[Floats, Floats]:
        pattern = self.data.pattern
        return self.data.line_precisions or (np.ones(pattern.lines), np.ones(pattern.others))


def relative_squares(squares: Floats) -> Floats:
    """The columns' squares over the largest, kept within the range of a float32."""
    return np.maximum(squares / squares.max(), 1e-20) if squares.any() else np.ones(len(squares))
