"""Gauss-Newton in a dogleg trust region (Breiding and Vannieuwenhoven, SIOPT 2018)."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rlm._optimize.iterate import Step, VectorIterate
from rlm._optimize.rules.base import Rule, require_share
from rlm._typing import Floats

_TRUSTED = 0.6  # above this gain ratio, the radius is twice the step


class GaussNewtonIterate(VectorIterate, Protocol):
    @property
    def gauss_newton_step(self) -> Step:
        """The shortest minimiser of the undamped model."""

    @property
    def first_radius(self) -> float: ...


@dataclass(frozen=True)
class Constants:
    eta: float = 0.2

    def __post_init__(self) -> None:
        require_share("eta", self.eta)


class Dogleg(Rule):
    defaults = Constants()
    _radius = math.nan

    def propose(self, at: GaussNewtonIterate) -> tuple[Step, float]:
        if math.isnan(self._radius):
            self._radius = min(at.first_radius, at.data_norm / 2)
        full = at.gauss_newton_step
        if full.norm <= self._radius:
            return full, 0.0
        vector = _dogleg(at, full.vector, self._radius)
        decrease = -np.vdot(vector, at.gradient + at.normal_product(vector) / 2)
        return Step(vector, self._radius, float(decrease), full.inner_iterations, exact=False), 0.0

    def accept(self, at: GaussNewtonIterate, step: Step, ratio: float) -> None:
        radius = 2 * step.norm if ratio > _TRUSTED else self._radius * _shrinkage(ratio)
        self._radius = min(radius, at.data_norm / 2)

    def reject(self, at: GaussNewtonIterate, step: Step | None, ratio: float) -> None:
        # A radius above the failed step's length would only repeat that step.
        if step is not None:
            self._radius = min(self._radius, step.norm)
        self._radius *= _shrinkage(ratio)


def _shrinkage(ratio: float) -> float:
    """The factor on the radius, which rises smoothly from 1/3 to 1 with the gain ratio."""
    return 1 / 3 + 2 / 3 / (1 + math.exp(-14 * (max(ratio, -10) - 1 / 3)))


def _dogleg(at: VectorIterate, full: Floats, radius: float) -> Floats:
    """Where the path from 0 over the Cauchy point to `full` leaves the region."""
    length = float(np.linalg.norm(at.gradient))
    downhill = -at.gradient / length
    curvature = float(np.vdot(downhill, at.normal_product(downhill)))
    if length >= radius * curvature:
        return radius * downhill
    cauchy = length / curvature * downhill
    leg = full - cauchy
    leg /= np.linalg.norm(leg)
    along = float(np.vdot(cauchy, leg))
    room = radius**2 - (length / curvature) ** 2
    return np.asarray(cauchy + (math.sqrt(along**2 + room) - along) * leg)
