"""Manifolds for `least_squares`, `frechet_mean` and `geodesic_regression`."""

from rlm._manifolds.base import Manifold
from rlm._manifolds.euclidean import Euclidean
from rlm._manifolds.factored import FixedRank, Segre
from rlm._manifolds.grassmann import Grassmann
from rlm._manifolds.hyperbolic import Hyperbolic
from rlm._manifolds.power import Power
from rlm._manifolds.product import Product
from rlm._manifolds.rigid_motions import RigidMotions
from rlm._manifolds.rotations import Rotations
from rlm._manifolds.spd import SPD
from rlm._manifolds.sphere import Sphere
from rlm._manifolds.stiefel import Stiefel

__all__ = [
    "SPD",
    "Euclidean",
    "FixedRank",
    "Grassmann",
    "Hyperbolic",
    "Manifold",
    "Power",
    "Product",
    "RigidMotions",
    "Rotations",
    "Segre",
    "Sphere",
    "Stiefel",
]
