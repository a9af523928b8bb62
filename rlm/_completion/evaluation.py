"""The stated cost and gradient of a result, from the entries afresh and by no solver's shortcut."""

import math
from dataclasses import dataclass

import numpy as np

from rlm._communicator import SERIAL, Communicator
from rlm._completion.balance import Factors, OffsetColumns
from rlm._completion.observed import Observed
from rlm._completion.problem import COLUMNS, ROWS, Penalty, Ridges
from rlm._core.sampling import residual_gradient
from rlm._manifolds.fixed_rank import Point, project
from rlm._typing import Floats


@dataclass(frozen=True)
class Evaluation:
    cost: float
    residual_norm: float
    data_norm: float
    stated_cost: float
    stated_grad_norm: float


def evaluate(
    observed: Observed, ridges: Ridges, point: Point, offsets: OffsetColumns | None
) -> Evaluation:
    (U, s, V), rank, comm = point, len(point.s), observed.comm
    factors = Factors.of(point, offsets)
    squares, by_row = residual_gradient(observed.by_row, factors.left, factors.right)
    _, by_col = residual_gradient(observed.by_col, factors.right, factors.left)
    penalty = Penalty(observed, np.full(rank, ridges.factors), ridges.offsets)
    cost = squares / 2 + ridges.factors * float(s.sum()) + penalty.of_offsets(factors)

    # The gradient G = Z + ridge U Vᵀ, times V and U.
    in_left = penalty.gradient(ROWS, by_row, factors.left, np.float64)
    in_right = penalty.gradient(COLUMNS, by_col, factors.right, np.float64)
    unit = np.divide(1, np.sqrt(s), out=np.zeros(rank), where=s > 0)
    times_v, times_u = in_left[:, :rank] * unit, in_right[:, :rank] * unit
    if (scales := observed.frame.line_scales) is not None:
        (U, to_u), (V, to_v) = _unscaled(U, scales[0], comm), _unscaled(V, scales[1], SERIAL)
        times_v, times_u = scales[0][:, None] * times_v @ to_v, scales[1][:, None] * times_u @ to_u
    of_rows, of_cols = ([part] for part in project(Point(U, s, V), times_v, times_u))
    if offsets is not None:
        of_c = in_right[:, rank + 1] * offsets[1][:, 0]
        of_rows.append(in_left[:, rank] * offsets[0][:, 1])
        of_cols += [of_c, of_c.sum(keepdims=True)]
    own, shared = (math.hypot(*map(np.linalg.norm, parts)) for parts in (of_rows, of_cols))
    grad_norm = math.hypot(shared, *comm.allgather(own)) * observed.frame.gradient_unit
    stated_cost = observed.frame.stated_cost(cost)
    return Evaluation(cost, math.sqrt(squares), observed.data_norm, stated_cost, grad_norm)


def _unscaled(basis: Floats, scales: Floats, comm: Communicator) -> tuple[Floats, Floats]:
    """An orthonormal basis of the user's matrix, and the map from basis / scales to it."""
    q, r = comm.qr(basis / scales[:, None])
    return q, np.asarray(np.linalg.inv(r), np.float64)
