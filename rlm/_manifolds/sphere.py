"""Unit vectors."""

import numpy as np

from rlm import _checks
from rlm._manifolds.base import BuiltIn, Chart
from rlm._manifolds.linalg import Complement, ratio, sinc
from rlm._typing import Floats


def _length(v: Floats) -> Floats:
    return np.asarray(np.linalg.norm(v, axis=-1, keepdims=True))


class Sphere(BuiltIn):
    """Unit vectors, with the Euclidean metric.

    The distance between two points is the angle between them.

    Parameters
    ----------
    n : int
        The length of a vector. The sphere has the dimension n − 1.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.manifolds import Sphere
    >>> x, y, _ = np.eye(3)
    >>> print(f"{np.degrees(Sphere(3).dist(x, y)):.1f}")
    90.0
    """

    _requirement = "a point must have norm 1"
    _bends = True

    def __init__(self, n: int) -> None:
        self.shape = self._arguments = (_checks.integer("n", n, 1),)
        self.dim = self.shape[0] - 1

    def project(self, x: Floats, v: Floats) -> Floats:
        return np.asarray(v - np.sum(x * v, axis=-1, keepdims=True) * x)

    def retract(self, x: Floats, v: Floats) -> Floats:
        return self._nearest(x + v)

    def exp(self, x: Floats, v: Floats) -> Floats:
        angle = _length(v)
        return self._nearest(np.cos(angle) * x + sinc(angle) * v)

    def log(self, x: Floats, y: Floats) -> Floats:
        angle = self.dist(x, y)[..., None]
        # From the nearer of x and −x, so that the direction keeps its digits.
        across = self.project(x, y - np.where(angle > np.pi / 2, -x, x))
        if (opposite := (angle > 3) & (_length(across) < 1e-15)).any():
            axis = np.arange(len(x.T)) == np.abs(x).argmin(axis=-1)[..., None]
            across = np.where(opposite, self.project(x, axis), across)  # any way is shortest
        return across * ratio(angle, _length(across))

    def dist(self, x: Floats, y: Floats) -> Floats:
        # Kahan's form, which keeps its digits near 0 and π.
        return np.asarray(2 * np.arctan2(_length(x - y), _length(x + y))[..., 0])[()]

    def _bend(self, x: Floats, g: Floats, v: Floats) -> Floats:
        return np.asarray(v * -np.sum(x * g, axis=-1, keepdims=True))

    def _nearest(self, x: Floats) -> Floats:
        return x / _length(x)

    def _chart(self, x: Floats) -> Chart:
        across = Complement(x[..., None])

        def pull(g: Floats) -> Floats:
            return across.pull(g[..., None])

        return Chart(lambda c: across.push(c)[..., 0], pull, pull)
