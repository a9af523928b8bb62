"""Alternating least squares: cheap progress while the ridge is large and the answer far."""

import math
from typing import NamedTuple

import numpy as np

from rlm._completion.balance import Factors, Spectrum, spectrum
from rlm._completion.observed import Observed
from rlm._completion.problem import COLUMNS, ROWS, Penalty
from rlm._core.factors import inner
from rlm._typing import Floats


class Swept(NamedTuple):
    factors: Factors
    spectrum: Spectrum
    misfit: float
    """The residual's norm. It is a difference of sums, and is lost below 1e-3 of the data's."""
    gain: float
    """The share of the cost that refitting R gained."""


def sweep(
    observed: Observed,
    factors: Factors,
    known: Spectrum,
    floor: float,
    ridges: Floats,
    bias_ridge: float | None,
) -> Swept:
    """Balances R as `balanced` does, refits L to it, and then R to L."""
    rank, threads = len(known.s), observed.threads
    width = rank + 2 * factors.has_offsets
    penalty, squares = Penalty(observed, ridges, bias_ridge), np.maximum(known.s, floor)
    right = factors.transform(factors.right, known.to_v * np.sqrt(squares), threads)
    squares = np.append(squares, np.square(right[:, rank:width], dtype=float).sum(axis=0))
    rows = penalty.blocks(ROWS, right, squares, fit=True)
    left_gram = observed.left_gram(rows.fitted, width)
    columns = penalty.blocks(COLUMNS, rows.fitted, np.diag(left_gram), fit=True)
    result = factors._replace(left=rows.fitted, right=columns.fitted, rank=rank)
    both = left_gram[:rank, :rank], inner(columns.fitted, columns.fitted, rank, threads)

    total = observed.data_norm**2
    before = total - rows.explained + penalty.of_side(COLUMNS, right, squares)
    after = total - columns.explained + penalty.of_side(ROWS, result.left, np.diag(left_gram))
    misfit = total - columns.explained - penalty.of_side(COLUMNS, result.right, np.diag(both[1]))
    gain = 1 - after / before if before > 0 else 0.0
    if factors.has_offsets:
        penalty.trade_with_offsets(result)
        both = observed.grams(result)
    return Swept(result, spectrum(*both), math.sqrt(max(misfit, 1e-6 * total)), gain)
