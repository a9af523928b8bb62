"""The entries that lie too far from a model to be noise."""

import numpy as np

from rlm._completion.model.estimate import Estimate
from rlm._completion.problem.robustness import CUTOFF, LEAST_NOISE, Sizes
from rlm._data.triplets import Triplets
from rlm._typing import Flags, Floats


def distances(estimate: Estimate, entries: Triplets, threads: int) -> Floats:
    """√w |r|, on standardised columns if the model's are."""
    sizes, first = np.empty(len(entries.values)), 0
    for batch in entries.batches():
        errors = np.abs(estimate.at(batch.rows, batch.cols, threads) - batch.values)
        with np.errstate(over="ignore"):
            errors /= estimate.scales[batch.cols]
        errors *= 1.0 if batch.weights is None else np.sqrt(batch.weights)
        sizes[first : (first := first + len(errors))] = errors
    return sizes


def owned_by(estimate: Estimate, entries: Triplets, sizes: Floats, noise: float) -> Flags:
    """`sizes` are the `distances`. With a `noise` of 0, that is measured on these very entries."""
    if not noise:
        values = entries.values / estimate.scales[entries.cols]
        typical, noise = (
            Sizes(x, weights, len(x), entries.comm, 1).noise()
            for x, weights in ((values, entries.weights), (sizes, None))
        )
        noise = max(noise, LEAST_NOISE * typical)
    return sizes <= CUTOFF * noise
