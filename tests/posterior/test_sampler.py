"""The draws against dense algebra, importance sampling, and the ranks of a truth from the prior."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

from rlm._core import dispatch
from rlm._core.copula import draw_rows
from rlm._core.gibbs import draw_lines, variance_over_draws
from rlm._core.pattern import Pattern
from rlm._core.streams import gammas, truncated_normals
from rlm._lowrank.engines.gibbs import GibbsSide, facing
from rlm._lowrank.likelihoods.censoring import Censoring
from rlm._lowrank.likelihoods.line_noise import LineNoise
from rlm._lowrank.priors.regression import (
    Design,
    Regression,
    RegressionPrior,
    Sums,
    draw_regression,
)
from rlm._posterior.factors.mean import RunningMean
from rlm._posterior.kept import KeptDraws
from rlm._posterior.mixing import effective_draws, r_hats
from rlm._posterior.policy import FACTORS, TABLE
from rlm._posterior.tables import mixture
from rlm._posterior.tables.marginals import Ordered
from rlm._posterior.tables.mixture import Mixture, MixtureSampler


@pytest.mark.usefixtures("vector_path")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("width", "count"), [(1, 3), (3, 0), (7, 300), (18, 40)])
def test_a_lines_draw_has_the_dense_mean_and_covariance(dtype, width, count):
    rng, lines, relax = np.random.default_rng(width), 4001, -0.5
    other, scales = rng.normal(size=(300, width + 1)), rng.uniform(0.5, 2, 300)
    cols, values, weights = (
        rng.permutation(300)[:count],
        rng.normal(size=count),
        rng.uniform(1, 2, count),
    )
    prior, pull, last = (
        np.eye(width) + 0.3,
        rng.normal(size=width),
        np.r_[rng.normal(size=width), 1],
    )
    listed = np.arange(lines).repeat(count), *(np.tile(x, lines) for x in (cols, values, weights))
    own, pulls = (dispatch.padded(np.tile(x, (lines, 1)), dtype, width + 1) for x in (last, pull))
    faced = dispatch.padded(other * scales[:, None], dtype)
    pattern = Pattern(*listed, (lines, 300), 31, 2)
    mean, squares = draw_lines(
        pattern, own, faced, scales.astype(dtype), np.full(lines, 0.7), prior, pulls, relax, 5
    )

    design, weights = other[cols], weights * scales[cols] ** 2
    precision = 0.7 * design[:, :-1].T * weights @ design[:, :-1] + prior
    expected = np.linalg.solve(
        precision, 0.7 * design[:, :-1].T * weights @ (values - design[:, -1]) + pull
    )
    assert_allclose(mean[-1, :width], expected, atol=2e-4 if dtype == np.float32 else 1e-10)
    assert_allclose(
        squares, (own[:, : width + 1] @ design.T - values) ** 2 @ weights, rtol=1e-3, atol=1e-3
    )
    shake = own[:, :width] - (expected + relax * (last[:-1] - expected))
    white = shake @ np.linalg.cholesky(precision) / np.sqrt(1 - relax**2)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3
    assert_allclose(white.T @ white / lines, np.eye(width), atol=0.08)


def test_the_normal_numbers_have_their_tails_and_no_pattern():
    lines, nothing = 250_000, np.zeros(0, np.int64)
    pattern, other = (
        Pattern(nothing, nothing, np.zeros(0), None, (lines, 1), 31, 2),
        dispatch.padded(np.ones((1, 5))),
    )
    draws = [dispatch.padded(np.zeros((lines, 5))) for _ in range(2)]
    for key, own in enumerate(draws):
        draw_lines(
            pattern,
            own,
            other,
            np.ones(1),
            np.ones(lines),
            np.eye(4),
            dispatch.padded(np.zeros((lines, 5))),
            0,
            key,
        )
    numbers = np.c_[draws[0][:, :4], draws[1][:, :4], np.roll(draws[0][:, 0], 1)]
    assert stats.kstest(numbers[:, :8].ravel(), "norm").pvalue > 1e-3
    assert np.mean(np.abs(numbers) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.15)
    assert_allclose(np.corrcoef(np.c_[numbers, numbers**2].T), np.eye(18), atol=0.01)


def intercept(lines):
    return RegressionPrior(Design(np.ones((lines, 1)), np.ones(lines, bool), np.float64, 1))


def half_sweep(own, other, noise, regression, rng):
    own.set_prior(regression)
    squares = own.redraw(other.draw, noise, FACTORS.relax, int(rng.integers(1 << 63)))
    noise.draw_lines(own.side, own.pattern, squares, rng)


def sides(rows, cols, values, shape, starts):
    pairs = (rows, cols, values, None, shape), (cols, rows, values, None, shape[::-1])
    return [
        GibbsSide(side, Pattern(*pairs[side], 31, 1), intercept(len(start)), start)
        for side, start in enumerate(starts)
    ]


def predicted(left, right):
    return left[..., 0] * right[..., 0] + left[..., 1] + right[..., 1]


@pytest.mark.slow
def test_the_factor_chain_agrees_with_importance_sampling():
    rng, (rows, cols), values, count = (
        np.random.default_rng(0),
        np.array([[0, 0, 1], [0, 1, 0]]),
        np.array([1.0, 2, -1]),
        400_000,
    )
    lines, precisions = rng.normal(size=(2, count, 2, 2)), rng.gamma(10, 0.1, (2, count, 2))
    deviations = np.sqrt(0.5 / precisions[0][:, rows] / precisions[1][:, cols])
    weights = stats.norm.pdf(
        values, predicted(lines[0][:, rows], lines[1][:, cols]), deviations
    ).prod(axis=1)
    cell = predicted(lines[0][:, 1], lines[1][:, 1])
    mean = np.average(cell, weights=weights)

    both, prior, draws = (
        sides(rows, cols, values, (2, 2), np.zeros((2, 2, 2))),
        Regression(np.zeros((1, 2)), np.eye(2)),
        [],
    )
    noise = LineNoise(0.5, (2, 2), (10.0, 10.0))
    for _ in range(6000):
        for own, other in (both, both[::-1]):
            half_sweep(own, other, noise, prior, rng)
        draws.append(predicted(both[0].draw[1], both[1].draw[1]))
    assert np.mean(draws) == pytest.approx(mean, abs=0.07)
    assert np.var(draws) == pytest.approx(np.average((cell - mean) ** 2, weights=weights), rel=0.08)


def from_the_prior(rng, lines, scales, dof):
    covariance = stats.invwishart.rvs(dof, np.diag(scales), random_state=rng)
    return rng.multivariate_normal(np.zeros(len(scales)), covariance, lines + 1)


def assert_uniform(ranks, draws):
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column, minlength=draws + 1)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("limit", [-np.inf, 0.0])
def test_the_truths_rank_among_the_factor_draws_is_uniform(limit):
    """Entries under the `limit` are censored."""
    rng, ranks, scales = np.random.default_rng(1), [], np.full(2, 0.2)
    rows, cols = np.divmod(np.arange(1, 20, 2), 5)
    for _ in range(200):
        truth = [x[1:] + x[0] for x in (from_the_prior(rng, size, scales, 2) for size in (4, 5))]
        noise = LineNoise(1.0, (4, 5), (10.0, 10.0))
        noise.precisions = [rng.gamma(10, 0.1, size) for size in (4, 5)]
        values = predicted(truth[0][rows], truth[1][cols])
        values += rng.normal(size=10) / np.sqrt(
            noise.precisions[0][rows] * noise.precisions[1][cols]
        )
        both, is_low = sides(rows, cols, np.maximum(values, limit), (4, 5), truth), values < limit
        ends = np.full((is_low.sum(), 2), [-np.inf, limit]).T
        censoring = Censoring([x.pattern for x in both], rows[is_low], cols[is_low], *ends)
        both[0].pattern, both[1].pattern = censoring.patterns
        below = np.zeros(2, int)
        for sweep in range(1, 41):
            for own, other in (both, both[::-1]):
                censoring.redraw(both[0].draw, facing(both[1].draw, 2), noise, rng)
                half_sweep(own, other, noise, own.prior.draw(own.draw, scales, rng), rng)
            if sweep % 10 == 0:
                below += predicted(both[0].draw[0], both[1].draw[:2]) < predicted(
                    truth[0][0], truth[1][:2]
                )
        ranks.append(below)
    assert_uniform(ranks, 4)


def table_from_the_prior(rng, starts, frequencies, rows):
    """A sampler with parameters from its own prior, and some rows' latents and levels."""
    components, width, dof = starts[1], 3, 3 + TABLE.prior_rows
    sampler = MixtureSampler(starts, frequencies, width, have_effects=True)
    sampler._scales = rng.gamma(0.5, dof / 0.1, width)
    covariance = stats.invwishart.rvs(dof, np.diag(sampler._scales), random_state=rng)
    sampler._precision = np.linalg.inv(covariance)
    sampler._mean = rng.multivariate_normal(np.zeros(width), covariance)
    sampler._spreads = stats.halfcauchy.rvs(0, TABLE.effect_size, (2, width), random_state=rng) ** 2
    spreads = np.repeat(sampler._spreads, np.diff(starts), axis=0)
    sampler._effects = rng.normal(0, np.sqrt(spreads))
    sampler._concentrations = rng.lognormal(0, TABLE.concentration_spread, 2)
    shares = rng.dirichlet(np.full(components, TABLE.concentration / components))
    chances = rng.dirichlet(sampler._concentrations[1] * frequencies[components:], components)
    codes = np.array(
        [
            [k, components + rng.choice(2, p=chances[k])]
            for k in rng.choice(components, rows, p=shares)
        ]
    )
    weights = rng.chisquare(TABLE.tails, rows) / TABLE.tails
    noise = rng.multivariate_normal(np.zeros(width), covariance, rows) / np.sqrt(weights)[:, None]
    return sampler, sampler._mean + sampler._effects[codes].sum(axis=1) + noise, codes, weights


