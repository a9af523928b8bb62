"""What a robust fit starts from, before there is any fit to judge by."""

import math
from dataclasses import replace

import numpy as np

from rlm._data.hashing import lowest_hashes
from rlm._data.moments import column_moments
from rlm._data.triplets import Triplets
from rlm._lowrank.problem.hyperparameters import (
    Hyperparameters,
    PartialHyperparameters,
    RidgeScaling,
)
from rlm._lowrank.selection.policy import HOLDOUT, SCREEN, TABLE
from rlm._lowrank.selection.units import look_mixed
from rlm._typing import Flags, Floats, Integers


def for_pilot(asked: PartialHyperparameters, rank: int, inliers: Triplets) -> Hyperparameters:
    """What is asked for, and else a roomy model. The tightening sets its ridges."""
    chosen = asked.plainest(rank)._replace(biases=asked.biases is not False)
    if asked.standardize is None and look_mixed(inliers, column_moments(inliers)):
        chosen = chosen._replace(standardize=True)
    if chosen.standardize and asked.ridge_scaling is None:  # each column has an origin of its own
        chosen = chosen._replace(ridge_scaling=RidgeScaling(col_offsets=0.0))
    return chosen


def plausible(entries: Triplets) -> Flags:
    """The entries not far from their column's median. In a column with too few to be sure of that,
    it is enough to be near the median of all."""
    cols, values = _sampled(entries, entries.values)
    flags, count = np.zeros(len(entries.values), bool), entries.shape[1]
    for fewest in (TABLE.fewest_entries, 3)[
        : 1 + (np.bincount(cols, None, count).min() < TABLE.fewest_entries)
    ]:
        centres = _quantiles(cols, values, count, fewest=fewest)
        reaches = SCREEN.medians * _steps(cols, values - centres[cols], count, fewest)
        near = (np.abs(x.values - centres[x.cols]) <= reaches[x.cols] for x in entries.batches())
        flags |= np.concatenate([flags[:0], *near])
    return flags


def in_odd_rows(entries: Triplets, plausible: Flags) -> Flags:
    """A row that lies far out in most of its entries may simply be a large one."""
    votes = np.bincount(entries.rows, np.where(plausible, -1.0, 1.0), entries.shape[0])
    return np.asarray(votes > 0)[entries.rows]


def levelled(entries: Triplets, inliers: Triplets, standardize: bool) -> Triplets:
    """With less weight on rows and columns that are far larger than the others.

    Each would be a point of high leverage to the lines that cross it, and those would settle on
    it whether it is right or not. These are the weights of a GM-estimator (Mallows, 1975).
    """
    moments, comm = column_moments(inliers), entries.comm
    with np.errstate(over="ignore", divide="ignore"):
        sizes = np.abs(entries.values - moments.means[entries.cols])
        logs = np.log(sizes / moments.spreads[entries.cols] if standardize else sizes)
    usual = np.quantile(_sampled(entries, logs)[1], 0.5, method="higher")
    if not np.isfinite(usual):
        return entries
    logs, excess = np.clip(logs - usual, -2, 7), []  # so that few entries cannot sway a line
    for side, index in enumerate((entries.rows, entries.cols)):
        both = np.array([np.bincount(index, x, entries.shape[side]) for x in (None, logs)], float)
        counts, sums = comm.sum(both) if side else both
        excess.append(np.maximum(sums / (counts + 1) - math.log(SCREEN.large_line), 0))
    if not comm.any(excess[0].any() or excess[1].any()):
        return entries
    weights = np.exp(-2 * (excess[0][entries.rows] + excess[1][entries.cols]))
    return replace(entries, weights=weights * (1 if entries.weights is None else entries.weights))


def _steps(cols: Integers, offsets: Floats, count: int, fewest: int) -> Floats:
    """Their median size. Where most values are equal, the others must not all count as gross."""
    sizes = np.abs(offsets)
    others = _quantiles(cols[sizes > 0], sizes[sizes > 0], count, 0.25, fewest)
    return np.maximum(_quantiles(cols, sizes, count, fewest=fewest), others)


def _sampled(entries: Triplets, values: Floats) -> tuple[Integers, Floats]:
    places, comm = lowest_hashes(entries, HOLDOUT.most, 0), entries.comm
    return comm.joined(entries.cols[places]), comm.joined(values[places]).astype(np.float64)


def _quantiles(
    cols: Integers,
    values: Floats,
    count: int,
    share: float = 0.5,
    fewest: int = TABLE.fewest_entries,
) -> Floats:
    """The lower one of each column. One with few values gets that of all."""
    if not len(values):
        return np.full(count, np.inf)
    order, sizes = np.argsort(values), np.bincount(cols, minlength=count)
    overall = values[order[int(share * (len(values) - 1))]]
    order = order[np.argsort(cols[order], kind="stable")]
    places = np.cumsum(sizes) - sizes + (share * (sizes - 1)).astype(int)
    own: Floats = values[order[np.minimum(places, len(order) - 1)]]
    return np.where(sizes >= fewest, own, overall)
