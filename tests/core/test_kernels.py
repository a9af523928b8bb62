"""Every kernel, on every vector path and in both precisions, against dense NumPy."""

from dataclasses import dataclass
from time import perf_counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, orth
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from rlm._core.assembly import reduced_sums, unpacked
from rlm._core.blocks import Blocks
from rlm._core.cg import ConjugateGradients
from rlm._core.cholesky import DampedCholesky
from rlm._core.connectivity import column_roots
from rlm._core.dispatch import padded
from rlm._core.factors import combined, inner, transformed
from rlm._core.gauge import Gauge
from rlm._core.pattern import Pattern
from rlm._core.reduced import ReducedSystem
from rlm._core.refit import refit
from rlm._core.sampling import multiply, residual_gradient, sample
from rlm._core.tangent import normal_matrix, normal_product

RANKS = [1, 2, 3, 4, 5, 8, 9, 10, 12, 13, 16, 17, 20, 32, 33, 50, 70]


pytestmark = pytest.mark.usefixtures("vector_path")


@dataclass
class Case:
    rank: int
    dtype: type = np.float64
    weighted: bool = True
    shape: tuple = (37, 21)
    density: float = 0.5
    panel_bits: int = 3
    seed: int = 0

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(self.seed)
        seen = rng.random(self.shape) < self.density
        seen[0, 0], seen[-1] = True, seen[-1] & (self.shape[0] == 1)  # an empty row
        self.A = rng.standard_normal(self.shape)
        self.W = seen * (rng.random(self.shape) + 0.5 if self.weighted else 1.0)
        rows, cols = (np.ascontiguousarray(x) for x in rng.permutation(np.argwhere(seen)).T)
        weights = self.W[rows, cols] if self.weighted else None
        self.by_row = Pattern(
            rows, cols, self.A[rows, cols], weights, self.shape, self.panel_bits, 2
        )
        self.by_col = self.by_row.transposed(self.panel_bits)
        self.L, self.R = self.random(0), self.random(1)
        self.E = self.L @ self.R.T - self.A

    def random(self, side):
        return self.rng.standard_normal((self.shape[side], self.rank))

    def pad(self, matrix):
        return padded(matrix, self.dtype)

    def listed(self, matrix, pattern):
        return matrix[pattern.own_index(), pattern.index[: pattern.size]]

    def grams(self, W, other, shift):
        return np.einsum("ij,ja,jb->iab", W, other, other, optimize=True) + np.diag(shift)

    def check(self, result, expected):
        result, expected = np.asarray(result), np.asarray(expected)
        if result.ndim == 2:
            assert not result[:, expected.shape[1] :].any(), "the padding must stay zero"
            result = result[:, : expected.shape[1]]
        tolerance = 3e-4 if self.dtype is np.float32 else 1e-11
        np.testing.assert_allclose(
            result, expected, atol=tolerance * np.abs(expected).max(), rtol=0
        )

    def reduced_matrix(self, row_shift, newton):
        """The Schur complement of the Hessian, over the entries of R."""
        k, (m, n) = self.rank, self.shape
        mixed = np.einsum("ij,ja,ib->iajb", self.W, self.R, self.L)
        mixed += newton * np.einsum("ij,ab->iajb", self.W * self.E, np.eye(k))
        mixed = mixed.reshape(m, k, n * k)
        follow = -np.linalg.solve(self.grams(self.W, self.R, row_shift), mixed).reshape(m * k, -1)
        own = block_diag(*self.grams(self.W.T, self.L, np.zeros(k)))
        return own + mixed.reshape(m * k, -1).T @ follow, follow

    def system(self, shift, newton):
        curvature = [None, None]
        for side, (pattern, matrix) in enumerate(
            [(self.by_row, self.W * self.E), (self.by_col, (self.W * self.E).T)] * newton
        ):
            curvature[side] = pattern.new_per_entry(np.float32)
            curvature[side][: pattern.size] = self.listed(matrix, pattern)
        rows = Blocks(self.by_row, self.pad(self.R), shift, np.ones(self.rank))
        factors = self.pad(self.L), self.pad(self.R)
        return ReducedSystem(
            self.by_row, self.by_col, *factors, rows, shift, None, tuple(curvature)
        )


@pytest.fixture(
    params=[(r, d, r % 3 == w) for r in RANKS for d in (np.float32, np.float64) for w in (1, 2)],
    ids=str,
)
def case(request):
    return Case(*request.param)


