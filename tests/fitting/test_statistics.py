"""Fréchet means and geodesic regression."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh
from zoo import WITH_LOG

import rlm
from rlm import manifolds as m
from rlm._manifolds import trees


def test_the_connectomes(data):
    points = np.load(data / "manifolds" / "connectomes.npy")
    result = rlm.frechet_mean(points, m.SPD(28))
    squares = [np.sum(np.log(eigvalsh(point, result.x)) ** 2) for point in points]
    assert_allclose([np.mean(squares), result.variance], 5.883152, atol=5e-7)
    assert result.report.grad_norm < 1e-10


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_commuting_matrices_have_their_geometric_mean(scale):
    result = rlm.frechet_mean([scale * np.diag([9, 1]), scale * np.diag([1, 4])], m.SPD(2))
    assert_allclose(result.x / scale, np.diag([3, 2]), atol=1e-12)


@pytest.mark.parametrize("manifold", WITH_LOG, ids=repr)
class TestEvery:
    def test_the_weighted_mean_of_two_lies_between(self, manifold):
        x = manifold.random_point(0)
        v = manifold.random_tangent(x, 1)
        result = rlm.frechet_mean([x, manifold.exp(x, v)], manifold, weights=[3, 1])
        assert manifold.dist(result.x, manifold.exp(x, trees.scaled(0.25, v))) < 1e-9

    def test_the_mean_of_many_beats_every_point_and_balances_them(self, manifold):
        points = [manifold.random_point(seed) for seed in range(6)]
        result = pickle.loads(pickle.dumps(rlm.frechet_mean(points, manifold)))
        assert result.variance <= min(
            np.mean([manifold.dist(x, y) ** 2 for y in points]) for x in points
        )
        assert np.abs(sum(trees.flattened(manifold.log(result.x, y)) for y in points)).max() < 1e-6

    def test_one_point_is_its_own_mean(self, manifold):
        x = manifold.random_point(0)
        assert manifold.dist(rlm.frechet_mean([x, x], manifold).x, x) < 1e-12

    def test_a_planted_geodesic(self, manifold):
        x, t = manifold.random_point(0), np.linspace(0.5, 2, 7)
        v = manifold.random_tangent(x, 1)
        fit = rlm.geodesic_regression(t, [manifold.exp(x, trees.scaled(s, v)) for s in t], manifold)
        assert fit.r_squared == pytest.approx(1)
        assert manifold.dist(fit.point, x) < 1e-8
        assert manifold.dist(manifold.exp(fit.point, fit.velocity), manifold.exp(x, v)) < 1e-8
        assert manifold.dist(fit.predict(3), manifold.exp(x, trees.scaled(3, v))) < 1e-8


def test_a_saddle_is_not_taken_for_the_mean():
    angles = np.arange(3) * 2 * np.pi / 3
    result = rlm.frechet_mean(
        np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), m.Sphere(3)
    )
    assert_allclose(np.abs(result.x), [0, 0, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("manifold", "speed"), [(m.Sphere(3), 9), (m.SPD(3), 3), (m.Hyperbolic(2), 5)], ids=repr
)
@pytest.mark.parametrize("seed", range(3))
def test_a_long_noisy_geodesic_is_fitted_no_worse_than_by_the_truth(manifold, speed, seed):
    rng = np.random.default_rng(seed)
    x, t = manifold.random_point(rng), rng.uniform(-0.5, 0.5, 40)
    clean = manifold.exp(x, np.multiply.outer(t, speed * manifold.random_tangent(x, rng)))
    points = np.array([manifold.exp(y, 0.1 * manifold.random_tangent(y, rng)) for y in clean])
    fit = rlm.geodesic_regression(2000 + 1e-3 * t, points, manifold)
    squares = manifold.dist(fit.predict(2000 + 1e-3 * t), points) ** 2
    assert squares.mean() <= 0.01
    assert fit.r_squared == pytest.approx(
        1 - squares.mean() / rlm.frechet_mean(points, manifold).variance
    )


def test_in_flat_space_it_is_linear_regression():
    t, y, w = np.random.default_rng(0).random((3, 20))
    fit = rlm.geodesic_regression(t, y[:, None], m.Euclidean(1), weights=w)
    assert_allclose([*fit.velocity, *fit.point], np.polyfit(t, y, 1, w=np.sqrt(w)))
    assert_allclose(
        rlm.geodesic_regression(t, y[:, None], m.Euclidean(1)).r_squared,
        np.corrcoef(t, y)[0, 1] ** 2,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rlm.frechet_mean([], m.Sphere(2)), "one or more"),
        (lambda: rlm.frechet_mean([[1, 0], [1, 1]], m.Sphere(2)), "point 1 is not on"),
        (lambda: rlm.frechet_mean([np.eye(2), -np.eye(2)], m.SPD(2)), "point 1 is not on"),
        (lambda: rlm.frechet_mean([1, 0], m.Sphere(2)), "shape"),
        (lambda: rlm.frechet_mean(np.eye(2), m.Sphere(2), weights=[1, -1]), "weights"),
        (lambda: rlm.frechet_mean([np.eye(2)], m.Stiefel(2, 2)), "no log"),
        (lambda: rlm.geodesic_regression([1, 1], np.eye(2), m.Sphere(2)), "different times"),
        (lambda: rlm.geodesic_regression([1, 2, 3], np.eye(2), m.Sphere(2)), "time for each"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
