"""The answer solves the stated problem, as dense algebra sees it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PLAIN, QUIET, dense_objective, holed, relative

import rlm

pytestmark = pytest.mark.filterwarnings(QUIET)


@pytest.mark.parametrize("shape", [(40, 25), (25, 40), (300, 200)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "posed",
    [
        PLAIN,
        {"ridge": 2.0, "biases": False},
        {"ridge": 2.0, "biases": True, "bias_ridge": 3.0},
        {"ridge": 0.0, "biases": True, "bias_ridge": 0.0},
        {"ridge": 0.0, "biases": True, "bias_ridge": 2.0},
        {"ridge": 0.1, "biases": True, "bias_ridge": 3.0, "ridge_scaling": "count"},
        {"ridge": 2.0, "biases": True, "bias_ridge": 3.0, "ridge_scaling": "blend/col_offsets=0.1"},
        {"ridge": 1.0, "biases": True, "bias_ridge": 1.0, "standardize": True},
    ],
    ids=str,
)
def test_the_gradient_vanishes_and_the_report_is_true(shape, weighted, posed):
    _, table = holed(shape, 3, noise=0.3, offsets=posed["biases"])
    weights = 2 * np.random.default_rng(1).random(shape) + 0.5 if weighted else None
    model = rlm.complete(table, 3, weights=weights, **posed)
    cost, gradient, _ = dense_objective(model, table, 1.0 if weights is None else weights)
    assert model.report.converged
    assert model.report.cost == pytest.approx(cost, rel=1e-11)
    assert gradient < 1e-5 * np.sqrt(cost)
    np.testing.assert_allclose(model.U.T @ model.U, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(model.Vt @ model.Vt.T, np.eye(3), atol=1e-12)

    with pytest.warns(rlm.ConvergenceWarning):
        early = rlm.complete(table, 3, weights=weights, max_iter=1, **posed)
    cost, gradient, _ = dense_objective(early, table, 1.0 if weights is None else weights)
    assert early.report.cost == pytest.approx(cost, rel=1e-11)
    assert early.report.grad_norm == pytest.approx(gradient, rel=1e-2 if posed["biases"] else 1e-6)


@given(
    st.integers(2, 30), st.integers(2, 30), st.integers(1, 8), st.floats(0, 1.2), st.integers(0, 99)
)
def test_a_full_matrix_gives_the_soft_thresholded_svd(m, n, rank, share, seed):
    table, rank = np.random.default_rng(seed).standard_normal((m, n)), min(rank, m, n)
    U, s, Vt = np.linalg.svd(table, full_matrices=False)
    shrunk = np.maximum(s[:rank] - share * s[0], 0)
    model = rlm.complete(table, rank, ridge=share * s[0], biases=False)
    assert model.report.converged
    np.testing.assert_allclose(model.to_dense(), U[:, :rank] * shrunk @ Vt[:rank], atol=2e-4 * s[0])


@pytest.mark.parametrize("ridge", [3.0, 6.0, 20.0, 1e3])
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("biases", [False, True])
def test_below_the_rank_limit_the_optimum_is_global(ridge, warm, biases):
    _, table = holed((60, 45), 4, noise=0.4)
    posed = {"biases": biases, "bias_ridge": 2.0 * biases}
    init = rlm.complete(table, 1, ridge=1.0, **posed) if warm else None
    model = rlm.complete(table, 25, ridge=ridge, init=init, **posed)
    cost, gradient, pull = dense_objective(model, table)
    assert model.report.converged
    assert model.s[-1] == 0
    assert gradient < 1e-4 * np.sqrt(cost)
    assert pull <= ridge * (1 + 1e-3)


def test_short_rows_take_the_limit_of_a_vanishing_ridge():
    truth, table = holed((40, 30), 4, seen=0.8)
    table[0, 2:], table[3:, 5] = np.nan, np.nan
    table[0, :2], table[1:3, 5] = truth[0, :2], truth[1:3, 5]
    limit = rlm.complete(table, 4, ridge=1e-5, biases=False, tol=1e-14).to_dense()
    assert relative(rlm.complete(table, 4, **PLAIN).to_dense(), limit) < 1e-4


def test_newtons_term_makes_a_noisy_fit_quick():
    planted = rlm.datasets.planted_matrix((500, 400), 6, 8, noise=1.0, condition=5)
    report = rlm.complete(planted.triplets, 6, ridge=0.5, biases=True, bias_ridge=5.0).report
    assert report.converged
    assert report.iterations <= 20


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("biases", [False, True])
def test_with_a_ridge_the_last_steps_are_superlinear(seed, biases):
    planted = rlm.datasets.planted_matrix((400, 100), 8, 5, noise=0.5, condition=6, seed=seed)
    posed = {"ridge": 2.0, "biases": biases, "bias_ridge": 2.0 * biases}
    history = rlm.complete(planted.triplets, 6, tol=1e-14, **posed).report.history
    before, last = [step.grad_norm for step in history if step.accepted][-2:]
    assert last < 1e-3 * before


@pytest.mark.parametrize("ridge", [5e-324, 1e-200, 1e100, 1e200])
def test_a_ridge_of_any_size(ridge):
    _, table = holed((12, 9), 2, seen=1, noise=0.3)
    s = np.maximum(np.linalg.svd(table)[1][:2] - ridge, 0)
    np.testing.assert_allclose(rlm.complete(table, 2, ridge=ridge, biases=False).s, s, rtol=1e-5)
