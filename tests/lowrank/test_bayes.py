"""The model with whole covariances, against dense algebra and against what it promises."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import QUIET, holed

import rlm
from rlm._data.triplets import checked_triplets
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES
from rlm._lowrank.data.rounding import rounding_variances
from rlm._lowrank.engines.bayes import BayesEngine
from rlm._lowrank.priors import pooling
from rlm._lowrank.problem.hyperparameters import Hyperparameters, RidgeScaling
from rlm._lowrank.problem.posing import pose_problem
from rlm._lowrank.state.factors import offset_column, ones_column
from rlm._lowrank.state.posterior import unpack

CHOSEN = "rank", "ridge", "biases", "bias_ridge", "ridge_scaling", "standardize"


def alone(sums):
    return sums


def dataset_of(table, weights=None):
    chosen = Hyperparameters(1, 1.0, True, 1.0, RidgeScaling("bayes"), False)
    return pose_problem(checked_triplets(table, weights=weights), chosen, 2).dataset


def learnt(shape, rank):
    """An engine, and a posterior in which every line has a noise and a scale of its own."""
    rng = np.random.default_rng(rank)
    table = holed(shape, 2, 0.8, 0.3, offsets=1)[1]
    engine = BayesEngine(dataset_of(table, rng.uniform(0.5, 2, shape)), standardized=False)
    right = rng.standard_normal((min(shape), rank))
    at = engine.with_right(engine.without_components(), right, np.linspace(1, 2, rank))
    at = engine.step(at, learns=False).posterior
    sides = []
    for side in at.sides:
        noise, scales = (
            x._replace(values=rng.uniform(0.3, 3, len(side.mean)))
            for x in (side.noise, side.scales)
        )
        sides.append(side._replace(noise=noise, scales=scales))
    return engine, at._replace(sides=tuple(sides))


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(("shape", "rank"), [((37, 9), 1), ((11, 30), 4), ((40, 21), 17)])
def test_each_lines_posterior_is_that_of_dense_algebra(shape, rank, side):
    engine, at = learnt(shape, rank)
    own, other, width = at.sides[side], at.sides[1 - side], at.width
    offset_means = engine.offset_means(at, side)
    found = engine.system(at, side).infer(other.moments, offset_means)

    entries = engine.dataset.inward(engine.dataset.entries)[1]
    lines, crossing = (entries.rows, entries.cols) if side == ROWS else (entries.cols, entries.rows)
    offset, ones = offset_column(side, rank), ones_column(side, rank)
    free = np.arange(width) != ones
    for line in range(len(own.mean)):
        others, values = crossing[lines == line], entries.values[lines == line]
        weights = entries.weights[lines == line] / own.noise.values[line]
        weights = weights / other.noise.values[others]
        gram = np.tensordot(weights, unpack(other.moments, width)[others], 1)
        sums = (weights * values) @ other.mean[others, :width] - gram[ones]
        gram[:rank, :rank] += np.diag(at.precisions / own.scales.values[line])
        gram[offset, offset] += own.offset_precision
        sums[offset] += own.offset_precision * offset_means[line]
        covariance, mean = np.zeros((width, width)), np.ones(width)
        covariance[np.ix_(free, free)] = np.linalg.inv(gram[np.ix_(free, free)])
        mean[free] = (covariance @ sums)[free]
        assert_allclose(found.mean[line, :width], mean, atol=1e-8)
        second = unpack(found.moments[line], width)
        assert_allclose(second, covariance + np.outer(mean, mean), atol=1e-8)


def test_steps_lower_the_free_energy_until_the_gradient_vanishes():
    engine, at = learnt((30, 12), 2)
    energies = []
    for _ in range(400):
        at, energy, _, _ = engine.step(at, learns=False)
        energies.append(energy)
    assert np.diff(energies).max() < 1e-9 < energies[0] - energies[-1]
    system, offset_means = engine.system(at, ROWS), engine.offset_means(at, ROWS)
    gradient = system.expected_gradient(
        at.sides[ROWS].mean, at.sides[COLUMNS].moments, offset_means
    )
    assert np.abs(gradient).max() < 1e-4


@pytest.mark.parametrize("shape", [1.0, 4.0, 20.0])
def test_pooling_finds_the_prior_that_the_variances_came_from(shape):
    rng = np.random.default_rng(0)
    variances = stats.invgamma.rvs(shape, scale=shape * 7, size=20_000, random_state=rng)
    counts = rng.integers(0, 40, len(variances))
    squares = variances * rng.chisquare(np.maximum(counts, 1)) * (counts > 0)
    found, centres, _ = pooling.pool(squares, counts, 0.5, alone)
    assert found == pytest.approx(shape, rel=0.2)
    assert_allclose(centres, 7, rtol=0.1)


def test_equal_variances_are_pooled_into_one():
    squares, counts = 3 * np.random.default_rng(0).chisquare(6, 5000), np.full(5000, 6.0)
    assert_allclose(pooling.pool(squares, counts, 0.5, alone).shrink(squares, counts), 3, rtol=0.2)


def test_variances_that_follow_a_trend_give_its_slope():
    rng = np.random.default_rng(0)
    trend, counts = rng.standard_normal(5000), np.full(5000, 6.0)
    squares = np.exp(0.6 * trend) * rng.chisquare(6, 5000)
    assert pooling.pool(squares, counts, 0.5, alone, trend).slope == pytest.approx(0.6, abs=0.03)


def test_the_step_of_rounded_values_is_found():
    values = np.random.default_rng(0).normal(0, 3, (200, 3))
    table = np.column_stack([values[:, 0].round(), 5 * values[:, 1].round(), values[:, 2]])
    dataset = dataset_of(table)
    assert_allclose(rounding_variances(dataset) * dataset.units.value_unit**2, [1 / 12, 25 / 12, 0])


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("shape", [(150, 12), (25, 90)])
@pytest.mark.parametrize("has_units", [False, True])
def test_a_model_is_posed_again_folds_its_rows_in_and_is_stored(shape, has_units, tmp_path):
    units = np.geomspace(1, 1e4, shape[1]) ** has_units
    table = holed(shape, 2, 0.8, 0.3, offsets=1)[1] * units
    model = rlm.complete(table, tol=1e-10, max_iter=5000)
    assert model.ridge_scaling.startswith("bayes/")
    expected = model.to_dense() / units

    given = {name: getattr(model, name) for name in CHOSEN}
    again = rlm.complete(table, tol=1e-10, max_iter=5000, seed=5, **given)
    assert again.report.cost == pytest.approx(model.report.cost, rel=1e-8)
    assert_allclose(again.to_dense() / units, expected, atol=1e-6)

    folded = model.fold_in(table).to_dense()
    assert np.sqrt(np.mean((folded / units - expected) ** 2)) < 0.03
    model.save(tmp_path / "model.rlm")
    for stored in (rlm.load(tmp_path / "model.rlm"), pickle.loads(pickle.dumps(model))):
        assert_allclose(stored.fold_in(table).to_dense(), folded, rtol=1e-12)
        assert_allclose(stored.column_rmse, model.column_rmse)
