"""Scripts written for SciPy's `least_squares` and `curve_fit`, checked against SciPy itself."""

import math
import pickle
import warnings

import nist
import numpy as np
import pytest
from scipy import optimize, sparse

import rlm

T = np.linspace(0, 4, 40)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(40)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(t, size, rate, level):
    return size * np.exp(-rate * t) + level


def slopes(t, size, rate, level):
    return np.column_stack([np.exp(-rate * t), -size * t * np.exp(-rate * t), np.ones_like(t)])


Y = decay(T, 2.5, 1.3, 0.5) + NOISE


def residual(p, t=T, y=Y):
    return decay(t, *p) - y


@pytest.mark.parametrize("jac", [None, lambda p: [[1 / float(p[0])]]])
@pytest.mark.parametrize("start", [1, 0])
def test_a_residual_that_raises_on_its_bound(start, jac):
    fit = rlm.least_squares(lambda p: [math.log(p[0]) + 3], [start], jac, bounds=(0, np.inf))
    assert fit.x == pytest.approx([math.exp(-3)])


def test_a_jacobian_that_raises_on_its_bound():
    fit = rlm.least_squares(
        lambda p: [math.sqrt(p[0]) - 0.1], [4], lambda p: [[0.5 / math.sqrt(p[0])]], (0, 9)
    )
    assert fit.x == pytest.approx([0.01])


def test_an_error_inside_the_bounds_is_the_users_to_see():
    with pytest.raises(ValueError, match=r"domain|positive"):
        rlm.least_squares(lambda p: [math.log(p[0]) + 3], [1], bounds=(-5, np.inf))


@pytest.mark.parametrize(
    ("fun", "start", "jac"),
    [
        (lambda p: np.exp(-p), [0], None),
        (lambda p: np.exp(-p), [0], lambda p: -np.exp(-p)),
        (lambda p: 1 / p, [1], None),
        (lambda p: [np.exp(-p[0]), p[1] - 1], [1, 3], None),
    ],
)
def test_a_residual_that_is_zero_only_at_infinity(fun, start, jac):
    with pytest.warns(rlm.ConvergenceWarning, match="only at infinity"):
        fit = rlm.least_squares(fun, start, jac)
    assert fit.x[0] > 100


def test_a_root_that_lies_where_the_cost_underflows():
    fit = rlm.least_squares(lambda p: np.exp(-p) - 1e-200, [0])
    assert fit.x == pytest.approx([200 * np.log(10)])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_the_jacobian_under_a_robust_loss_is_scipys(loss, form):
    named = {"loss": loss, "f_scale": 0.06}
    ours = rlm.least_squares(residual, [2, 1, 0.4], lambda p: form(slopes(T, *p)), **named)
    theirs = optimize.least_squares(residual, ours.x, **named, **TIGHT)
    for result in (ours, pickle.loads(pickle.dumps(ours))):
        np.testing.assert_allclose(result.jac, theirs.jac, atol=1e-5)


@pytest.mark.parametrize(
    "named",
    [
        {"max_nfev": 1e4},
        {"max_nfev": np.inf},
        {"jac": lambda p: slopes(T, *p), "jac_sparsity": np.ones((40, 3))},
        {"args": np.array([T, Y])},
        {"args": [T, Y]},
        {"kwargs": {"y": Y}, "x_scale": "jac", "ftol": None},
    ],
)
def test_arguments_as_scipy_takes_them(named):
    wanted = optimize.least_squares(residual, [1, 1, 1], **TIGHT).x
    np.testing.assert_allclose(rlm.least_squares(residual, [1, 1, 1], **named).x, wanted, rtol=1e-6)


def test_one_array_as_args():
    assert rlm.least_squares(lambda p, y: p - y, 0, args=(Y)).x == pytest.approx([Y.mean()])


@pytest.mark.parametrize(
    "named", [{}, {"jac": lambda p: slopes(T, *p)}, {"jac_sparsity": np.ones((40, 3))}]
)
def test_equal_bounds_fix_a_parameter(named):
    def guarded(p):
        assert p[1] == 1.1
        return residual(p)

    fit = rlm.least_squares(guarded, [1, 1.1, 1], bounds=([0, 1.1, -9], [9, 1.1, 9]), **named)
    design = slopes(T, 1, 1.1, 0)[:, [0, 2]]
    wanted, squares, *_ = np.linalg.lstsq(design, Y, rcond=None)
    np.testing.assert_allclose(fit.x[[0, 2]], wanted)
    covariance = np.zeros((3, 3))
    covariance[::2, ::2] = squares / 38 * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(fit.covariance(), covariance, rtol=1e-6)


def test_all_parameters_fixed():
    assert rlm.least_squares(residual, [1, 1, 1], bounds=(1, 1)).x.tolist() == [1, 1, 1]


def test_the_result_is_a_dict_with_scipys_keys():
    fit = rlm.least_squares(residual, [1, 1, 1])
    assert "x" in fit
    assert "y" not in fit
    assert set(dict(fit)) == set(optimize.least_squares(residual, [1, 1, 1]))
    assert (fit.get("cost"), fit.get("other", 3)) == (fit.cost, 3)
    assert fit in {fit}


def test_a_callback_in_scipys_form():
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if intermediate_result.nit == 3:
            raise StopIteration

    with pytest.warns(rlm.ConvergenceWarning, match="callback"):
        fit = rlm.least_squares(residual, [1, 1, 1], callback=callback)
    assert (fit.status, len(seen)) == (-2, 3)
    assert np.array_equal(seen[-1].x, fit.x)
    assert seen[0].cost == pytest.approx(np.sum(residual(seen[0].x) ** 2) / 2)