def rows_of(latents, bounds, codes, known, weights, starts):
    arrays = {"codes": codes.astype(np.int32), "starts": np.array(starts, np.int32)}
    return SimpleNamespace(latents=latents, bounds=bounds, known=known, weights=weights, **arrays)


@pytest.mark.slow
def test_the_truths_rank_among_the_table_draws_is_uniform(monkeypatch):
    """With a missing category, missing latents, and two censored ones."""
    monkeypatch.setattr(mixture, "TABLE", TABLE._replace(largest_spread=1e9))
    rng, ranks, starts = np.random.default_rng(2), [], np.array([0, 2, 4])
    for _ in range(250):
        sampler, truth, codes, weights = table_from_the_prior(rng, starts, np.full(4, 0.5), 8)
        bounds, known = np.array([truth, truth]), np.tile([False, True], (8, 1))
        bounds[:, :, :2] = np.where(truth[:, :2] < 0, [[[-np.inf]], [[0]]], truth[:, :2])
        bounds[:, :2, 2], known[1:3] = [[-np.inf], [np.inf]], False
        state, below = (
            rows_of(truth.copy(), bounds, codes, known, weights, starts),
            np.zeros(3, int),
        )
        # A tie between the truth and a draw is broken at random.
        true_values = (
            truth[0, 2],
            truth[:, :2].sum() + 1e-6 * rng.random(),
            codes[2, 1] + rng.random(),
        )
        for sweep in range(1, 61):
            drawn = sampler.draw(state.codes, state.weights, state.latents, rng)
            draw_rows(state, drawn, TABLE.tails, None, None, int(rng.integers(1 << 63)), 1)
            if sweep % 15 == 0:
                total = state.latents[:, :2].sum() + 1e-6 * rng.random()
                below += np.less(
                    [state.latents[0, 2], total, state.codes[2, 1] + rng.random()], true_values
                )
        ranks.append(below)
    assert_uniform(ranks, 4)


