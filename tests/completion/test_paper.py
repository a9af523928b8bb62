"""`rlm-paper` against a dense Algorithm 1, and what the paper proves of it."""

import itertools

import numpy as np
import pytest
from support import QUIET, holed

import rlm
from rlm._lowrank.engines import embedded

pytestmark = [pytest.mark.filterwarnings(QUIET, "ignore::rlm.ConvergenceWarning")]


def svd_of(X, rank):
    U, s, Vt = np.linalg.svd(X)
    return U[:, :rank], s[:rank], Vt[:rank]


def algorithm_1(table, roots, X, rank, steps, eta=0.2, mu_min=0.1, beta=5, nonzero_residual=False):
    seen, mu = ~np.isnan(table), mu_min

    def residual(X):
        return (roots * (X - table))[seen]

    for _ in range(steps):
        U, _, Vt = np.linalg.svd(X)
        pairs = itertools.product(range(len(U)), range(len(Vt)))
        basis = np.array([np.outer(U[:, i], Vt[j]) for i, j in pairs if min(i, j) < rank])
        J, F = (roots * basis)[:, seen].T, residual(X)
        damping = mu * F @ F
        step = np.linalg.solve(J.T @ J + damping * np.eye(len(basis)), -J.T @ F)
        drop = F @ F - np.sum((F + J @ step) ** 2) - damping * step @ step
        u, s, vt = svd_of(X + np.tensordot(step, basis, 1), rank)
        ratio = (F @ F - np.sum(residual(u * s @ vt) ** 2)) / drop
        if ratio >= eta:
            X, mu = u * s @ vt, mu if nonzero_residual else max(mu_min, mu / beta)
        else:
            mu *= beta
        yield (
            np.sum(residual(X) ** 2) / 2,
            damping,
            ratio,
            np.linalg.norm(step),
            np.linalg.norm(J, 2),
        )


def near(truth, rank, distance):
    return svd_of(truth + distance * np.random.default_rng(9).standard_normal(truth.shape), rank)


@pytest.mark.parametrize("by_cg", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mu_min": 1e-5, "eta": 0.8},
        {"mu_min": 1e-5, "eta": 0.8, "beta": 9.0, "nonzero_residual": True},
    ],
)
def test_step_for_step(options, by_cg, monkeypatch):
    monkeypatch.setattr(embedded, "_LARGEST_DENSE", 0 if by_cg else 1000)
    truth, table = holed((9, 12), 2, noise=0.1)
    weights, (U, s, Vt) = 0.5 + np.random.default_rng(1).random(table.shape), near(truth, 2, 3)
    history = rlm.complete(
        table, 2, weights=weights, method="rlm-paper", init=(U, s, Vt), max_iter=10, options=options
    ).report.history
    expected = np.array(list(algorithm_1(table, np.sqrt(weights), U * s @ Vt, 2, 10, **options)))
    found = [(x.cost, x.damping, x.gain_ratio, x.step_norm) for x in history]
    np.testing.assert_allclose(found, expected[:, :4], rtol=1e-6)
    assert all(x.accepted for x in history) == (not options)

    for before, now, norm_of_j in zip(history, history[1:], expected[1:, 4], strict=False):
        assert now.cost <= before.cost
        assert now.step_norm <= before.grad_norm / now.damping
        if now.accepted:
            drop = 2 * (before.cost - now.cost) / now.gain_ratio
            assert drop >= before.grad_norm**2 / (norm_of_j**2 + now.damping)


@pytest.mark.parametrize("shape", [(30, 25), (400, 300)])
def test_the_rate_is_quadratic_at_a_zero_residual(shape):
    truth, table = holed(shape, 3)
    start = near(truth, 3, 30 / shape[0])
    report = rlm.complete(table, 3, method="rlm-paper", init=start, tol=1e-14).report
    norms = np.sqrt([2 * x.cost for x in report.history])
    pairs = [(a, b) for a, b in itertools.pairwise(norms) if a < 1 and b > 1e-11]
    assert report.converged
    assert len(pairs) >= 2
    assert all(b <= a**2 for a, b in pairs)


def test_the_rate_is_linear_at_a_small_residual():
    truth, table = holed((30, 25), 3, noise=0.03)
    options = {"nonzero_residual": True}
    model = rlm.complete(
        table, 3, method="rlm-paper", init=near(truth, 3, 0.05), options=options, grad_target=1e-6
    )
    norms = np.array([x.grad_norm for x in model.report.history])
    assert model.report.status == "grad_target"
    assert np.all((norms[-3:] / norms[-4:-1] > 0.02) & (norms[-3:] / norms[-4:-1] < 0.7))
    assert model.report.cost == pytest.approx(
        rlm.complete(table, 3, ridge=0, biases=False).report.cost
    )


def test_heavy_damping_is_not_taken_for_convergence():
    _, table = holed((30, 25), 3)
    assert not rlm.complete(1e6 * table, 3, method="rlm-paper", max_iter=20).report.converged
