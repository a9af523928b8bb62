"""Backtracking along the retraction, to Armijo's condition."""

import math
from dataclasses import replace

import numpy as np

from rlm._optimize.iterate import Step, TangentIterate
from rlm._optimize.stopping import cost_resolution
from rlm._typing import Floats

_MOST_TRIALS = 60


def backtrack(
    at: TangentIterate,
    direction: Floats,
    length: float,
    share: float,
    contraction: float = 0.5,
    penalty: float = 0.0,
) -> Step:
    """Tries multiples of `direction`, from `length` down, and returns the first that gains enough.

    The gain, less ½ `penalty` times the step's squared norm, must be `share` of what the slope
    predicts. The step's `inner_iterations` is the number of trials.
    """
    slope = -float(np.vdot(at.gradient, direction))
    norm = float(np.linalg.norm(direction))
    resolution = cost_resolution(at)
    trials = 0
    while True:
        trials += 1
        step = Step(length * direction, length * norm, length * slope, trials, exact=False)
        end = at.retract(step)
        gain = at.cost - end.cost - penalty * step.norm * step.norm / 2
        if (
            gain >= share * step.predicted_decrease
            or not resolution < step.predicted_decrease < math.inf
            or trials == _MOST_TRIALS
        ):
            return replace(step, end=end)
        length *= contraction
