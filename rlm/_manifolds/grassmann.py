"""Subspaces, each given by an orthonormal basis (Edelman, Arias and Smith, SIMAX 1998)."""

import numpy as np

from rlm._manifolds.base import Chart
from rlm._manifolds.linalg import Complement, polar, ratio, transposed
from rlm._manifolds.stiefel import Orthonormal
from rlm._typing import Floats


class Grassmann(Orthonormal):
    """Subspaces, each given by an n × p matrix with orthonormal columns that span it.

    The metric is the Frobenius one. A residual should depend on a point's span alone.

    Parameters
    ----------
    n : int
        The dimension of the whole space.
    p : int
        The dimension of a subspace, at most `n`.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.manifolds import Grassmann
    >>> planes, x = Grassmann(3, 2), np.eye(3, 2)
    >>> print(f"{planes.dist(x, x[:, ::-1]):.4f}")  # two bases of one plane
    0.0000
    """

    def __init__(self, n: int, p: int) -> None:
        super().__init__(n, p)
        self.dim = int(p * (n - p))

    def project(self, x: Floats, v: Floats) -> Floats:
        return v - x @ (transposed(x) @ v)

    def exp(self, x: Floats, v: Floats) -> Floats:
        u, angles, vt = np.linalg.svd(v, full_matrices=False)
        angles = angles[..., None, :]
        return polar((x @ transposed(vt) * np.cos(angles) + u * np.sin(angles)) @ vt)

    def log(self, x: Floats, y: Floats) -> Floats:
        # Along the principal vectors, with no inverse, so that right angles work too.
        u, cosines, vt = np.linalg.svd(transposed(x) @ y)
        across = self.project(x, y @ transposed(vt))
        sines = np.linalg.norm(across, axis=-2)
        scales = ratio(np.arctan2(sines, cosines), sines)
        return np.asarray(across * scales[..., None, :] @ transposed(u))

    def _chart(self, x: Floats) -> Chart:
        across = Complement(x)
        return Chart(across.push, across.pull, across.pull)
