"""The posterior's draws and standard deviations, in standard units."""

from collections.abc import Iterator

import numpy as np

from rlm._core.filters import BUNDLE, empty_field
from rlm._series.autoregression import impulse_responses
from rlm._series.fields import as_table
from rlm._series.policy import SOLVING
from rlm._series.stretch import Effort, Stretch
from rlm._typing import Field, Floats


def carried_on(stretch: Stretch, state: Field, steps: int, shocks: Field | None = None) -> Field:
    """The state at the next times. Without `shocks`, their innovations are 0."""
    length, dynamics = stretch.length, stretch.dynamics
    longer = empty_field(len(state), length + steps)
    longer[:, :length] = state
    longer[:, length:] = 0 if shocks is None else shocks
    dynamics.lags.filter(length + steps).colour(dynamics.coefficients, longer, length, 1)
    return longer[:, length:].copy()


def _future_variances(stretch: Stretch, steps: int) -> Field:
    """Of the innovations at the next times, which have the mean volatility of the recent past."""
    lags, usual = stretch.dynamics.lags, stretch.dynamics.usual_precisions
    recent = np.arange(max(stretch.length - lags.reach, 0), stretch.length)
    future = stretch.length + np.arange(steps)
    before, after = lags.stages_at(recent), lags.stages_at(future)
    volatility = (usual[:, before] / stretch.precisions[:, recent]).mean(axis=1, keepdims=True)
    return np.asarray(volatility / usual[:, after])


def deviations(stretch: Stretch, steps: int, count: int, effort: Effort) -> Iterator[Field]:
    """Draws of z less its mean: on the stretch or, if there are `steps`, at so many next times."""
    smoother, sizes = stretch.smoother(effort), np.sqrt(_future_variances(stretch, steps))
    for _ in range(count):
        state, _ = stretch.deviation(smoother, effort)
        if steps:
            shocks = effort.rng.standard_normal(sizes.shape, np.float32) * sizes
            state = carried_on(stretch, state, steps, shocks)
        yield stretch.dynamics.sum_of_parts(state)


def _mean_squares(stretch: Stretch, steps: int, share: float, effort: Effort) -> Field:
    """Of draws of z less its mean, with this share of the work. Next times get no innovations."""
    smoother, count, work = stretch.smoother(effort), 0, 0.0
    fewest, most = SOLVING.draws
    step_work = stretch.state.size + stretch.length * stretch.dynamics.rank**2 / BUNDLE
    total = np.zeros((steps or stretch.length, stretch.dynamics.width), np.float32)
    while count < fewest or (count < share * most and work < share * SOLVING.draw_work):
        state, iterations = stretch.deviation(smoother, effort)
        table = stretch.dynamics.sum_of_parts(carried_on(stretch, state, steps) if steps else state)
        total += np.square(table, out=table)
        count += 1
        work += (iterations + 1) * step_work
    total /= count
    return total


def variances(stretch: Stretch, effort: Effort, share: float = 1.0) -> Field:
    """Of z on the stretch, as a table. `share` is of the usual work."""
    return _mean_squares(stretch, 0, share, effort)


def forecast_variances(stretch: Stretch, steps: int, effort: Effort) -> Field:
    """What the innovations to come add is exact. What is not known of the past is drawn."""
    dynamics = stretch.dynamics
    first = min(stretch.length, dynamics.lags.starts[-1] + dynamics.lags.reach)
    responses = impulse_responses(dynamics.coefficients, dynamics.lags, first, steps)
    of_state = np.cumsum(responses**2, axis=1) * _future_variances(stretch, steps)
    total = _mean_squares(stretch, steps, SOLVING.forecast_share, effort)
    total += as_table(of_state[: dynamics.own_bundles], dynamics.width)
    total += dynamics.factors_of(of_state) @ dynamics.loadings.T**2
    return total


def noise_variances(stretch: Stretch) -> Floats:
    """For each series, roughly: what would stay unknown of a cell if all else were known."""
    own = stretch.dynamics.own
    return np.asarray(own.variances[:, -1] / (1 + np.sum(own.coefficients[:, -1] ** 2, axis=1)))
