"""Alternating least squares (ALS): each line's system is solved in turn, rows and then columns.

It makes cheap progress while the ridge is large and the answer far.
"""

import math
from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS, other_side
from rlm._lowrank.engines.policy import ALS
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.state.factors import Factors
from rlm._lowrank.state.space import Spectrum
from rlm._typing import Floats


class Progress(NamedTuple):
    residual_norm: float
    """It is a difference of sums, and is lost below 1e-3 of the data's."""
    gain: float
    """The share of the cost that refitting R gained."""


class AlsStep(NamedTuple):
    point: Factors
    spectrum: Spectrum
    progress: Progress | None
    """It comes free with a quadratic likelihood, and is None with any other."""


def als_step(objective: Objective, start: Factors, spectrum: Spectrum, floor: float) -> AlsStep:
    """Balances the factors, whose `spectrum` is given, refits L to R, and then R to L.

    No column of R is left shorter than √floor, so that a hidden component can grow.
    """
    dataset, likelihood, prior = objective
    space = objective.space
    by_cg = start.width > ALS.widest_exact and likelihood.is_quadratic and not dataset.held_out
    if by_cg or not likelihood.is_quadratic:
        at = space.balanced(start, spectrum, floor)
    else:  # L will be replaced without being read
        to_right = start.widened(spectrum.to_v * np.sqrt(np.maximum(spectrum.s, floor)))
        at = start._replace(right=space.times(COLUMNS, start.right, to_right))

    right_grams = prior.side_grams(COLUMNS, at.right)
    at, left_over = _refit(objective, ROWS, at, np.diag(right_grams.weighted), by_cg)
    halfway = left_over + prior.quadratic_form(COLUMNS, right_grams)
    left_grams = prior.side_grams(ROWS, at.left)
    at, left_over = _refit(objective, COLUMNS, at, np.diag(left_grams.weighted), by_cg)
    right_grams = prior.side_grams(COLUMNS, at.right)

    progress = None
    if likelihood.is_quadratic:
        at_end = left_over + prior.quadratic_form(ROWS, left_grams)
        squares = left_over - prior.quadratic_form(COLUMNS, right_grams)
        progress = Progress(
            residual_norm=math.sqrt(max(squares, 1e-6 * dataset.data_norm**2)),
            gain=1 - at_end / halfway if halfway > 0 else 0.0,
        )
    shifts, spectrum = prior.best_shifts(left_grams, right_grams)
    if at.has_offsets:
        at = space.mapped(at, *shifts)
    return AlsStep(at, spectrum, progress)


def _refit(
    objective: Objective, side: int, at: Factors, squares: Floats, by_cg: bool
) -> tuple[Factors, float]:
    """Also returns the squared residuals plus this side's Σ xᵀ Λ x."""
    dataset, system = objective.dataset, objective.system(side, at)
    if by_cg:
        mean_squares = squares / dataset.shape[other_side(side)]
        return at, system.improve(at.on(side), mean_squares, dataset.masses[side], ALS.cg_steps)
    blocks = system.solve(squares)
    return at.replacing(side, blocks.fitted), dataset.training_sums[1] - blocks.explained
