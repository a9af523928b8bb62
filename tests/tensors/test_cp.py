import dataclasses
import functools
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from tensorly.decomposition import parafac

import rlm
from rlm._tensors.algebra import condition
from rlm.datasets import planted_tensor

METHODS = ["rlm", "rlm-paper", "rgn", "rgn-hr"]
FILES = Path(__file__).parents[1] / "files"
NOISY = planted_tensor((7, 9, 8), 3, noise=0.05, seed=1).tensor


def relative(result, tensor):
    return np.linalg.norm(tensorly.cp_to_tensor(result) - tensor) / np.linalg.norm(tensor)


def outer(*vectors):
    return functools.reduce(np.multiply.outer, vectors)


def without_best_fit(seed=0, side=4):
    a, b = np.random.default_rng(seed).standard_normal((2, side))
    return outer(a, a, b) + outer(a, b, a) + outer(b, a, a)


def parameter_jacobian(factors):
    """With respect to the factors' entries: its range is the sum of the tangent spaces."""
    return [
        np.array(
            [
                outer(*(e if m == k else a[:, i] for m, a in enumerate(factors))).ravel()
                for k in range(len(factors))
                for e in np.eye(len(factors[k]))
            ]
        ).T
        for i in range(factors[0].shape[1])
    ]


def orthonormal_jacobian(factors):
    size = sum(map(len, factors)) - len(factors) + 1
    blocks = parameter_jacobian(factors)
    return np.hstack([np.linalg.svd(x, full_matrices=False)[0][:, :size] for x in blocks])


@pytest.mark.parametrize("init", ["auto", "random"])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        ((6, 9, 7), 4),
        ((5, 6, 4, 7), 4),
        ((4, 3, 5, 4, 3), 3),
        ((6, 6, 6), 8),
        ((2, 30, 5), 4),
        ((20, 21, 22), 25),
        ((300, 8, 7), 2),
    ],
)
def test_factors_are_recovered_up_to_order_and_sign(shape, rank, init):
    planted = planted_tensor(shape, rank, seed=3)
    weights, factors = result = rlm.cp(planted.tensor, rank, init=init)
    assert result.report.status == "exact_fit"
    cosines = np.prod([a.T @ b for a, b in zip(factors, planted.factors, strict=True)], axis=0)
    ours, theirs = linear_sum_assignment(-cosines)
    np.testing.assert_allclose(cosines[ours, theirs], 1, atol=1e-9)
    np.testing.assert_allclose(weights[ours], planted.weights[theirs], rtol=1e-6)
    assert (np.diff(weights) <= 0).all()


@pytest.mark.parametrize(("rank", "s"), [(5, 1), (5, 2), (5, 3), (5, 4), (11, 1), (11, 2)])
@pytest.mark.parametrize("init", ["auto", "random"])
def test_terms_that_are_alike(rank, s, init):
    for seed in range(4):
        planted = planted_tensor((13, 11, 9), rank, difficulty=s, noise=1e-5, seed=seed)
        result = rlm.cp(planted.tensor, rank, init=init, cost_target=1e-10)
        assert relative(result, planted.tensor) ** 2 / 2 <= 1e-10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("missing", [0, 0.3])
def test_every_method_ends_where_the_dense_gradient_vanishes(method, missing):
    seen = np.random.default_rng(0).random(NOISY.shape) >= missing
    result = rlm.cp(NOISY, 3, mask=seen, method=method)
    residual = ((result.to_dense() - NOISY) * seen).ravel()
    gradient = np.linalg.norm(residual @ orthonormal_jacobian(result.factors))
    assert result.report.cost == pytest.approx(residual @ residual / 2, rel=1e-12)
    assert result.report.cost < 0.05**2 / 2
    assert result.report.grad_norm == pytest.approx(gradient, rel=1e-4, abs=1e-14)
    assert gradient < 1e-6


def test_the_papers_method_takes_the_step_of_algorithm_1():
    start = planted_tensor(NOISY.shape, 3, seed=5)
    with pytest.warns(rlm.ConvergenceWarning):
        result = rlm.cp(
            NOISY, 3, init=(start.weights, start.factors), method="rlm-paper", max_iter=1
        )
    J, residual = orthonormal_jacobian(start.factors), (start.tensor - NOISY).ravel()
    damping = 0.1 * residual @ residual
    step = np.linalg.solve(J.T @ J + damping * np.eye(J.shape[1]), -J.T @ residual)
    assert result.report.history[0].damping == pytest.approx(damping)
    assert result.report.history[0].step_norm == pytest.approx(np.linalg.norm(step))


