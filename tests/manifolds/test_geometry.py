"""One property suite for every manifold, and closed forms against SciPy."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from zoo import EVERY, WITH_LOG, Circle

import rlm
from rlm import manifolds as m
from rlm._manifolds import trees
from rlm._manifolds.frame import Frame

SEEDS = st.integers(0, 2**32)
few = settings(max_examples=6)


def flat(manifold, x):
    return trees.flattened(manifold._embedded(x))


@pytest.mark.parametrize("manifold", EVERY, ids=repr)
class TestEvery:
    @few
    @given(SEEDS)
    def test_the_checker_passes(self, manifold, seed):
        check = rlm.check_manifold(manifold, seed=seed)
        assert check, check

    @few
    @given(SEEDS)
    def test_the_retraction_agrees_with_the_tangent_to_first_order(self, manifold, seed):
        x = manifold.random_point(seed)
        v = manifold.random_tangent(x, seed + 1)
        assert manifold.contains(x)
        assert manifold.norm(x, v) == pytest.approx(1)
        coarse, fine = (
            np.linalg.norm(
                flat(manifold, manifold.retract(x, trees.scaled(h, v)))
                - flat(manifold, x)
                - h * trees.flattened(v)
            )
            for h in (1e-3, 1e-4)
        )
        assert fine <= coarse / 80 + 1e-13

    @few
    @given(SEEDS)
    def test_the_frame_is_an_orthonormal_basis_of_the_tangent_space(self, manifold, seed):
        x = manifold.random_point(seed)
        frame, eye = Frame(manifold, x), np.eye(manifold.dim)
        axes = [frame.chart.push(row) for row in eye]
        assert_allclose([[manifold.inner(x, u, v) for u in axes] for v in axes], eye, atol=1e-10)
        assert_allclose(
            [frame.chart.coordinates(manifold.project(x, u)) for u in axes], eye, atol=1e-10
        )
        basis = frame.push(eye).T
        assert_allclose(frame.pull(np.eye(len(basis))), basis, atol=1e-12)
        assert_allclose(frame.sparse_basis().toarray(), basis, atol=1e-12)

    @pytest.mark.parametrize("exact", [False, True])
    def test_least_squares_finds_a_planted_point(self, manifold, exact):
        start = manifold.random_point(1)
        step = trees.scaled(0.3, manifold.random_tangent(start, 2))
        target = flat(manifold, manifold.retract(start, step))
        jac = (lambda x: np.eye(len(target))) if exact else None
        result = rlm.least_squares(
            lambda x: flat(manifold, x) - target, start, jac, manifold=manifold
        )
        assert result.success
        assert result.cost < (1e-3 if isinstance(manifold, m.Grassmann) else 1e-22)
        assert manifold.contains(pickle.loads(pickle.dumps(result)).x)


@pytest.mark.parametrize("manifold", WITH_LOG, ids=repr)
@few
@given(SEEDS)
def test_geodesics_are_shortest_paths_of_constant_speed(manifold, seed):
    x, y, z = (manifold.random_point(seed + k) for k in range(3))
    v, length = manifold.log(x, y), manifold.dist(x, y)
    assert manifold.dist(manifold.exp(x, v), y) < 1e-9
    between = manifold.exp(x, trees.scaled(0.3, v))
    assert_allclose(
        [manifold.dist(x, between), manifold.dist(between, y)], [0.3 * length, 0.7 * length]
    )
    assert length <= manifold.dist(x, z) + manifold.dist(z, y) + 1e-12
    near = manifold.exp(x, trees.scaled(1e-9, manifold.random_tangent(x, seed)))
    assert manifold.dist(x, near) == pytest.approx(1e-9, rel=1e-3)


def test_closed_forms():
    rotations, spd, grassmann = m.Rotations(4), m.SPD(4), m.Grassmann(6, 2)
    x = rotations.random_point(0)
    v = rotations.random_tangent(x, 1)
    assert_allclose(rotations.exp(x, v), x @ linalg.expm(x.T @ v), atol=1e-13)
    x, y = spd.random_point(0), spd.random_point(1)
    assert_allclose(spd.dist(x, y), np.linalg.norm(np.log(linalg.eigvalsh(x, y))))
    x, y = grassmann.random_point(0), grassmann.random_point(1)
    assert_allclose(grassmann.dist(x, y), np.linalg.norm(linalg.subspace_angles(x, y)))


def test_a_stiefel_geodesic_accelerates_off_the_manifold_alone():
    stiefel = m.Stiefel(5, 3)
    x = stiefel.random_point(0)
    v = stiefel.random_tangent(x, 1)
    before, at, after = (stiefel.exp(x, t * v) for t in (0.999, 1, 1.001))
    assert np.abs(stiefel.project(at, (before - 2 * at + after) / 1e-6)).max() < 1e-6


@pytest.mark.parametrize(
    ("manifold", "x", "y"),
    [
        (m.Sphere(3), np.eye(3)[0], -np.eye(3)[0]),
        (m.Rotations(3), np.eye(3), np.diag([1.0, -1, -1])),
        (m.Rotations(4), np.eye(4), -np.eye(4)),
        (m.Grassmann(4, 2), np.eye(4)[:, :2], np.eye(4)[:, 2:]),
    ],
    ids=repr,
)
def test_the_farthest_point_has_a_logarithm(manifold, x, y):
    assert manifold.dist(x, y) > 2
    assert manifold.dist(manifold.exp(x, manifold.log(x, y)), y) < 1e-12


def test_power_calls_a_batched_manifold_once():
    calls = []

    class Line(m.Manifold):
        shape, dim, batched = (1,), 1, True

        def project(self, x, v):
            return v

        def retract(self, x, v):
            calls.append(x.shape)
            return x + v

    m.Power(Line(), 50).retract(np.zeros((50, 1)), np.ones((50, 1)))
    assert calls == [(50, 1)]


@pytest.mark.parametrize(
    "fault",
    [
        {"project": lambda self, x, v: v},
        {"project": lambda self, x, v: 2 * (v - (x @ v) * x)},
        {"retract": lambda self, x, v: (x + 2 * v) / np.linalg.norm(x + 2 * v)},
        {"inner": lambda self, x, u, v: -u @ v},
        {"dim": 2},
    ],
)
def test_the_checker_finds_a_fault(fault):
    check = rlm.check_manifold(type("Faulty", (Circle,), fault)())
    assert not check
    assert "FAILED" in str(check)


@pytest.mark.parametrize(
    "make",
    [
        lambda: m.Sphere(0),
        lambda: m.Stiefel(2, 3),
        lambda: m.FixedRank(3, 4, 4),
        lambda: m.Segre(3),
        lambda: m.Power(m.Sphere, 2),
        lambda: m.Power(m.Sphere(2), 0),
        lambda: m.SPD(2.5),
        m.Product,
    ],
)
def test_bad_sizes_are_refused(make):
    with pytest.raises((ValueError, TypeError), match=r"must|needs"):
        make()


@pytest.mark.parametrize("manifold", [x for x in EVERY if x._bends], ids=repr)
def test_the_bend_is_the_second_derivative_of_a_linear_function(manifold):
    x, rng = manifold.random_point(1), np.random.default_rng(2)
    frame, c, h = Frame(manifold, x), rng.standard_normal(manifold.dim), 1e-4
    g = rng.standard_normal(len(flat(manifold, x)))
    if isinstance(manifold, m.Product):  # SPD's retraction bends too, but not at a minimum
        g[3:7] = 0
    values = [g @ flat(manifold, frame.retract(t * c)) for t in (-h, 0, h)]
    assert c @ frame.bent(g, c) == pytest.approx(np.diff(values, 2)[0] / h**2, rel=1e-4, abs=1e-5)
    matrix = np.zeros((manifold.dim,) * 2)
    for block, squares in frame.bend_blocks(g):
        matrix[block[:, :, None], block[:, None]] += squares
    assert_allclose(matrix @ c, frame.bent(g, c), atol=1e-12)
