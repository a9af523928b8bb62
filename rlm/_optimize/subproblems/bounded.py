"""The least of a convex quadratic model within a box, for a step that must respect bounds.

Each round solves for the free coordinates with the others held, and searches along the projection
of that move. A round may hold or release many coordinates (Moré and Toraldo, SIOPT 1991). The model
falls with each round, so that a step which is cut short still leads downhill.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlm._optimize.subproblems.cg import Operator, Solution
from rlm._typing import Flags, Floats

_MOST_ROUNDS = 25  # each is a factorisation, which a new point would make better use of
_HALVINGS = 6


class Model(NamedTuple):
    """gradient · s + ½ s · product(s), for `low` ≤ s ≤ `high`. That holds at s = 0."""

    gradient: Floats
    product: Operator
    low: Floats
    high: Floats

    def pressed(self, step: Floats, slope: Floats) -> Flags:
        """The coordinates that lie on a bound, and gain nothing by leaving it."""
        return ((step <= self.low) & (slope >= 0)) | ((step >= self.high) & (slope <= 0))


def bounded_minimum(
    model: Model, solve: Callable[[Flags, Floats], Solution | None]
) -> tuple[Solution, float] | None:
    """The step, and the model's decrease. None if a solve fails.

    `solve(held, s)` gives the free coordinates' best values, where the held ones are as in s. The
    free ones are 0 in s, and the held ones may be anything in the answer.
    """
    step, slope, value = np.zeros_like(model.gradient), model.gradient, 0.0
    held, iterations, at_release = model.pressed(step, slope), 0, np.inf
    for _ in range(_MOST_ROUNDS):
        if (solution := solve(held, step * held)) is None:
            return None
        iterations += solution.iterations
        target = np.where(held, step, solution.vector)
        inside = bool(np.all((model.low <= target) & (target <= model.high)))
        for trial in [target] if inside else _path(model, step, target):
            new_slope = model.gradient + model.product(trial)
            if (new_value := float((model.gradient + new_slope) @ trial) / 2) < value:
                break
        step, slope, value = trial, new_slope, new_value
        if not inside:
            held = held | ((step <= model.low) & (target < step))
            held |= (step >= model.high) & (target > step)
        # Rounding alone can release a coordinate, which then gains nothing.
        elif not (held & ~model.pressed(step, slope)).any() or at_release - value <= -1e-12 * value:
            return Solution(step, iterations, solution.solved), -value
        else:
            held, at_release = held & model.pressed(step, slope), value
    return Solution(step, iterations, False), -value


def _path(model: Model, start: Floats, target: Floats) -> list[Floats]:
    """Points of the projected line, from its far end back to the first bound that it meets."""
    move = target - start
    limits = np.where(move < 0, model.low, model.high)
    reach = np.divide(limits - start, move, out=np.full_like(move, np.inf), where=move != 0)
    first = reach.min()
    lengths = [x for x in 0.5 ** np.arange(_HALVINGS) if x > first]
    return [np.where(reach <= x, limits, start + x * move) for x in (*lengths, first)]
