"""Poses [R t]. With the Frobenius metric, the rotation and the translation move independently."""

from collections.abc import Callable

import numpy as np

from rlm._core.stacks import times
from rlm._manifolds.base import BuiltIn, Chart
from rlm._manifolds.linalg import sinc, transposed
from rlm._manifolds.rotations import Rotations
from rlm._typing import Floats


def _joined(rotation: Floats, translation: Floats) -> Floats:
    pose = np.empty((*rotation.shape[:-1], rotation.shape[-1] + 1))
    pose[..., :-1], pose[..., -1] = rotation, translation
    return pose


class RigidMotions(BuiltIn):
    """Poses: n × (n + 1) matrices ``[R t]``, with a rotation R and a translation t.

    The metric is the Frobenius one, so along a geodesic R and t move independently.

    Parameters
    ----------
    n : int
        The dimension of the space that is moved.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.manifolds import RigidMotions
    >>> poses, home = RigidMotions(2), np.eye(2, 3)
    >>> shifted = np.column_stack([np.eye(2), [3, 4]])
    >>> print(poses.dim, f"{poses.dist(home, shifted):.4f}")
    3 5.0000
    """

    _requirement = "in a point [R t], R must be orthogonal, with determinant +1"
    _bends = True

    def __init__(self, n: int) -> None:
        self._rotations = rotations = Rotations(n)
        n = rotations.shape[0]
        self.shape, self._arguments, self.dim = (n, n + 1), (n,), rotations.dim + n

    def project(self, x: Floats, v: Floats) -> Floats:
        return self._by_parts(self._rotations.project, x, v, v[..., -1])

    def exp(self, x: Floats, v: Floats) -> Floats:
        return self._by_parts(self._rotations.exp, x, v, x[..., -1] + v[..., -1])

    retract = exp

    def log(self, x: Floats, y: Floats) -> Floats:
        return self._by_parts(self._rotations.log, x, y, y[..., -1] - x[..., -1])

    def contains(self, x: Floats) -> bool:
        return self._rotations.contains(x[..., :-1])

    @staticmethod
    def _by_parts(
        method: Callable[[Floats, Floats], Floats], x: Floats, other: Floats, translation: Floats
    ) -> Floats:
        return _joined(method(x[..., :-1], other[..., :-1]), translation)

    def _retract_jointly(self, x: Floats, v: Floats) -> Floats:
        """Along a screw, the group's exponential, so that poses which turn as one body stay one."""
        if self.shape[0] > 3:
            return self.retract(x, v)
        turn, shift = times(v[..., :-1], transposed(x[..., :-1])), v[..., -1]
        angle = np.sqrt(np.einsum("...ij,...ij->...", turn, turn) / 2)[..., None].clip(1e-4)
        once = np.einsum("...ij,...j->...i", turn, shift)
        twice = np.einsum("...ij,...j->...i", turn, once)
        shift = shift + sinc(angle / 2) ** 2 / 2 * once + (1 - sinc(angle)) / angle**2 * twice
        return self._by_parts(self._rotations.exp, x, v, x[..., -1] + shift)

    def _bend(self, x: Floats, g: Floats, v: Floats) -> Floats:
        return _joined(self._rotations._bend(x[..., :-1], g[..., :-1], v[..., :-1]), np.zeros(1))

    def _nearest(self, x: Floats) -> Floats:
        return _joined(self._rotations._nearest(x[..., :-1]), x[..., -1])

    def _chart(self, x: Floats) -> Chart:
        turns, count = self._rotations._chart(x[..., :-1]), self._rotations.dim

        def pull(g: Floats) -> Floats:
            return np.concatenate([turns.pull(g[..., :-1]), g[..., -1]], axis=-1)

        return Chart(lambda c: _joined(turns.push(c[..., :count]), c[..., count:]), pull, pull)

    def _sizes(self, x: Floats) -> Floats:
        return np.concatenate([self._rotations._sizes(x[..., :-1]), np.abs(x[..., -1])], axis=-1)
