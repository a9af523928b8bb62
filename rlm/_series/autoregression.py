"""Fits autoregressions to complete series, by weighted least squares with shrinkage.

The regression is of x[t] - x[t - 1] on x[t - 1] and on each further tap less x[t - 1]. So zero
coefficients make a random walk, which is the prior's mean, as in Litterman (1986).
"""

import numpy as np

from rlm._series.dynamics import Autoregressions
from rlm._series.fields import as_table, by_lane
from rlm._series.lags import Lags
from rlm._series.policy import LEARNING
from rlm._typing import Field, Floats

_ROUNDING = 1e-6  # of a Gram matrix's diagonal, which was summed in float32
_SHORTEST_HORIZON = 64
_LONGEST_HORIZON = 512  # rows, beyond two cycles of the longest period


def fit_autoregressions(
    grams: Floats, rows: Floats, mean_squares: Floats, lags: Lags, pools: bool
) -> Autoregressions:
    """`grams` are each series' in each stage, over so many `rows`.

    `pools` says that the series are of one kind.
    """
    count, stages = rows.shape
    # A stage's regression can use the rows of the later stages too.
    grams, rows = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (grams, rows))
    coefficients = np.zeros((count, stages, lags.tap_counts[-1]))
    variances = np.empty((count, stages))
    variances[:, 0] = mean_squares
    variance = (grams[:, 1, 0, 0] + mean_squares / (rows[:, 1] + 1)) / (rows[:, 1] + 1)
    variance += LEARNING.least_variance
    earlier = np.zeros((count, lags.tap_counts[-1]))
    for stage in range(1, stages):
        taps = lags.tap_counts[stage]
        gram = grams[:, stage, : taps + 1, : taps + 1]
        solution, variance = _regression(gram, earlier[:, :taps], variance, rows[:, stage], pools)
        earlier[:, :taps] = solution
        coefficients[:, stage, :taps] = solution
        coefficients[:, stage, 0] += 1 - solution[:, 1:].sum(axis=1)
        variances[:, stage] = variance
    coefficients[:, -1] = _damped(coefficients, lags, int(rows.max()))
    return Autoregressions(coefficients, np.maximum(variances, LEARNING.least_variance))


def _regression(
    gram: Floats, prior_mean: Floats, variance: Floats, rows: Floats, pools: bool
) -> tuple[Floats, Floats]:
    """The coefficients, and the residuals' variance, for which `variance` is a guess."""
    count, taps = prior_mean.shape
    system, rhs = gram[:, 1:, 1:].copy(), gram[:, 1:, 0]
    spreads = np.r_[LEARNING.level_spread, np.full(taps - 1, LEARNING.coefficient_spread)]
    diagonal = np.einsum("sii->si", system)
    ridge = variance[:, None] / spreads**2 + _ROUNDING * diagonal
    diagonal += ridge
    both = np.stack([rhs + ridge * prior_mean, np.broadcast_to(np.eye(taps)[0], rhs.shape)], axis=2)
    solution, pull = np.linalg.solve(system, both).transpose(2, 0, 1)
    # A series may be drawn back to its mean, but not pushed away from it.
    solution -= pull * (np.maximum(solution[:, :1], 0) / pull[:, :1])

    def residual_variance(coefficients: Floats) -> Floats:
        squares = _quadratic(gram, np.c_[-np.ones(count), coefficients])
        freedom = np.maximum(rows - taps / 2, rows / 2)
        # The guess counts for a row, which matters where there is hardly any.
        return np.asarray((np.maximum(squares, 0) + variance) / (freedom + 1))

    if pools and count > 2:
        # James and Stein (1961): a series keeps as much of its difference from the others as
        # chance cannot explain.
        difference = solution - solution.mean(axis=0)
        statistic = _quadratic(system, difference) / residual_variance(solution)
        solution -= (taps / np.maximum(statistic, taps))[:, None] * difference
    return solution, residual_variance(solution)


def _quadratic(matrices: Floats, vectors: Floats) -> Floats:
    forms: Floats = (vectors[:, None, :] @ matrices @ vectors[:, :, None])[:, 0, 0]
    return forms


def impulse_responses(coefficients: Field, lags: Lags, first: int, steps: int) -> Field:
    """A field of `steps` times: what follows from an innovation of 1 at the time `first`."""
    field = np.zeros((len(coefficients), first + steps, coefficients.shape[-1]), np.float32)
    field[:, first] = 1
    lags.filter(first + steps).colour(coefficients, field, first, 1)
    return field[:, first:]


def _damped(coefficients: Floats, lags: Lags, length: int) -> Floats:
    """The last stage's, moved toward a random walk where they would explode in a forecast."""
    first = lags.starts[-1]
    steps = max(min(length, _LONGEST_HORIZON + 2 * first), _SHORTEST_HORIZON)
    damped, suspects = coefficients.copy(), np.arange(len(coefficients))
    damping = 1 / steps
    while len(suspects):
        responses = impulse_responses(by_lane(damped[suspects]), lags, first, steps)
        sizes = np.abs(as_table(responses, len(suspects)))
        early, late = sizes[: steps // 2].max(axis=0), sizes[steps // 2 :].max(axis=0)
        suspects = suspects[~(np.isfinite(late) & (late / LEARNING.most_growth <= early))]
        damped[suspects, -1] *= 1 - damping
        damped[suspects, -1, 0] += damping
        damping = min(2 * damping, 0.5)
    return damped[:, -1]
