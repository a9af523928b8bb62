"""The stated cost and gradient of a result, from the entries afresh and by no solver's shortcut."""

import math
from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import State, offset_column
from rlm._lowrank.state.space import gram_root


class Evaluation(NamedTuple):
    cost: float
    residual_norm: float
    data_norm: float
    stated_cost: float
    stated_grad_norm: float


def evaluate(problem: Problem, state: State) -> Evaluation:
    at, sizes, *_ = state.without_zeros()
    dataset, space, rank = problem.dataset, problem.space, at.rank
    objective = problem.objective(rank)
    rows = objective.system(ROWS, at)
    squares, in_left = rows.gradient(at.left)
    in_right = objective.system(COLUMNS, at).gradient(at.right)[1]
    smooth = squares / 2 + objective.prior.cost_of_offsets(at) + rows.data.constant
    cost = problem.cost(smooth, sizes)

    # With G the gradient in X, those two are G R and Gᵀ L. The tangent part of G is G V and the
    # part of Gᵀ U that is off V, for orthonormal bases U and V of the factors.
    to_u, to_v = (gram_root(gram).inverse for gram in space.grams(at, plain=True))
    of_rows = space.gram(ROWS, in_left, at.width, plain=True)
    V = at.components(COLUMNS) @ to_v
    times_u = in_right[:, :rank] @ to_u
    total = np.sum(to_v * (of_rows[:rank, :rank] @ to_v)) + np.trace(of_rows[rank:, rank:])
    total += np.sum((times_u - V @ (V.T @ times_u)) ** 2)
    if at.has_offsets:
        in_offsets = in_right[:, offset_column(COLUMNS, rank)]
        total += np.sum(in_offsets**2) + in_offsets.sum() ** 2  # the last is the global offset's
    grad_norm = math.sqrt(max(dataset.agreed(float(total)), 0))
    return Evaluation(
        cost,
        math.sqrt(squares),
        dataset.data_norm,
        dataset.units.stated_cost(cost),
        grad_norm * dataset.units.gradient_unit,
    )
