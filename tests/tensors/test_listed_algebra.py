"""The passes over listed cells, and the ridge, against dense algebra and differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from rlm._core.dispatch import padded
from rlm._manifolds import segre
from rlm._tensors.algebra.iterate import Problem, SegreIterate
from rlm._tensors.algebra.listed_system import ListedSystem
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.ridge import Centring, Ridge
from rlm._tensors.fit.listed_als import fit_lines, strongest
from rlm._tensors.fit.spectral import spectral_terms

SHAPES = st.lists(st.integers(1, 6), min_size=3, max_size=5).map(tuple)


def case(shape, rank, seed, share=0.5, threads=2):
    """A target, random terms, and the cells in a shuffled order."""
    rng = np.random.default_rng(seed)
    count = max(1, round(share * np.prod(shape)))
    indices = np.unravel_index(rng.permutation(np.prod(shape))[:count], shape)
    values = rng.standard_normal(count)
    terms = segre.from_factors([rng.standard_normal((x, rank)) + 0.5 for x in shape])
    return ListedTarget.sort(indices, values, shape, 1.0, threads), terms, indices, values


def designs(terms, indices):
    """For each mode, each cell's product of its rows in the other modes."""
    rows = [a[at] for a, at in zip(terms.factors, indices, strict=True)]
    return [np.prod(rows[:k] + rows[k + 1 :], axis=0) for k in range(len(rows))]


def jacobian(terms, indices):
    """With a column for each entry of a stack."""
    J = np.zeros((len(indices[0]), *terms.vectors.shape))
    edges = segre.edges(terms.shape)
    for mode, design in enumerate(designs(terms, indices)):
        J[np.arange(len(J)), edges[mode] + indices[mode]] = design
    return J.reshape(len(J), -1)


def check_passes(shape, rank, seed):
    target, terms, indices, values = case(shape, rank, seed)
    J = jacobian(terms, indices)
    residual = segre.to_dense(terms.weights, terms.factors)[indices] - values
    squares, gradient = target.residual_gradient(terms)
    assert squares == pytest.approx(residual @ residual)
    np.testing.assert_allclose(gradient.ravel(), residual @ J, atol=1e-9)

    system = ListedSystem(target, terms)
    change = np.random.default_rng(seed).standard_normal(terms.vectors.shape)
    image = system.factor_product(change)
    np.testing.assert_allclose(image.ravel(), J @ change.ravel() @ J, atol=1e-10)
    for mode, design in enumerate(designs(terms, indices)):
        blocks = np.zeros((shape[mode], rank, rank))
        np.add.at(blocks, indices[mode], design[:, :, None] * design[:, None])
        np.testing.assert_allclose(system.row_blocks(mode), blocks, atol=1e-12)


@given(SHAPES, st.integers(1, 5), st.integers(0, 99))
def test_the_passes_agree_with_the_dense_jacobian(shape, rank, seed):
    check_passes(shape, rank, seed)


@pytest.mark.parametrize("rank", [2, 7, 10, 19])
@pytest.mark.parametrize("shape", [(2, 25, 23), (17, 3, 4, 3)])
def test_long_lines_on_each_vector_path(vector_path, shape, rank):
    check_passes(shape, rank, 0)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("rank", [3, 10, 21])
def test_a_modes_lines_are_ridge_regressions(vector_path, rank, precision):
    target, terms, indices, values = case((19, 30, 21), rank, 1)
    curvatures = np.linspace(0.1, 0.3, rank)
    means = np.linspace(-1, 1, 19 * rank).reshape(19, rank)
    rows, _ = fit_lines(target, 0, padded(terms.vectors, precision), curvatures, means, None)
    design = designs(terms, indices)[0]
    for line in (0, 17, 18):
        own = indices[0] == line
        matrix = design[own].T @ design[own] + np.diag(curvatures)
        wanted = np.linalg.solve(matrix, values[own] @ design[own] + curvatures * means[line])
        np.testing.assert_allclose(rows[line], wanted, atol=1e3 * np.finfo(precision).eps)


