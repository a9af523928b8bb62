"""ARNT, the adaptive quadratically regularised Newton method of Hu, Milzarek, Wen and Yuan (2018).

Each step is one Newton step, with a line search, on a quadratic model of f in the ambient space
plus ½ σ ‖x − x_k‖². Here f itself is that model, which is exact for a linear residual, as in
completion. The model's gain ratio is then never below 1, so σ / ‖grad f‖ falls after each step.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rlm._optimize.iterate import Step, TangentIterate
from rlm._optimize.rivals.line_search import backtrack
from rlm._optimize.rivals.trust_region import forcing
from rlm._optimize.rules.base import Rule, require_share
from rlm._optimize.subproblems.cg import Krylov

_FLAT = 1e-10  # a direction is flat if its curvature is below this share of the first direction's
_CONTRACTION = 0.2  # the factor by which the line search shortens a step
_AFTER_FAILURE = 10  # the factor by which σ / ‖grad f‖ rises after a rejected step


@dataclass(frozen=True)
class Constants:
    """The `options` of ARNT, with the values of the authors' code."""

    eta: float = 1e-4
    """Armijo's constant: the share of the slope's predicted gain that a step must achieve."""
    sigma: float = 10.0
    """The first σ / ‖grad f‖."""
    gamma: float = 0.2
    """The factor by which σ / ‖grad f‖ falls after an accepted step."""
    kappa: float = 0.1
    theta: float = 1.0

    def __post_init__(self) -> None:
        for name in ("eta", "gamma", "kappa"):
            require_share(name, getattr(self, name))


class RegularisedNewton(Rule):
    defaults = Constants()
    trusts_gradient = True

    def __init__(self, constants: Constants) -> None:
        super().__init__(constants)
        self._share = constants.sigma
        self._least_sigma = 0.0

    def propose(self, at: TangentIterate) -> tuple[Step, float]:
        norm = float(np.linalg.norm(at.gradient))
        sigma = max(self._share * norm, self._least_sigma)
        self._least_sigma = 0.0
        cg = Krylov(lambda v: at.hessian_product(v) + sigma * v, -at.gradient)
        goal = (forcing(norm, self.constants.kappa, self.constants.theta) * norm) ** 2
        flat = math.nan
        while cg.goes_on(goal, at.gradient.size, at.deadline):
            curvature = cg.curvature()
            squares = float(np.vdot(cg.direction, cg.direction))
            if cg.iterations == 0:
                flat = _FLAT * abs(curvature) / squares
            if not curvature > flat * squares:
                if curvature < -flat * squares:  # the direction joins the step, turned downhill
                    cg.solution += np.vdot(cg.direction, at.gradient) / curvature * cg.direction
                    self._least_sigma = sigma - curvature / squares
                break
            cg.advance(cg.energy / curvature)
        direction = cg.solution if np.vdot(cg.solution, at.gradient) < 0 else -at.gradient
        step = backtrack(
            at, direction, length=1.0, share=self.eta, contraction=_CONTRACTION, penalty=sigma
        )
        return replace(step, inner_iterations=cg.iterations), sigma

    def accept(self, at: TangentIterate, step: Step, ratio: float) -> None:
        self._share = max(self._share * self.constants.gamma, 1e-100)

    def reject(self, at: TangentIterate, step: Step | None, ratio: float) -> None:
        self._share *= _AFTER_FAILURE
