"""The linear algebra of large problems, against dense algebra."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import rlm
from rlm import manifolds as m
from rlm._core import compressed, stacks
from rlm._core.compressed import rows_by_group
from rlm._core.supernodal import Structure
from rlm._least_squares.jacobians.ordering import column_groups, elimination_order
from rlm._least_squares.jacobians.sparse import times_basis

SEEDS = st.integers(0, 2**32)


def scattered(rng, *shape):
    return rng.standard_normal(shape) * (rng.random(shape) < 0.3)


def with_singular_values(rng, rows, values):
    left, right = (linalg.orth(rng.standard_normal((n, len(values)))) for n in (rows, len(values)))
    return left * values @ right


def least_cost(A, b, loss, f_scale):
    """For soft_l1, by reweighted least squares over the residuals that some x gives: those that
    equal b outside the range of A. How A is conditioned then plays no part."""
    if loss == "linear":
        return linalg.lstsq(A, b)[1] / 2
    outside, residual = linalg.qr(A)[0][:, A.shape[1] :], b
    for _ in range(30):
        weighted = np.hypot(1, residual / f_scale)[:, None] * outside
        residual = weighted @ np.linalg.solve(outside.T @ weighted, outside.T @ b)
    return f_scale**2 * np.sum(np.hypot(1, residual / f_scale) - 1)


@given(st.integers(0, 2**32), st.integers(1, 60), st.floats(0.01, 0.5))
def test_the_sparse_factor_against_dense_algebra(seed, size, density):
    rng = np.random.default_rng(seed)
    J = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
    matrix, damping, rhs = sparse.csr_array(J), rng.random(size) + 0.1, rng.random(size)
    groups = np.unique(rng.integers(1 + size // (1 + seed % 7), size=size), return_inverse=True)[1]
    members = np.eye(groups.max() + 1)[groups]
    pattern = sparse.csr_array(members.T @ (np.abs(J.T) @ np.abs(J) + np.eye(size)) @ members)
    indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    structure = Structure(*indices, rng.permutation(groups.max() + 1), groups)
    arrays = matrix.indptr, matrix.indices
    met = rows_by_group(*arrays, groups, groups.max() + 1)
    factor = structure.normal_matrix(*arrays, matrix.data, *met)
    factor[structure.diagonal] += damping
    assert structure.factorize(factor)
    assert_allclose((J.T @ J + np.diag(damping)) @ structure.solve(factor, rhs), rhs, atol=1e-11)


@given(SEEDS, st.integers(1, 20), st.integers(1, 20), st.integers(1, 20))
def test_sparse_sums_and_products(seed, rows, inner, columns):
    rng = np.random.default_rng(seed)
    A, B = scattered(rng, rows, inner), scattered(rng, inner, columns)
    matrix, left, right = sparse.csr_array(A), rng.standard_normal(rows), rng.random(inner)
    assert_allclose(times_basis(matrix, sparse.csr_array(B)).toarray(), A @ B, atol=1e-13)
    assert_allclose(compressed.column_squares(matrix.indices, matrix.data, inner), (A**2).sum(0))
    found = compressed.absolute_form(matrix.indptr, matrix.indices, matrix.data, left, right)
    assert_allclose(found, np.abs(left) @ np.abs(A) @ right)


@given(SEEDS, st.integers(1, 5), st.sampled_from([(), (0,), (1,), (700,), (3, 300)]), st.booleans())
def test_products_of_stacks(seed, side, batch, broadcast):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((*batch, side, side + 1))[..., :-1].swapaxes(-1, -2)
    b = rng.standard_normal((*batch[broadcast:], side, side))
    assert_allclose(stacks.times(a, b), a @ b, atol=1e-13)


def test_independent_blocks_are_found_and_go_first():
    rng, cameras, points = np.random.default_rng(0), 8, 200
    seen = np.array([(c, p) for p in range(points) for c in rng.permutation(cameras)[:3]])
    J = np.hstack(
        [np.eye(cameras).repeat(6, 1)[seen[:, 0]], np.eye(points).repeat(3, 1)[seen[:, 1]]]
    )
    groups = column_groups(sparse.csr_array(J), m.Euclidean(J.shape[1]))
    sizes = np.bincount(groups)
    assert list(sizes[:cameras]) == [6] * cameras
    members = J @ np.eye(len(sizes))[groups]
    order = elimination_order(sparse.csr_array(members.T @ members > 0))
    assert sorted(order[-cameras:]) == list(range(cameras))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.parametrize("weakest", [0.5, 1e-3, 1e-7])
@pytest.mark.parametrize("others", ["strong", "spread"])
def test_a_large_dense_problem_however_conditioned(weakest, others, loss):
    """One weak direction among strong ones is what a short run of CG would overlook."""
    rng = np.random.default_rng(0)
    values = np.geomspace(1, weakest if others == "spread" else 0.5, 400)
    A = with_singular_values(rng, 500, np.append(values[:-1], weakest))
    b = 1e-3 * rng.standard_normal(500)
    robust = {"loss": loss, "f_scale": 1e-3}  # near the residuals' size, where the loss bends
    result = rlm.least_squares(lambda x: A @ x - b, np.zeros(400), lambda x: A, **robust)
    assert result.success
    assert result.cost == pytest.approx(least_cost(A, b, **robust), rel=1e-6)
    by_products = [x.inner_iterations > 0 for x in result.report.history]
    assert all(by_products) if weakest == 0.5 else others == "strong" or not by_products[-1]


@pytest.mark.slow
@pytest.mark.parametrize("condition", [2, 1e3])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_procrustes_by_products_agrees_with_differences(condition, form):
    rng, manifold = np.random.default_rng(1), m.Stiefel(80, 4)
    A = with_singular_values(rng, 90, np.geomspace(1, 1 / condition, 80))
    start = manifold.random_point(rng)
    B, J = A @ start + 1e-3 * rng.standard_normal((90, 4)), np.kron(A, np.eye(4))
    result, other = (
        rlm.least_squares(lambda X: A @ X - B, start, jac, manifold=manifold)
        for jac in (lambda X: form(J), None)
    )
    assert result.cost == pytest.approx(other.cost, rel=1e-9)
    for kept in result, pickle.loads(pickle.dumps(result)):
        assert isinstance(kept.jac, np.ndarray) or form is aslinearoperator
        assert_allclose(kept.jac @ np.eye(manifold.dim), J @ result.tangent_basis, atol=1e-12)


def test_a_jacobian_that_is_rewritten_in_place_is_read_afresh():
    buffer, calls = np.eye(2), []

    def jacobian(x):
        buffer[0, 0] = 3 * x[0] ** 2
        calls.append(x[0])
        return buffer

    result = rlm.least_squares(lambda x: np.array([x[0] ** 3 - 8, x[1]]), [5.0, 1], jacobian)
    assert_allclose(result.jac, np.diag([12, 1]))
    assert len(calls) < 15


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("size", [0, 1e-6, 1, 3])
def test_linked_poses_move_by_the_groups_exponential(n, size):
    rng, poses = np.random.default_rng(0), m.Power(m.RigidMotions(n), 5)
    x, twist = poses.random_point(rng), np.zeros((n + 1, n + 1))
    twist[:n] = rng.standard_normal((n, n + 1))
    twist[:n, :n] = size * (twist[:n, :n] - twist[:n, :n].T)
    square = np.concatenate([x, np.tile(np.eye(n + 1)[n], (5, 1, 1))], axis=1)
    moved = poses._retract_jointly(x, (twist @ square)[:, :n])
    assert_allclose(moved, (linalg.expm(twist) @ square)[:, :n], atol=1e-12)