@pytest.mark.slow
def test_ladybug_without_a_jacobian_takes_few_more_iterations(data):
    import bundle_adjustment as example

    scene = example.read_bal(data / "bundle" / "ladybug-49.txt.gz")
    pattern = example.jacobian(scene.start, scene)
    pattern.data[:] = 1
    fit = rlm.least_squares(
        example.residual, scene.start, jac_sparsity=pattern, args=(scene,), tol=1e-6
    )
    assert fit.cost == pytest.approx(13344.24, abs=0.05)
    assert fit.report.iterations <= 22


def sigmas(count):
    deviations = np.linspace(1, 2, count)
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return {
        "none": None,
        "vector": deviations,
        "matrix": np.outer(deviations, deviations) * 0.3**lags,
    }


def assert_same_fit(ours, theirs, share=1e-4):
    errors = np.sqrt(np.diag(theirs[1]))
    assert np.all(np.abs(ours[0] - theirs[0]) <= share * errors + 1e-9 * np.abs(theirs[0]))
    assert np.all(np.abs(ours[1] - theirs[1]) <= share * np.outer(errors, errors))


@pytest.mark.parametrize("sigma", ["none", "vector", "matrix"])
def test_curve_fit_on_nists_problems(data, sigma):
    for problem in nist.problems(data):
        count = len(problem.targets)
        arguments = problem.model, None, problem.targets, problem.starts[1], sigmas(count)[sigma]
        theirs = optimize.curve_fit(*arguments, absolute_sigma=True, maxfev=10**5, **TIGHT)
        assert_same_fit(rlm.curve_fit(*arguments, absolute_sigma=True), theirs, 1e-3)


def test_curve_fit_gives_nists_certified_errors(data):
    for problem in nist.problems(data):
        found, covariance = rlm.curve_fit(problem.model, None, problem.targets, problem.starts[0])
        assert nist.digits(found, problem.certified) > 5, problem.name
        # Lanczos1's residuals are at the level of rounding.
        least = 1 if problem.name == "Lanczos1" else 4
        assert nist.digits(np.sqrt(np.diag(covariance)), problem.errors) > least, problem.name


@pytest.mark.parametrize(
    "named",
    [
        {},
        {"sigma": [0.3] * 40},
        {"sigma": sigmas(40)["matrix"], "jac": slopes},
        {"sigma": sigmas(40)["vector"], "jac": slopes, "absolute_sigma": True},
        {"jac": lambda *x: slopes(*x).T, "col_deriv": 1, "maxfev": 10_000, "epsfcn": 1e-12},
        {"bounds": (0, [3, 1, 5])},
        {"bounds": optimize.Bounds([0, 0, 0], [9, 9, np.inf]), "method": "dogbox"},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.05, "p0": (2, 1, 0.4)},
    ],
)
def test_curve_fit_with_scipys_options(named):
    assert_same_fit(
        rlm.curve_fit(decay, list(T), Y, **named), optimize.curve_fit(decay, T, Y, **named, **TIGHT)
    )


def test_curve_fit_with_several_predictors_and_gaps():
    x = np.array([T, np.cos(T)])
    y = Y.copy()
    x[1, 3] = y[7] = np.nan
    arguments = lambda x, a, b: a * np.exp(-b * x[0]) + x[1], x, y
    named = {"nan_policy": "omit", "sigma": sigmas(40)["matrix"]}
    kept = ~np.isin(np.arange(40), [3, 7])
    theirs = optimize.curve_fit(
        arguments[0], x[:, kept], y[kept], sigma=named["sigma"][kept][:, kept], **TIGHT
    )
    assert_same_fit(rlm.curve_fit(*arguments, **named), theirs)


def test_curve_fits_full_output():
    found, _, facts, message, code = rlm.curve_fit(decay, T, Y, sigma=2, full_output=True)
    np.testing.assert_allclose(facts["fvec"], residual(found) / 2)
    assert facts["nfev"] > 0
    assert code in (1, 2, 3, 4)
    assert isinstance(message, str)


def test_a_covariance_that_cannot_be_estimated():
    with pytest.warns(optimize.OptimizeWarning, match="could not be estimated"):
        found, covariance = rlm.curve_fit(lambda x, a, b: a + b * x, [0, 1], [1, 3])
    assert found == pytest.approx([1, 2])
    assert np.isinf(covariance).all()
    with warnings.catch_warnings(record=True, action="always") as caught:
        _, covariance = rlm.curve_fit(lambda x, a, b, c: (a + b) * x + c, T, Y)
    assert [x.category for x in caught] == [rlm.UnderdeterminedWarning, optimize.OptimizeWarning]
    assert np.isinf(np.diag(covariance)).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"maxfev": 2}, RuntimeError, "Optimal parameters not found"),
        ({"f": lambda x, *p: x}, ValueError, "pass p0"),
        ({"f": lambda x, a: a * x[:, None]}, ValueError, r"shape \(40, 1\)"),
        ({"ydata": np.append(Y[1:], np.nan)}, ValueError, "NaNs"),
        ({"ydata": np.ma.masked_greater(Y, 2)}, ValueError, "NaNs"),
        ({"ydata": []}, ValueError, "empty"),
        ({"sigma": np.ones(3)}, ValueError, "incorrect shape"),
        ({"sigma": np.zeros(40)}, ValueError, "above 0"),
        ({"sigma": np.ones((40, 40))}, ValueError, "positive definite"),
        ({"jac": lambda *x: slopes(*x).T}, ValueError, r"shape \(40, 3\)"),
        ({"args": (1,)}, ValueError, "no 'args'"),
        ({"nan_policy": "propagate"}, ValueError, "nan_policy"),
        ({"maxfevs": 10}, TypeError, "spelling"),
    ],
)
def test_curve_fit_refuses(changes, error, words):
    with pytest.raises(error, match=words):
        rlm.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | changes)
