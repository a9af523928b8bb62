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

    def __init__(self, side: int, pattern: Pattern, features: Floats, start: Factor) -> None:
        self.side = side
        self.pattern = pattern
        self.width = start.shape[1]
        self.prior = RegressionPrior(features, pattern.counts > 0, start.dtype, pattern.threads)
        self.draw = padded(np.c_[start, np.ones(len(start))], start.dtype)
        self.mean = self.draw
        """The conditional mean about which the last draw was made."""

    def redraw(
        self,
        other: Factor,
        noise: LineNoise,
        regression: Regression,
        relax: float,
        rng: np.random.Generator,
        bare_precision: Floats | None = None,
    ) -> float:
        """Draws the lines given the `other` side's draw, and then their factors of the noise.

        Lines without features get `bare_precision`. Returns the weighted squares of the misfit.
        """
        other, data = facing(other, self.width), noise.terms(self.side, self.pattern)
        slopes, key, bare = regression.slopes, int(rng.integers(1 << 63)), self.prior.bare
        bare_draw = padded(self.draw, self.draw.dtype) if bare.any() else None

        system = LineSystem(other, data, self.prior.terms(slopes, regression.precision))
        self.mean, squares = system.draw(self.draw, relax, key)
        if bare_draw is not None and bare_precision is not None:
            system = LineSystem(other, data, self.prior.terms(slopes, bare_precision))
            bare_mean, bare_squares = system.draw(bare_draw, relax, key)
            self.draw[bare] = bare_draw[bare]
            self.mean[bare] = bare_mean[bare]
            squares[bare] = bare_squares[bare]
        return noise.draw_lines(self.side, self.pattern.counts, squares, rng)
