"""Bounds, complex residuals, and SciPy's other arguments."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.sparse.linalg import aslinearoperator

import rlm
from rlm.manifolds import Euclidean, FixedRank, Power, Product, Sphere

T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(40)


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


def guarded(fun, low, high):
    def inside(x):
        assert np.all((low <= x) & (x <= high))
        return fun(x)

    return inside


def linear_problem(rows, columns, seed, density=1.0, condition=10.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < density)
    A[:columns] += np.eye(columns)
    if density == 1:
        u, _, vt = np.linalg.svd(A, full_matrices=False)
        A = u * np.geomspace(1, 1 / condition, columns) @ vt
    low, high = -rng.random(columns), rng.random(columns)
    low[rng.random(columns) < 0.2], high[rng.random(columns) < 0.2] = -np.inf, np.inf
    start = np.clip(3 * rng.standard_normal(columns), low, high)
    return A, A @ rng.standard_normal(columns) + 0.1 * rng.standard_normal(rows), low, high, start


@given(st.integers(1, 30), st.integers(0, 10**6), st.sampled_from([1, 1e3, 1e6]), st.booleans())
def test_linear_problems_agree_with_bvls(columns, seed, condition, with_jacobian):
    A, b, low, high, start = linear_problem(2 * columns + 3, columns, seed, condition=condition)
    expected = optimize.lsq_linear(A, b, (low, high), "bvls", tol=1e-15, max_iter=1000)
    fun, jac = guarded(lambda x: A @ x - b, low, high), (lambda x: A) if with_jacobian else None
    result = rlm.least_squares(fun, start, jac, bounds=(low, high))
    assert result.success
    assert result.cost <= expected.cost * (1 + 1e-9)
    if condition == 1:
        assert_array_equal(result.active_mask, expected.active_mask)
        assert result.optimality < 1e-6
        assert result.report.grad_norm < 1e-6


@pytest.mark.parametrize("form", ["sparse", "operator", "pattern"])
def test_every_form_of_jacobian_keeps_to_bounds(form):
    A, b, low, high, start = linear_problem(500, 150, 0, density=0.02)
    S = sp.csr_array(A)
    named = {
        "sparse": {"jac": lambda x: S},
        "operator": {"jac": lambda x: aslinearoperator(S)},
        "pattern": {"jac_sparsity": S},
    }[form]
    fun = guarded(lambda x: S @ x - b, low, high)
    result = rlm.least_squares(fun, start, bounds=optimize.Bounds(low, high), **named)
    expected = optimize.lsq_linear(A, b, (low, high), "bvls")
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_allclose(result.jac @ start, A @ start, atol=1e-6)


@pytest.mark.parametrize("method", ["rlm", "rlm-paper", "trf"])
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_a_curve_agrees_with_scipy(method, loss):
    low, high = np.array([0, 0, 0.6]), np.array([2.2, np.inf, 5])
    named = {"bounds": (low, high), "loss": loss, "f_scale": 0.1}
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    expected = optimize.least_squares(decay, [1, 1, 1], "3-point", **named, **tight)
    result = rlm.least_squares(guarded(decay, low, high), [1, 1, 1], method=method, **named)
    assert_allclose(result.x, expected.x, rtol=1e-6)
    assert_allclose(result.grad, expected.grad, rtol=1e-5, atol=1e-6)
    assert result.active_mask.tolist() == expected.active_mask.tolist() == [1, 0, -1]
    assert (result.x[0], result.x[2]) == (2.2, 0.6)
    assert pickle.loads(pickle.dumps(result)).active_mask.tolist() == [1, 0, -1]


def test_differences_on_a_bound_keep_their_digits():
    result = rlm.least_squares(lambda x: np.exp(3 * x) - [1, 1e3], [1, 1], bounds=(0.5, 2))
    assert_allclose(result.jac, np.diag(3 * np.exp([1.5, 6])), rtol=1e-8)


def test_a_tiny_answer_near_a_bound():
    result = rlm.least_squares(lambda x: x - 4e-13, 9e-13, bounds=(0, np.inf))
    assert result.x[0] == pytest.approx(4e-13, rel=1e-12, abs=0)
    assert result.active_mask[0] == 0


@pytest.mark.parametrize("width", [1e-3, 1e-9, 1e-13])
def test_a_box_narrower_than_a_difference(width):
    fun = guarded(lambda x: x**2 - 9, 1, 1 + width)
    assert rlm.least_squares(fun, 1.0, bounds=(1, 1 + width)).x[0] == 1 + width


def test_a_residual_that_is_infinite_on_the_bound():
    result = rlm.least_squares(lambda x: np.log(x) + 9, 5.0, bounds=(0, None))
    assert result.x[0] == pytest.approx(np.exp(-9))


@pytest.mark.parametrize("with_jacobian", [False, True])
@pytest.mark.parametrize("high", [2, (None, [2, 2]), (np.inf, 2)])
def test_the_flat_part_of_a_product(high, with_jacobian):
    result = rlm.least_squares(
        lambda x: np.concatenate(x) - [0, 3, 4, 5, -1],
        (np.array([1.0, 0, 0]), np.zeros(2)),
        (lambda x: np.eye(5)) if with_jacobian else None,
        manifold=Product(Sphere(3), Euclidean(2)),
        bounds=(None, high),
    )
    assert_allclose(np.concatenate(result.x), [0, 0.6, 0.8, 2, -1], atol=1e-6)
    assert [x.tolist() for x in result.active_mask] == [[0, 0, 0], [1, 0]]
    assert result.optimality < 1e-5


def test_flat_parts_within_a_power_and_beside_a_factored_point():
    manifold = Product(FixedRank(3, 3, 1), Power(Product(Euclidean(2), Sphere(2)), 3))
    matrix, (_, turns) = manifold.random_point(np.random.default_rng(0))
    target = np.arange(6.0).reshape(3, 2) - 2

    def fun(x):
        return np.concatenate(
            [
                (x[1][0] - target).ravel(),
                x[1][1][:, 0] - 0.5,
                (x[0][0] * x[0][1] @ x[0][2]).ravel() - 2,
            ]
        )

    start = matrix, (np.zeros((3, 2)), turns)
    bounds = 0, (None, ([1, 2], None))
    result = rlm.least_squares(fun, start, manifold=manifold, bounds=bounds)
    assert_allclose(result.x[1][0], np.clip(target, 0, [1, 2]), atol=1e-6)


@pytest.mark.parametrize(
    ("named", "message"),
    [
        ({"bounds": (2, 3)}, "outside the bounds: parameter 0"),
        ({"bounds": ([0, 2, 0], 1)}, "parameter 1 has 2 and 1"),
        ({"bounds": ([0, 0], 5)}, r"shape \(3,\), not \(2,\)"),
        ({"bounds": [(0, 5)] * 3}, "transpose"),
        ({"bounds": 4}, "must be a pair"),
        ({"bounds": (np.nan, 5)}, "NaN"),
        ({"bounds": ("0", 5)}, "text"),
        ({"bounds": (0, 5), "method": "rtr"}, "cannot keep to bounds"),
        ({"diff_step": 0}, "diff_step"),
        ({"verbose": 3}, "verbose"),
        ({"ftoll": 1}, "spelling"),
    ],
)
def test_bad_input_is_named(named, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rlm.least_squares(decay, [1, 1, 1], **named)


def test_a_curved_manifold_takes_no_bounds():
    with pytest.raises(ValueError, match="curved"):
        rlm.least_squares(lambda x: x, [1, 0], manifold=Sphere(2), bounds=(0, 1))


def test_a_script_for_scipy_runs(capsys):
    named = {"bounds": (-np.inf, np.inf), "method": "lm", "ftol": 1e-10, "xtol": 1e-10}
    named |= {"gtol": 1e-10, "x_scale": "jac", "max_nfev": 500, "tr_solver": None, "verbose": 2}
    expected = optimize.least_squares(decay, [1, 1, 1], **named | {"verbose": 0})
    calls = []
    result = rlm.least_squares(lambda p: calls.append(p) or decay(p), [1, 1, 1], "cs", **named)
    assert_allclose(result.x, expected.x, rtol=1e-6)
    assert_allclose(result.jac, expected.jac, atol=1e-5)
    assert (result.status > 0, result.nfev, result.njev) == (True, len(calls), 0)
    assert result.message in (printed := capsys.readouterr().out)
    assert printed.count("  gradient ") == result.report.iterations
    with pytest.warns(rlm.ConvergenceWarning):
        assert rlm.least_squares(decay, [1, 1, 1], max_nfev=2).status == 0


def test_diff_step_steps_over_a_residuals_roughness():
    result = rlm.least_squares(lambda x: np.round(x, 4) - 3, 1.0, diff_step=1e-2)
    assert result.x[0] == pytest.approx(3, abs=1e-4)


OMEGA = np.geomspace(1, 1e5, 300)


def impedance(p):
    return p[0] + p[1] / (1 + 1j * OMEGA * p[1] * p[2])


def impedance_jacobian(p):
    below = (1 + 1j * OMEGA * p[1] * p[2]) ** 2
    return np.column_stack([np.ones(300), 1 / below, -1j * OMEGA * p[1] ** 2 / below])


@pytest.mark.parametrize(
    "named",
    [
        {},
        {"jac": impedance_jacobian},
        {"jac": lambda p: sp.csr_array(impedance_jacobian(p))},
        {"jac": lambda p: aslinearoperator(impedance_jacobian(p))},
        {"jac_sparsity": np.ones((300, 3))},
    ],
)
def test_a_complex_residual_is_its_two_parts(named):
    data = impedance([20, 300, 1e-5]) + [1, 1j] @ np.random.default_rng(0).normal(size=(2, 300))

    def stacked(p):
        return np.concatenate([(impedance(p) - data).real, (impedance(p) - data).imag])

    expected = rlm.least_squares(stacked, [10, 100, 1e-6])
    result = rlm.least_squares(lambda p: impedance(p) - data, [10, 100, 1e-6], **named)
    assert_allclose(result.x, expected.x, rtol=1e-7)
    assert_allclose(result.fun, expected.fun, atol=1e-5)
    assert_allclose(np.diag(result.covariance()), np.diag(expected.covariance()), rtol=1e-5)
    if "jac" in named:
        assert rlm.check_jacobian(lambda p: impedance(p) - data, result.x, named["jac"]).passed