def test_the_passes_do_not_depend_on_the_threads():
    one, terms, *_ = case((40, 50, 30), 3, 0, threads=1)
    three, *_ = case((40, 50, 30), 3, 0, threads=3)
    assert one.residual_gradient(terms)[0] == three.residual_gradient(terms)[0]
    assert np.array_equal(one.residual_gradient(terms)[1], three.residual_gradient(terms)[1])


@given(SHAPES, st.integers(0, 99))
def test_sorting_keeps_every_cell_and_finds_the_fibres(shape, seed):
    target, _, indices, values = case(shape, 1, seed)
    tensor = np.zeros(shape)
    tensor[indices] = values
    assert np.array_equal(
        tensor[tuple(target.positions())], target.patterns[0].values[: len(values)]
    )
    assert target.repeated_cell() is None
    for mode in range(len(shape)):
        unfolded = np.moveaxis(tensor, mode, 0).reshape(shape[mode], -1)
        found, columns, starts = target.patterns[(mode + 1) % len(shape)].shared_fibres(1)
        fibres = np.zeros((len(starts) - 1, shape[mode]))
        fibres[np.repeat(np.arange(len(fibres)), np.diff(starts)), columns] = found
        off_diagonal = ~np.eye(shape[mode], dtype=bool)
        wanted = (unfolded @ unfolded.T)[off_diagonal]
        np.testing.assert_allclose((fibres.T @ fibres)[off_diagonal], wanted, atol=1e-4)


def test_the_spectral_start_finds_the_factors_span():
    rng = np.random.default_rng(0)
    shape = (60, 50, 70)
    truth = segre.from_factors([rng.standard_normal((x, 2)) for x in shape])
    indices = np.nonzero(rng.random(shape) < 0.05)
    values = segre.to_dense(np.ones(2), truth.factors)[indices]
    start = spectral_terms(ListedTarget.sort(indices, values, shape, 1.0, 1), 2, rng)
    for found, true in zip(start.factors, truth.factors, strict=True):
        assert np.linalg.norm(found.T @ true, axis=0).min() > 0.8


@pytest.mark.parametrize("shape", [(5, 4, 3), (3, 4, 2, 5)])
def test_the_penalty_is_the_least_over_the_ways_to_share_a_weight(shape):
    target, terms, *_ = case(shape, 1, 3)

    def plain(free):
        sizes = np.exp(np.append(free, np.log(terms.weights[0]) - free.sum()))
        total = 0
        for a, size, counts in zip(terms.factors, sizes, target.counts, strict=True):
            level = np.average(a[:, 0], weights=counts)
            total += size**2 * len(a) * (a.var() + 10 / (len(a) + 10) * level**2)
        return 0.7 / 2 * total

    least = minimize(plain, np.zeros(len(shape) - 1)).fun
    assert Ridge.centred(0.7, target.counts).penalty(terms) == pytest.approx(least)


def test_the_bound_on_a_centring_is_its_largest_eigenvalue():
    centring = Centring(np.array([50, 1, 0, 3, 2]))
    assert centring.bound == pytest.approx(np.linalg.eigvalsh(centring.times(np.eye(5)))[-1])


@pytest.mark.parametrize("shape", [(5, 4, 3), (3, 4, 2, 5)])
def test_the_gradient_with_a_ridge_agrees_with_differences(shape):
    target, terms, *_ = case(shape, 2, 0)
    problem = Problem(target, np.inf, ridge=Ridge.centred(0.7, target.counts))
    tangent = segre.project(terms, np.random.default_rng(1).standard_normal(terms.vectors.shape))
    ahead, behind = (
        SegreIterate(problem, segre.retract(terms, x * tangent)) for x in (1e-5, -1e-5)
    )
    slope = np.vdot(SegreIterate(problem, terms).gradient, tangent)
    assert slope == pytest.approx((ahead.cost - behind.cost) / 2e-5, rel=1e-6)


def test_a_twin_is_dropped_before_a_weak_term():
    vectors = np.eye(3)[:, [0, 0, 1]]
    kept = strongest(segre.from_factors([vectors] * 3, np.array([5.0, 4.0, 0.1])), 2)
    assert kept.weights.min() == pytest.approx(0.1)
