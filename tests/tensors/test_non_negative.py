"""Non-negative CP, new slices, and the condition number with cells missing."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import rlm
from rlm._cli import main
from rlm._manifolds import segre
from rlm._tensors.algebra import condition
from rlm._tensors.algebra.iterate import Problem
from rlm._tensors.algebra.target import Target
from rlm._tensors.fit.non_negative import NonNegativeIterate


def planted(shape, rank, seed=0, noise=0.0, missing=0.0, free=()):
    """A third of each bounded factor is 0."""
    rng = np.random.default_rng(seed)
    factors = [
        rng.standard_normal((n, rank)) if k in free else np.maximum(rng.random((n, rank)) - 0.3, 0)
        for k, n in enumerate(shape)
    ]
    truth = segre.to_dense(np.ones(rank), factors)
    tensor = truth + noise * truth.std() * rng.standard_normal(shape)
    return np.where(rng.random(shape) < missing, np.nan, tensor), truth


def jacobian(factors):
    """In the factors' entries, row by row."""
    columns = []
    for k, factor in enumerate(factors):
        for change in np.eye(factor.size).reshape(-1, *factor.shape):
            columns.append(segre.to_dense(1.0, [*factors[:k], change, *factors[k + 1 :]]).ravel())
    return np.array(columns).T


@pytest.mark.parametrize(
    ("shape", "rank", "named"),
    [
        ((20, 15, 10), 4, {}),
        ((8, 20, 7, 6), 3, {}),
        ((20, 15, 10), 3, {"missing": 0.5}),
        ((60, 50, 45), 5, {"missing": 0.7}),
        ((30, 30, 30), 14, {}),
        ((10, 25, 12), 3, {"free": (0, 2)}),
        ((10, 25, 12), 3, {"free": (1,)}),
    ],
)
def test_exact_tensors_are_recovered(shape, rank, named):
    tensor, truth = planted(shape, rank, **named)
    modes = [k for k in range(len(shape)) if k not in named.get("free", ())]
    result = rlm.cp(tensor, rank, non_negative=modes)
    assert np.abs(result.to_dense() - truth).max() < 1e-7 * np.abs(truth).max()
    assert min(result.factors[k].min() for k in modes) >= 0
    assert all(np.allclose(np.linalg.norm(x, axis=0), 1) for x in result.factors)


@given(st.integers(0, 2**32), st.sets(st.integers(0, 2), min_size=1), st.sampled_from([0, 0.2]))
def test_the_end_meets_the_kkt_conditions(seed, modes, missing):
    tensor, _ = planted((7, 9, 6), 2, seed, 0.3, missing)
    result = rlm.cp(tensor, 2, non_negative=sorted(modes))
    factors = [x * result.weights ** (1 / 3) for x in result.factors]
    residual = np.nan_to_num(result.to_dense() - tensor).ravel()
    slope, values = residual @ jacobian(factors), np.concatenate(factors).ravel()
    bounded = np.repeat([k in modes for k in range(3)], 2 * np.array(tensor.shape))
    assert result.report.cost == pytest.approx(residual @ residual / 2)
    assert values[bounded].min() >= 0
    assert np.abs(np.where(bounded & (values == 0), np.minimum(slope, 0), slope)).max() < 1e-4
    assert result.report.grad_norm < 1e-4


