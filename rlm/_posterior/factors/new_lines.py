"""New rows or columns for a factor model's posterior, given each kept draw of the other side."""

from typing import NamedTuple, Self

import numpy as np

from rlm._core.pattern import Pattern
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.engines.gibbs import GibbsSide, facing
from rlm._lowrank.likelihoods.censoring import Censoring
from rlm._lowrank.likelihoods.line_noise import LineNoise
from rlm._lowrank.priors.regression import Design, Regression, RegressionPrior
from rlm._posterior.policy import FACTORS
from rlm._typing import Factor, Floats


class LinePrior(NamedTuple):
    regression: Regression
    bare_precision: Floats | None = None

    @classmethod
    def like(cls, lines: Factor) -> Self:
        """The normal about these lines. A few of them cannot show correlations, so those shrink."""
        (count, width), mean = lines.shape, lines.mean(axis=0, dtype=np.float64)
        scatter = (lines - mean).T @ (lines - mean)
        squares = np.mean(np.square(lines, dtype=np.float64), axis=0)
        covariance = (scatter + width * np.diag(squares)) / (count + width)
        return cls(Regression(mean[None], np.linalg.inv(covariance)))


class HeldSide(NamedTuple):
    draws: Factor
    line_noise: Floats
    noise: float
    basis: Floats
    base: Floats
    """A line's mean is `base`, plus its offset, plus a combination of the `basis`."""


class NewLines(NamedTuple):
    factor: Floats
    offsets: Floats
    """Those two give their means, in the held side's basis."""
    draws: Factor
    noise: Floats


def draw_new_lines(
    pattern: Pattern,
    design: Design,
    priors: list[LinePrior],
    held: HeldSide,
    censoring: Censoring | None,
    rng: np.random.Generator,
) -> NewLines:
    """The new lines are the pattern's rows. There is a prior for each draw."""
    (count, others, width), lines = held.draws.shape, pattern.lines
    start = np.zeros((lines, width), held.draws.dtype)
    own = GibbsSide(ROWS, pattern, RegressionPrior(design), start)
    noise = LineNoise(held.noise, (lines, others), (FACTORS.noise_shape, FACTORS.noise_shape))
    noise.precisions[COLUMNS] = 1 / held.line_noise
    # Their means keep to the held side's basis, so that its vectors stay valid.
    to_basis = np.linalg.pinv(np.c_[held.basis, np.ones(others)], 1e-7).T

    draws, variances = np.empty((count, *start.shape), start.dtype), np.zeros(lines)
    sums = np.zeros((lines, to_basis.shape[1]))
    for step, draw in enumerate([0, 0, *range(count)]):  # the first two find the lines' noise
        own.set_prior(*priors[draw])
        other = facing(held.draws[draw], width)
        for sweep in range(FACTORS.censored_sweeps if censoring else 1):
            if censoring and sweep > 0:  # by then the lines have the basis of this draw
                censoring.redraw(own.draw, other, noise, rng)
            squares = own.redraw(held.draws[draw], noise, 0.0, int(rng.integers(1 << 63)))
            noise.draw_lines(ROWS, pattern, squares, rng)
        if step >= 2:
            draws[draw] = own.draw[:, :width]
            variances += noise.expected_variances[ROWS] / count
            sums += own.mean[:, : width + 1] @ (other[:, : width + 1].T @ to_basis)
    means = sums / count - held.base @ to_basis
    return NewLines(means[:, :-1], means[:, -1], draws, variances)
