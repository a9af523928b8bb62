"""First guesses at the factors."""

import numpy as np

from rlm._completion.problem.factors import Factors, OffsetColumns, orthonormalised
from rlm._completion.problem.objective import COLUMNS, ROWS, Objective
from rlm._completion.problem.observed import Observed
from rlm._core.dispatch import padded
from rlm._core.sampling import multiply, residual_gradient
from rlm._typing import Factor, Precision


def first_offsets(observed: Observed, bias_ridge: float | None) -> OffsetColumns | None:
    """Offsets alone, by one ALS step, so that the factors do not start by imitating them."""
    if bias_ridge is None:
        return None
    objective = Objective(observed, np.zeros(0), bias_ridge)
    left = objective.blocks(ROWS, padded(observed.offset_columns()[1]), np.ones(2), fit=True).fitted
    right = objective.blocks(COLUMNS, left, np.ones(2), fit=True).fitted
    return Factors(left, right, 0, True).offsets


def power_start(
    observed: Observed,
    rank: int,
    offsets: OffsetColumns | None,
    iterations: int,
    precision: Precision,
    rng: np.random.Generator,
) -> Factors:
    """P_Ω(A − offsets) on a random basis, which power iterations turn to its leading vectors."""

    def times(side: int, other: Factor) -> Factor:
        pattern = observed.patterns[side]
        if offsets is None:
            return multiply(pattern, None, other)
        # The residual of the offsets alone, against a factor that has `other` in its spare columns.
        own, wide = (
            padded(np.zeros((x, rank + 2), precision), precision)
            for x in (pattern.lines, len(other))
        )
        own[:, rank : rank + 2], wide[:, rank : rank + 2] = offsets[side], offsets[1 - side]
        wide[:, :rank] = other[:, :rank]
        return padded(-residual_gradient(pattern, own, wide)[1][:, :rank], precision)

    right = padded(rng.random((observed.shape[1], rank), np.float32) - 0.5, precision)
    for _ in range(iterations):
        right = orthonormalised(times(COLUMNS, times(ROWS, right)), rank, observed.threads, rng)
    if iterations == 0:
        right = orthonormalised(right, rank, observed.threads, rng)
    left = times(ROWS, right)
    if offsets is None:
        return Factors(left, right, rank)
    return Factors.joined(left[:, :rank], right[:, :rank], offsets)
