"""First guesses at the factors."""

import numpy as np

from rlm._completion.problem.factors import Factors, LineOffsets, orthonormalised
from rlm._completion.problem.objective import Objective
from rlm._completion.problem.observed import COLUMNS, ROWS, Observed
from rlm._core.dispatch import padded
from rlm._core.factors import transformed
from rlm._core.sampling import multiply
from rlm._typing import Factor


def first_offsets(
    observed: Observed, bias_ridges: tuple[float, float] | None
) -> LineOffsets | None:
    """Offsets alone, by one ALS step, so that the factors do not start by imitating them."""
    if bias_ridges is None:
        return None
    objective = Objective(observed, np.zeros(0), bias_ridges)
    right = padded(np.tile([1.0, 0.0], (observed.shape[1], 1)))
    left = objective.blocks(ROWS, right, np.ones(2), fit=True).fitted
    right = objective.blocks(COLUMNS, left, np.ones(2), fit=True).fitted
    return Factors(left, right, 0, True).offsets


def power_start(
    observed: Observed, rank: int, base: Factors, iterations: int, rng: np.random.Generator
) -> Factors:
    """The residual of `base` on a random basis, which power iterations turn to its leading vectors.

    The result has `rank` components, no offsets, and the precision of `base`.
    """
    threads, weights, width = observed.threads, observed.line_weights, base.width
    explicit = width > 0 or observed.held_out is not None
    # `base` gets spare columns. The residual's product with a factor there comes out there too.
    wide = base.mapped((np.eye(width, width + rank),) * 2, threads)[:2] if explicit else ()

    def times(side: int, other: Factor) -> Factor:
        if explicit:
            own, beside = wide[side], wide[1 - side]
            beside[:, width : width + rank] = other[:, :rank]
            product = observed.residual_gradient(side, own, beside)[1]
            beside[:, width:] = 0
            product = transformed(product, -np.eye(width + rank, rank, -width), threads)
        else:
            product = multiply(observed.patterns[side], None, other)
        if (weight := weights[side]) is not None:
            product *= (1 / weight).astype(product.dtype)[:, None]
        return product

    right = padded(rng.random((observed.shape[1], rank), np.float32) - 0.5, base.left.dtype)
    for _ in range(iterations):
        right = times(COLUMNS, times(ROWS, right))
        right = orthonormalised(right, rank, weights[COLUMNS], threads, rng)
    if iterations == 0:
        right = orthonormalised(right, rank, weights[COLUMNS], threads, rng)
    return Factors(times(ROWS, right), right, rank)
