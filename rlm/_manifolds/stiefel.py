"""Orthonormal frames (Edelman, Arias and Smith, SIMAX 1998). A tangent is X Ω + X⊥ K, Ω skew."""

import numpy as np

from rlm import _checks
from rlm._manifolds.base import BuiltIn, Chart
from rlm._manifolds.linalg import Complement, packed, polar, symmetric, transposed, unpacked
from rlm._typing import Floats


class Orthonormal(BuiltIn):
    """What the manifolds of n × p matrices with orthonormal columns share."""

    _requirement = "a point must have orthonormal columns"
    _bends = True

    def __init__(self, n: int, p: int) -> None:
        self.shape = self._arguments = _checks.integer("n", n, 1), _checks.integer("p", p, 1)
        if p > n:
            raise ValueError(f"p must be at most n = {n}, not {p}; a point is n × p")

    def retract(self, x: Floats, v: Floats) -> Floats:
        return polar(x + v)

    def _bend(self, x: Floats, g: Floats, v: Floats) -> Floats:
        return v @ -symmetric(transposed(x) @ g)

    def _nearest(self, x: Floats) -> Floats:
        return polar(x)


class Stiefel(Orthonormal):
    """Matrices with orthonormal columns, with the Frobenius metric.

    It has `exp`, but no `log` or `dist`, which have no closed form. ``Stiefel(n, n)`` falls into
    two pieces, by the sign of the determinant, and a run stays in the piece where it starts.

    Parameters
    ----------
    n : int
        The number of rows.
    p : int
        The number of columns, at most `n`.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.manifolds import Stiefel
    >>> frames = Stiefel(4, 2)
    >>> x = frames.random_point()
    >>> frames.dim, np.allclose(x.T @ x, np.eye(2))
    (5, True)
    """

    def __init__(self, n: int, p: int) -> None:
        super().__init__(n, p)
        self.dim = int(n * p - p * (p + 1) // 2)

    def project(self, x: Floats, v: Floats) -> Floats:
        return v - x @ symmetric(transposed(x) @ v)

    def exp(self, x: Floats, v: Floats) -> Floats:
        from scipy.linalg import expm

        x, v = np.broadcast_arrays(x, v)
        turn, p = transposed(x) @ v, self.shape[1]
        flow = np.block([[turn, -transposed(v) @ v], [np.eye(p) + 0 * turn, turn]])
        return polar(np.concatenate([x, v], axis=-1) @ expm(flow)[..., :p] @ expm(-turn))

    def _chart(self, x: Floats) -> Chart:
        across, p = Complement(x), self.shape[1]
        turns = p * (p - 1) // 2

        def push(c: Floats) -> Floats:
            return x @ unpacked(c[..., :turns], p, -1) + across.push(c[..., turns:])

        def pull(g: Floats) -> Floats:
            return np.concatenate([packed(transposed(x) @ g, -1), across.pull(g)], axis=-1)

        return Chart(push, pull, pull)