def test_sweeps(case):
    samples, weighted = case.by_row.new_per_entry(np.float64), case.by_row.new_per_entry(np.float32)
    for outputs in [(), (samples, weighted)]:
        squares, gradient = residual_gradient(
            case.by_row, case.pad(case.L), case.pad(case.R), *outputs
        )
        case.check(squares, np.sum(case.W * case.E**2))
        case.check(gradient, (case.W * case.E) @ case.R)
    case.check(samples[: case.by_row.size], case.listed(case.E, case.by_row))
    np.testing.assert_allclose(
        weighted[: case.by_row.size], case.listed(case.W * case.E, case.by_row), atol=1e-4
    )
    case.check(
        multiply(case.by_col, case.by_col.values, case.pad(case.L)), (case.W * case.A).T @ case.L
    )

    a, b = case.random(0), case.random(1)
    product = normal_product(case.by_row, *map(case.pad, (case.L, a, case.R, b)))
    case.check(product, (case.W * (a @ case.R.T + case.L @ b.T)) @ case.R)


def test_blocks(case):
    shift, rhs = 1 + case.rng.random(case.rank), case.random(0)
    grams = case.grams(case.W, case.R, shift)
    blocks = Blocks(case.by_row, case.pad(case.R), shift, np.ones(case.rank), fit=True)
    solved, energy = blocks.solve(case.pad(rhs))
    expected = np.linalg.solve(grams, rhs[..., None])[..., 0]
    case.check(solved, expected)
    case.check(energy, np.sum(rhs * expected))
    projected = (case.W * case.A) @ case.R
    fitted = np.linalg.solve(grams, projected[..., None])[..., 0]
    case.check(blocks.fitted, fitted)
    case.check(blocks.explained, np.sum(fitted * projected))


@pytest.mark.parametrize("rank", [2, 7, 18])
@pytest.mark.parametrize("last", [1, 2])
def test_blocks_hold_a_frozen_component(rank, last):
    case = Case(rank)
    frozen, scale, shift = rank - last, 0.5 + case.rng.random(case.shape[0]), np.full(rank, 0.7)
    blocks = Blocks(case.by_row, case.pad(case.R), shift, np.ones(rank), frozen, scale, fit=True)
    free = np.delete(case.R, frozen, axis=1)
    for i in range(case.shape[0]):
        diagonal = np.append(shift[2:] * scale[i], 0.7)
        target = case.W[i] * (case.A[i] - case.R[:, frozen])
        expected = np.linalg.solve(case.grams(case.W[i : i + 1], free, diagonal)[0], target @ free)
        case.check(blocks.fitted[i, :rank], np.insert(expected, frozen, 1))
    assert not blocks.solve(case.pad(case.L))[0][:, frozen].any()


def test_blocks_take_entries_out_and_sum_their_variances(case):
    out = (case.W > 0) & (case.rng.random(case.shape) < 0.2)
    further = Pattern(*np.nonzero(out), case.A[out], -case.W[out], case.shape, 31, 2)
    shift, (weights, counts) = 1 + case.rng.random(case.rank), 1 + case.rng.random((2, len(case.L)))
    given = case.by_row, case.pad(case.R), shift, np.ones(case.rank), -1, weights
    blocks = Blocks(*given, fit=True, further=further, counts=counts)
    grams = case.grams(case.W * ~out, case.R, 0 * shift) + weights[:, None, None] * np.diag(shift)
    inverses = np.linalg.inv(grams)
    case.check(blocks.fitted, np.einsum("iab,ib->ia", inverses, (case.W * ~out * case.A) @ case.R))
    case.check(
        blocks.variances, np.array([0 * counts + 1, counts]) @ np.einsum("iaa->ia", inverses)
    )
    factors = case.pad(case.L), case.pad(case.R)
    squares, gradient = residual_gradient(case.by_row, *factors, further=further)
    case.check(squares, np.sum(case.W * ~out * case.E**2))
    case.check(gradient, (case.W * ~out * case.E) @ case.R)


@pytest.mark.parametrize("rank", [2, 5, 10, 16, 19, 24])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("entries_a_line", [0.4, 5, 40, 600])
def test_lines_of_any_length_in_one_panel(rank, dtype, weighted, entries_a_line):
    """Short lines share a loop, and long ones are taken in batches and in runs."""
    case = Case(rank, dtype, weighted, (53, 700), entries_a_line / 700, panel_bits=31)
    test_sweeps(case)
    test_blocks(case)
    test_blocks_take_entries_out_and_sum_their_variances(case)


