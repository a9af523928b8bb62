"""The lines' common prior: a normal about a regression on their features, drawn given the lines."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from rlm._typing import Floats


class Sums(NamedTuple):
    """Of products over the lines, with features F and values X."""

    ff: Floats
    fx: Floats
    xx: Floats
    lines: int


class Prior(NamedTuple):
    slopes: Floats
    precision: Floats


def drawn_prior(
    sums: Sums, ridges: Floats, scales: Floats, dof: float, rng: np.random.Generator
) -> Prior:
    """The conjugate draw of a multivariate regression, as in Simm and others (2015).

    Beforehand the precision is Wishart with `dof` and the scale diag(`scales`)⁻¹, and row f of the
    slopes has the lines' covariance over `ridges[f]`.
    """
    width, whiten = len(scales), _inverse_root(sums.ff + np.diag(ridges))
    explained = whiten @ sums.fx
    scatter = _inverse_root(sums.xx + np.diag(scales) - explained.T @ explained)
    # Bartlett's (1933) decomposition.
    triangle = rng.standard_normal((width, width)) * _below_diagonal(width)
    triangle.flat[:: width + 1] = np.sqrt(rng.chisquare(dof + sums.lines - np.arange(width)))
    precision = (root := scatter.T @ triangle) @ root.T
    shake = rng.standard_normal(explained.shape) @ _inverse_root(precision)
    return Prior(whiten.T @ (explained + shake), precision)


def _inverse_root(matrix: Floats) -> Floats:
    """L⁻¹, where the matrix is L Lᵀ. SciPy's wrappers would take longer than the algebra."""
    if not matrix.size:
        return matrix
    root, failed = dpotrf(matrix, lower=True)
    if failed:  # rounding has outweighed the prior
        values, vectors = np.linalg.eigh(matrix)
        return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))).T)
    return np.asarray(dtrtri(root, lower=True)[0])


@functools.lru_cache(4)
def _below_diagonal(width: int) -> Floats:
    return np.tri(width, k=-1)
