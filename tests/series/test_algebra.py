"""The kernels and the posterior of a small model, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rlm._core.filters import Filter
from rlm._series import spreads
from rlm._series.autoregression import fit_autoregressions, impulse_responses
from rlm._series.dynamics import Autoregressions, Dynamics
from rlm._series.fields import as_field, as_table, by_lane, joined
from rlm._series.lags import Lags
from rlm._series.policy import VOLATILITY
from rlm._series.stretch import Effort, Stretch


def taps_as_matrices(lags, length):
    """For each coefficient, the matrix that makes its regressor from the series."""
    channels = [np.eye(length)]
    for period, span in lags.memories:
        mean = np.eye(length)
        for t in range(period, length):
            gain = 1 / min(t // period + 1, span)
            mean[t] = (1 - gain) * mean[t - period] + gain * np.eye(length)[t]
        channels.append(mean)
    return np.array(
        [
            np.eye(length, k=-(lag + j)) @ channels[channel]
            for channel, lag, width in lags.terms
            for j in range(width)
        ]
    )


def stages_of(lags, length):
    return np.searchsorted(lags.starts, np.arange(length), side="right") - 1


def whitener(lags, coefficients, length):
    by_time = coefficients[stages_of(lags, length)]
    return np.eye(length) - np.einsum("tj,jts->ts", by_time, taps_as_matrices(lags, length))


def random_autoregressions(count, lags, rng):
    coefficients = 0.05 * rng.normal(size=(count, len(lags.starts), lags.tap_counts[-1]))
    coefficients[:, :, 0] += rng.uniform(0.3, 0.8, (count, 1))
    coefficients *= np.arange(lags.tap_counts[-1]) < lags.tap_counts[:, None]
    return Autoregressions(coefficients, rng.uniform(0.2, 1, coefficients.shape[:2]))


def small_model(length, width, rank, seed=0):
    """A stretch with scattered gaps, a long one and an outage; and its table."""
    rng = np.random.default_rng(seed)
    lags = Lags.for_table(length, (6,))
    own, factors = (random_autoregressions(x, lags, rng) for x in (width, rank))
    dynamics = Dynamics(lags, own, factors, rng.normal(size=(width, rank)), rng.normal(size=width))
    table = rng.normal(size=(length, width))
    table[rng.random(table.shape) < 0.25] = np.nan
    table[10:25, 0] = table[30:34] = np.nan
    stretch = Stretch.of(dynamics, as_field(table))
    stretch.precisions *= rng.uniform(0.5, 2, stretch.precisions.shape).astype(np.float32)
    return stretch, table


def conditioned(stretch, table, variances=None):
    """The mean and covariance of all cells, a series after another, given the observed ones."""
    dynamics, (length, width) = stretch.dynamics, table.shape
    variances = 1 / stretch.precisions if variances is None else variances
    own = as_table(variances[: dynamics.own_bundles], width)

    def covariance(coefficients, innovations):
        colouring = np.linalg.inv(whitener(dynamics.lags, coefficients, length))
        return colouring * innovations @ colouring.T

    prior = sum(
        np.kron(np.outer(vector, vector), covariance(*rest))
        for vector, *rest in [
            *zip(np.eye(width), dynamics.own.coefficients, own.T, strict=True),
            *zip(
                dynamics.loadings.T,
                dynamics.factors.coefficients,
                dynamics.factors_of(variances).T,
                strict=True,
            ),
        ]
    )
    values = (table - dynamics.offsets).T.ravel()
    seen = ~np.isnan(values)
    gain = np.linalg.solve(prior[np.ix_(seen, seen)], prior[seen]).T
    return (gain @ values[seen]).reshape(width, length).T, prior - gain @ prior[seen]


def effort(threads=1):
    return Effort(np.random.default_rng(0), threads)


@pytest.mark.usefixtures("vector_path")
@pytest.mark.parametrize(("width", "rank"), [(1, 0), (5, 2), (9, 7), (11, 10), (17, 14), (3, 19)])
def test_the_mean_is_that_of_dense_conditioning(width, rank):
    stretch, table = small_model(43, width, rank)
    assert stretch.mean((1e-10, 500), effort(), stretch.state)
    expected, _ = conditioned(stretch, table)
    np.testing.assert_allclose(stretch.dynamics.sum_of_parts(stretch.state), expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("vector_path")
def test_the_draws_have_the_covariance_of_dense_conditioning():
    stretch, table = small_model(40, 4, 2)
    gaps = np.isnan(table).T.ravel()
    expected = conditioned(stretch, table)[1][np.ix_(gaps, gaps)]
    draws = np.array([x.T.ravel() for x in spreads.deviations(stretch, 0, 3000, effort())])
    assert np.abs(draws[:, ~gaps]).max() < 1e-4
    scales = np.sqrt(np.diag(expected))
    errors = (draws[:, gaps].T @ draws[:, gaps] / len(draws) - expected) / np.outer(scales, scales)
    assert np.abs(errors).max() < 0.11  # four standard errors of a variance
    assert abs(np.diag(errors).mean()) < 0.02


def test_the_variances_are_those_of_dense_conditioning():
    stretch, table = small_model(60, 5, 2)
    expected = np.diag(conditioned(stretch, table)[1]).reshape(5, 60).T[np.isnan(table)]
    ratios = np.sqrt(spreads.variances(stretch, effort())[np.isnan(table)] / expected)
    assert np.abs(ratios - 1).max() < 0.16  # from 256 draws
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_a_forecast_is_that_of_dense_conditioning():
    stretch, table = small_model(70, 4, 2)
    dynamics, steps = stretch.dynamics, 15
    future = spreads._future_variances(stretch, steps)
    variances = np.concatenate([1 / stretch.precisions, future], axis=1)
    mean, covariance = conditioned(stretch, np.r_[table, np.full((steps, 4), np.nan)], variances)
    stretch.mean((1e-10, 500), effort(), stretch.state)
    ahead = dynamics.sum_of_parts(spreads.carried_on(stretch, stretch.state, steps))
    np.testing.assert_allclose(ahead, mean[-steps:], atol=1e-3)
    expected = np.diag(covariance).reshape(4, -1).T[-steps:]
    np.testing.assert_allclose(spreads.forecast_variances(stretch, steps, effort()), expected, 0.12)
    draws = np.array(list(spreads.deviations(stretch, steps, 400, effort())))
    assert (draws.var(axis=0) / expected).mean() == pytest.approx(1, abs=0.08)


@settings(max_examples=10)
@given(
    st.integers(1, 300),
    st.lists(st.integers(2, 40), max_size=3, unique=True),
    st.integers(1, 10),
    st.integers(0, 99),
)
def test_the_filter_is_its_matrix_and_colouring_undoes_it(length, periods, count, seed):
    rng = np.random.default_rng(seed)
    lags = Lags.for_table(300, tuple(sorted(periods)))
    coefficients = random_autoregressions(count, lags, rng).coefficients
    table, form = rng.normal(size=(length, count)), lags.filter(length)
    innovations = form.whiten(by_lane(coefficients), as_field(table), 2)
    expected = whitener(lags, coefficients[-1], length) @ table[:, -1]
    np.testing.assert_allclose(as_table(innovations, count)[:, -1], expected, atol=1e-5)
    first = length * 9 // 10
    innovations[:, :first] = as_field(table)[:, :first]
    form.colour(by_lane(coefficients), innovations, first, 2)
    np.testing.assert_allclose(as_table(innovations, count), table, atol=1e-3)


@pytest.mark.usefixtures("vector_path")
def test_the_lags_moments_are_those_of_the_regressors():
    rng, length = np.random.default_rng(0), 150
    lags = Lags.for_table(length, (7, 30))
    table, weights = rng.normal(size=(length, 9)).cumsum(axis=0), rng.uniform(1, 2, (length, 9))
    grams = lags.filter(length).moments(as_field(table), as_field(weights), 2)
    taps = taps_as_matrices(lags, length) @ table[:, 8]
    columns = np.array([table[:, 8] - taps[0], taps[0], *(taps[1:] - taps[0])])
    for stage in range(1, len(lags.starts)):
        used, side = stages_of(lags, length) == stage, lags.tap_counts[stage] + 1
        expected = (columns[:side] * weights[:, 8] * used) @ columns[:side].T
        np.testing.assert_allclose(grams[8, stage, :side, :side], expected, 1e-4, 1e-2)


def test_the_loadings_moments_give_generalised_least_squares():
    stretch, _ = small_model(50, 3, 2)
    stretch = Stretch(
        stretch.dynamics, np.nan_to_num(stretch.values), stretch.state, stretch.precisions
    )
    stretch.state[:] = np.random.default_rng(1).normal(size=stretch.state.shape)
    dynamics = stretch.dynamics
    columns = np.c_[dynamics.factors_of(stretch.state), np.ones(50), stretch.state[0, :, 2]]
    whitened = whitener(dynamics.lags, dynamics.own.coefficients[2], 50) @ columns
    expected = whitened.T * stretch.precisions[0, :, 2] @ whitened
    grams = stretch.smoother(effort()).moments(stretch.state)
    np.testing.assert_allclose(grams[2], expected, 1e-4, 1e-3)


@pytest.mark.usefixtures("vector_path")
def test_the_local_precisions_follow_their_formula():
    rng, length = np.random.default_rng(0), 90
    lags = Lags.for_table(length, (5,))
    innovations, usual = rng.normal(size=(length, 3)), rng.uniform(1, 3, (3, len(lags.starts)))
    common = rng.uniform(0.5, 2, length).astype(np.float32)
    form, out = lags.filter(length), as_field(innovations)
    decay, prior = VOLATILITY.decay, VOLATILITY.prior
    form.local_precisions(as_field(innovations), by_lane(usual, 1), common, decay, prior, out, 1)
    by_time = usual.T[stages_of(lags, length)]
    weights = decay ** np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    excess = weights @ (innovations**2 * by_time / common[:, None] - 1)
    own = 1 + excess / (prior + (1 + decay) / (1 - decay))
    np.testing.assert_allclose(as_table(out, 3), by_time / np.sqrt(common[:, None] * own), 1e-4)
    sums = form.summed_squares(as_field(innovations), by_lane(usual, 1), 3, 2.0)
    np.testing.assert_allclose(sums, np.minimum(innovations**2 * by_time, 2).sum(axis=1), 1e-5)


def fitted(table):
    lags = Lags.for_table(len(table), ())
    grams = lags.filter(len(table)).moments(as_field(table), as_field(np.ones(table.shape)), 1)
    return lags, fit_autoregressions(
        grams[:1], np.diff(lags.boundaries(len(table)))[None], np.ones(1), lags, False
    )


def test_a_long_autoregression_is_recovered():
    series = np.random.default_rng(0).normal(size=20_000)
    for t in range(2, len(series)):
        series[t] += 1.2 * series[t - 1] - 0.5 * series[t - 2]
    _, (coefficients, variances) = fitted(series[:, None])
    np.testing.assert_allclose(coefficients[0, -1, :5], [1.2, -0.5, 0, 0, 0], atol=0.04)
    assert variances[0, -1] == pytest.approx(1, abs=0.04)


def test_an_exploding_autoregression_is_damped():
    growth = 1.1 ** np.arange(100) * (1 + 0.01 * np.random.default_rng(0).normal(size=100))
    lags, (coefficients, _) = fitted(growth[:, None] / growth.std())
    assert np.abs(impulse_responses(by_lane(coefficients), lags, 5, 100)).max() < 100


def test_any_number_of_threads_gives_the_same_bits():
    stretch, _ = small_model(3000, 20, 9)
    results = []
    for threads in (1, 3):
        state = joined(stretch.state)
        stretch.mean((1e-6, 30), effort(threads), state)
        results.append(state)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    "form",
    [
        ([], [(0, 1, 1), (0, 2, 4)], [0, 1, 4, 9], [0, 1, 2]),
        ([], [(0, 1, 1), (1, 1, 1)], [0, 1, 9], [0, 2]),
        ([(0, 5)], [(0, 1, 1)], [0, 1, 9], [0, 1]),
        ([], [(0, 1, 1)], [0, 1, 9], [0, 2]),
        ([], [(0, 1, 1)], [0, 9], [1]),
    ],
)
def test_lags_that_would_read_out_of_bounds_are_refused(form):
    with pytest.raises(ValueError, match="lags"):
        Filter(*form)
