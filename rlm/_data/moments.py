"""Weighted means over all processes' entries, in float64 and with no temporary an entry."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlm._core.columns import column_extremes, column_sums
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


def fits_single(entries: Triplets) -> bool:
    """Whether float32 holds this process's values exactly, as it does whole stars."""
    with np.errstate(over="ignore"):
        return all(np.array_equal(x.values.astype(np.float32), x.values) for x in entries.batches())


class Columns(NamedTuple):
    """Weighted moments. A column without entries has zeros."""

    counts: Floats
    means: Floats
    deviations: Floats
    """Standard deviations, exactly 0 where all of a column's values are equal."""

    @property
    def spreads(self) -> Floats:
        """A column that shows no deviation gets the median of the others', or else 1."""
        varies = self.deviations > 0
        return np.where(
            varies, self.deviations, np.median(self.deviations[varies]) if varies.any() else 1.0
        )


def column_moments(entries: Triplets) -> Columns:
    comm, sample = entries.comm, np.abs(entries.values[:: 1 + len(entries.values) // 1000])
    unit = max(comm.allgather(float(sample.max(initial=0)))) or 1.0  # keeps the squares in range
    listed = entries.cols, entries.values, entries.weights
    first, counts, masses, sums, squares = column_sums(*listed, entries.shape[1], unit).T
    shifts = sums / np.where(counts > 0, masses, 1)
    means, squares = first + unit * shifts, np.maximum(squares - shifts * sums, 0)
    if comm.size > 1:
        counts, own, masses = comm.sum(counts.copy()), masses, comm.sum(masses.copy())
        own_means, means = means, comm.sum(own / np.where(counts > 0, masses, 1) * means)
        squares = comm.sum(squares + own * ((own_means - means) / unit) ** 2)
    deviations = unit * np.sqrt(squares / np.where(counts > 0, masses, 1))
    return Columns(counts, means, np.where(deviations > 1e-12 * np.abs(means), deviations, 0.0))


def column_ranges(entries: Triplets, threads: int = 1) -> Floats:
    """In three rows: each column's least and greatest value, or NaN, and its count."""
    own = column_extremes(entries.cols, entries.values, entries.shape[1], threads)
    low, high, counts = np.concatenate(entries.comm.allgather(own)).transpose(2, 0, 1)
    ranges = np.array([low.min(axis=0), high.max(axis=0), counts.sum(axis=0)])
    return np.where(np.isfinite(ranges), ranges, np.nan)
