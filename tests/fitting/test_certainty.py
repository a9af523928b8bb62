"""What a fit does not determine is said, and never passed off as known."""

import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import rlm

T = np.linspace(0, 4, 40)
Y = 2 * T + 1 + 0.1 * np.random.default_rng(0).standard_normal(40)


def errors(result):
    return np.sqrt(np.diag(result.covariance()))


@pytest.mark.parametrize("unit", [1, 1e3])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_start_on_a_plateau_is_left(unit, noise):
    x = unit * np.linspace(500, 5000, 60)
    y = 10 * np.exp(-x / 1200 / unit) + 2 + noise * np.random.default_rng(1).standard_normal(60)
    result = rlm.least_squares(lambda p: p[0] * np.exp(-x / p[1]) + p[2] - y, [1, 1, 1])
    assert result.success
    assert_allclose(result.x, [10, 1200 * unit, 2], rtol=1e-9 + noise)


def test_a_plateau_that_cannot_be_left_is_no_success():
    def fun(p):
        return p[0] - Y + (p[1] > 50) * np.cos(9 * T) * 10

    with pytest.warns(rlm.ConvergenceWarning, match=r"plateau: the parameters at \[1\]"):
        assert not rlm.least_squares(fun, [1, 1]).success


@pytest.mark.parametrize("jac", [None, lambda p: np.column_stack([T, T**0, 0 * T])])
def test_a_parameter_without_effect_has_an_infinite_error(jac):
    with pytest.warns(rlm.UnderdeterminedWarning, match=r"at \[2\] have no effect"):
        result = rlm.least_squares(lambda p: p[0] * T + p[1] + 0 * p[2] - Y, [1, 1, 1], jac)
    plain = rlm.least_squares(lambda p: p[0] * T + p[1] - Y, [1, 1])
    assert_allclose(errors(result), [*errors(plain), np.inf], rtol=1e-7)
    assert not np.isnan(result.covariance()).any()


@pytest.mark.parametrize("slope", [lambda p: p[0] + 2 * p[2], lambda p: p[0] * p[2]])
def test_parameters_that_make_up_for_each_other_have_infinite_errors(slope):
    with pytest.warns(rlm.UnderdeterminedWarning, match=r"at \[0, 2\] can make up"):
        result = rlm.least_squares(lambda p: slope(p) * T + p[1] - Y, [1, 1, 1])
    plain = rlm.least_squares(lambda p: p[0] * T + p[1] - Y, [1, 1])
    assert result.success
    assert_allclose(errors(result), [np.inf, errors(plain)[1], np.inf], rtol=1e-6)
    assert result.covariance()[0, 2] == -np.inf


@pytest.mark.parametrize(("origin", "spacing"), [(1.7e9, 0.01), (1.7e12, 1.0), (-4e10, 0.1)])
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.parametrize("seed", [0, 1])
def test_unix_time_as_a_regressor(origin, spacing, loss, seed):
    t = origin + spacing * np.arange(60)
    y = 3 + 0.05 * np.arange(60) + 0.1 * np.random.default_rng(seed).standard_normal(60)
    centred = rlm.least_squares(lambda p: p[0] * (t - origin) + p[1] - y, [0, 0], loss=loss)
    with pytest.warns(rlm.UnderdeterminedWarning, match="centre it"):
        result = rlm.least_squares(lambda p: p[0] * t + p[1] - y, [0, 0], loss=loss)
    assert abs(result.x[0] - centred.x[0]) < 0.5 * errors(centred)[0]


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_loose_tolerance_does_not_call_a_far_regressor_exact(tol):
    share = np.linspace(0, 1, 100)
    t, y = 1.7e9 + 3600 * share, 2 * share + np.random.default_rng(0).normal(5, 0.1, 100)
    with warnings.catch_warnings(action="ignore", category=rlm.UnderdeterminedWarning):
        result = rlm.least_squares(lambda p: p[0] * t + p[1] - y, [0, 0], tol=tol)
    assert 3600 * result["x"][0] == pytest.approx(np.polyfit(share, y, 1)[0], rel=1e-3)


def test_a_plateau_in_the_flat_part_of_a_product():
    t, product = (
        np.linspace(0, 4, 50),
        rlm.manifolds.Product(rlm.manifolds.Sphere(2), rlm.manifolds.Euclidean(2)),
    )
    result = rlm.least_squares(
        lambda x: np.r_[x[1][0] * np.exp(-x[1][1] * t) - 2 * np.exp(-1.3 * t), x[0] - [0, 1]],
        ([1.0, 0], [1, 1e4]),
        manifold=product,
        bounds=optimize.Bounds(0, 1e5),
    )
    np.testing.assert_allclose(result.x[1], [2, 1.3])


@pytest.mark.parametrize("signs", [(-1, -1, 1), (-1, 1, -1), (1, -1, -1)])
@pytest.mark.parametrize("shift", [0, 1])
def test_a_box_that_must_make_half_a_turn(signs, shift):
    corners = np.array(list(itertools.product((-2, 2), (-1, 1), (-0.5, 0.5))))
    points = np.c_[corners, np.ones(8)]
    result = rlm.least_squares(
        lambda pose: points @ pose.T - (corners * signs + shift),
        np.eye(3, 4),
        (lambda _: np.einsum("ik,nl->nikl", np.eye(3), points).reshape(24, 12)) if shift else None,
        manifold=rlm.manifolds.RigidMotions(3),
    )
    np.testing.assert_allclose(result.x[:, :3], np.diag(signs), atol=1e-7)
