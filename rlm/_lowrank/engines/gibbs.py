"""Half a Gibbs sweep: each line of one side is drawn from the normal whose mean solves its system.

The kernel wants the column of ones last. So on both sides a line's draw is its factor, then its
offset, then 1. To face the other side, the last two swap.
"""

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.pattern import Pattern
from rlm._lowrank.likelihoods.line_noise import LineNoise
from rlm._lowrank.line_system import LineSystem
from rlm._lowrank.priors.regression import Regression, RegressionPrior
from rlm._typing import Factor, Floats


def facing(draw: Factor, width: int) -> Factor:
    """A padded copy, for the other side's systems. `width` counts the factor and the offset."""
    faced = padded(draw, draw.dtype, width + 1)
    faced[:, width - 1] = 1
    faced[:, width] = draw[:, width - 1]
    return faced


class GibbsSide:
    """The lines of one `side`. `start` has their factors and offsets, in the chain's precision."""

    def __init__(self, side: int, pattern: Pattern, prior: RegressionPrior, start: Factor) -> None:
        self.side = side
        self.pattern = pattern
        self.width = start.shape[1]
        self.prior = prior
        self.draw = padded(np.c_[start, np.ones(len(start))], start.dtype)
        self.mean = self.draw
        """The conditional mean about which the last draw was made."""

    def set_prior(self, regression: Regression, bare_precision: Floats | None = None) -> None:
        """For the draws that follow. Lines without features get `bare_precision`."""
        self._terms = self.prior.terms(*regression)
        self._bare_terms = None
        if bare_precision is not None and self.prior.design.bare.any():
            self._bare_terms = self.prior.terms(regression.slopes, bare_precision)

    def redraw(self, other: Factor, noise: LineNoise, relax: float, key: int) -> Floats:
        """Draws the lines given the `other` side's draw. Returns the squares of each one's misfit,
        without its own factor of the noise."""
        other, data = facing(other, self.width), noise.terms(self.side, self.pattern)
        bare_draw = padded(self.draw, self.draw.dtype) if self._bare_terms else self.draw
        self.mean, squares = LineSystem(other, data, self._terms).draw(self.draw, relax, key)
        if self._bare_terms:
            bare, system = self.prior.design.bare, LineSystem(other, data, self._bare_terms)
            bare_mean, bare_squares = system.draw(bare_draw, relax, key)
            self.draw[bare] = bare_draw[bare]
            self.mean[bare] = bare_mean[bare]
            squares[bare] = bare_squares[bare]
        return np.maximum(squares, 0, out=squares)
