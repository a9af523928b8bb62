"""Positive definite matrices with the affine-invariant metric (Pennec, Fillard and Ayache, 2006).

With X = L Lᵀ, the map V ↦ L⁻¹ V L⁻ᵀ takes X to the identity, where the metric is the Frobenius one.
"""

from collections.abc import Callable

import numpy as np

from rlm import _checks
from rlm._manifolds.base import Batch, BuiltIn, Chart
from rlm._manifolds.linalg import packed, ratio, spectral, symmetric, transposed, unpacked
from rlm._typing import Floats


def _root(x: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(x), np.float64)


def _congruent(a: Floats, v: Floats) -> Floats:
    return a @ v @ transposed(a)


def _inverse(a: Floats) -> Floats:
    return np.asarray(np.linalg.inv(a), np.float64)


class SPD(BuiltIn):
    """Symmetric positive definite matrices, with the affine-invariant metric.

    The inner product of U and V at X is tr(X⁻¹ U X⁻¹ V).

    Parameters
    ----------
    n : int
        The number of rows, and of columns.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.manifolds import SPD
    >>> print(f"{SPD(2).dist(np.eye(2), np.diag(np.exp([3.0, 4.0]))):.4f}")
    5.0000
    """

    _requirement = "a point must be symmetric, with all eigenvalues above 0"
    _unique_mean = True

    def __init__(self, n: int) -> None:
        n = _checks.integer("n", n, 1)
        self.shape, self._arguments, self.dim = (n, n), (n,), n * (n + 1) // 2

    def inner(self, x: Floats, u: Floats, v: Floats) -> Floats:
        whiten = _inverse(_root(x))
        return np.asarray(super().inner(x, _congruent(whiten, u), _congruent(whiten, v)))[()]

    def project(self, x: Floats, v: Floats) -> Floats:
        return symmetric(v + np.zeros_like(x))

    def exp(self, x: Floats, v: Floats) -> Floats:
        return self._at_identity(np.exp, x, v)

    retract = exp

    def log(self, x: Floats, y: Floats) -> Floats:
        return self._at_identity(np.log, x, y)

    def dist(self, x: Floats, y: Floats) -> Floats:
        values = np.linalg.eigvalsh(_congruent(_inverse(_root(x)), y))
        return np.asarray(np.linalg.norm(np.log(values), axis=-1))[()]

    @staticmethod
    def _at_identity(function: Callable[[Floats], Floats], x: Floats, other: Floats) -> Floats:
        root = _root(x)
        return symmetric(_congruent(root, spectral(function, _congruent(_inverse(root), other))))

    def _nearest(self, x: Floats) -> Floats:
        try:
            _root(x := symmetric(x))
        except np.linalg.LinAlgError:
            return x * np.nan
        return x

    def _random(self, rng: np.random.Generator, batch: Batch) -> Floats:
        logarithm = symmetric(rng.standard_normal((*batch, *self.shape))) / np.sqrt(self.shape[0])
        return symmetric(spectral(np.exp, logarithm))

    def _chart(self, x: Floats) -> Chart:
        root = _root(x)
        return Chart(
            lambda c: _congruent(root, unpacked(c, self.shape[0], 1)),
            lambda g: packed(_congruent(transposed(root), g), 1),
            lambda v: packed(_congruent(_inverse(root), v), 1),
        )

    def _spread(
        self, x: Floats, points: Floats, weights: Floats
    ) -> tuple[float, Floats, Callable[[Floats], Floats]]:
        """½ Σ w dist², its gradient and its Hessian's product, in the chart's coordinates.

        In the eigenvectors of one logarithm, the Hessian scales entry (i, j) by δ coth δ, where δ
        is half the gap between eigenvalues i and j (Ferreira et al., J. Math. Imaging Vis. 2013).
        """
        values, vectors = np.linalg.eigh(_congruent(_inverse(_root(x)), points))
        logs, back = np.log(values), np.ascontiguousarray(transposed(vectors))
        gaps = (logs[:, :, None] - logs[:, None, :]) / 2
        scales = ratio(gaps, np.tanh(gaps)) * weights[:, None, None]
        side = self.shape[0]
        rows = back.reshape(-1, side)

        def hessian(c: Floats) -> Floats:
            inside = (rows @ unpacked(c, side, 1)).reshape(back.shape) @ vectors * scales
            return packed(rows.T @ (inside @ back).reshape(rows.shape), 1)

        mean_log = (rows * (weights[:, None] * logs).reshape(-1, 1)).T @ rows
        return float(weights @ (logs**2).sum(axis=1)) / 2, -packed(mean_log, 1), hessian
