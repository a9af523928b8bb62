"""Alternating least squares (ALS): cheap progress while the ridge is large and the answer far."""

import math
from typing import NamedTuple

import numpy as np

from rlm._completion.problem.factors import Factors, Spectrum, spectrum
from rlm._completion.problem.objective import COLUMNS, ROWS, Objective
from rlm._completion.steps.policy import ALS
from rlm._core.factors import inner
from rlm._typing import Factor, Floats


class AlsIterate(NamedTuple):
    point: Factors
    spectrum: Spectrum
    residual_norm: float
    """It is a difference of sums, and is lost below 1e-3 of the data's."""
    gain: float = 1.0
    """The share of the cost that refitting R gained."""
    stated_cost: float = math.inf


def als_step(objective: Objective, factors: Factors, known: Spectrum, floor: float) -> AlsIterate:
    """Balances R as `balanced` does, refits L to it, and then R to L."""
    observed, rank = objective.observed, len(known.s)
    threads, width, total = observed.threads, rank + 2 * factors.has_offsets, observed.data_norm**2
    exact = width <= ALS.widest_exact

    def refitted(side: int, own: Factor, other: Factor, squares: Floats) -> tuple[Factor, float]:
        if exact:
            blocks = objective.blocks(side, other, squares, fit=True)
            return blocks.fitted, total - blocks.explained
        return own, objective.refit(side, own, other, squares, ALS.cg_steps)

    squares = np.maximum(known.s, floor)
    left, right = factors.left, factors.transform(factors.right, known.to_v * squares**0.5, threads)
    if not exact:
        left = factors.transform(left, known.to_us / squares**0.5, threads)
    squares = np.append(squares, np.square(right[:, rank:width], dtype=float).sum(axis=0))
    left, before = refitted(ROWS, left, right, squares)
    before += objective.of_side(COLUMNS, right, squares)
    left_gram = observed.left_gram(left, width)
    right, remaining = refitted(COLUMNS, right, left, np.diag(left_gram))
    result = factors._replace(left=left, right=right, rank=rank)
    both = left_gram[:rank, :rank], inner(right, right, rank, threads)

    after = remaining + objective.of_side(ROWS, left, np.diag(left_gram))
    misfit = remaining - objective.of_side(COLUMNS, right, np.diag(both[1]))
    gain = 1 - after / before if before > 0 else 0.0
    if factors.has_offsets:
        objective.trade_with_offsets(result)
        both = observed.grams(result)
    return AlsIterate(result, spectrum(*both), math.sqrt(max(misfit, 1e-6 * total)), gain)
