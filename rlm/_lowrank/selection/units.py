"""Whether each column has a unit and an origin of its own, so that it must be standardised."""

import math

import numpy as np

from rlm._data.hashing import lowest_hashes
from rlm._data.moments import Columns
from rlm._data.triplets import Triplets
from rlm._lowrank.selection.policy import HOLDOUT, TABLE


def look_mixed(entries: Triplets, moments: Columns) -> bool:
    """Whether some column's spread or origin would drown the others, before anything is fitted."""
    known = moments.counts >= max(3, TABLE.filled * entries.whole_shape[0])
    if not (varying := moments.deviations[known & (moments.deviations > 0)]).size:
        return False
    usual = float(np.quantile(varying, 0.5, method="lower"))
    if np.ptp(moments.means[known]) > TABLE.far_origin * usual:
        return True
    return bool(varying.max() > TABLE.odd_unit * usual) and spreads_are_units(entries, moments)


def may_do_without_standardizing(entries: Triplets, moments: Columns) -> bool:
    """A model that learns each column's scale does better with short columns as they are."""
    is_short = np.median(moments.counts) < TABLE.fewest_entries
    return bool(is_short) and not look_mixed(entries, moments)


def has_drowned_column(entries: Triplets, moments: Columns, noise: float) -> bool:
    """One that varies far less than the `noise`, a standard deviation, which all would share."""
    counts, shares = moments.counts, moments.deviations / noise
    quiet = (shares > 0) & (shares < TABLE.drowned)
    # Chernoff's bound on the chance that so many values of pure noise lie so close together.
    chances = (counts[quiet] - 1) * (np.log(shares[quiet]) + 0.5)
    return bool(np.any(chances < math.log(TABLE.chance / len(counts))))


def spreads_are_units(entries: Triplets, moments: Columns) -> bool:
    """A unit scales the distances between all of a column's values. Outliers do not."""
    sample = entries.take(lowest_hashes(entries, HOLDOUT.most, 0))
    cols, values = (entries.comm.joined(x) for x in (sample.cols, sample.values))
    order = np.lexsort((values, cols))
    distances, cols = np.diff(values[order].astype(np.float64)), cols[order]
    pairs = (np.diff(cols) == 0) & (distances > 0)
    cols = cols[1:][pairs]
    sizes = np.log(moments.spreads[cols])
    sizes -= sizes.sum() / max(1, len(sizes))
    distances = distances[pairs] * np.bincount(cols)[cols]  # more values lie closer together
    return entries.comm.agreed(bool(sizes @ np.log(distances) > TABLE.unit_slope * (sizes @ sizes)))