@pytest.mark.parametrize("newton", [False, True])
def test_reduced_product(case, newton):
    case = Case(case.rank, case.dtype, case.weighted, (11, 9), 0.8)
    case.W, case.E = case.W, (case.W * case.E).astype(np.float32) / np.where(case.W > 0, case.W, 1)
    shift, v = 1 + case.rng.random(case.rank), case.random(1)
    matrix, follow = case.reduced_matrix(shift, newton)
    product, z = case.system(shift, newton).product(case.pad(v))
    case.check(product, (matrix @ v.ravel()).reshape(v.shape) + shift * v)
    case.check(z, (follow @ v.ravel()).reshape(-1, case.rank))


@pytest.mark.parametrize("rank", [1, 3, 10])
def test_assembled_matrix_and_both_preconditioners(rank):
    case, shift = Case(rank), np.full(rank, 0.5)
    matrix, follow = case.reduced_matrix(shift, newton=False)
    sums = reduced_sums(case.by_row, case.pad(case.L), case.pad(case.R), shift, np.ones(rank))
    assembled = unpacked(sums, case.shape[1], rank, np.zeros((21, 21)), shift)
    case.check(np.triu(assembled), np.triu(matrix))
    extra = case.R @ case.R.T
    case.check(
        np.triu(unpacked(sums, 21, rank, extra, shift)),
        np.triu(matrix + np.kron(extra, np.diag(shift))),
    )

    rhs = case.random(1)
    expected = np.linalg.solve(matrix + 0.5 * np.eye(len(matrix)), rhs.ravel())
    whole = DampedCholesky(assembled, 0.5)
    case.check(whole.solve(rhs.ravel()), expected)
    for preconditioner in (Blocks(case.by_col, case.pad(case.L), shift, np.ones(rank)), whole):
        cg = ConjugateGradients(case.system(shift, False), preconditioner, case.pad(rhs))
        solution = cg.solve(1e-12, np.inf, 500, np.inf)
        assert solution.solved
        case.check(solution.right, expected.reshape(-1, rank))
        case.check(solution.left, (follow @ expected).reshape(-1, rank))
        case.check(solution.decrease, rhs.ravel() @ expected / 2)
    assert solution.iterations <= 2
    assert not DampedCholesky(-np.eye(3), 0.5).positive


def test_truncated_cg_ends_on_its_radius_and_off_the_gauge():
    case, shift = Case(3), np.full(3, 0.1)
    matrix = case.reduced_matrix(shift, newton=True)[0] + 0.1 * np.eye(63)
    assert np.linalg.eigvalsh(matrix)[0] < 0
    blocks, rhs = Blocks(case.by_col, case.pad(case.L), shift, np.ones(3)), case.random(1)
    gauge = Gauge(case.pad(np.linalg.qr(case.R)[0]), np.ones((3, 3)), np.zeros((3, 3)))
    for given_gauge in (gauge, None):
        cg = ConjugateGradients(case.system(shift, True), blocks, case.pad(rhs), given_gauge)
        solution = cg.solve(1e-10, 30.0, 500, np.inf)
        x = solution.right[:, :3].ravel()
        assert solution.decrease == pytest.approx(rhs.ravel() @ x - x @ matrix @ x / 2, rel=1e-5)
        assert (np.abs(case.R.T @ x.reshape(-1, 3)).max() < 1e-9) == (given_gauge is gauge)
    assert solution.at_boundary
    assert x @ block_diag(*case.grams(case.W.T, case.L, shift)) @ x == pytest.approx(900, rel=1e-5)


