"""Levenberg-Marquardt that turns into a Newton trust-region method near a noisy minimum.

At a large residual Gauss-Newton crawls, and Newton's matrix takes over. That is often indefinite,
so its steps are also held to a radius, which follows the gain ratio (Nocedal and Wright, 4.1).
"""

import math
from dataclasses import replace

from rlm._lowrank.engines.levenberg_marquardt.variable_projection import ProjectedIterate
from rlm._lowrank.engines.policy import TRUST_REGION
from rlm._optimize.iterate import Step
from rlm._optimize.rules.damping import ScaleFreeDamping
from rlm._optimize.stopping import cost_resolution


class NewtonTrustRegion(ScaleFreeDamping):
    """Sets each iterate's `radius`."""

    def propose(self, at: ProjectedIterate) -> tuple[Step | None, float]:  # type: ignore[override]
        step, damping = super().propose(at)
        if step is None or not step.predicted_decrease > 0:
            return step, damping
        move, end, policy = step.vector, at.retract(step), TRUST_REGION
        ratio = (at.cost - end.cost) / step.predicted_decrease
        if not math.isfinite(move.radius):  # that step was Gauss-Newton's
            radius = policy.first * move.length if ratio > policy.crawling else math.inf
        elif ratio > policy.good:
            radius = max(move.radius, policy.growth * move.length)
        elif ratio > policy.poor or step.predicted_decrease <= cost_resolution(at):
            radius = max(move.radius, move.length)
        else:
            radius = move.length / policy.shrink
            at.radius = radius  # for another attempt, should this step be rejected
        gain = policy.direct_newton_gain if at.solver.direct else policy.newton_gain
        if radius > 0 and step.predicted_decrease < gain * at.cost:
            end.radius = radius
        return replace(step, end=end), damping
