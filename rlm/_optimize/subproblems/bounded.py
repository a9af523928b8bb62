"""The minimum of a convex quadratic model within a box, for a step that must respect bounds.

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
    """The quadratic gradient · s + ½ s · product(s), on a box `low` ≤ s ≤ `high` that holds 0."""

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
    step = np.zeros_like(model.gradient)
    slope = model.gradient
    value = 0.0
    held = model.pressed(step, slope)
    iterations = 0
    value_at_release = np.inf
    for _ in range(_MOST_ROUNDS):
        if (solution := solve(held, step * held)) is None:
            return None
        iterations += solution.iterations
        target = np.where(held, step, solution.vector)
        inside = bool(np.all((model.low <= target) & (target <= model.high)))
        trials = [target] if inside else _projected_path(model, step, target)
        for trial in trials:  # takes the first that lowers the model, or else the last
            new_slope = model.gradient + model.product(trial)
            new_value = float((model.gradient + new_slope) @ trial) / 2
            if new_value < value:
                break
        step = trial
        slope = new_slope
        value = new_value
        if not inside:
            # Hold the coordinates that a bound has stopped, and solve again.
            held = held | ((step <= model.low) & (target < step))
            held |= (step >= model.high) & (target > step)
            continue
        pressed = model.pressed(step, slope)
        # Rounding alone can release a coordinate, which then gains nothing.
        if not (held & ~pressed).any() or value_at_release - value <= -1e-12 * value:
            return Solution(step, iterations, solution.solved), -value
        held = held & pressed
        value_at_release = value
    return Solution(step, iterations, False), -value


def _projected_path(model: Model, start: Floats, target: Floats) -> list[Floats]:
    """Points of the projected line, from its far end back to the first bound that it meets."""
    move = target - start
    limits = np.where(move < 0, model.low, model.high)
    reach = np.divide(limits - start, move, out=np.full_like(move, np.inf), where=move != 0)
    first = reach.min()
    lengths = [x for x in 0.5 ** np.arange(_HALVINGS) if x > first]
    return [np.where(reach <= x, limits, start + x * move) for x in (*lengths, first)]
