"""The scale-free rule, for a residual that comes without any data to measure it against."""

import math
from typing import cast

from rlm._least_squares.steps.iterate import FitIterate
from rlm._optimize.iterate import Iterate, Step
from rlm._optimize.rivals.methods import RIVALS
from rlm._optimize.rules.damping import Constants, PaperDamping
from rlm._optimize.settings import DAMPING_RULES, Methods

_FIRST_MU = 1e-2
_GOOD = 0.75  # μ falls after a step whose gain ratio is above this
_EXACT = 0.02  # it also falls if the undamped model predicted the gain to this relative error


class FittingDamping(PaperDamping):
    """λ = μ ‖F‖ / ‖F₀‖, on columns of unit size (the power is Fan and Yuan's, Computing 2005)."""

    defaults = Constants(eta=0.01, beta=3.0, mu_min=1e-30)
    trusts_gradient = True

    def __init__(self, constants: Constants) -> None:
        super().__init__(constants)
        self.mu = max(constants.mu_min, _FIRST_MU)
        self._growth = constants.beta

    def value(self, at: Iterate) -> float:
        return self.mu * at.curvature * math.sqrt(at.cost / cast(FitIterate, at).memory.first_cost)

    def accept(self, at: Iterate, step: Step, ratio: float) -> None:
        # The gain ratio that the step would have if the undamped model were exact.
        ideal_ratio = 1 + self.value(at) * step.norm**2 / (2 * step.predicted_decrease)
        if ratio > _GOOD:
            super().accept(at, step, ratio)
        if abs(ratio / ideal_ratio - 1) < _EXACT:
            super().accept(at, step, ratio)
        self._growth = self.constants.beta

    def reject(self, at: Iterate, step: Step | None, ratio: float) -> None:
        """Raises μ faster with each failure in a row, since it may be tiny (Nielsen, 1999)."""
        self.mu *= self._growth
        self._growth = min(2 * self._growth, max(1e3, self.constants.beta))


METHODS: Methods = {"rlm": FittingDamping, "rlm-paper": PaperDamping, **RIVALS}
MEAN_METHODS = DAMPING_RULES
