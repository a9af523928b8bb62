"""Backtracking along the retraction, to Armijo's condition."""

import math
from dataclasses import replace

import numpy as np

from rlm._optimize.iterate import Step, TangentIterate
from rlm._optimize.stopping import cost_resolution
from rlm._typing import Floats

_MOST_TRIALS = 60


def backtracked(
    at: TangentIterate,
    direction: Floats,
    length: float,
    share: float,
    contraction: float = 0.5,
    penalty: float = 0.0,
) -> Step:
    """The first multiple of `direction`, from `length` down, that gains `share` of what its slope
    promises, beyond ½ `penalty` times its squared norm. Its inner iterations are the trials."""
    slope, norm = -float(np.vdot(at.gradient, direction)), float(np.linalg.norm(direction))
    resolution, trials = cost_resolution(at), 0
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
