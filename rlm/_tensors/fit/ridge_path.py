"""With few cells seen, terms readily grow on the missing ones. A fading ridge holds them back.

The penalty ½ Σ α_i w_i² makes each term a residual of its own, and so adds α_i to its block of J*J.
With α_i = α / w_i from the last stage, it stands in for α Σ w_i, the tensor's nuclear norm.
"""

import math
from dataclasses import dataclass

import numpy as np

from rlm._manifolds.segre import Terms
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor
from rlm._optimize.stopping import Stage
from rlm._tensors.algebra.iterate import Problem, ProjectedIterate
from rlm._tensors.algebra.system import Damping
from rlm._typing import Floats

# The ridge of each stage on a term of typical weight, as a multiple of the share of observed cells.
_RIDGES = 0.3 * 0.6 ** np.arange(11)
_STAGE_STEPS = 5  # a stage ends after this many steps
_STAGE_GAIN = 1e-2  # or after one that gains less than this share of the cost


@dataclass(frozen=True)
class _RidgeProblem(Problem):
    ridges: Floats


class _RidgeIterate(ProjectedIterate):
    problem: _RidgeProblem

    def __init__(self, problem: _RidgeProblem, terms: Terms) -> None:
        super().__init__(problem, terms)
        pull = problem.ridges * terms.weights
        self.cost += float(pull @ terms.weights) / 2
        self.gradient[: terms.shape[0]] += pull * terms.factors[0]

    def _damping(self, damping: float) -> Damping:
        plain = super()._damping(damping)
        return Damping(plain.first + self.problem.ridges, plain.rest + self.problem.ridges)


def along_ridge_path(problem: Problem, guess: Terms, monitor: Monitor) -> Terms:
    """Improves `guess` by a few steps at each of a series of ever smaller ridges."""
    target = problem.target
    rule = monitor.session.settings.new_rule()
    typical = target.norm / math.sqrt(target.density * len(guess.weights))
    sizes = np.ones(len(guess.weights))
    for ridge in _RIDGES:
        stage = _RidgeProblem(target, problem.deadline, ridge * target.density / sizes)
        start = _RidgeIterate(stage, guess).refit_first_mode()
        guess = minimize(start, rule, Stage(_STAGE_STEPS, _STAGE_GAIN), monitor)[0].terms
        sizes = np.clip(guess.weights / typical, 0.3, 1)
    return guess
