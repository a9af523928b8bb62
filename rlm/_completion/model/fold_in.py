"""New rows for a fitted model: each is the ridge regression that a row of the fit solves."""

import numpy as np

from rlm._completion.model.estimate import Estimate
from rlm._completion.problem.factors import spectrum
from rlm._completion.problem.hyperparameters import Hyperparameters
from rlm._completion.problem.objective import relative
from rlm._completion.problem.scaling import Offsets
from rlm._core.blocks import Blocks
from rlm._core.dispatch import padded
from rlm._core.pattern import Pattern
from rlm._core.sampling import residual_gradient
from rlm._data.triplets import Triplets
from rlm._manifolds import fixed_rank
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Floats

# In place of no ridge: it picks the shortest factor, and refinement takes out its bias.
_VANISHING = 1e-10


def column_factor(point: Point, triplets: Triplets) -> Floats:
    """R, balanced against L under a ridge that is weighted by counts."""
    left, right = point.U * point.s, point.V
    row_counts = np.bincount(triplets.rows, minlength=len(left))[:, None]
    col_counts = triplets.comm.sum(np.bincount(triplets.cols, minlength=len(right)))[:, None]
    s, _, to_v = spectrum(
        triplets.comm.sum(left.T @ (row_counts * left)), right.T @ (col_counts * right)
    )
    return np.asarray(right @ to_v * np.sqrt(s))


def folded(
    estimate: Estimate, right: Floats, hyperparameters: Hyperparameters, new: Triplets, threads: int
) -> Estimate:
    m, rank = new.shape[0], right.shape[1]
    overall, _, col_offsets = estimate.offsets
    values = new.values / estimate.scales[new.cols] - overall - col_offsets[new.cols]
    weights, per_row = new.weights, None
    if hyperparameters.by_count:
        # Dividing a row's whole cost by its count leaves a plain ridge.
        per_row = 1 / np.maximum(np.bincount(new.rows, minlength=m), 1)
        weights = per_row[new.rows] * (1.0 if weights is None else weights)
    pattern = Pattern(new.rows, new.cols, values, weights, new.shape, 31, threads)

    typical = float(np.mean(right**2)) if right.any() else 1.0
    weight = float(np.mean(weights)) if weights is not None and len(weights) else 1.0
    other, shift = right, np.full(rank, hyperparameters.ridge)
    floor = np.full(rank, _VANISHING * weight * typical)
    if hyperparameters.biases:
        other = np.c_[right, np.ones(len(right)), np.zeros(len(right))]
        shift, floor = (
            np.r_[shift, hyperparameters.bias_ridge, 0],
            np.r_[floor, _VANISHING * weight, 0],
        )
    left = np.zeros((m, other.shape[1]))
    if other.size:
        frozen, metric = (
            (rank + 1 if hyperparameters.biases else -1),
            relative(np.sum(other**2, axis=0)),
        )
        blocks = Blocks(pattern, padded(other), np.maximum(shift, floor), metric, frozen, per_row)
        shifts = np.tile(shift, (m, 1))
        shifts[:, rank:] *= 1.0 if per_row is None else per_row[:, None]
        for _ in range(3):
            misfit = residual_gradient(pattern, padded(left), padded(other))[1][:, : len(shift)]
            left -= blocks.solve(padded(misfit + shifts * left))[0][:, : len(shift)]

    point = fixed_rank.from_factors(left[:, :rank], right) if rank else fixed_rank.zero(new.shape)
    offsets = Offsets(
        overall, left[:, rank].copy() if hyperparameters.biases else np.zeros(m), col_offsets
    )
    return Estimate(
        fixed_rank.extended(point, min(hyperparameters.rank, m)), offsets, estimate.scales
    )
