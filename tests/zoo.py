"""One of every manifold, and two that a user might write."""

import numpy as np

from rlm import manifolds as m


class Circle(m.Manifold):
    """The least that a user must write."""

    shape, dim = (2,), 1

    def project(self, x, v):
        return v - (x @ v) * x

    def retract(self, x, v):
        return (x + v) / np.linalg.norm(x + v)

    def random_point(self, rng=0):
        return self.retract(np.zeros(2), np.random.default_rng(rng).standard_normal(2))


class Positive(m.Manifold):
    """With a metric and geodesics of its own."""

    shape, dim = (3,), 3

    def project(self, x, v):
        return v

    def retract(self, x, v):
        return x * np.exp(v / x)

    exp = retract

    def log(self, x, y):
        return x * np.log(y / x)

    def inner(self, x, u, v):
        return (u / x) @ (v / x)

    def random_point(self, rng=0):
        return np.exp(np.random.default_rng(rng).standard_normal(3))


WITH_LOG = [
    m.Euclidean(3),
    m.Euclidean(2, 3),
    m.Sphere(2),
    m.Sphere(5),
    m.Grassmann(5, 2),
    m.Grassmann(4, 3),
    m.Rotations(2),
    m.Rotations(3),
    m.Rotations(5),
    m.RigidMotions(2),
    m.RigidMotions(3),
    m.SPD(1),
    m.SPD(3),
    m.Hyperbolic(3),
    m.Product(m.Sphere(3), m.SPD(2), m.Euclidean(2)),
    m.Power(m.Rotations(3), 4),
    m.Power(m.Power(m.Hyperbolic(2), 2), 3),
    m.Power(m.Product(m.Sphere(3), m.Euclidean(1)), 3),
    Positive(),
    m.Power(Positive(), 2),
]
EVERY = [
    *WITH_LOG,
    m.Stiefel(5, 2),
    m.Stiefel(3, 3),
    m.FixedRank(5, 4, 2),
    m.FixedRank(3, 4, 3),
    m.Segre(4, 3, 2),
    m.Segre(2, 3, 2, 2),
    m.Power(m.Segre(3, 2, 2), 2),
    m.Power(m.FixedRank(4, 3, 1), 2),
    m.Product(m.FixedRank(3, 3, 1), Circle()),
    Circle(),
    m.Power(Circle(), 3),
]