def test_gauss_newton_takes_the_pseudo_inverse_where_two_terms_coincide():
    weights, factors = rlm.cp(NOISY, 2)
    init = weights[[0, 1, 1]] * [0.99, 0.5, 0.5], [a[:, [0, 1, 1]] for a in factors]
    with pytest.warns(rlm.ConvergenceWarning):
        result = rlm.cp(NOISY, 3, init=init, method="rgn", max_iter=1)
    residual = (tensorly.cp_to_tensor(init) - NOISY).ravel()
    step = np.linalg.pinv(orthonormal_jacobian(init[1]), 1e-9) @ residual
    assert result.report.history[0].step_norm == pytest.approx(np.linalg.norm(step), rel=1e-2)


def test_hot_restarts_get_through_where_gauss_newton_alone_does_not():
    def successes(method):
        tensors = (planted_tensor((13, 11, 9), 5, difficulty=1, seed=x).tensor for x in range(8))
        with warnings.catch_warnings(action="ignore"):
            settings = {"init": "random", "cost_target": 1e-10, "max_iter": 250}
            return sum(rlm.cp(x, 5, method=method, **settings).report.converged for x in tensors)

    assert successes("rgn") < successes("rgn-hr") >= 6


@pytest.mark.parametrize("scale", [1e-300, 1e-30, 1e-8, 1e8, 1e200])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_same_answer_at_any_scale(scale, missing):
    seen = np.random.default_rng(0).random(NOISY.shape) >= missing
    usual, scaled = rlm.cp(NOISY, 3, mask=seen), rlm.cp(scale * NOISY, 3, mask=seen)
    np.testing.assert_allclose(scaled.weights / scale, usual.weights, rtol=1e-6)
    np.testing.assert_allclose(np.vstack(scaled.factors), np.vstack(usual.factors), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_ones(rank, method):
    assert relative(rlm.cp(np.ones((4, 3, 3)), rank, method=method), np.ones((4, 3, 3))) < 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_zeros(method):
    weights, factors = rlm.cp(np.zeros((4, 4, 4)), 2, method=method)
    assert weights.tolist() == [0, 0]
    np.testing.assert_allclose([np.linalg.norm(a, axis=0) for a in factors], 1)


def test_a_tiny_exact_tensor():
    tensor = 1e-30 * planted_tensor((5, 4, 6), 2).tensor
    assert relative(rlm.cp(tensor, 2), tensor) < 1e-10


def test_counts_in_any_type_and_layout_give_one_answer():
    counts = np.round(40 * np.abs(NOISY) / np.abs(NOISY).max() + 200)
    expected = rlm.cp(counts, 1)
    for same in (counts.astype(np.int64), counts.astype(np.uint8), np.asfortranarray(counts)):
        np.testing.assert_array_equal(rlm.cp(same, 1).weights, expected.weights)


def test_nan_a_mask_and_a_masked_array_mean_the_same_and_stay_unchanged():
    seen = np.random.default_rng(0).random(NOISY.shape) < 0.8
    holed, junk = np.where(seen, NOISY, np.nan), np.where(seen, NOISY, np.inf)
    for array in (seen, holed, junk):
        array.flags.writeable = False
    expected = rlm.cp(holed, 3).weights
    np.testing.assert_array_equal(rlm.cp(junk, 3, mask=seen).weights, expected)
    np.testing.assert_array_equal(rlm.cp(junk, 3, mask=1.0 * seen).weights, expected)
    np.testing.assert_array_equal(rlm.cp(np.ma.masked_invalid(junk), 3).weights, expected)


@pytest.mark.parametrize(("shape", "missing"), [((13, 11, 9), 0.7), ((50, 50, 50), 0.9)])
def test_missing_cells_are_recovered(shape, missing):
    planted = planted_tensor(shape, 5, missing=missing, seed=2)
    assert planted.error(rlm.cp(planted.tensor, 5)) < 1e-8


def test_more_starts_never_give_a_higher_cost():
    tensor = planted_tensor((6, 5, 4), 2, noise=0.5, missing=0.2).tensor
    reports = [rlm.cp(tensor, 2, starts=count).report for count in (1, 2, 3, 6)]
    costs = [x.cost for x in reports]
    assert costs == sorted(costs, reverse=True)
    assert reports[-1].starts == 6
    assert rlm.cp(tensor, 2, starts="auto").report.starts_agreeing >= 2


def test_an_empty_slice_is_reported():
    tensor = NOISY.copy()
    tensor[:, :, 2] = tensor[:, 4] = np.nan
    with pytest.warns(rlm.UnderdeterminedWarning, match="mode 1 has 1 slice.*mode 2 has 1 slice"):
        result = rlm.cp(tensor, 3)
    assert np.isfinite(result.to_dense()).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("init", ["auto", "random"])
def test_a_tensor_without_a_best_fit(seed, init):
    with pytest.warns(rlm.DegeneracyWarning, match="Terms 0 and 1 .* diverge while they cancel"):
        result = rlm.cp(without_best_fit(seed), 2, init=init)
    assert result.report.status == "diverged"
    assert not result.report.converged
    assert np.isfinite(result.weights).all()
    assert result.condition_number > 1e3


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_rivals_report_divergence_too(method):
    with pytest.warns(rlm.DegeneracyWarning):
        assert not rlm.cp(without_best_fit(), 2, method=method, init="random").report.converged


def test_only_the_diverging_terms_are_named():
    tensor = np.zeros((5, 5, 5))
    tensor[:4, :4, :4], tensor[4, 4, 4] = without_best_fit(), 3
    with pytest.warns(rlm.DegeneracyWarning, match=r"Terms 0 and 1 \("):
        assert rlm.cp(tensor, 3).weights[2] == pytest.approx(3)


def test_terms_that_cancel_in_a_true_decomposition_are_not_called_divergent():
    a, b = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 2)))[0].T
    near = a + 0.02 * b
    result = rlm.cp(outer(a, a, a) - outer(near, near, near), 2)
    assert result.report.converged
    np.testing.assert_allclose(result.weights, 1, atol=1e-3)


