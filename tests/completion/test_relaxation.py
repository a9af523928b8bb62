"""Fits large enough for over-relaxed ALS, against dense algebra and against fits without it."""

import numpy as np
import pytest
from support import PLAIN, dense_objective, holed, relative

import rlm
from rlm._lowrank.engines import relaxation
from rlm._manifolds.fixed_rank import from_factors
from rlm.datasets import planted_matrix


@pytest.fixture
def without(monkeypatch):
    def fit(*arguments, **named):
        with monkeypatch.context() as patch:
            patch.setattr(relaxation, "pays", lambda problem: False)
            return rlm.complete(*arguments, **named)

    return fit


@pytest.mark.parametrize("mu", [0.6, 0.9, 0.99])
def test_the_pace_finds_youngs_factor(mu):
    """On two blocks of unknowns whose coupling has singular values up to `mu`."""
    couplings, (x, y) = np.linspace(0, mu, 50), np.random.default_rng(0).standard_normal((2, 50))
    pace = relaxation.Pace(100.0)
    while not pace.energies or pace.energies[-1] > 1e-20:
        x = x - pace.omega * (first := x + couplings * y)
        y = y - pace.omega * (second := y + couplings * x)
        pace.energies.append(first @ first + second @ second)
        if len(pace.energies) >= 3:
            pace.adapt()
    best_rate = 2 / (1 + np.sqrt(1 - mu**2)) - 1
    assert len(pace.energies) < 2 * np.log(1e-11) / np.log(best_rate)


@pytest.mark.parametrize(
    ("shape", "rank", "oversampling", "power_law"),
    [((4000, 3000), 8, 5, 0), ((30_000, 1500), 5, 4, 1.0), ((600, 500), 33, 3, 0)],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_exact_data_leaves_little_for_the_second_order(shape, rank, oversampling, power_law, seed):
    planted = planted_matrix(shape, rank, oversampling + 0.1, power_law=power_law, seed=seed)
    model = rlm.complete(planted.triplets, rank, **PLAIN)
    assert model.report.status is rlm.Status.EXACT_FIT
    assert planted.error(model) < 1e-6
    # A steep power law leaves rows with just as many entries as the rank, on which ALS gives up.
    assert 1 <= model.report.iterations <= (15 if power_law else 2)


@pytest.mark.parametrize(
    "named",
    [
        {"ridge": 6, "biases": False},
        {"ridge": 6, "biases": True, "bias_ridge": 2},
        {"ridge": 0.05, "biases": True, "bias_ridge": 2, "ridge_scaling": "count"},
        {"ridge": 30, "biases": False},
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_rank_inside_the_noise_ends_stationary(named, weighted, without):
    _, table = holed((1500, 120), 4, seen=0.6, noise=1.0, offsets=0.5)
    weights = np.random.default_rng(1).uniform(0.5, 2, table.shape) if weighted else None
    model, plain = (fit(table, 24, weights=weights, **named) for fit in (rlm.complete, without))
    cost, gradient, _ = dense_objective(model, table, 1.0 if weights is None else weights)
    assert model.report.converged
    assert model.report.als_steps > plain.report.als_steps
    assert model.report.cost == pytest.approx(cost, rel=1e-10)
    assert gradient**2 < 1e-9 * cost
    assert cost <= plain.report.cost * (1 + 1e-4)  # they may end in neighbouring minima


def test_a_start_at_the_answer_keeps_its_digits():
    planted = planted_matrix((4000, 3000), 8, 5)
    U, s, V = from_factors(planted.left, planted.right)
    model = rlm.complete(planted.triplets, 8, init=(U, s, V.T), **PLAIN)
    assert model.report.iterations == 0
    assert planted.error(model) < 1e-13


def test_a_start_with_the_right_span_takes_one_refit(without):
    planted = planted_matrix((300, 300), 30, 4)
    U, s, V = from_factors(1.2 * planted.left, planted.right)
    model = without(planted.triplets, 30, init=(U, s, V.T), **PLAIN)
    assert model.report.iterations <= 1
    assert planted.error(model) < 1e-10


def test_steps_that_raise_the_cost_are_taken_back(monkeypatch, without):
    """An ω above 2 diverges."""
    truth, table = holed((1500, 120), 24, noise=0.1)
    monkeypatch.setattr(relaxation.Pace, "adapt", lambda self: setattr(self, "omega", 2.5))
    model, plain = (fit(table, 24, ridge=1, biases=False) for fit in (rlm.complete, without))
    assert model.report.cost == pytest.approx(plain.report.cost, rel=1e-9)
    assert relative(model.to_dense(), truth) < 0.03


def test_max_iter_also_bounds_the_relaxed_steps():
    _, table = holed((1500, 120), 4, noise=1.0)
    with pytest.warns(rlm.ConvergenceWarning, match="limit of 1 iterations"):
        model = rlm.complete(table, 24, ridge=6, biases=False, max_iter=1)
    assert model.report.als_steps < 25


NOISY = planted_matrix((3000, 1000), 10, 7.5, noise=0.15).triplets
OFFSETS = {"ridge": 5, "biases": True, "bias_ridge": 1}


@pytest.mark.parametrize("target", [1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
def test_any_gradient_target_is_met_with_offsets(target):
    report = rlm.complete(NOISY, 10, grad_target=target, **OFFSETS).report
    assert (report.status, report.grad_norm <= target) == (rlm.Status.GRAD_TARGET, True)


def test_a_cost_target_ends_the_relaxed_steps():
    full = rlm.complete(NOISY, 14, **OFFSETS).report
    early = rlm.complete(NOISY, 14, cost_target=1.1 * full.cost, **OFFSETS).report
    assert early.status is rlm.Status.COST_TARGET
    assert early.als_steps < full.als_steps / 3


def test_a_start_too_large_for_float32():
    model = rlm.complete(NOISY, 10, **OFFSETS)
    again = rlm.complete(NOISY, 10, init=(model.U, 1e25 * model.s, model.Vt), **OFFSETS)
    assert again.report.cost == pytest.approx(model.report.cost, rel=1e-9)
