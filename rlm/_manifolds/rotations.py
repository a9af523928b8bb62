"""Rotations. A tangent vector at R is R Ω, with Ω skew."""

import numpy as np

from rlm import _checks
from rlm._core.stacks import times
from rlm._manifolds.base import BuiltIn, Chart
from rlm._manifolds.linalg import (
    packed,
    ratio,
    sinc,
    skew,
    spectral,
    symmetric,
    transposed,
    unpacked,
)
from rlm._typing import Floats

_NEAR_HALF_TURN = 1e-3  # the angle's sine


class Rotations(BuiltIn):
    """Orthogonal n × n matrices of determinant 1, with the Frobenius metric.

    A turn by the angle θ in one plane has the length √2 θ.

    Parameters
    ----------
    n : int
        The dimension of the space that is turned.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.manifolds import Rotations
    >>> quarter_turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    >>> length = Rotations(2).dist(np.eye(2), quarter_turn)
    >>> print(f"{np.degrees(length / np.sqrt(2)):.1f}")
    90.0
    """

    _requirement = "a point must be orthogonal, with determinant +1"
    _bends = True

    def __init__(self, n: int) -> None:
        n = _checks.integer("n", n, 1)
        self.shape, self._arguments, self.dim = (n, n), (n,), n * (n - 1) // 2

    def project(self, x: Floats, v: Floats) -> Floats:
        return times(x, skew(times(transposed(x), v)))

    def exp(self, x: Floats, v: Floats) -> Floats:
        turn = skew(times(transposed(x), v))
        square = times(turn, turn)
        if self.shape[0] <= 3:  # one plane, so Rodrigues's formula holds
            angle = np.sqrt(np.einsum("...ij,...ij->...", turn, turn) / 2)[..., None, None]
            return x + times(x, sinc(angle) * turn + sinc(angle / 2) ** 2 / 2 * square)
        cosine = spectral(lambda squares: np.cos(np.sqrt(np.abs(squares))), square)
        return x @ (
            cosine + spectral(lambda squares: sinc(np.sqrt(np.abs(squares))), square) @ turn
        )

    retract = exp

    def log(self, x: Floats, y: Floats) -> Floats:
        # In each of its planes, the symmetric part is cos θ and the skew part has size sin θ.
        relative = transposed(x) @ y
        cosines, vectors = np.linalg.eigh(symmetric(relative))
        turned = skew(relative) @ vectors
        sines = np.linalg.norm(turned, axis=-2)
        turn = turned * ratio(np.arctan2(sines, cosines), sines)[..., None, :] @ transposed(vectors)
        for index in np.argwhere(((cosines < 0) & (sines < _NEAR_HALF_TURN)).any(axis=-1)):
            turn[tuple(index)] = _log_by_schur(relative[tuple(index)])
        return x @ skew(turn)

    def _bend(self, x: Floats, g: Floats, v: Floats) -> Floats:
        return times(v, -symmetric(times(transposed(x), g)))

    def _nearest(self, x: Floats) -> Floats:
        excess = times(transposed(x), x) - np.eye(self.shape[0])
        if np.abs(excess).max(initial=0) < 1e-8 and np.all(np.linalg.det(x) > 0):
            return x - times(x, excess) / 2  # one Newton step, far quicker than many SVDs
        u, _, vt = np.linalg.svd(x)
        u[..., -1] *= np.sign(np.linalg.det(u @ vt))[..., None]
        return np.asarray(u @ vt)

    def _chart(self, x: Floats) -> Chart:
        def pull(g: Floats) -> Floats:
            return packed(times(transposed(x), g), -1)

        return Chart(lambda c: times(x, unpacked(c, self.shape[0], -1)), pull, pull)


def _log_by_schur(rotation: Floats) -> Floats:
    """Near a half turn the skew part vanishes, and no longer shows the plane."""
    from scipy.linalg import schur

    blocks, basis = schur(rotation)
    paired = np.flatnonzero(np.diag(blocks, -1))
    alone = np.setdiff1d(np.flatnonzero(np.diag(blocks) < 0), [paired, paired + 1])
    lower = np.zeros_like(rotation)
    lower[paired + 1, paired] = np.arctan2(blocks[paired + 1, paired], blocks[paired, paired])
    lower[alone[1::2], alone[::2]] = np.pi
    return np.asarray(basis @ (lower - lower.T) @ basis.T)
