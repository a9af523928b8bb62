"""The paper's rivals, against pymanopt's and against differences."""

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt import optimizers

import rlm
from rlm._data.inputs import labelled
from rlm._lowrank.data.sorting import sort_as_given
from rlm._lowrank.engines.embedded import EmbeddedIterate
from rlm._manifolds import fixed_rank
from rlm._optimize.iterate import Step
from rlm.datasets import planted_matrix

RIVALS = ["rtr", "rsd", "rcg", "arnt"]
PEERS = {
    "rtr": optimizers.TrustRegions,
    "rsd": optimizers.SteepestDescent,
    "rcg": optimizers.ConjugateGradient,
}
GRADIENT = 1e-6


def peer_iterations(method, problem, start):
    limits = {"max_iterations": 10**4, "max_cost_evaluations": 10**6, "min_step_size": 0}
    optimizer = PEERS[method](min_gradient_norm=GRADIENT, verbosity=0, **limits)
    result = optimizer.run(problem, initial_point=start)
    assert result.gradient_norm <= GRADIENT
    return result.iterations


def peer_completion(planted, rank):
    manifold = pymanopt.manifolds.FixedRankEmbedded(*planted.shape, rank)
    wrap, mask = pymanopt.function.numpy(manifold), np.zeros(planted.shape)
    mask[planted.rows, planted.cols] = 1
    truth = planted.left @ planted.right.T

    def residual(u, s, vt):
        return mask * (u * s @ vt - truth)

    def gauss_newton(x, v):
        left, middle, right = manifold.embedding(x, v)
        return manifold.projection(x, mask * (left @ middle @ right.T))

    class Problem(pymanopt.Problem):
        riemannian_gradient = staticmethod(lambda x: manifold.projection(x, residual(*x)))
        riemannian_hessian = staticmethod(gauss_newton)

    return Problem(manifold, wrap(lambda u, s, vt: np.sum(residual(u, s, vt) ** 2) / 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", PEERS)
def test_completion_takes_as_many_iterations_as_pymanopt(method, seed):
    planted, rng = planted_matrix((40, 30), 3, 3, seed=seed), np.random.default_rng(seed)
    near = [x + 0.3 * rng.standard_normal(x.shape) for x in (planted.left, planted.right)]
    ours, theirs = [], []
    # Rounding alone moves steepest descent's count by a fifth, in both, so compare its means.
    for _ in range(12 if method == "rsd" else 1):
        U, s, V = fixed_rank.from_factors(*(rng.normal(x, 1e-14) for x in near))
        start = U, s, V.T
        model = rlm.complete(planted.triplets, 3, method=method, init=start, grad_target=GRADIENT)
        assert planted.error(model) < 1e-5
        ours.append(model.report.iterations)
        theirs.append(peer_iterations(method, peer_completion(planted, 3), start))
    assert np.mean(ours) == pytest.approx(np.mean(theirs), rel=0.25, abs=2)


@pytest.mark.parametrize("method", PEERS)
def test_least_squares_takes_as_many_iterations_as_pymanopt(method):
    rng, ours, theirs = (
        np.random.default_rng(0),
        rlm.manifolds.Sphere(20),
        pymanopt.manifolds.Sphere(20),
    )
    A, start, wrap = (
        rng.standard_normal((30, 20)),
        ours.random_point(1),
        pymanopt.function.numpy(theirs),
    )
    b = A @ ours.retract(start, ours.random_tangent(start, 2))
    problem = pymanopt.Problem(
        theirs,
        wrap(lambda x: np.sum((A @ x - b) ** 2) / 2),
        euclidean_gradient=wrap(lambda x: (A @ x - b) @ A),
        riemannian_hessian=wrap(lambda x, v: theirs.projection(x, A @ v @ A)),
    )
    result = rlm.least_squares(
        lambda x: A @ x - b, start, lambda x: A, manifold=ours, method=method, grad_target=GRADIENT
    )
    expected = peer_iterations(method, problem, start)
    assert result.report.iterations == pytest.approx(expected, rel=0.25, abs=2)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("method", RIVALS)
def test_each_reaches_rlms_completion(method, noise, scale):
    planted = planted_matrix((40, 30), 2, 5, noise=noise, seed=1)
    data = planted.rows, planted.cols, scale * planted.values
    weights = np.random.default_rng(0).uniform(0.5, 2, len(planted.values))
    expected = rlm.complete(data, 2, weights=weights, ridge=0, biases=False)
    model = rlm.complete(data, 2, weights=weights, method=method)
    assert model.report.converged
    assert_allclose(model.to_dense(), expected.to_dense(), atol=1e-4 * scale)
    costs = [x.cost for x in model.report.history]
    assert np.all(np.diff(costs) <= 1e-13 * costs[0])


@pytest.mark.parametrize("numerical", [False, True])
@pytest.mark.parametrize("method", RIVALS)
@pytest.mark.parametrize("seed", [0, 583])  # with 583, a late step of rsd gains next to nothing
def test_each_finds_the_best_rotation(method, numerical, seed):
    rng, rotations = np.random.default_rng(seed), rlm.manifolds.Rotations(3)
    before = rng.standard_normal((3, 20))
    after = rotations.random_point(rng) @ before + 0.1 * rng.standard_normal((3, 20))
    jac = None if numerical else lambda R: np.kron(np.eye(3), before.T)
    result = rlm.least_squares(
        lambda R: R @ before - after, np.eye(3), jac, manifold=rotations, method=method
    )
    u, _, vt = np.linalg.svd(after @ before.T)
    assert result.success
    assert_allclose(result.x, u @ vt, atol=1e-7)


@pytest.mark.parametrize("method", ["rtr", "rcg", "arnt"])
def test_each_follows_rosenbrocks_valley(method):
    result = rlm.least_squares(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
        [-1.2, 1],
        lambda x: [[-20 * x[0], 10], [-1, 0]],
        method=method,
    )
    assert_allclose(result.x, 1, atol=1e-8)


@pytest.mark.parametrize("method", RIVALS)
def test_a_start_that_is_the_answer_stays(method):
    result = rlm.least_squares(
        lambda x: [x[0] - 1, x[0] + 1], [0.0], lambda x: [[1], [1]], method=method
    )
    assert result.success
    assert result.x == 0


def test_a_crawl_is_not_reported_as_converged():
    """The steps gain under 1e-14 of the cost, while 5e-5 of it is still to be had."""
    J, b = np.array([[1, 1], [1e-7, -1e-7], [0, 0]]), np.array([0, 1e-2, 1])
    with pytest.warns(rlm.ConvergenceWarning):
        rlm.least_squares(lambda x: J @ x - b, [1, 0.3], lambda x: J, method="rsd", max_iter=200)


def test_arnts_hessian_is_the_costs_second_derivative():
    planted, rng = planted_matrix((12, 9), 2, 2, seed=0), np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, len(planted.values))
    dataset = sort_as_given(labelled(planted.triplets, None, weights)[0], 2, 1)
    point = fixed_rank.from_factors(rng.standard_normal((12, 2)), rng.standard_normal((9, 2)))
    at, h = EmbeddedIterate(dataset, point), 1e-4
    v = np.vstack(fixed_rank.project(point, *np.split(rng.standard_normal((21, 2)), [12])))
    costs = [at.retract(Step(t * v, 0, 0)).cost for t in (-h, 0, h)]
    assert np.vdot(v, at.hessian_product(v)) == pytest.approx(np.diff(costs, 2)[0] / h**2, rel=1e-5)


@pytest.mark.parametrize("length", [0, 1e-9, 1, 1e3])
@pytest.mark.parametrize("shape", [(60, 50), (25, 20)])
def test_a_wide_retraction_is_the_truncated_svd(shape, length):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((side, 16)))[0] for side in shape)
    point = fixed_rank.Point(U, np.linspace(9, 1, 16), V)
    a, b = fixed_rank.project(point, *(length * rng.standard_normal(x.shape) for x in (U, V)))
    u, s, vt = np.linalg.svd((U * point.s + a) @ V.T + U @ b.T)
    found = fixed_rank.retract(point, a, b)
    assert_allclose(found.U * found.s @ found.V.T, u[:, :16] * s[:16] @ vt[:16], atol=1e-11 * s[0])
    assert_allclose(found.U.T @ found.U, np.eye(16), atol=1e-12)
