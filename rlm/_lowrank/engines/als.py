"""Alternating least squares (ALS): cheap progress while the ridge is large and the answer far."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlm._core.factors import transformed
from rlm._lowrank.engines.policy import ALS
from rlm._lowrank.problem.factors import Factors, Spectrum, mapped_right
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.problem.observed import COLUMNS, ROWS
from rlm._typing import Factor, Floats


class AlsIterate(NamedTuple):
    point: Factors
    spectrum: Spectrum
    residual_norm: float
    """It is a difference of sums, and is lost below 1e-3 of the data's."""
    gain: float = 1.0
    """The share of the cost that refitting R gained."""


def als_step(
    objective: Objective,
    factors: Factors,
    known: Spectrum,
    floor: float,
    reweighted: Callable[[int, Factor, Factor], Objective] | None = None,
) -> AlsIterate:
    """Balances R as `balanced` does, refits L to it, and then R to L.

    `reweighted(side, left, right)` gives each refit an objective of its own. The step's residual
    and gain then mean nothing.
    """
    threads, total = objective.observed.threads, objective.observed.data_norm**2
    exact = factors.width <= ALS.widest_exact or bool(objective.observed.held_out or reweighted)

    def refitted(side: int, own: Factor, other: Factor, squares: Floats) -> tuple[Factor, float]:
        if exact:
            pair = (own, other)[:: 1 - 2 * side]
            weighted = reweighted(side, *pair) if reweighted else objective
            blocks = weighted.blocks(side, other, squares, fit=True)
            return blocks.fitted, total - blocks.explained
        return own, objective.refit(side, own, other, squares, ALS.cg_steps)

    squares = np.maximum(known.s, floor)
    left = factors.left
    right = mapped_right(
        factors.right, factors.widened(known.to_v * squares**0.5), objective.observed
    )
    if reweighted or not exact:
        left = transformed(left, factors.widened(known.to_us / squares**0.5), threads)
    right_grams = objective.both_grams(COLUMNS, right)
    left, before = refitted(ROWS, left, right, np.diag(right_grams[0]))
    before += objective.of_side(COLUMNS, *right_grams)
    left_grams = objective.both_grams(ROWS, left)
    right, remaining = refitted(COLUMNS, right, left, np.diag(left_grams[0]))
    right_grams = objective.both_grams(COLUMNS, right)

    after = remaining + objective.of_side(ROWS, *left_grams)
    misfit = math.sqrt(max(remaining - objective.of_side(COLUMNS, *right_grams), 1e-6 * total))
    result = factors._replace(left=left, right=right)
    trades, known = objective.trades(left_grams, right_grams)
    result = result.mapped(trades, objective.observed) if factors.has_offsets else result
    return AlsIterate(result, known, misfit, 1 - after / before if before > 0 else 0.0)
