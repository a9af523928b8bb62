"""First guesses at the factors."""

import numpy as np

from rlm._completion.balance import Factors, orthonormalised
from rlm._completion.observed import Observed
from rlm._core.dispatch import padded
from rlm._core.sampling import multiply
from rlm._typing import Precision


def power_start(
    observed: Observed, rank: int, iterations: int, precision: Precision, rng: np.random.Generator
) -> Factors:
    """P_Ω(A) on a basis that `iterations` power iterations turn towards its leading vectors."""
    by_row, by_col = observed.by_row, observed.by_col
    right = padded(rng.random((by_col.lines, rank), np.float32) - 0.5, precision)
    for _ in range(iterations):
        image = multiply(by_col, by_col.values, multiply(by_row, by_row.values, right))
        right = orthonormalised(image, rank, observed.threads, rng)
    if iterations == 0:
        right = orthonormalised(right, rank, observed.threads, rng)
    return Factors(multiply(by_row, by_row.values, right), right, rank)