@pytest.mark.parametrize(
    ("shape", "missing"), [((7, 5, 4), 0), ((7, 5, 4), 0.3), ((5, 4, 3, 3), 0)]
)
def test_a_step_is_the_least_of_its_model_within_the_bounds(shape, missing):
    tensor, _ = planted(shape, 3, 1, 0.5, missing)
    seen, rng = ~np.isnan(tensor), np.random.default_rng(0)
    terms = segre.from_factors([np.maximum(rng.random((n, 3)) - 0.2, 0) for n in shape])
    target = Target(np.nan_to_num(tensor), seen if missing else None)
    at = NonNegativeIterate(Problem(target, np.inf, non_negative=(True,) * len(shape)), terms)
    own = [
        np.where((np.repeat(range(len(shape)), shape) == k)[:, None], terms.vectors, 0) * axis
        for k in range(1, len(shape))
        for axis in np.eye(3)
    ]
    shifts = np.vstack(
        [np.full((shape[0], 3), 1e-10), np.tile(at._damping(0.01).rest, (sum(shape[1:]), 1))]
    )
    rows = jacobian(terms.factors)[seen.ravel()], np.reshape(own, (len(own), -1))
    matrix = np.vstack([*rows, np.diag(np.sqrt(shifts).ravel())])
    rhs = np.zeros(len(matrix))
    rhs[: seen.sum()] = (tensor - segre.to_dense(terms.weights, terms.factors))[seen]
    best = optimize.lsq_linear(
        matrix, rhs, (-(terms.vectors * terms.weights).ravel(), np.inf), "bvls"
    )
    step = at.solve(0.01)
    assert np.allclose(step.vector.ravel(), best.x, atol=1e-6)
    assert step.predicted_decrease == pytest.approx(rhs @ rhs / 2 - best.cost)


@pytest.mark.parametrize(
    ("name", "rank", "cost"), [("amino", 3, 727907.009), ("dorrit", 4, 61889840.9)]
)
@pytest.mark.parametrize("seed", range(3))
def test_spectra_reach_tensorlys_best(data, name, rank, cost, seed):
    """The costs are the least that `non_negative_parafac_hals` finds, in `bench/cp.py`."""
    result = rlm.cp(np.load(data / "tensors" / f"{name}.npy"), rank, non_negative=True, seed=seed)
    assert cost * (1 - 1e-8) < result.report.cost <= cost


@given(
    st.integers(0, 2**32), st.sampled_from([{"max_iter": 0}, {"max_time": 0}, {"starts": 3}, {}])
)
def test_any_tensor_gets_non_negative_factors(seed, named):
    rng = np.random.default_rng(seed)
    tensor = rng.standard_normal(rng.integers(1, 5, 3)) + rng.choice([-9, 0, 2])
    tensor *= rng.choice([0, 1e-200, 1, 1, 1e100])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = rlm.cp(tensor, rng.integers(1, 5), non_negative=True, **named)
    assert min(x.min() for x in (result.weights, *result.factors)) >= 0
    assert np.abs(result.to_dense() - tensor).max() <= 10 * np.abs(tensor).max()


def test_a_start_with_other_signs_is_turned_round():
    tensor, truth = planted((9, 8, 7), 2)
    weights, (a, b, c) = rlm.cp(tensor, 2)
    result = rlm.cp(tensor, 2, non_negative=True, init=(weights, [-a, b, -c]), max_iter=3)
    assert np.allclose(result.to_dense(), truth)


@pytest.mark.parametrize(
    ("named", "error", "words"),
    [
        ({"non_negative": [3]}, ValueError, "below the tensor's order"),
        ({"non_negative": 1}, TypeError, "list of modes"),
        ({"non_negative": [True, False, True]}, TypeError, "integer"),
        ({"non_negative": True, "method": "rgn"}, ValueError, "method='rlm'"),
    ],
)
def test_bad_arguments(named, error, words):
    with pytest.raises(error, match=words):
        rlm.cp(np.ones((2, 2, 2)), 1, **named)


@pytest.mark.parametrize("mode", [0, 1, -1])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_new_slices_get_their_regression(mode, bounded, missing):
    result = rlm.cp(planted((9, 10, 8), 3, noise=0.1)[0], 3, non_negative=bounded)
    slices = planted((9, 10, 8), 3, 1, 0.5, missing)[0].take(range(5), mode)
    folded = result.fold_in(np.nan_to_num(slices), mode, mask=~np.isnan(slices))
    others = [k for k in range(3) if k != mode % 3]
    design = np.einsum("pi,qi->pqi", *(result.factors[k] for k in others)).reshape(-1, 3)
    for cells, found in zip(
        np.moveaxis(slices, mode, 0).reshape(5, -1),
        folded.weights * folded.factors[mode],
        strict=True,
    ):
        seen, bounds = ~np.isnan(cells), (0 if bounded else -np.inf, np.inf)
        assert np.allclose(found, optimize.lsq_linear(design[seen], cells[seen], bounds, "bvls").x)
    assert all(np.array_equal(folded.factors[k], result.factors[k]) for k in others)
    single = result.fold_in(slices.take(2, mode), mode)
    assert np.allclose(single.to_dense(), folded.to_dense().take([2], mode))