@pytest.mark.parametrize("limits", [(-8, -0.5), (0.2, 0.6), (1.5, 8), (-np.inf, 0), (0.5, np.inf)])
def test_a_tables_row_agrees_with_rejection_sampling(limits):
    """Two latents are bounded, one is missing, and one is known. The category is missing."""
    rng, covariance, count = np.random.default_rng(0), 0.5 * np.eye(4) + 0.5, 1_000_000
    effects, chances = (
        0.5 * rng.normal(size=(4, 4)),
        np.array([[0.3, 0.7, 0.9, 0.1], [0.3, 0.7, 0.2, 0.8]]),
    )
    found, lines = [], 10_000
    while sum(map(len, found)) < 5000:  # a rare region needs more tries
        components = 1 * (rng.random(count) < 0.7)
        levels = 2 + (rng.random(count) < chances[components, 3])
        many = rng.standard_normal((count, 4)) @ np.linalg.cholesky(covariance).T
        many /= np.sqrt(rng.chisquare(6, (count, 1)) / 6)
        many += effects[components] + effects[levels]
        fits = (limits[0] < many[:, 0]) & (many[:, 0] < limits[1]) & (many[:, 1] < 1)
        found.append(np.c_[many, levels][fits & (np.abs(many[:, 3] - 1) < 0.05)])
    many = np.vstack(found)
    levels = many[:, 4]

    bounds = np.tile(
        [[[limits[0], -np.inf, -np.inf, 1]], [[limits[1], 1, np.inf, 1]]], (1, lines, 1)
    )
    latents = np.tile([np.clip(0.4, *limits), 0, 0, 1], (lines, 1))
    state = rows_of(
        latents,
        bounds,
        np.tile([0, 2], (lines, 1)),
        np.zeros((lines, 2), bool),
        np.ones(lines),
        [0, 2, 4],
    )
    drawn = Mixture(effects, np.linalg.inv(covariance), chances)
    sums, level_sums = np.zeros((3, lines, 4)), np.zeros((lines, 2))
    for key in range(20):
        draw_rows(state, drawn, 6, *((sums, level_sums) if key == 19 else (None, None)), key, 2)
    for column in range(3):
        assert stats.ks_2samp(latents[:, column], many[:, column]).pvalue > 1e-3
    assert_allclose(
        sums[:2, :, 2].mean(axis=1),
        [many[:, 2].mean(), np.mean(many[:, 2] ** 2)],
        rtol=0.05,
        atol=0.06,
    )
    assert level_sums[:, 1].mean() == pytest.approx(np.mean(levels == 3), abs=0.03)


