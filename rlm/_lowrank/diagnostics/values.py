"""Warnings about the values themselves, which hold for any model of them."""

import numpy as np

from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.fit.findings import FitWarning
from rlm._optimize.report import OutlierWarning

HEAVY_TAIL = 10.0  # standard deviations; a value so far out rules a least-squares fit
_POOR_FIT = 0.5  # of the variance


def has_two_values(dataset: Dataset) -> bool:
    """Whether the entries take no more than two, as yes and no do."""
    values = dataset.entries.values
    low = -dataset.largest(-float(values.min(initial=np.inf)))
    high = dataset.largest(float(values.max(initial=-np.inf)))
    return not dataset.anywhere(np.any((values != low) & (values != high)))


def warn_of_values(dataset: Dataset, noise: float) -> list[FitWarning]:
    """`noise` is the share of the variance that the fit leaves."""
    moments = dataset.moments
    assert moments is not None
    if not moments.deviations.any() and np.ptp(moments.means[moments.counts > 0]) == 0:
        message = (
            "All the observed values are equal, which says nothing about the other cells: each "
            "gets that same value. If these are clicks or purchases, add entries of 0 as well."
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