@pytest.mark.parametrize("shape", [(6, 5, 7), (3, 9, 3), (4, 3, 5, 3)])
@pytest.mark.parametrize(
    "limits", [{}, {"_LARGEST_SVD": 0}, {"_LARGEST_SVD": 0, "_LARGEST_DIRECT": 0}]
)
def test_the_condition_number(shape, limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(condition, name, value)
    result = rlm.cp(planted_tensor(shape, 3, difficulty=0).tensor, 3)
    least = np.linalg.svd(orthonormal_jacobian(result.factors), compute_uv=False)[-1]
    assert result.condition_number == pytest.approx(1 / least, rel=1e-4)


def test_amino_acids(data):
    tensor = np.load(data / "tensors" / "amino.npy")
    squares = np.sum((rlm.cp(tensor, 3).to_dense() - tensor) ** 2)
    assert squares == pytest.approx(1445109.8, abs=0.05)


def test_results_go_to_tensorly_and_come_from_it():
    ours = rlm.cp(NOISY, 3)
    theirs = parafac(NOISY, 3, init=ours, n_iter_max=3)
    assert relative(theirs, NOISY) == pytest.approx(relative(ours, NOISY))
    again = rlm.cp(NOISY, 3, init=theirs)
    assert again.report.iterations <= 2
    assert again.report.cost == pytest.approx(ours.report.cost)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iter": 0}, "max_iter"),
        ({"max_iter": 2}, "max_iter"),
        ({"max_time": 0}, "max_time"),
        ({"callback": lambda _: True}, "callback"),
    ],
)
def test_a_limit_returns_the_best_point_with_its_true_cost(method, limit, status):
    with pytest.warns(rlm.ConvergenceWarning):
        result = rlm.cp(NOISY, 3, init="random", method=method, **limit)
    assert result.report.status == status
    assert result.report.cost == pytest.approx(np.sum((result.to_dense() - NOISY) ** 2) / 2)
    assert all(result.report.cost <= (1 + 1e-9) * x.cost for x in result.report.history)


def test_a_target_out_of_reach_is_not_convergence():
    with pytest.warns(rlm.ConvergenceWarning):
        assert not rlm.cp(NOISY, 3, cost_target=1e-9).report.converged
    assert rlm.cp(NOISY, 3, grad_target=1e-12).report.grad_norm <= 1e-12


@given(
    st.lists(st.integers(1, 4), min_size=3, max_size=4),
    st.integers(1, 5),
    st.sampled_from(METHODS),
    st.sampled_from([0, 0.5]),
    st.integers(0, 99),
)
def test_any_small_tensor_gets_a_well_formed_answer(shape, rank, method, missing, seed):
    rng = np.random.default_rng(seed)
    tensor, seen = rng.integers(-1, 2, shape), rng.random(shape) >= missing
    seen.flat[0] = True
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = rlm.cp(tensor, rank, mask=seen, method=method, max_iter=100)
    np.testing.assert_allclose([np.linalg.norm(a, axis=0) for a in result.factors], 1)
    cost = np.sum(((result.to_dense() - tensor) * seen) ** 2) / 2
    assert result.report.cost == pytest.approx(cost, rel=1e-5, abs=1e-9)
    assert result.condition_number >= 1 - 1e-9


