"""Alternating least squares for clicks, in place.

Before each half-step, both factors turn to the eigenbasis of the held one's Gram matrix. That keeps
their product and their penalty. The term of all cells is then diagonal, so a step of CG on a line
costs only a pass over its clicks, and that diagonal is a good preconditioner too.
"""

import math

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES, other_side
from rlm._lowrank.engines.policy import CLICK_ALS
from rlm._lowrank.likelihoods.clicks import Clicks
from rlm._lowrank.line_system import DiagonalTerms, LineSystem
from rlm._lowrank.priors.ridge import dot
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.state.factors import Factors
from rlm._typing import Floats


def refit_side(objective: Objective, side: int, at: Factors, is_zero: bool = False) -> float:
    """Improves the factor of `side`, which need not turn if it `is_zero`. Returns the new cost."""
    dataset, space, held = objective.dataset, objective.space, other_side(side)
    squares, axes = _eigenbasis(objective, held, at)

    # A component that the ridge hides would fade into underflow, and could never come back.
    floor = CLICK_ALS.faintest * max(squares[0], CLICK_ALS.faintest)
    stretch = np.sqrt(floor / np.clip(squares, floor / CLICK_ALS.most_stretch**2, floor))
    squares = np.maximum(squares, floor)
    space.turn(held, at.on(held), axes * stretch)
    if not is_zero:
        space.turn(side, at.on(side), axes / stretch)

    system, mean_squares = _system(objective, side, at, squares), squares / dataset.shape[held]
    rest = system.improve(at.on(side), mean_squares, dataset.masses[side], CLICK_ALS.cg_steps)
    return _cost(objective, held, at, rest)


def measure(objective: Objective, at: Factors) -> tuple[float, float]:
    """The cost and the gradient's norm, just after the rows were refitted. The factors turn."""
    space = objective.space
    squares = np.diag(space.plain_gram(COLUMNS, at.right, at.rank))
    rest, of_rows = _system(objective, ROWS, at, squares).measure(at.left)
    squares, axes = _eigenbasis(objective, ROWS, at)
    for side in SIDES:
        space.turn(side, at.on(side), axes)
    of_columns = _system(objective, COLUMNS, at, squares).measure(at.right)[1]
    return _cost(objective, COLUMNS, at, rest), math.sqrt(of_rows + of_columns)


def _eigenbasis(objective: Objective, side: int, at: Factors) -> tuple[Floats, Floats]:
    """Of one factor's Gram matrix, the largest first."""
    squares, axes = np.linalg.eigh(objective.space.plain_gram(side, at.on(side), at.rank))
    return objective.dataset.agreed((np.maximum(squares[::-1], 0), axes[:, ::-1].copy()))


def _system(
    objective: Objective, side: int, at: Factors, squares: Floats
) -> LineSystem[DiagonalTerms]:
    """`squares` is all there is of the other factor's Gram matrix."""
    dataset, likelihood, prior = objective
    assert isinstance(likelihood, Clicks)
    data = likelihood.terms_given(dataset.patterns[side], np.diag(squares))
    return LineSystem(at.opposite(side), data, prior.terms(side))


def _cost(objective: Objective, held: int, at: Factors, rest: float) -> float:
    """`rest` is twice the cost, but for the penalty of the `held` side."""
    return (rest + float(objective.prior.ridges[0]) * weighted_squares(objective, held, at)) / 2


def weighted_squares(objective: Objective, side: int, at: Factors) -> float:
    """Σ d ‖x‖² over the lines of one side."""
    factor, weights = at.on(side), objective.space.line_weights[side]
    assert weights is not None
    own = dot(weights, np.einsum("ij,ij->i", factor, factor))
    return objective.dataset.total_over_lines(side, own)
