"""Steepest descent and conjugate gradients (Absil, Mahony and Sepulchre, 2008, chapters 4 and 8).

The first guess at each step's length is Manopt's (Boumal, Mishra, Absil and Sepulchre, JMLR 2014).
"""

from dataclasses import dataclass

import numpy as np

from rlm._optimize.iterate import Step, TangentIterate
from rlm._optimize.rivals.line_search import backtracked
from rlm._optimize.rules.base import Rule, require_share
from rlm._typing import Floats

_OPTIMISM = 2


@dataclass(frozen=True)
class Constants:
    eta: float
    """Armijo's share."""

    def __post_init__(self) -> None:
        require_share("eta", self.eta)


class _Searching(Rule):
    trusts_gradient = True

    def _search(self, at: TangentIterate, direction: Floats, length: float) -> tuple[Step, float]:
        """A `length` of 0 asks for a step of norm 1."""
        length = length or 1 / (float(np.linalg.norm(direction)) or 1)
        return backtracked(at, direction, length, self.eta), 0.0


class SteepestDescent(_Searching):
    """Expects each step to gain as much as the last (Nocedal and Wright, 2006, equation 3.60)."""

    defaults = Constants(eta=1e-4)
    _gain = 0.0

    def propose(self, at: TangentIterate) -> tuple[Step, float]:
        slope = float(np.vdot(at.gradient, at.gradient))
        return self._search(at, -at.gradient, _OPTIMISM * 2 * self._gain / (slope or 1))

    def accept(self, at: TangentIterate, step: Step, ratio: float) -> None:
        self._gain = max(ratio, self.eta) * step.predicted_decrease

    def reject(self, at: TangentIterate, step: Step | None, ratio: float) -> None:
        self._gain = step.predicted_decrease / 8 if step else 0.0


class ConjugateGradients(_Searching):
    """With Hestenes and Stiefel's β, kept from turning negative."""

    defaults = Constants(eta=0.5)
    _length = 0.0
    _before: TangentIterate | None = None
    _direction: Floats

    def propose(self, at: TangentIterate) -> tuple[Step, float]:
        direction = -at.gradient
        if (before := self._before) is not None:
            old = at.carried(self._direction, before)
            change = at.gradient - at.carried(before.gradient, before)
            if curvature := float(np.vdot(change, old)):
                turned = direction + max(0.0, float(np.vdot(at.gradient, change)) / curvature) * old
                direction = turned if np.vdot(turned, at.gradient) < 0 else direction
        self._direction = direction
        return self._search(at, direction, self._length)

    def accept(self, at: TangentIterate, step: Step, ratio: float) -> None:
        length = step.norm / float(np.linalg.norm(self._direction))
        self._before, self._length = at, length * (1 if step.inner_iterations == 2 else _OPTIMISM)

    def reject(self, at: TangentIterate, step: Step | None, ratio: float) -> None:
        length = step.norm / (float(np.linalg.norm(self._direction)) or 1) if step else 0.0
        self._before, self._length = None, length / 2
