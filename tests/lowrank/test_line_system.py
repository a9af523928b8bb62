"""Each kernel of a line's system, each likelihood and each prior, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from dense_model import DenseModel, product, unpadded
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rlm._core.dispatch import padded
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES
from rlm._lowrank.likelihoods.line_noise import LineNoise
from rlm._lowrank.likelihoods.line_scales import LineScales
from rlm._lowrank.likelihoods.robust import RobustLoss, Robustness
from rlm._lowrank.line_system import LineSystem
from rlm._lowrank.priors.regression import Design, Regression, RegressionPrior
from rlm._lowrank.state.factors import Factors

MODELS = st.builds(
    DenseModel,
    seed=st.integers(0, 1000),
    rank=st.integers(1, 9),
    biases=st.booleans(),
    scaling=st.sampled_from(["none", "count", "blend"]),
    weighted=st.booleans(),
)
ANY_SIDE = st.sampled_from(SIDES)
RHO = {
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


def system_at_random(model, side):
    at = model.random_factors()
    system = model.problem.objective(model.rank).system(side, at)
    return at, system, np.sum(unpadded(at)[1 - side] ** 2, axis=0)


@given(MODELS, ANY_SIDE)
def test_solving(model, side):
    at, system, squares = system_at_random(model, side)
    fitted = system.solve(squares).fitted[:, : at.width]
    assert_allclose(fitted, model.solved(side, unpadded(at))[side], atol=1e-9)


@given(MODELS, ANY_SIDE)
def test_factorising_with_a_damping(model, side):
    at, system, squares = system_at_random(model, side)
    free, matrices = model.free_columns(side), model.systems(side, unpadded(at))[0]
    damping = np.zeros(at.width)
    damping[: at.rank] = 0.3
    matrices += model.line_weights[side][:, None, None] * np.diag(damping[free])
    rhs = model.rng.normal(size=(model.shape[side], at.width))
    found = system.factorise(squares, damping).solve(padded(rhs))[0]
    assert_allclose(
        found[:, free], np.linalg.solve(matrices, rhs[:, free, None])[..., 0], atol=1e-9
    )


@given(MODELS, ANY_SIDE)
def test_enough_steps_of_cg_solve_it(model, side):
    at, system, squares = system_at_random(model, side)
    expected, masses = model.solved(side, unpadded(at)), model.problem.dataset.masses[side]
    system.improve(at.on(side), squares / model.shape[1 - side], masses, 4 * at.width)
    assert_allclose(unpadded(at)[side], expected[side], atol=1e-6)


@given(MODELS, ANY_SIDE)
def test_the_gradient_is_that_of_the_cost(model, side):
    at, system, _ = system_at_random(model, side)
    squares, gradient = system.gradient(at.on(side))
    assert squares == pytest.approx(np.sum(model.weights * model.residuals(unpadded(at)) ** 2))
    expected = model.gradient(model.cost, side, unpadded(at))
    assert_allclose(gradient[:, : at.width], expected, atol=1e-5)


@given(MODELS, ANY_SIDE)
def test_held_out_entries_leave_every_sum(model, side):
    dataset, at = model.problem.dataset, model.random_factors()
    held = model.entries.take(slice(3, None, 7))
    training = dataset.holding_out(dataset.inward(held)[1])
    system = model.problem.objective(model.rank)._replace(dataset=training).system(side, at)
    model.weights[held.rows, held.cols] = 0
    fitted = system.solve(np.sum(unpadded(at)[1 - side] ** 2, axis=0)).fitted[:, : at.width]
    assert_allclose(fitted, model.solved(side, unpadded(at))[side], atol=1e-9)
    squares = np.sum(model.weights * model.residuals(unpadded(at)) ** 2)
    assert system.gradient(at.on(side))[0] == pytest.approx(squares)


@given(MODELS)
def test_the_cost_of_squares(model):
    at = model.random_factors()
    expected = np.sum(model.weights * model.residuals(unpadded(at)) ** 2) / 2
    assert model.problem.objective(model.rank).misfit(at) == pytest.approx(expected)


@pytest.mark.parametrize("name", RHO)
def test_a_robust_loss_is_touched_from_above_by_its_terms(name):
    model = DenseModel()
    problem = replace(model.problem, likelihood=RobustLoss(Robustness(name, 1.5)))
    scale = 1.5 / problem.dataset.units.residual_unit

    def misfit(point):
        sizes = model.weights * (model.residuals(point) / scale) ** 2
        return scale**2 * RHO[name](sizes).sum() / 2

    at, elsewhere = model.random_factors(), model.random_factors()
    objective = problem.objective(model.rank)
    bound = objective.majorised(at)
    assert objective.misfit(at) == pytest.approx(misfit(unpadded(at)))
    assert bound.misfit(at) == pytest.approx(misfit(unpadded(at)))
    assert bound.misfit(elsewhere) > misfit(unpadded(elsewhere))
    for side in SIDES:
        expected = model.gradient(lambda x: misfit(x) + model.prior_cost(x), side, unpadded(at))
        gradient = objective.system(side, at).gradient(at.on(side))[1]
        assert_allclose(gradient[:, : at.width], expected, atol=1e-5)


def test_line_scales_find_each_lines_own_noise():
    model = DenseModel(shape=(400, 300), weighted=False)
    pattern, noise = model.problem.dataset.by_row, np.geomspace(0.1, 10, 400)
    errors = pattern.new_per_entry(np.float64)
    errors[: pattern.size] = noise[pattern.own_index()] * model.rng.normal(size=pattern.size)
    scales = LineScales(pattern, pattern.counts, first=1.0)
    for _ in range(40):
        scales.follow(errors, freedom=0.0, floor=1e-3, widens=True)
    sizes = (errors[: pattern.size] / scales.values[pattern.own_index()]) ** 2
    beyond_a_third = np.bincount(pattern.own_index(), 9 * sizes / (1 + 9 * sizes))
    assert_allclose(beyond_a_third, pattern.counts / 2, rtol=1e-5)
    assert_allclose(scales.terms(errors, False).pattern.weights[: pattern.size], 1 / (1 + sizes))


def test_a_draws_mean_solves_the_system_of_line_noise_and_a_regression_prior():
    model, rng = DenseModel(), np.random.default_rng(1)
    (m, n), pattern, at = model.shape, model.problem.dataset.by_row, model.random_factors()
    noise = LineNoise(0.4, model.shape, (10.0, 10.0))
    noise.precisions = [rng.uniform(0.5, 2, m), rng.uniform(0.5, 2, n)]
    weights = model.weights * np.outer(*noise.precisions) / 0.4
    assert noise.cost(pattern, at) == pytest.approx(
        np.sum(weights * model.residuals(unpadded(at)) ** 2) / 2
    )

    features, slopes = np.c_[np.ones(m), rng.normal(size=(m, 2))], rng.normal(size=(3, 4))
    precision = np.eye(4) + 0.3
    prior = RegressionPrior(Design(features, np.ones(m, bool), np.float64, 1)).terms(
        slopes, precision
    )
    mean, _ = LineSystem(at.right, noise.terms(ROWS, pattern), prior).draw(at.left, 0.0, key=1)
    design, values = at.right[:, :4], model.values - at.right[:, 4]
    matrices = np.einsum("ij,ja,jb->iab", weights, design, design) + precision
    sums = weights * values @ design + features @ slopes @ precision
    assert_allclose(mean[:, :4], np.linalg.solve(matrices, sums[..., None])[..., 0], atol=1e-9)


def test_a_kernel_that_cannot_take_precisions_by_line_refuses_them():
    model = DenseModel()
    objective = model.problem.objective(3)._replace(likelihood=LineNoise(1, model.shape, (9, 9)))
    with pytest.raises(TypeError, match="precisions by line"):
        objective.system(ROWS, model.random_factors()).solve(np.ones(5))


def test_the_regression_prior_finds_the_slopes_and_the_covariance():
    rng, lines = np.random.default_rng(0), 20_000
    features = np.c_[np.ones(lines), rng.normal(size=(lines, 2))]
    slopes, covariance = rng.normal(size=(3, 2)), np.array([[1.0, 0.4], [0.4, 0.5]])
    values = features @ slopes + rng.multivariate_normal([0, 0], covariance, lines)
    values[:100] = 99  # lines without entries must not count
    prior = RegressionPrior(Design(features, np.arange(lines) >= 100, np.float64, 1))
    drawn = prior.draw(padded(values), np.ones(2), rng)
    assert_allclose(drawn.slopes, slopes, atol=0.04)
    assert_allclose(np.linalg.inv(drawn.precision), covariance, atol=0.04)
    bare = prior.bare_precision(Regression(slopes, np.linalg.inv(covariance)), 2)
    assert_allclose(np.linalg.inv(bare), np.cov(values[100:].T), atol=0.04)


@given(MODELS)
def test_the_ridges_cost(model):
    at, prior, space = model.random_factors(), model.problem.prior(model.rank), model.problem.space
    cost = prior.cost_of_components(sum(space.grams(at))) + prior.cost_of_offsets(at)
    assert cost == pytest.approx(model.prior_cost(unpadded(at)))

    state = space.state(at)
    rows, cols = (np.sqrt(x) for x in model.line_weights)
    matrix = rows[:, None] * (at.components(ROWS) @ at.components(COLUMNS).T) * cols
    assert_allclose(state.sizes, np.linalg.svd(matrix, compute_uv=False)[: model.rank])
    assert_allclose(product(state.factors), product(at), atol=1e-10)
    at_balance = prior.cost_at_balance(state.sizes) + prior.cost_of_offsets(state.factors)
    assert at_balance == pytest.approx(model.prior_cost(unpadded(state.factors)))


def test_the_ridge_moves_constants_to_where_they_cost_least():
    model = DenseModel(rank=1)
    at = model.random_factors()
    at = Factors.joined(at.components(ROWS), at.components(COLUMNS) + 5, at.offsets)
    best = at
    for _ in range(200):
        best = model.problem.rebalanced(best)
    assert_allclose(product(best), product(at), atol=1e-9)
    assert model.prior_cost(unpadded(best)) < model.prior_cost(unpadded(at))
    for side in SIDES:
        for amount in (-1e-2, 1e-2):
            moved = unpadded(best)
            moved[side][:, 1 + side] += amount * moved[side][:, 0]
            moved[1 - side][:, 0] -= amount
            assert model.prior_cost(moved) > model.prior_cost(unpadded(best))
