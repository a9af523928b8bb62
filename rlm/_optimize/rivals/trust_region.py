"""The Riemannian trust region, with truncated CG (Absil, Baker and Gallivan, FoCM 2007).

The model's Hessian is Gauss-Newton's, and the constants are Manopt's.
"""

import math
from dataclasses import dataclass

import numpy as np

from rlm._optimize.iterate import Step, TangentIterate
from rlm._optimize.rules.base import Rule, require_share
from rlm._optimize.subproblems.cg import Krylov

_POOR = 0.25  # below this gain ratio, the radius shrinks
_GOOD = 0.75  # above this one, it grows if the step reached the boundary


@dataclass(frozen=True)
class Constants:
    eta: float = 0.1
    kappa: float = 0.1
    theta: float = 1.0
    """CG stops when its residual has fallen by min(kappa, ‖grad f‖^theta)."""

    def __post_init__(self) -> None:
        require_share("eta", self.eta)
        require_share("kappa", self.kappa)


def forcing(gradient_norm: float, kappa: float, theta: float) -> float:
    """The forcing term: the factor by which CG must reduce its residual."""
    return min(kappa, math.pow(min(gradient_norm, 1.0), theta))


class TrustRegion(Rule):
    defaults = Constants()
    trusts_gradient = True
    _radius = _largest = math.nan
    _at_boundary = False

    def propose(self, at: TangentIterate) -> tuple[Step, float]:
        if math.isnan(self._radius):
            self._radius = at.typical_distance / 8
            self._largest = at.typical_distance
        cg = Krylov(at.normal_product, -at.gradient)
        self._at_boundary = False
        share = forcing(math.sqrt(cg.energy), self.constants.kappa, self.constants.theta)
        goal = share**2 * cg.energy
        while not self._at_boundary and cg.goes_on(goal, at.gradient.size, at.deadline):
            curvature = cg.curvature()
            room = self._room(cg)
            self._at_boundary = not room * curvature > cg.energy
            cg.advance(room if self._at_boundary else cg.energy / curvature)
        norm = float(np.linalg.norm(cg.solution))
        return Step(cg.solution, norm, cg.decrease, cg.iterations, exact=False), 0.0

    def _room(self, cg: Krylov) -> float:
        """The multiple of CG's direction that reaches the boundary."""
        length = float(np.linalg.norm(cg.direction))
        along = float(np.vdot(cg.solution, cg.direction)) / length / self._radius
        left = max(0.0, 1 - (float(np.linalg.norm(cg.solution)) / self._radius) ** 2)
        return (math.sqrt(along**2 + left) - along) * self._radius / length

    def accept(self, at: TangentIterate, step: Step, ratio: float) -> None:
        if ratio < _POOR:
            self._radius /= 4
        elif ratio > _GOOD and self._at_boundary:
            self._radius = min(2 * self._radius, self._largest)

    def reject(self, at: TangentIterate, step: Step | None, ratio: float) -> None:
        self._radius /= 4
