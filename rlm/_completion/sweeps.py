"""Alternating least squares: cheap progress while the ridge is large and the answer far."""

import math
from typing import NamedTuple

import numpy as np

from rlm._completion.balance import Factors, Spectrum, spectrum
from rlm._completion.observed import Observed
from rlm._completion.problem import COLUMNS, ROWS, Penalty
from rlm._core.factors import inner
from rlm._typing import Factor, Floats

_WIDEST_EXACT = 16  # beyond, a line's Gram block costs more than a few steps of CG
_STEPS = 2  # a third saves no sweep, and one alone takes up to twice as many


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
    penalty, total = Penalty(observed, ridges, bias_ridge), observed.data_norm**2
    exact = width <= _WIDEST_EXACT

    def refitted(side: int, own: Factor, other: Factor, squares: Floats) -> tuple[Factor, float]:
        if exact:
            blocks = penalty.blocks(side, other, squares, fit=True)
            return blocks.fitted, total - blocks.explained
        return own, penalty.refit(side, own, other, squares, _STEPS)

    squares = np.maximum(known.s, floor)
    left, right = factors.left, factors.transform(factors.right, known.to_v * squares**0.5, threads)
    if not exact:
        left = factors.transform(left, known.to_us / squares**0.5, threads)
    squares = np.append(squares, np.square(right[:, rank:width], dtype=float).sum(axis=0))
    left, before = refitted(ROWS, left, right, squares)
    before += penalty.of_side(COLUMNS, right, squares)
    left_gram = observed.left_gram(left, width)
    right, remaining = refitted(COLUMNS, right, left, np.diag(left_gram))
    result = factors._replace(left=left, right=right, rank=rank)
    both = left_gram[:rank, :rank], inner(right, right, rank, threads)

    after = remaining + penalty.of_side(ROWS, left, np.diag(left_gram))
    misfit = remaining - penalty.of_side(COLUMNS, right, np.diag(both[1]))
    gain = 1 - after / before if before > 0 else 0.0
    if factors.has_offsets:
        penalty.trade_with_offsets(result)
        both = observed.grams(result)
    return Swept(result, spectrum(*both), math.sqrt(max(misfit, 1e-6 * total)), gain)
