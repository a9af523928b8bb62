"""Steepest descent and conjugate gradients (Absil, Mahony and Sepulchre, 2008, chapters 4 and 8).

The first guess at each step's length is Manopt's (Boumal, Mishra, Absil and Sepulchre, JMLR 2014).
"""

from dataclasses import dataclass

import numpy as np

from rlm._optimize.iterate import Step, TangentIterate
from rlm._optimize.rivals.line_search import backtrack
from rlm._optimize.rules.base import Rule, require_share
from rlm._optimize.stopping import cost_resolution
from rlm._typing import Floats

_OPTIMISM = 2  # a line search starts at this many times the length that it expects


@dataclass(frozen=True)
class Constants:
    eta: float
    """Armijo's constant: the share of the slope's predicted gain that a step must achieve."""

    def __post_init__(self) -> None:
        require_share("eta", self.eta)


class _LineSearchRule(Rule):
    trusts_gradient = True

    def _search(self, at: TangentIterate, direction: Floats, length: float) -> tuple[Step, float]:
        """Backtracks from `length` times `direction` or, if `length` is 0, from a unit step."""
        if length == 0:
            length = 1 / (float(np.linalg.norm(direction)) or 1)
        return backtrack(at, direction, length, self.eta), 0.0


class SteepestDescent(_LineSearchRule):
    """Expects each step to gain as much as the last (Nocedal and Wright, 2006, equation 3.60)."""

    defaults = Constants(eta=1e-4)
    _gain = 0.0

    def propose(self, at: TangentIterate) -> tuple[Step, float]:
        slope = float(np.vdot(at.gradient, at.gradient))
        return self._search(at, -at.gradient, _OPTIMISM * 2 * self._gain / (slope or 1))

    def accept(self, at: TangentIterate, step: Step, ratio: float) -> None:
        self._gain = max(ratio, self.eta) * step.predicted_decrease
        resolution = cost_resolution(at)
        if step.predicted_decrease > resolution:
            # A step that overshoots may gain next to nothing. If the next were as short as that
            # suggests, the cost could not show its gain, and the run would stall.
            self._gain = max(self._gain, resolution / 2)

    def reject(self, at: TangentIterate, step: Step | None, ratio: float) -> None:
        self._gain = step.predicted_decrease / 8 if step else 0.0


class ConjugateGradients(_LineSearchRule):
    """Nonlinear CG with Hestenes and Stiefel's β, which is kept from turning negative."""

    defaults = Constants(eta=0.5)
    _length = 0.0
    _before: TangentIterate | None = None
    _direction: Floats

    def propose(self, at: TangentIterate) -> tuple[Step, float]:
        direction = -at.gradient
        if (before := self._before) is not None:
            old = at.carried(self._direction, before)
            change = at.gradient - at.carried(before.gradient, before)
            curvature = float(np.vdot(change, old))
            if curvature != 0:
                beta = max(0.0, float(np.vdot(at.gradient, change)) / curvature)
                conjugate = direction + beta * old
                if np.vdot(conjugate, at.gradient) < 0:
                    direction = conjugate
        self._direction = direction
        return self._search(at, direction, self._length)

    def accept(self, at: TangentIterate, step: Step, ratio: float) -> None:
        length = step.norm / float(np.linalg.norm(self._direction))
        self._before = at
        # Exactly one backtrack means that the length is about right. Otherwise try a longer one.
        self._length = length if step.inner_iterations == 2 else _OPTIMISM * length

    def reject(self, at: TangentIterate, step: Step | None, ratio: float) -> None:
        self._before = None
        if step is None:
            self._length = 0.0
        else:
            self._length = step.norm / (float(np.linalg.norm(self._direction)) or 1) / 2
