"""What the first round of a robust fit starts from, before there is any fit to judge by."""

import numpy as np

from rlm._completion.problem.hyperparameters import (
    Hyperparameters,
    PartialHyperparameters,
    RidgeScaling,
)
from rlm._completion.selection.policy import SCREEN
from rlm._completion.selection.units import look_mixed
from rlm._data.hashing import lowest_hashes
from rlm._data.moments import column_moments
from rlm._data.triplets import Triplets
from rlm._typing import Flags, Floats, Integers


def for_pilot(asked: PartialHyperparameters, rank: int, sound: Triplets) -> Hyperparameters:
    """What is asked for, and else a roomy model. The tightening sets its ridges."""
    chosen = asked.plainest(rank)._replace(biases=asked.biases is not False)
    if asked.standardize is None and look_mixed(sound, column_moments(sound)):
        chosen = chosen._replace(standardize=True)
    if chosen.standardize and asked.ridge_scaling is None:  # each column has an origin of its own
        chosen = chosen._replace(ridge_scaling=RidgeScaling(col_offsets=0.0))
    return chosen


def plausible(entries: Triplets) -> Flags:
    """The entries not far from their column's median. That is taken from a sample, and a column
    with few entries there is measured against all."""
    sample = entries.take(lowest_hashes(entries, SCREEN.sample, 0))
    cols, values = (entries.comm.joined(x) for x in (sample.cols, sample.values))
    values, count = values.astype(np.float64), entries.shape[1]
    centres = _medians(cols, values, count)
    distances = np.abs(values - centres[cols])
    # Where most values are equal, the others must not all count as gross.
    reaches = SCREEN.medians * _medians(cols[distances > 0], distances[distances > 0], count)
    return np.concatenate(
        [np.zeros(0, bool)]
        + [np.abs(x.values - centres[x.cols]) <= reaches[x.cols] for x in entries.batches()]
    )


def _medians(cols: Integers, values: Floats, count: int) -> Floats:
    """The lower one of each column."""
    if not len(values):
        return np.full(count, np.inf)
    order = np.argsort(values)
    overall, sizes = values[order[(len(values) - 1) // 2]], np.bincount(cols, minlength=count)
    order = order[np.argsort(cols[order], kind="stable")]
    middles = np.maximum(np.cumsum(sizes) - sizes // 2 - 1, 0)
    return np.where(sizes >= SCREEN.fewest, values[order[middles]], overall)
