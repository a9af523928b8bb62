"""The squared error that a posterior expects of itself: its own variance, plus the noise's."""

import numpy as np

from rlm._core.dispatch import padded
from rlm._data.triplets import Triplets
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.state.posterior import Posterior, SidePosterior, outer_products, traces
from rlm._typing import Factor, Floats


def _covariances(side: SidePosterior, width: int) -> Factor:
    return padded(side.moments - outer_products(side.mean, width))


def cell_variances(posterior: Posterior, cells: Triplets) -> Floats:
    """At some entries in the solver's terms."""
    (rows, cols), width, i, j = posterior.sides, posterior.width, cells.rows, cells.cols
    rows = rows._replace(mean=rows.mean[i], moments=rows.moments[i])
    variances = traces(rows.moments, _covariances(cols, width)[j], width)
    variances += traces(_covariances(rows, width), outer_products(cols.mean, width)[j], width)
    noise = rows.noise.values[i] * cols.noise.values[j]
    return np.asarray(
        np.maximum(variances, 0) + noise / (1 if cells.weights is None else cells.weights)
    )


def column_variances(dataset: Dataset, posterior: Posterior) -> tuple[Floats, Floats]:
    """For each of the user's columns that the solver has: the mean over its gaps, and their number.

    A column without gaps gets the mean over all its cells.
    """
    users_rows, side = dataset.layout.turned(ROWS, COLUMNS)
    rows, cols, width = posterior.sides[users_rows], posterior.sides[side], posterior.width
    pattern, height = dataset.patterns[side], dataset.shape[users_rows]
    gaps = height - dataset.counts[side]
    unweighted = pattern.new_per_entry(np.float64)
    unweighted[: pattern.size] = (
        1 if pattern.weights is None else 1 / pattern.weights[: pattern.size]
    )

    def mean_over_gaps(by_row: Factor) -> Floats:
        everywhere = dataset.total_over_lines(users_rows, by_row.sum(axis=0))
        in_gaps = everywhere - dataset.weighted_sums(side, unweighted, by_row)
        means = in_gaps / np.maximum(gaps, 1)[:, None]
        return np.asarray(np.where(gaps[:, None] > 0, means, everywhere / height))

    variances = traces(mean_over_gaps(rows.moments), _covariances(cols, width), width)
    of_rows = mean_over_gaps(_covariances(rows, width))
    variances += traces(of_rows, outer_products(cols.mean, width), width)
    noise = mean_over_gaps(padded(rows.noise.values[:, None]))[:, 0] * cols.noise.values
    return np.maximum(variances, 0) + noise, gaps