def test_saving_and_pickling(tmp_path):
    result = rlm.cp(NOISY, 3)
    result.save(tmp_path / "cp.rlm")
    for copy in (rlm.load(tmp_path / "cp.rlm"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.to_dense(), result.to_dense())
        assert copy.report == result.report
        assert repr(copy) == repr(result)


def test_a_file_of_version_1_still_opens():
    result, expected = rlm.load(FILES / "cp-v1.rlm"), json.loads((FILES / "cp-v1.json").read_text())
    np.testing.assert_allclose(result.to_dense(), expected["tensor"], atol=1e-9)
    assert dataclasses.asdict(result.report)["status"] == "exact_fit"


def test_a_file_with_a_wrong_factor_is_refused(tmp_path):
    arrays = dict(np.load(FILES / "cp-v1.rlm"))
    np.savez(tmp_path / "cp.npz", **arrays | {"factor_1": arrays["factor_1"][:, :1]})
    with pytest.raises(ValueError, match="damaged: factor_1"):
        rlm.load(tmp_path / "cp.npz")


ONES = [np.ones((side, 3)) for side in NOISY.shape]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tensor": np.ones((3, 3))}, "order 3 or more.*rlm.complete"),
        ({"tensor": np.ones((3, 0, 3))}, "mode 1 .* is empty"),
        ({"tensor": np.where(np.arange(8) == 5, -np.inf, NOISY)}, r"infinite at \(0, 0, 5\)"),
        ({"tensor": NOISY * 1j}, "complex"),
        ({"tensor": NOISY * np.nan}, "no cell is observed"),
        ({"tensor": np.full((3, 3, 3), 1e308)}, "overflow"),
        ({"tensor": np.broadcast_to(1.0, (10**5,) * 3)}, "GB of memory"),
        ({"rank": 10**6}, "GB of memory"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 2.5}, "rank must be an integer"),
        ({"mask": np.ones((7, 9))}, "mask must have the tensor's shape"),
        ({"mask": np.zeros(NOISY.shape)}, "no cell is observed"),
        ({"mask": np.full(NOISY.shape, 0.5)}, "mask must hold only"),
        ({"init": "svd"}, "init must be one of"),
        ({"init": ONES}, "pair"),
        ({"init": (np.ones(2), ONES)}, r"weights must have the shape \(3,\)"),
        ({"init": (None, ONES[:2])}, "2 factors"),
        ({"init": (None, ONES[::-1])}, "factor . must have the shape"),
        ({"init": (np.full(3, np.nan), ONES)}, "finite"),
        ({"init": (np.full(3, 1e300), ONES)}, "far larger"),
        ({"method": "rtr"}, "method must be one of"),
        ({"method": "rgn", "options": {"beta": 2}}, "unknown option 'beta'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rlm.cp(**{"tensor": NOISY, "rank": 3} | arguments)


def test_tensorlys_functions_that_expect_their_own_type():
    tensor = planted_tensor((6, 5, 4), 3).tensor
    result = rlm.cp(tensor, 3)
    shuffled = tensorly.cp_tensor.CPTensor(
        (result.weights[::-1], [x[:, ::-1] for x in result.factors])
    )
    permuted, _ = tensorly.cp_tensor.cp_permute_factors(shuffled, result)
    np.testing.assert_allclose(permuted.weights, result.weights[::-1])
    matrix = np.arange(10.0).reshape(2, 5)
    wanted = np.einsum("ijk,mj->imk", tensor, matrix)
    for copy in (True, False):
        product = tensorly.cp_mode_dot(result, matrix, 1, copy=copy)
        np.testing.assert_allclose(tensorly.cp_to_tensor(product), wanted, atol=1e-9)
    assert (result.shape, result.explained) == ((6, 2, 4), None)


def test_the_plot_marks_the_terms_that_diverge(tmp_path):
    pytest.importorskip("matplotlib")
    tensor = np.zeros((5, 5, 5))
    tensor[:4, :4, :4] = without_best_fit()
    tensor[4, 4, 4] = 1
    with pytest.warns(rlm.DegeneracyWarning):
        rlm.cp(tensor, 3).save(tmp_path / "saved")
    figure = rlm.plot.factors(rlm.load(tmp_path / "saved"))
    assert ["diverges" in x.get_text() for x in figure.legends[0].texts] == [True, True, False]
    assert [x.get_linestyle() for x in figure.axes[0].lines[1:]] == ["--", "--", "-"]
