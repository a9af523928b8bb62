"""Weighted means over all processes' entries, in float64 and with no temporary an entry."""

import math
from collections.abc import Callable

import numpy as np

from rlm._data.triplets import Triplets
from rlm._typing import Floats


def _total(entries: Triplets, term: Callable[[Floats], Floats]) -> float:
    total = 0.0
    for batch in entries.batches():
        terms = term(batch.values.astype(np.float64, copy=False))
        total += float(terms.sum() if batch.weights is None else terms @ batch.weights)
    return entries.comm.sum(total)


def total_weight(entries: Triplets) -> float:
    weights = entries.weights
    return entries.comm.sum(float(len(entries.values) if weights is None else weights.sum()))


def mean(entries: Triplets) -> float:
    """Summed about one of the values, so that constant data gives exactly that."""
    first = float(entries.comm.joined(entries.values[:1])[0])
    return first + _total(entries, lambda values: values - first) / total_weight(entries)


def root_mean_square(entries: Triplets, origin: float = 0.0) -> float:
    """About `origin`. The weighted sum is divided by the number of entries."""

    def in_units(term: Callable[[Floats], Floats]) -> float:
        return math.sqrt(_total(entries, lambda x: np.square(term(x))) / entries.whole_size)

    with np.errstate(over="ignore", under="ignore"):
        if 1e-140 < (result := in_units(lambda x: x - origin if origin else x)) < 1e140:
            return result
        sizes = (float(np.abs(x.values - np.float64(origin)).max()) for x in entries.batches())
        largest = max(entries.comm.allgather(max(sizes, default=0.0)))  # squares left the range
        return largest * in_units(lambda x: (x - origin) / largest) if largest else 0.0