@pytest.mark.parametrize("rank", [1, 4, 9])
def test_jacobian_and_its_adjoint(rank):
    case = Case(rank, weighted=False)
    a, b = case.random(0), case.random(1)
    Jv = case.by_row.new_per_entry(np.float64)
    normal_product(case.by_row, *map(case.pad, (case.L, a, case.R, b)), Jv)
    # The data serves as w, for it is stored in both orders.
    adjoint = [
        multiply(p, p.values, case.pad(x))[:, :rank]
        for p, x in [(case.by_row, case.R), (case.by_col, case.L)]
    ]
    assert Jv @ case.by_row.values == pytest.approx(np.sum(a * adjoint[0]) + np.sum(b * adjoint[1]))
    v = np.concatenate([a.ravel(), b.ravel()])
    assert v @ normal_matrix(
        case.by_row, case.pad(case.L), case.pad(case.R), rank
    ) @ v == pytest.approx(Jv @ Jv)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_factor_algebra(dtype):
    case = Case(11, dtype, shape=(20_000, 3), density=0.01)
    other, matrix, beta = case.random(0), case.rng.standard_normal((11, 18)), case.rng.random(11)
    case.check(inner(case.pad(case.L), case.pad(other), 11, 2), case.L.T @ other)
    weights = case.rng.random(len(other))
    case.check(inner(case.pad(case.L), case.pad(other), 11, 2, weights), case.L.T * weights @ other)
    weighted = combined(case.pad(case.L), padded(other), beta, 2, dtype, 3, weights)
    case.check(weighted, 3 * case.L + weights[:, None] * beta * other)
    case.check(transformed(case.pad(case.L), matrix, 2), case.L @ matrix)
    case.check(
        combined(case.pad(case.L), padded(other), beta, 2, dtype, 3), 3 * case.L + beta * other
    )
    rows, cols = np.array([5, 0, 19_999]), np.array([2, 2, 0])
    case.check(sample(case.L, beta, case.R, rows, cols, 2), (case.L * beta @ case.R.T)[rows, cols])


@given(
    st.tuples(st.integers(1, 300), st.integers(1, 300)),
    st.integers(1, 40),
    st.floats(0, 1),
    st.integers(0, 9),
    st.integers(0, 1000),
)
def test_any_shape(shape, rank, density, panel_bits, seed):
    case = Case(rank, np.float64, seed % 2 == 0, shape, density**4, panel_bits, seed)
    case.check(
        residual_gradient(case.by_col, case.pad(case.R), case.pad(case.L))[1],
        (case.W * case.E).T @ case.L,
    )
    graph = block_array([[None, csr_array(case.W)], [csr_array(case.W.T), None]])
    blocks = connected_components(graph)[1][shape[0] :]
    assert np.array_equal(
        column_roots(case.by_row, case.by_col), (blocks[:, None] == blocks).argmax(0)
    )


@pytest.mark.parametrize("offsets", [False, True])
def test_two_steps_of_refit_minimise_over_their_krylov_space(case, offsets):
    k, offsets = case.rank, offsets and case.rank >= 2
    shift, typical = case.rng.random(k) + 0.1, np.mean(case.R**2, axis=0)
    scales = case.rng.random(len(case.L)) + 0.5
    shifts, moves = np.tile(shift, (len(case.L), 1)), np.ones(k)
    if offsets:
        shifts[:, :-2] *= scales[:, None]
        moves[-1] = 0
    expected = case.L.copy()
    for x, w, a, d in zip(expected, case.W, case.A, shifts, strict=True):
        block, scaling = (case.R.T * w) @ case.R + np.diag(d), moves / (w.sum() * typical + d)
        residual = (w * a) @ case.R - block @ x
        basis = orth(np.c_[scaling * residual, scaling * (block @ (scaling * residual))])
        x += basis @ np.linalg.solve(basis.T @ block @ basis, basis.T @ residual)

    own, masses = case.pad(case.L), case.by_row.masses()
    extra = (k - 1, scales) if offsets else ()
    cost = refit(case.by_row, own, case.pad(case.R), shift, typical, masses, 2, *extra)[0]
    case.check(own, expected)
    errors = expected @ case.R.T - case.A
    case.check(cost, np.sum(case.W * errors**2) + np.sum(shifts * expected**2))


def test_the_assembly_stops_at_its_deadline():
    case = Case(3)
    given = case.by_row, case.pad(case.L), case.pad(case.R), np.ones(3), np.ones(3)
    assert reduced_sums(*given, deadline=perf_counter() - 1) is None


def test_the_assembly_goes_on_after_each_look_at_the_clock():
    case = Case(10, shape=(1500, 60), density=0.9, weighted=False)
    shift, left, right = np.ones(10), case.pad(case.L), case.pad(case.R)
    sums = reduced_sums(case.by_row, left, right, shift, shift)
    upper = np.triu(unpacked(sums, 60, 10, np.zeros((60, 60)), shift))
    direction = case.random(1)
    product = (upper + np.triu(upper, 1).T + np.eye(600)) @ direction.ravel()
    case.check(case.system(shift, False).product(case.pad(direction))[0], product.reshape(60, 10))
