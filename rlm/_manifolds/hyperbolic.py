"""Hyperbolic space, as the upper sheet of the hyperboloid −x₀² + x₁² + … + xₙ² = −1."""

from typing import Any

import numpy as np

from rlm import _checks
from rlm._manifolds.base import BuiltIn, Chart
from rlm._manifolds.linalg import ratio
from rlm._typing import Floats


def _dot(u: Floats, v: Floats) -> Floats:
    return np.asarray(np.sum(u * v, axis=-1, keepdims=True))


def _minkowski(u: Floats, v: Floats) -> Floats:
    return _dot(u[..., 1:], v[..., 1:]) - u[..., :1] * v[..., :1]


def _at_origin(x: Floats, v: Floats) -> Floats:
    """A tangent vector carried to (1, 0, …, 0). Its norm cancels far less there."""
    return np.asarray(v[..., 1:] - v[..., :1] / (1 + x[..., :1]) * x[..., 1:])


class Hyperbolic(BuiltIn):
    """Hyperbolic space, as the upper sheet of a hyperboloid, with the Minkowski metric.

    A point has n + 1 entries, with time first: ``x[0] = sqrt(1 + x[1:] @ x[1:])``.

    Parameters
    ----------
    n : int
        The dimension of the space.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.manifolds import Hyperbolic
    >>> origin, x = np.array([1.0, 0, 0]), np.array([np.cosh(2), np.sinh(2), 0])
    >>> print(f"{Hyperbolic(2).dist(origin, x):.4f}")
    2.0000
    """

    _requirement = "a point must have x[0] = sqrt(1 + x[1:] @ x[1:])"
    _unique_mean = True
    _bends = True

    def __init__(self, n: int) -> None:
        self.dim = n = _checks.integer("n", n, 1)
        self.shape, self._arguments = (n + 1,), (n,)

    def inner(self, x: Floats, u: Floats, v: Floats) -> Any:
        return np.sum(_at_origin(x, u) * _at_origin(x, v), axis=-1)

    def project(self, x: Floats, v: Floats) -> Floats:
        return v + _minkowski(x, v) * x

    def exp(self, x: Floats, v: Floats) -> Floats:
        length = np.asarray(self.norm(x, v))[..., None]
        return self._nearest(np.cosh(length) * x + ratio(np.sinh(length), length) * v)

    retract = exp

    def log(self, x: Floats, y: Floats) -> Floats:
        length = np.asarray(self.dist(x, y))[..., None]
        return np.asarray(
            (y - x - 2 * np.sinh(length / 2) ** 2 * x) * ratio(length, np.sinh(length))
        )

    def dist(self, x: Floats, y: Floats) -> Any:
        # From the chord where the points are near, for arcosh would lose half the digits.
        cosh, chord = -_minkowski(x, y), np.sqrt(np.maximum(_minkowski(x - y, x - y), 0))
        both = np.where(cosh < 2, 2 * np.arcsinh(chord / 2), np.arccosh(np.maximum(cosh, 1)))
        return both[..., 0][()]

    def _bend(self, x: Floats, g: Floats, v: Floats) -> Floats:
        return np.asarray(_dot(x, g) * np.concatenate([-v[..., :1], v[..., 1:]], axis=-1))

    def _nearest(self, x: Floats) -> Floats:
        space = x[..., 1:]
        return np.concatenate([np.sqrt(1 + _dot(space, space)), space], axis=-1)

    def _chart(self, x: Floats) -> Chart:
        """The axes at the origin, carried to x by a Lorentz boost."""
        space, bend = x[..., 1:], x[..., 1:] / (1 + x[..., :1])

        def push(c: Floats) -> Floats:
            time = _dot(space, c)
            return np.concatenate([time, c + time * bend], axis=-1)

        def pull(g: Floats) -> Floats:
            return np.asarray(g[..., 1:] + (g[..., :1] + _dot(bend, g[..., 1:])) * space)

        return Chart(push, pull, lambda v: _at_origin(x, v))
