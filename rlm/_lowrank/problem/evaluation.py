"""The stated cost and gradient of a result, from the entries afresh and by no solver's shortcut."""

import math
from typing import NamedTuple

import numpy as np

from rlm._lowrank.problem.factors import LineOffsets, roots
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.problem.observed import COLUMNS, ROWS
from rlm._manifolds.fixed_rank import Point


class Evaluation(NamedTuple):
    cost: float
    residual_norm: float
    data_norm: float
    stated_cost: float
    stated_grad_norm: float


def evaluate(problem: Problem, point: Point, offsets: LineOffsets | None) -> Evaluation:
    factors, rank = problem.observed.factors(point, offsets), len(point.s)
    problem = problem.majorised(factors)
    observed, objective = problem.observed, problem.objective(rank)
    (squares, in_left), (_, in_right) = (objective.gradient(x, factors) for x in (ROWS, COLUMNS))
    cost = problem.cost(squares / 2 + objective.of_offsets(factors), point.s)

    # With G the gradient in X, these are G R and Gᵀ L. The tangent part of G is G V and the part
    # of Gᵀ U that is off V, for orthonormal bases U and V of the factors.
    to_u, to_v = (roots(gram)[1] for gram in observed.grams(factors, plain=True))
    of_rows = observed.gram(ROWS, in_left, factors.width, plain=True)
    V, times_u = factors.right[:, :rank] @ to_v, in_right[:, :rank] @ to_u
    total = np.sum(to_v * (of_rows[:rank, :rank] @ to_v)) + np.trace(of_rows[rank:, rank:])
    total += np.sum((times_u - V @ (V.T @ times_u)) ** 2)
    if offsets is not None:
        total += np.sum(in_right[:, rank + 1] ** 2) + in_right[:, rank + 1].sum() ** 2
    scaling, total = observed.scaling, observed.comm.agreed(float(total))
    stated = scaling.stated_cost(cost), math.sqrt(max(total, 0)) * scaling.gradient_unit
    return Evaluation(cost, math.sqrt(squares), observed.data_norm, *stated)