def test_truncated_normals_and_gammas_have_their_distributions():
    ones = np.ones(20_000)
    for low, high in (-np.inf, -3), (0.5, 1), (-1, np.inf), (-np.inf, np.inf):
        values = truncated_normals(
            ones, 2 * ones, (1 + 2 * low) * ones, (1 + 2 * high) * ones, 1, 2
        )
        assert stats.kstest(values, stats.truncnorm(low, high, 1, 2).cdf).pvalue > 1e-3
    assert stats.kstest(gammas(1.5 * ones, 1, 2), stats.gamma(1.5).cdf).pvalue > 1e-3


def test_the_prior_draw_has_the_moments_of_the_conjugate_posterior():
    rng = np.random.default_rng(0)
    F, X, ridges = rng.normal(size=(20, 3)), rng.normal(size=(20, 2)), np.array([1.0, 2, 3])
    draws = [
        draw_regression(Sums(F.T @ F, F.T @ X, X.T @ X, 20), ridges, np.ones(2), 4, rng)
        for _ in range(6000)
    ]
    spread = np.linalg.inv(F.T @ F + np.diag(ridges))
    scatter = np.eye(2) + X.T @ X - X.T @ F @ spread @ F.T @ X
    slopes, precisions = map(np.array, zip(*draws, strict=True))
    assert_allclose(precisions.mean(axis=0), 24 * np.linalg.inv(scatter), atol=0.03)
    assert_allclose(slopes.mean(axis=0), spread @ F.T @ X, atol=0.015)
    assert_allclose(np.cov(slopes.reshape(-1, 6).T), np.kron(spread, scatter / 21), atol=0.005)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_effective_draws_of_an_autoregression(correlation):
    trace = signal.lfilter(
        [1], [1, -correlation], np.random.default_rng(0).normal(size=(5000, 4, 20)), axis=0
    )
    assert effective_draws(trace) == pytest.approx(
        20_000 * (1 - correlation) / (1 + correlation), rel=0.15
    )


