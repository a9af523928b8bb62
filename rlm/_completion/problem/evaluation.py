"""The stated cost and gradient of a result, from the entries afresh and by no solver's shortcut."""

import math
from typing import NamedTuple

import numpy as np

from rlm._communicator import SERIAL, Communicator
from rlm._completion.problem.factors import Factors, OffsetColumns
from rlm._completion.problem.objective import COLUMNS, ROWS, Problem
from rlm._manifolds.fixed_rank import Point, project
from rlm._typing import Floats


class Evaluation(NamedTuple):
    cost: float
    residual_norm: float
    data_norm: float
    stated_cost: float
    stated_grad_norm: float


def evaluate(problem: Problem, point: Point, offsets: OffsetColumns | None) -> Evaluation:
    (U, s, V), rank, observed, comm = point, len(point.s), problem.observed, problem.observed.comm
    factors, objective = Factors.of(point, offsets), problem.objective(rank)
    # The gradient G = Z + ridge U Vᵀ, times V and U.
    (squares, in_left), (_, in_right) = (objective.gradient(x, factors) for x in (ROWS, COLUMNS))
    cost = problem.cost(squares / 2, s) + objective.of_offsets(factors)
    unit = np.divide(1, np.sqrt(s), out=np.zeros(rank), where=s > 0)
    times_v, times_u = in_left[:, :rank] * unit, in_right[:, :rank] * unit
    if (scales := observed.scaling.line_scales) is not None:
        (U, to_u), (V, to_v) = _unscaled(U, scales[0], comm), _unscaled(V, scales[1], SERIAL)
        times_v, times_u = scales[0][:, None] * times_v @ to_v, scales[1][:, None] * times_u @ to_u
    of_rows, of_cols = ([part] for part in project(Point(U, s, V), times_v, times_u))
    if offsets is not None:
        of_c = in_right[:, rank + 1] * offsets[1][:, 0]
        of_rows.append(in_left[:, rank] * offsets[0][:, 1])
        of_cols += [of_c, of_c.sum(keepdims=True)]
    own, shared = (math.hypot(*map(np.linalg.norm, parts)) for parts in (of_rows, of_cols))
    grad_norm = math.hypot(shared, *comm.allgather(own)) * observed.scaling.gradient_unit
    stated_cost = observed.scaling.stated_cost(cost)
    return Evaluation(cost, math.sqrt(squares), observed.data_norm, stated_cost, grad_norm)


def _unscaled(basis: Floats, scales: Floats, comm: Communicator) -> tuple[Floats, Floats]:
    """An orthonormal basis of the user's matrix, and the map from basis / scales to it."""
    q, r = comm.qr(basis / scales[:, None])
    return q, np.asarray(np.linalg.inv(r), np.float64)
