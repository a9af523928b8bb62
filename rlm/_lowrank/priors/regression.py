"""The prior that one side's lines share: a normal about a regression on their features.

Its slopes and its precision are themselves drawn, given the lines.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dpotrf, dtrtri

from rlm._core.dispatch import padded
from rlm._core.factors import cross, inner, transformed
from rlm._lowrank.line_system import DenseTerms
from rlm._typing import Factor, Flags, Floats

_FIRST_RIDGE = 10.0  # on each feature's slopes
# Where few lines vary in a feature, the data cannot tell its ridge. The prior must then favour a
# large one, or those lines are set adrift.
_USUAL_RIDGE = 100.0


class Sums(NamedTuple):
    """Of products over the lines, with features F and values X."""

    ff: Floats
    fx: Floats
    xx: Floats
    lines: int


class Regression(NamedTuple):
    slopes: Floats
    precision: Floats


def draw_regression(
    sums: Sums, ridges: Floats, scales: Floats, dof: float, rng: np.random.Generator
) -> Regression:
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
    root = scatter.T @ triangle
    precision = root @ root.T
    shake = rng.standard_normal(explained.shape) @ _inverse_root(precision)
    return Regression(whiten.T @ (explained + shake), precision)


class Design:
    """The lines' `features`, which start with a column of ones.

    A line that lacks the user's features has NaN in their place. Such *bare* lines, and those that
    do not `have_entries`, are left out of the regression: they would only hand back its last draw.
    """

    def __init__(
        self, features: Floats, have_entries: Flags, dtype: DTypeLike, threads: int
    ) -> None:
        self.bare = np.isnan(features[:, -1])
        if self.bare.any():
            features = np.nan_to_num(features)
        self.threads = threads
        self.count = features.shape[1]
        self.features = padded(features, dtype)
        in_use = have_entries & ~self.bare
        self.lines = int(np.count_nonzero(in_use))
        self.weights = None if in_use.all() else in_use.astype(np.float64)
        self.gram = inner(self.features, self.features, self.count, threads, self.weights)


class RegressionPrior:
    def __init__(self, design: Design) -> None:
        self.design = design
        self._ridges = np.r_[1.0, np.full(design.count - 1, _FIRST_RIDGE)]
        self._rate = 1 / _FIRST_RIDGE

    def terms(self, slopes: Floats, precision: Floats) -> DenseTerms:
        to_pull = np.c_[slopes @ precision, np.zeros(len(slopes))]
        pull = transformed(self.design.features, to_pull, self.design.threads)
        return DenseTerms(precision, pull)

    def draw(self, lines: Factor, scales: Floats, rng: np.random.Generator) -> Regression:
        """Given the lines' factor. `scales` are as for `draw_regression`, one for each component.

        Each feature has a ridge of its own, which is drawn too, so that useless ones fade.
        """
        width, design = len(scales), self.design
        threads, weights = design.threads, design.weights
        fx = cross(design.features, design.count, lines, width, threads, weights)
        sums = Sums(design.gram, fx, inner(lines, lines, width, threads, weights), design.lines)
        regression = draw_regression(sums, self._ridges, scales, width, rng)
        slopes = regression.slopes[1:]
        sizes = np.sum(slopes @ regression.precision * slopes, axis=1)
        self._ridges[1:] = rng.gamma(1 + width / 2, 1 / (self._rate + sizes / 2))
        self._rate = rng.gamma(1 + len(sizes), 1 / (_USUAL_RIDGE + self._ridges[1:].sum()))
        return regression

    def bare_precision(self, regression: Regression, count: int) -> Floats:
        """For a line whose last `count` features are not known, and so add to its spread."""
        if count == 0:
            return regression.precision
        slopes = regression.slopes[-count:]
        squares = self.design.gram[-count:, -count:] / max(1, self.design.lines)
        return np.linalg.inv(np.linalg.inv(regression.precision) + slopes.T @ squares @ slopes)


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
