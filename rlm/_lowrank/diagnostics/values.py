"""Warnings about the values themselves, which hold for any model of them."""

import math

import numpy as np

from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.fit.findings import FitWarning
from rlm._optimize.report import OutlierWarning

HEAVY_TAIL = 10.0  # standard deviations; a value so far out rules a least-squares fit
_POOR_FIT = 0.5  # of the variance
_FEWEST_CLICKS, _SAMPLE = 200, 10_000  # entries
_SPARSE = 0.2  # of the cells
_MOST_STARS = 100


def has_two_values(dataset: Dataset) -> bool:
    """Whether the entries take no more than two, as yes and no do."""
    values = dataset.entries.values
    low = -dataset.largest(-float(values.min(initial=np.inf)))
    high = dataset.largest(float(values.max(initial=-np.inf)))
    return not dataset.anywhere(np.any((values != low) & (values != high)))


def warn_of_clicks(dataset: Dataset) -> list[FitWarning]:
    """Counts of clicks are sparse whole numbers from 1 up, of which 1 is by far the commonest, or
    which have a long tail. Ratings are neither. Values that are all equal have another warning."""
    entries = dataset.entries
    if dataset.size < _FEWEST_CLICKS or dataset.size > _SPARSE * math.prod(dataset.shape):
        return []
    values = dataset.joined(entries.values[:: 1 + entries.whole_size // _SAMPLE])
    if values.min() != 1 or values.max() == 1 or np.any(values != values.round()):
        return []
    shares = np.bincount(np.minimum(values, _MOST_STARS + 1).astype(int))[1:] / len(values)
    has_tail = values.max() > 10 * np.median(values) and shares[0] == shares[:_MOST_STARS].max()
    if not (has_tail or (shares[0] > 0.5 and len(shares) > 2)):
        return []
    message = (
        "The values look like counts of clicks or purchases. This fit takes a cell that is not "
        "listed as unknown, and not as 0, so it will recommend poorly. For that, use "
        "rlm.complete_implicit, or the flag --implicit."
    )
    return [FitWarning(message)]


def warn_of_values(dataset: Dataset, noise: float) -> list[FitWarning]:
    """`noise` is the share of the variance that the fit leaves."""
    moments = dataset.moments
    assert moments is not None
    if not moments.deviations.any() and np.ptp(moments.means[moments.counts > 0]) == 0:
        message = (
            "All the observed values are equal, which says nothing about the other cells: each "
            "gets that same value. If these are clicks or purchases, use rlm.complete_implicit."
        )
        return [FitWarning(message, holds_for_any_model=True)]
    if dataset.largest_value > HEAVY_TAIL and noise > _POOR_FIT:
        message = (
            f"The values have a heavy tail: one is {dataset.largest_value:.0f} standard deviations "
            "from the mean, and such values rule a least-squares fit. Look for faulty values, or "
            "set loss='cauchy'. If these are counts or amounts, try their logarithms, as from "
            "numpy.log1p."
        )
        return [FitWarning(message, OutlierWarning, holds_for_any_model=True)]
    return []
