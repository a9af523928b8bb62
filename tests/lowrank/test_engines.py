"""Each engine's step against dense algebra. The sampler's chain is in tests/posterior."""

from time import perf_counter

import numpy as np
import pytest
from dense_model import DenseModel, product, unpadded
from numpy.testing import assert_allclose
from scipy import optimize

from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES
from rlm._lowrank.engines.als import als_step
from rlm._lowrank.engines.gibbs import GibbsSide
from rlm._lowrank.engines.levenberg_marquardt.schur import SchurSolver
from rlm._lowrank.engines.levenberg_marquardt.variable_projection import ProjectedIterate
from rlm._lowrank.engines.relaxation import Relaxation
from rlm._lowrank.engines.variational import VariationalFit, variational_step
from rlm._lowrank.likelihoods.line_noise import LineNoise
from rlm._lowrank.priors.regression import Design, Regression, RegressionPrior
from rlm._optimize.monitor import Monitor, Session
from rlm._optimize.settings import checked_settings


@pytest.mark.parametrize("biases", [False, True])
@pytest.mark.parametrize("scaling", ["none", "count", "blend"])
def test_the_als_step_solves_the_rows_and_then_the_columns(biases, scaling):
    model = DenseModel(biases=biases, scaling=scaling)
    space = model.problem.space
    start = space.state(model.random_factors()).factors
    step = als_step(model.problem.objective(model.rank), start, space.spectrum(start), 0.0)
    expected = model.solved(COLUMNS, model.solved(ROWS, unpadded(start)))
    assert_allclose(product(step.point), expected[0] @ expected[1].T, atol=1e-8)
    norm = np.sqrt(np.sum(model.weights * model.residuals(expected) ** 2))
    assert step.progress.residual_norm == pytest.approx(norm)
    assert_allclose(step.spectrum.s, space.spectrum(step.point).s)


def test_wide_als_steps_by_cg_reach_the_minimum_of_exact_ones():
    model = DenseModel(rank=17, biases=False, shape=(30, 25))
    space, objective = model.problem.space, model.problem.objective(17)
    at = space.state(model.random_factors()).factors
    exact, spectrum = unpadded(at), space.spectrum(at)
    for _ in range(600):
        at, spectrum, progress = als_step(objective, at, spectrum, 1e-12)
        exact = model.solved(COLUMNS, model.solved(ROWS, exact))
    assert model.cost(unpadded(at)) == pytest.approx(model.cost(exact), rel=1e-5)
    squares = np.sum(model.weights * model.residuals(unpadded(at)) ** 2)
    assert progress.residual_norm**2 == pytest.approx(squares)


@pytest.mark.parametrize("biases", [False, True])
def test_the_variational_step_makes_mackays_updates(biases):
    model = DenseModel(rank=2, biases=biases)
    space, size, rank = model.problem.space, model.seen.sum(), model.rank
    start = space.state(model.random_factors()).factors
    if biases:  # the step draws c to its mean, and the reference draws it to zero
        start = start.with_offsets((start.offsets[0], start.offsets[1] - start.offsets[1].mean()))
    at = VariationalFit(start, model.ridges, model.bias_ridges, 1.0, np.zeros(rank))
    step = variational_step(model.problem.dataset, space, at, cap=1e9, free_side=None)

    point, parameters, variances, determined = unpadded(start), [], [], []
    counts = model.seen.sum(axis=1), model.seen.sum(axis=0)
    for side in SIDES:
        matrices = model.systems(side, point)[0]
        of_prior = model.systems(side, point, weights=0 * model.weights)[0]
        inverses = np.linalg.inv(matrices)
        parameters.append(np.einsum("iab,iba->a", inverses, matrices - of_prior))
        diagonals = np.einsum("iaa->ia", inverses)[:, :rank]
        variances.append(counts[side] @ diagonals / size)
        # Of a line's ridge, only the part that does not grow with its count is the prior's.
        share = counts[1 - side].mean() / (counts[0].mean() + counts[1].mean())
        determined.append(np.sum(1 - share * model.ridges * diagonals, axis=0))
        point = model.solved(side, point)
    assert_allclose(product(step.factors), point[0] @ point[1].T, atol=1e-8)
    noise = np.sum(model.weights * model.residuals(point) ** 2) / (size - np.sum(parameters))
    assert step.noise == pytest.approx(noise)

    # The ridge whose penalty is, in the geometric mean of the sides, that of variational Bayes.
    squares = [x[:, :rank] ** 2 for x in point]
    wanted = [determined[x] + variances[1 - x] * (counts[x] @ squares[x]) for x in SIDES]
    unit_penalties = [model.line_weights[x] @ squares[x] for x in SIDES]
    ridges = noise * np.sqrt(np.prod(wanted, axis=0) / np.prod(unit_penalties, axis=0))
    assert_allclose(step.ridges, np.sort(ridges), rtol=1e-7)
    for side in SIDES if biases else ():
        spread = point[side][:, rank + side].var() * model.shape[side]
        assert step.bias_ridges[side] == pytest.approx(noise * parameters[side][-1] / spread)


