"""A likelihood that the package does not know, fitted with no other file changed."""

from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
import pytest
from scipy import optimize, special

from rlm._data.inputs import labelled
from rlm._lowrank.data.units import Units
from rlm._lowrank.engines.als import als_step
from rlm._lowrank.fit.context import Context
from rlm._lowrank.likelihoods.base import Likelihood, residuals
from rlm._lowrank.line_system import DataTerms
from rlm._lowrank.model.export import export_factors
from rlm._lowrank.pipeline import complete_matrix
from rlm._lowrank.problem.hyperparameters import (
    Hyperparameters,
    PartialHyperparameters,
    RidgeScaling,
)
from rlm._lowrank.problem.posing import pose_problem
from rlm._lowrank.selection.task import Task
from rlm._lowrank.state.factors import Factors
from rlm._optimize.monitor import Session
from rlm._optimize.settings import checked_settings


@dataclass(frozen=True)
class Logistic(Likelihood):
    """Values of ±1 whose log-odds the model gives: the cost is Σ log(1 + exp(−value · model)).

    Its curvature is at most ¼, which gives the weight (Böhning and Lindsay, 1988).
    """

    units: Units | None = None

    def in_units(self, units):
        return Logistic(units)

    def terms(self, side, pattern, at):
        size, unit, mean = pattern.size, self.units.value_unit, self.units.mean
        working = pattern.scaled_values()
        signs = working[:size] * unit + mean
        odds = signs + residuals(side, pattern, at)[:size] * unit
        slopes = -signs * special.expit(-signs * odds)
        working[:size] = (odds - 4 * slopes - mean) / unit
        weights = pattern.new_per_entry(np.float64)
        weights[:size] = 1 / 4
        constant = np.sum(np.logaddexp(0, -signs * odds) - 2 * slopes**2) / unit**2
        return DataTerms(pattern.with_values(working).with_weights(weights), constant)


RNG = np.random.default_rng(0)
M, N, RANK, RIDGE, BIAS_RIDGE = 40, 30, 2, 1.5, 2.0
ODDS = 1 + 1.5 * RNG.normal(size=(M, RANK)) @ RNG.normal(size=(RANK, N))
SEEN = RNG.random((M, N)) < 0.8
SIGNS = np.where(RNG.random((M, N)) < special.expit(ODDS), 1.0, -1.0)
ENTRIES, LABELS = labelled(np.where(SEEN, SIGNS, np.nan))
CHOSEN = Hyperparameters(RANK, RIDGE, True, BIAS_RIDGE, RidgeScaling(), False)


def dense_optimum(biases):
    """The cost and the log-odds, from SciPy on dense arrays."""
    ridges = np.r_[0, np.tile([BIAS_RIDGE, RIDGE, RIDGE], M + N)]

    def odds_of(x):
        rows, cols = np.split(x[1:].reshape(M + N, RANK + 1), [M])
        offsets = rows[:, :1] + cols[:, 0] + x[0] if biases else 0
        return rows[:, 1:] @ cols[:, 1:].T + offsets

    def cost(x):
        return np.sum(SEEN * np.logaddexp(0, -SIGNS * odds_of(x))) + ridges @ x**2 / 2

    first = 0.1 * np.random.default_rng(1).normal(size=len(ridges))
    found = optimize.minimize(cost, first, method="L-BFGS-B", options={"ftol": 0, "maxfun": 10**5})
    return found.fun, odds_of(found.x)


def test_it_is_fitted_by_als():
    chosen = CHOSEN._replace(biases=False)
    problem = replace(pose_problem(ENTRIES, chosen, threads=1), likelihood=Logistic())
    at = Factors.joined(*(np.random.default_rng(x).normal(size=(x, RANK)) for x in (M, N)))
    spectrum, objective = problem.space.spectrum(at), problem.objective(RANK)
    for _ in range(300):
        at, spectrum, _ = als_step(objective, at, spectrum, 1e-12)
    estimate = export_factors(problem.space, problem.space.state(at))
    np.testing.assert_allclose(estimate.of_rows(np.arange(M)), dense_optimum(False)[1], atol=2e-3)


def test_it_is_fitted_by_levenberg_marquardt():
    cost, odds = dense_optimum(True)
    task = Task(ENTRIES, LABELS, PartialHyperparameters(*CHOSEN), Logistic())
    session = Session(checked_settings(), perf_counter())
    model, warnings = complete_matrix(task, Context(session, np.random.default_rng(0), threads=1))
    assert model.report.converged
    assert model.report.iterations > 0
    assert not warnings
    assert model.report.cost == pytest.approx(cost, rel=1e-8)
    np.testing.assert_allclose(model.to_dense(), odds, atol=2e-3)