def test_the_kept_draws_are_evenly_spaced():
    kept = KeptDraws(chains=2, sweeps=5, step=1)
    for sweep in range(37):
        kept.offer(sweep, [lambda x=x: [np.array(x)] for x in (sweep, -sweep)])
    assert kept.stacked()[0].tolist() == [0, 0, 8, -8, 16, -16, 24, -24, 32, -32]


def test_chains_that_stay_apart_are_worth_few_draws():
    trace = np.random.default_rng(0).normal(size=(500, 4, 20)) + np.arange(4)[:, None]
    assert effective_draws(trace) < 10


@pytest.mark.parametrize("kind", ["alike", "shifted", "wider", "drifting", "ties"])
def test_r_hat_against_its_definition(kind):
    trace = np.random.default_rng(0).standard_cauchy((200, 4, 1))
    trace[:, 0] = {"shifted": trace[:, 0] + 9, "wider": 30 * trace[:, 0]}.get(kind, trace[:, 0])
    trace += (kind == "drifting") * np.linspace(0, 9, 200)[:, None, None]
    trace = np.sign(trace) if kind == "ties" else trace

    def classical(halves):
        scores = stats.norm.ppf((stats.rankdata(halves).reshape(100, 8) - 3 / 8) / (800 + 1 / 4))
        within = scores.var(axis=0, ddof=1).mean()
        return np.sqrt(0.99 + scores.mean(axis=0).var(ddof=1) / within) if within else 1

    halves = np.hstack([trace[:100, :, 0], trace[100:, :, 0]])
    expected = max(classical(halves), classical(np.abs(halves - np.median(halves))))
    assert r_hats(trace)[0] == pytest.approx(expected)
    assert (expected > 1.1) == (kind not in ("alike", "ties"))


@pytest.mark.parametrize("shape", [(60, 50), (60, 10), (10, 60)])
def test_the_running_mean_loses_nothing_of_a_low_rank(shape):
    rng = np.random.default_rng(0)
    left, right = (
        rng.normal(size=(9, shape[0], 3)),
        rng.normal(size=(shape[1], 4)) @ rng.normal(size=(9, 4, 3)),
    )
    mean = RunningMean(4, [np.ones(x) for x in shape], 1)
    for pair in zip(left, right, strict=True):
        mean.add(*pair, 2)
    dense = mean.estimate(np.zeros(shape[1]), np.ones(shape[1])).of_rows(np.arange(shape[0]))
    assert_allclose(dense, np.einsum("dic,djc->ij", left, right) / 9, atol=1e-7)


def test_the_running_mean_and_the_variance_are_those_of_the_dense_draws():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(9, 30, 3)), rng.normal(size=(9, 6, 3))
    mean = RunningMean(6, [np.ones(30), np.arange(1.0, 7)], 1)
    for pair in zip(left, right, strict=True):
        mean.add(*pair)
    dense = mean.estimate(np.arange(6.0), np.full(6, 2.0)).of_rows(np.arange(30))
    assert_allclose(dense, 2 * np.einsum("dic,djc->ij", left, right) / 9 + np.arange(6), atol=1e-10)
    draws = (
        np.einsum("dic,djc->dij", left[..., :2], right[..., :2])
        + left[:, :, None, 2]
        + right[:, None, :, 2]
    )
    assert_allclose(
        variance_over_draws(left, right, *np.divmod(np.arange(180), 6), 2),
        draws.var(axis=0, ddof=1).ravel(),
    )


@settings(max_examples=200)
@given(
    st.lists(st.floats(-1e6, 1e6, width=32) | st.sampled_from([0.0, 1.0]), min_size=1),
    st.booleans(),
)
def test_a_marginal_maps_its_latents_back_to_the_values(values, is_ordinal):
    values = np.array(values)
    marginal = Ordered.of(values, is_ordinal, False)
    assert (np.diff(marginal.latents) >= 0).all()
    assert (np.diff(marginal.values) >= 0).all()
    low, high = marginal.bounds(values)
    assert_allclose(marginal.value((low + high) / 2), values, atol=1e-9 * np.ptp(values))
