"""First guesses at the factors."""

import numpy as np

from rlm._completion.balance import Factors, OffsetColumns, orthonormalised
from rlm._completion.observed import Observed
from rlm._completion.problem import COLUMNS, ROWS, Penalty
from rlm._core.dispatch import padded
from rlm._core.sampling import multiply, residual_gradient
from rlm._typing import Floats, Precision

POWER_ITERATIONS = 3
_OFFSET_SWEEPS = 3


def first_offsets(observed: Observed, bias_ridge: float | None) -> OffsetColumns | None:
    """Offsets alone, by a few alternating sweeps."""
    if bias_ridge is None:
        return None
    penalty = Penalty(observed, np.zeros(0), bias_ridge)
    right = padded(observed.offset_columns()[1])
    for _ in range(_OFFSET_SWEEPS):
        left = penalty.blocks(ROWS, right, np.ones(2), fit=True).fitted
        right = penalty.blocks(COLUMNS, left, np.ones(2), fit=True).fitted
    return Factors(left, right, 0, True).offsets


def residuals(observed: Observed, factors: Factors) -> tuple[Floats, Floats]:
    """The model less the data, in the order of each pattern."""
    by_row = observed.by_row.new_per_entry(np.float64)
    by_col = observed.by_col.new_per_entry(np.float64)
    residual_gradient(observed.by_row, factors.left, factors.right, samples=by_row)
    residual_gradient(observed.by_col, factors.right, factors.left, samples=by_col)
    return by_row, by_col


def power_start(
    observed: Observed,
    rank: int,
    offsets: OffsetColumns | None,
    iterations: int,
    precision: Precision,
    rng: np.random.Generator,
) -> Factors:
    """P_Ω(A − offsets) on a random basis, which power iterations turn to its leading vectors."""
    by_row, by_col = observed.by_row, observed.by_col
    values = by_row.values, by_col.values
    if offsets is not None:
        values = residuals(observed, Factors(padded(offsets[0]), padded(offsets[1]), 0, True))
    right = padded(rng.random((by_col.lines, rank), np.float32) - 0.5, precision)
    for _ in range(iterations):
        image = multiply(by_col, values[1], multiply(by_row, values[0], right))
        right = orthonormalised(image, rank, observed.threads, rng)
    if iterations == 0:
        right = orthonormalised(right, rank, observed.threads, rng)
    left = multiply(by_row, values[0], right)
    if offsets is None:
        return Factors(left, right, rank)
    return Factors.joined(-left[:, :rank], right[:, :rank], offsets)
