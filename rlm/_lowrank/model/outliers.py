"""The entries that lie too far from a model to be noise."""

import numpy as np

from rlm._data.triplets import Triplets
from rlm._lowrank.data.residual_sizes import ResidualSizes
from rlm._lowrank.likelihoods.robust import CUTOFF, LEAST_NOISE, Robustness
from rlm._lowrank.model.estimate import Estimate
from rlm._typing import Flags, Floats

_MOST_WIDENINGS = 20


def distances(estimate: Estimate, entries: Triplets, threads: int) -> Floats:
    """√w |r|, on standardised columns if the model's are."""
    sizes, first = np.empty(len(entries.values)), 0
    for batch in entries.batches():
        errors = np.abs(estimate.at(batch.rows, batch.cols, threads) - batch.values)
        with np.errstate(over="ignore"):
            errors /= estimate.scales[batch.cols]
        if batch.weights is not None:
            errors *= np.sqrt(batch.weights)
        sizes[first : first + len(errors)] = errors
        first += len(errors)
    return sizes


def are_inliers(estimate: Estimate, entries: Triplets, sizes: Floats, known: Robustness) -> Flags:
    """`sizes` are the `distances`. A noise that is not `known` is measured on these entries."""
    if known.column_noise:
        return np.asarray(sizes <= CUTOFF * np.array(known.column_noise)[entries.cols])
    noise = known.noise
    if not noise:
        values = entries.values / estimate.scales[entries.cols]
        typical = ResidualSizes(values, entries.weights, len(values), entries.comm, 1).noise()
        noise = ResidualSizes(sizes, None, len(sizes), entries.comm, 1).noise()
        noise = max(noise, LEAST_NOISE * typical)
    return sizes <= CUTOFF * noise


def with_column_noise(known: Robustness, entries: Triplets, sizes: Floats) -> Robustness:
    """Standardised columns have equal spreads, and so seldom equal noise. From the common one,
    each column's grows to the RMS of the `sizes` within a few times it."""
    each = np.full(entries.shape[1], known.noise)
    for _ in range(_MOST_WIDENINGS):
        near = sizes <= (CUTOFF - 1) * each[entries.cols]
        cols, shares = entries.cols[near], sizes[near] / known.noise
        counts, squares = entries.comm.sum(
            np.array([np.bincount(cols, x, len(each)) for x in (None, shares**2)], float)
        )
        before, each = each, known.noise * np.sqrt(np.maximum(squares / np.maximum(counts, 1), 1))
        if np.all(each < 1.05 * before):
            break
    # More digits would differ with the order of the sums.
    return known._replace(column_noise=tuple(float(f"{x:.2g}") for x in each))
