"""Normal noise whose precision is a product: one number for all, one a row, and one a column.

Each line's factor has a Gamma prior with the mean 1. The Gibbs sampler draws them all.
"""

import numpy as np

from rlm._core.pattern import Pattern
from rlm._core.streams import gammas
from rlm._lowrank.data.layout import ROWS, other_side
from rlm._lowrank.likelihoods.base import Likelihood, residuals
from rlm._lowrank.line_system import DataTerms
from rlm._lowrank.state.factors import Factors
from rlm._typing import Floats


class LineNoise(Likelihood):
    """`lines` and `shapes` are each side's number of lines, and the shape of its Gamma prior."""

    is_quadratic = True

    def __init__(
        self, variance: float, lines: tuple[int, int], shapes: tuple[float, float]
    ) -> None:
        self.variance = variance
        """The common factor of the noise's variance."""
        self.precisions = [np.ones(count) for count in lines]
        """For each side, the last draw of its lines' factors."""
        self.expected_variances = [np.ones(count) for count in lines]
        """For each side, the expectation of those factors' inverses."""
        self._first_variance = variance
        self._shapes = shapes

    def terms(self, side: int, pattern: Pattern, at: Factors | None = None) -> DataTerms:
        own = self.precisions[side] / self.variance
        return DataTerms(pattern, line_precisions=(own, self.precisions[other_side(side)]))

    def cost(self, by_row: Pattern, at: Factors) -> float:
        """The part that depends on the factors."""
        size, (of_rows, of_cols) = by_row.size, self.precisions
        squares = residuals(ROWS, by_row, at)[:size] ** 2
        squares *= of_rows[by_row.own_index()] * of_cols[by_row.index[:size]]
        if by_row.weights is not None:
            squares *= by_row.weights[:size]
        return float(squares.sum()) / self.variance / 2

    def draw_lines(
        self, side: int, pattern: Pattern, squares: Floats, rng: np.random.Generator
    ) -> None:
        """Draws one side's factors, given the `squares` from `LineSystem.draw`."""
        shapes = self._shapes[side] + pattern.counts / 2
        rates = self._shapes[side] + squares / self.variance / 2
        self.precisions[side] = gammas(shapes, int(rng.integers(1 << 63)), pattern.threads) / rates
        self.expected_variances[side] = rates / (shapes - 1)

    def draw_variance(
        self, entries: int, squares: float, least: float, rng: np.random.Generator
    ) -> None:
        """Its prior is worth two entries at the first variance."""
        variance = (self._first_variance + squares / 2) / rng.standard_gamma(1 + entries / 2)
        self.variance = max(variance, least)
