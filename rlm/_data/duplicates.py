"""Pairs that are listed more than once. They are never summed."""

from dataclasses import replace

import numpy as np

from rlm._data.labels import Labels
from rlm._data.triplets import Triplets

POLICIES = ("error", "mean", "last")


def without_duplicates(triplets: Triplets, policy: str, labels: tuple[Labels, Labels]) -> Triplets:
    """A mean is weighted, and gets the mean of the weights."""
    ordered = triplets.take(np.lexsort((triplets.cols, triplets.rows)))
    repeats = (np.diff(ordered.rows) == 0) & (np.diff(ordered.cols) == 0)
    if not repeats.any():
        return triplets
    if policy == "error":
        at = int(repeats.argmax())
        pair = labels[0].name(ordered.rows[at]), labels[1].name(ordered.cols[at])
        raise ValueError(
            f"the pair {pair} is repeated, with the values "
            f"{ordered.values[at]:g} and {ordered.values[at + 1]:g} (duplicates in all: "
            f"{repeats.sum():,}); remove them, or set duplicates to 'mean' or 'last'"
        )
    last = ordered.take(np.append(~repeats, True))
    if policy == "last":
        return last
    group = np.append(0, np.cumsum(~repeats))
    weights = np.ones(len(group)) if ordered.weights is None else ordered.weights
    totals = np.bincount(group, weights)
    values = np.bincount(group, ordered.values * (weights / totals[group]))
    merged = None if ordered.weights is None else totals / np.bincount(group)
    return replace(last, values=values.astype(np.float64), weights=merged)
