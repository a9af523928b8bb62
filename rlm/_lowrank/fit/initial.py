"""First guesses at the factors."""

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import combined, transformed
from rlm._lowrank.fit.policy import START
from rlm._lowrank.problem.factors import Factors, LineOffsets, orthonormalised
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.problem.observed import COLUMNS, ROWS, Observed
from rlm._typing import Factor, Floats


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
    observed: Observed,
    rank: int,
    base: Factors,
    iterations: int,
    rng: np.random.Generator,
    levelled: bool = False,
) -> Factors:
    """The residual of `base` on a random basis, which power iterations turn to its leading vectors.

    The result has `rank` components, no offsets, and the precision of `base`. If `levelled`, the
    iterations divide each line by its weight of entries, so that the fullest lines do not rule.
    """
    threads, weights, width = observed.threads, observed.line_weights, base.width
    precision = base.left.dtype
    # `base` gets spare columns. The residual's product with a factor there comes out there too.
    spare = np.eye(rank, width + rank, width)
    wide = base.mapped((np.eye(width, width + rank),) * 2, observed)[:2] if width else None

    def beside_base(side: int, factor: Factor, sign: float, scales: Floats | None) -> Factor:
        own, alpha = (wide[side], 1) if wide else (factor, 0)
        return combined(own, factor, sign * spare.sum(axis=0), threads, precision, alpha, scales)

    def times(side: int, other: Factor, divisors: Floats | None) -> Factor:
        scales = None if divisors is None else 1 / divisors
        if wide:
            product = observed.residual_gradient(side, wide[side], other)[1]
            return beside_base(side, product, -1, scales)
        product = observed.multiply(side, other)
        return product if scales is None else beside_base(side, product, 1, scales)

    def narrow(factor: Factor) -> Factor:
        return transformed(factor, spare.T, threads) if wide else factor

    def widened(factor: Factor) -> Factor:
        return (
            beside_base(COLUMNS, transformed(factor, spare, threads), 1, None) if wide else factor
        )

    right = padded(rng.random((observed.shape[1], rank), np.float32) - 0.5, precision)
    rows, cols = weights
    if levelled and rows is None:
        usual = observed.density * np.array(observed.shape[::-1])
        rows, cols = (x + START.levelling * y for x, y in zip(observed.masses, usual, strict=True))
    for _ in range(iterations):
        right = narrow(times(COLUMNS, times(ROWS, widened(right), rows), cols))
        right = orthonormalised(right, rank, weights[COLUMNS], observed, rng)
    if iterations == 0:
        right = orthonormalised(right, rank, weights[COLUMNS], observed, rng)
    return Factors(narrow(times(ROWS, widened(right), weights[ROWS])), right, rank)