def test_variational_steps_find_the_noise_and_the_rank():
    model = DenseModel(rank=5, weighted=False, shape=(300, 200))
    dataset, space = model.problem.dataset, model.problem.space
    start = space.state(model.random_factors()).factors
    fit = VariationalFit(start, model.ridges, model.bias_ridges, 1.0, np.zeros(5))
    for _ in range(40):
        fit = variational_step(dataset, space, fit, cap=1.0, free_side=None)
    assert np.sqrt(fit.noise) * dataset.units.value_unit == pytest.approx(0.3, rel=0.02)
    assert fit.supported == 2


def dense_minimum(model, start):
    def point_of(x):
        point = unpadded(start)
        for side, part in zip(SIDES, np.split(x.reshape(sum(model.shape), -1), [23]), strict=True):
            point[side][:, model.free_columns(side)] = part
        return point

    first = np.vstack([unpadded(start)[x][:, model.free_columns(x)] for x in SIDES]).ravel()
    return optimize.minimize(lambda x: model.cost(point_of(x)), first, method="L-BFGS-B").fun


def test_relaxation_reaches_the_minimum():
    model = DenseModel(rank=2)
    start = model.problem.space.state(model.random_factors()).factors
    monitor = Monitor(Session(checked_settings(), perf_counter()))
    relaxed = Relaxation(model.problem, start, monitor).run()
    assert relaxed.settled
    assert len(monitor.trace) > 1
    assert model.cost(unpadded(relaxed.point)) == pytest.approx(dense_minimum(model, start), 1e-5)


@pytest.mark.parametrize("biases", [False, True])
def test_a_step_of_variable_projection_is_gauss_newtons_in_both_factors(biases):
    model = DenseModel(rank=2, biases=biases)
    solver = SchurSolver(model.problem, tol=1e-10, deadline=np.inf)
    solver.direct = True  # so that CG is exact after one product
    guess = model.random_factors()
    at = ProjectedIterate(solver, guess)
    point = model.solved(ROWS, unpadded(guess))
    assert_allclose(unpadded(at.point)[ROWS], point[ROWS], atol=1e-9)
    assert at.cost == pytest.approx(model.cost(point))

    def residuals(x):
        moved = [y.copy() for y in point]
        for side, part in zip(SIDES, np.split(x.reshape(40, -1), [23]), strict=True):
            moved[side][:, model.free_columns(side)] += part
        parts = [np.sqrt(model.weights) * model.residuals(moved)]
        parts += [
            np.sqrt(np.outer(model.line_weights[x], model.ridges)) * moved[x][:, :2] for x in SIDES
        ]
        if biases:
            b, c = moved[ROWS][:, 2], moved[COLUMNS][:, 3]
            parts += [model.bias_ridges[0] ** 0.5 * b, model.bias_ridges[1] ** 0.5 * (c - c.mean())]
        return np.concatenate([x.ravel() for x in parts])

    axes = np.eye(40 * len(model.free_columns(ROWS)))
    jacobian = np.array([(residuals(x) - residuals(-x)) / 2 for x in axes]).T
    now = residuals(0 * axes[0])
    left_over = now + jacobian @ np.linalg.lstsq(jacobian, -now, rcond=None)[0]
    decrease = (now @ now - left_over @ left_over) / 2
    assert at.solve(0.0).predicted_decrease == pytest.approx(decrease, rel=1e-3)


@pytest.mark.parametrize("side", SIDES)
def test_the_gibbs_step_draws_about_each_lines_solution(side):
    model, rng = DenseModel(), np.random.default_rng(0)
    own, other = (rng.normal(size=(model.shape[x], 4)) for x in (side, 1 - side))
    prior = RegressionPrior(Design(np.ones((len(own), 1)), np.ones(len(own), bool), own.dtype, 1))
    lines = GibbsSide(side, model.problem.dataset.patterns[side], prior, own)
    regression = Regression(rng.normal(size=(1, 4)), np.eye(4) + 0.2)
    noise = LineNoise(0.5, model.shape, (10.0, 10.0))
    lines.set_prior(regression)
    squares = lines.redraw(other, noise, 0.0, 1)
    noise.draw_lines(side, lines.pattern, squares, rng)

    weights, values = (x.T if side == COLUMNS else x for x in (model.weights, model.values))
    design, values = np.c_[other[:, :3], np.ones(len(other))], values - other[:, 3]
    matrices = np.einsum("ij,ja,jb->iab", weights / 0.5, design, design) + regression.precision
    sums = weights / 0.5 * values @ design + regression.slopes @ regression.precision
    assert_allclose(
        lines.mean[:, :4], np.linalg.solve(matrices, sums[..., None])[..., 0], atol=1e-9
    )
    errors = weights * (lines.draw[:, :4] @ design.T - values) ** 2
    assert_allclose(squares, errors.sum(axis=1))
    expected = (10 + errors.sum(axis=1) / 0.5 / 2) / (10 + (weights > 0).sum(axis=1) / 2 - 1)
    assert_allclose(noise.expected_variances[side], expected)
