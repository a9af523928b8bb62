"""The kernels and linear systems of CP, against dense algebra on the full tensor."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlm._manifolds import segre
from rlm._tensors.algebra.gram_system import GramSystem
from rlm._tensors.algebra.masked_system import MaskedSystem
from rlm._tensors.algebra.system import Damping, solve_damped
from rlm._tensors.algebra.target import Target

shapes = st.lists(st.integers(1, 6), min_size=3, max_size=5).map(tuple)
seeds = st.integers(0, 1000)


def outer(vectors):
    return functools.reduce(np.multiply.outer, vectors)


def random_terms(shape, rank, rng):
    return segre.from_factors([rng.standard_normal((n, rank)) for n in shape])


def random_tangent(terms, rng):
    return segre.project(terms, rng.standard_normal(terms.vectors.shape))


def jacobian(terms):
    """A column for each entry of a stack, in C order."""
    columns = []
    for k, side in enumerate(terms.shape):
        for p in range(side):
            for i in range(len(terms.weights)):
                vectors = [a[:, i] for a in terms.factors]
                vectors[k] = np.eye(side)[p] - (k > 0) * vectors[k][p] * vectors[k]
                columns.append(outer(vectors).ravel())
    return np.array(columns).T


def plain_st_hosvd(tensor):
    for mode in range(tensor.ndim):
        moved = np.moveaxis(tensor, mode, 0)
        leading = np.linalg.svd(moved.reshape(len(moved), -1))[0][:, :1]
        tensor = np.moveaxis(np.tensordot(leading @ leading.T, moved, 1), 0, mode)
    return tensor


@given(shapes, seeds, st.sampled_from([1e-9, 1e-2, 1, 1e3]))
def test_the_retraction_is_the_st_hosvd_of_the_full_tensor(shape, seed, length):
    rng = np.random.default_rng(seed)
    term = random_terms(shape, 1, rng)
    tangent = length * random_tangent(term, rng)
    total = term.weights * outer([a[:, 0] for a in term.factors])
    total += (jacobian(term) @ tangent.ravel()).reshape(shape)
    moved = segre.retract(term, tangent)
    assert moved.weights[0] >= 0
    np.testing.assert_allclose([np.linalg.norm(a) for a in moved.factors], 1, rtol=1e-14)
    error = segre.to_dense(moved.weights, moved.factors) - plain_st_hosvd(total)
    assert np.linalg.norm(error) < 1e-10 * np.linalg.norm(total)


@pytest.mark.parametrize("shape", [(5, 4, 3), (3, 4, 2, 5)])
def test_the_retraction_is_of_second_order(shape):
    rng = np.random.default_rng(0)
    term = random_terms(shape, 1, rng)
    tangent, J = random_tangent(term, rng), jacobian(term)
    sizes, whole, tangential = np.geomspace(1e-3, 1e-2, 5), [], []
    for size in sizes:
        moved = segre.retract(term, size * tangent)
        gap = segre.to_dense(moved.weights, moved.factors) - segre.to_dense(*term[:1], term.factors)
        gap = gap.ravel() - size * J @ tangent.ravel()
        whole.append(np.linalg.norm(gap))
        tangential.append(np.linalg.norm(J.T @ gap))
    assert np.polyfit(np.log(sizes), np.log(whole), 1)[0] == pytest.approx(2, abs=0.05)
    assert np.polyfit(np.log(sizes), np.log(tangential), 1)[0] == pytest.approx(3, abs=0.1)


def test_the_retraction_takes_a_term_of_weight_zero():
    rng = np.random.default_rng(0)
    term = random_terms((4, 3, 3), 1, rng)._replace(weights=np.zeros(1))
    for length in (0, 1):
        tangent = length * random_tangent(term, rng)
        moved = segre.retract(term, tangent)
        expected = plain_st_hosvd((jacobian(term) @ tangent.ravel()).reshape(term.shape))
        assert moved.weights[0] == pytest.approx(np.linalg.norm(expected))


@given(shapes, st.integers(1, 5), seeds, st.booleans(), st.booleans())
def test_the_gradient_and_the_normal_equations(shape, rank, seed, masked, direct):
    rng = np.random.default_rng(seed)
    terms, seen = random_terms(shape, rank, rng), rng.random(shape) < (0.7 if masked else 2)
    seen.flat[0] = True
    values = rng.standard_normal(shape) * seen
    target = Target(values, seen if masked else None)
    system = MaskedSystem(target, terms) if masked else GramSystem(terms)
    system.direct = direct
    J = jacobian(terms) * seen.reshape(-1, 1)

    residual = sum(w * outer([a[:, i] for a in terms.factors]) for i, w in enumerate(terms.weights))
    residual = ((residual - values) * seen).ravel()
    squares, products = target.residual_gradient(terms)
    assert squares == pytest.approx(residual @ residual)
    np.testing.assert_allclose(segre.project(terms, products).ravel(), residual @ J, atol=1e-9)

    tangent = random_tangent(terms, rng)
    expected = J.T @ (J @ tangent.ravel())
    np.testing.assert_allclose(system.product(tangent).ravel(), expected, atol=1e-12)

    damping = Damping(0.05, rng.uniform(0.01, 1, rank))
    shifts = np.r_[np.full(shape[0] * rank, 0.05), np.tile(damping.rest, sum(shape[1:]))]
    expected = np.linalg.solve(J.T @ J + np.diag(shifts), tangent.ravel())
    solution = solve_damped(system, tangent, damping, shape[0], 1e-12, 1000)
    np.testing.assert_allclose(solution.vector.ravel(), expected, atol=1e-8)


@pytest.mark.parametrize("shape", [(700, 30, 21), (23, 22, 21, 20)])
def test_a_pass_over_many_tiles_does_not_depend_on_the_threads(shape):
    rng = np.random.default_rng(0)
    terms, seen = random_terms(shape, 3, rng), rng.random(shape) < 0.6
    values = rng.standard_normal(shape) * seen
    one, two = (Target(values, seen, threads=n).residual_gradient(terms) for n in (1, 2))
    assert one[0] == two[0]
    np.testing.assert_array_equal(one[1], two[1])
    residual = (segre.to_dense(terms.weights, terms.factors) - values) * seen
    assert one[0] == pytest.approx(np.sum(residual**2))
    last = residual.reshape(-1, shape[-1]).T @ segre.khatri_rao(terms.factors[:-1])
    np.testing.assert_allclose(one[1][-shape[-1] :], last, atol=1e-9)