def test_slices_that_cannot_be_folded_in():
    result, slices = rlm.cp(planted((9, 10, 8), 3)[0], 3), np.ones((3, 10, 8))
    slices[1].flat[2:] = slices[2] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="2 of the 3 slices"):
        assert result.fold_in(slices).condition_number == np.inf
    with pytest.raises(ValueError, match=r"shape \(9, n, 8\)"):
        result.fold_in(slices, 1)
    with pytest.raises(ValueError, match="infinite"):
        result.fold_in(slices * np.inf)


def test_a_slice_of_two_cells_makes_the_condition_number_infinite():
    tensor = rlm.datasets.planted_tensor((8, 7, 6), 3).tensor.copy()
    tensor[0].flat[2:] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning):
        assert rlm.cp(tensor, 3).condition_number == np.inf


@pytest.mark.parametrize(("svd", "direct"), [(2e9, 0), (0, 1500), (0, 0)])
def test_the_condition_number_sees_the_mask(monkeypatch, svd, direct):
    monkeypatch.setattr(condition, "_LARGEST_SVD", svd)
    monkeypatch.setattr(condition, "_LARGEST_MASKED", direct)
    tensor = planted((9, 12, 8), 3, missing=0.5, free=(0, 1))[0]
    result, seen = rlm.cp(tensor, 3), ~np.isnan(tensor.ravel())
    whole = jacobian(result.factors).reshape(tensor.size, -1, 3)
    bases = [np.linalg.svd(whole[:, :, i], full_matrices=False)[0][:, :27] for i in range(3)]
    expected = 1 / np.linalg.svd(np.hstack(bases)[seen], compute_uv=False)[-1]
    assert result.condition_number == pytest.approx(expected, rel=2e-3)
    tensor[:4, :6], tensor[4:, 6:] = np.nan, np.nan
    tensor[:4, :, :4], tensor[4:, :, 4:] = np.nan, np.nan
    assert condition.masked_condition_number(result.factors, ~np.isnan(tensor)) > 1e6


def test_files_and_pickles_keep_the_mask_and_the_bounds(tmp_path):
    tensor = planted((6, 5, 4), 2, missing=0.2)[0]
    result = rlm.cp(tensor, 2, non_negative=[0, 1])
    result.save(tmp_path / "terms.rlm")
    stored = rlm.load(Path(__file__).parents[1] / "files" / "cp-v1-masked.rlm")
    for copy in (rlm.load(tmp_path / "terms.rlm"), pickle.loads(pickle.dumps(result)), stored):
        assert copy.condition_number == pytest.approx(result.condition_number)
        assert not copy.fold_in(-result.to_dense()).weights.any()
    assert result.condition_number > 1.05 * condition.condition_number(result.factors)


@pytest.mark.parametrize(("flag", "modes"), [([], [0, 1, 2]), (["0,2"], [0, 2])])
def test_the_command(tmp_path, flag, modes):
    np.save(tmp_path / "in.npy", planted((9, 8, 7), 2, noise=0.5)[0])
    words = ["cp", tmp_path / "in.npy", "--rank", 2, "--model", tmp_path / "out.rlm"]
    assert main([*map(str, words), "--non-negative", *flag]) == 0
    factors = rlm.load(tmp_path / "out.rlm").factors
    assert [k for k in range(3) if factors[k].min() >= 0] == modes


def test_a_tensor_with_nothing_above_zero_gets_a_warning():
    with pytest.warns(rlm.UnderdeterminedWarning, match="Every term is zero"):
        rlm.cp(-1 - np.random.default_rng(0).random((5, 4, 3)), 2, non_negative=True)


def test_two_batches_on_different_wavelengths_get_a_warning():
    tensor = rlm.datasets.planted_tensor((14, 20, 9), 2).tensor.copy()
    tensor[:7, 10:] = tensor[7:, :10] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="modes 0 and 1 .* 2 disconnected blocks"):
        assert rlm.cp(tensor, 2).condition_number == np.inf
