"""The robust losses: the cost is ½ Σ C² ρ(w r² / C²), for the residuals r and a scale C.

Each ρ is concave, so its tangent bounds it from above. That gives the terms of reweighted least
squares, with τ = ρ′.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rlm import _checks
from rlm._core.losses import reweigh
from rlm._core.pattern import Pattern
from rlm._lowrank.data.layout import ROWS
from rlm._lowrank.data.units import Units
from rlm._lowrank.likelihoods.base import Likelihood, residuals
from rlm._lowrank.line_system import DataTerms
from rlm._lowrank.state.factors import Factors
from rlm._optimize.losses import NAMES

# C over the noise, at which a loss is 98% as efficient as least squares if the noise is normal.
WIDTHS = {"soft_l1": 2.06, "huber": 1.75, "cauchy": 3.40, "arctan": 3.15}
CUTOFF = 4.0  # times the noise; normal noise goes beyond once in 16,000 entries
LEAST_NOISE = 2.5e-7  # of the data's spread; with less, the inliers count as exact
_SCALE_RANGE = (1e-15, 1e100)  # of the data; beyond, the loss's shape no longer matters


class Robustness(NamedTuple):
    """What a model keeps of its loss, in the unit of √w r on the model's own columns."""

    loss: str = "linear"
    f_scale: float = 1.0
    noise: float = 0.0
    """Its standard deviation, but no less than `f_scale` stands for. It is 0 in a plain fit."""
    column_noise: tuple[float, ...] = ()
    """Each column's own, if the columns are standardised."""

    @property
    def is_plain(self) -> bool:
        return self.loss == "linear"


@dataclass(frozen=True)
class RobustLoss(Likelihood):
    robustness: Robustness

    def in_units(self, units: Units) -> "RobustLoss":
        loss, f_scale, noise, _ = self.robustness
        scale = float(np.clip(f_scale / units.residual_unit, *_SCALE_RANGE))
        return RobustLoss(Robustness(loss, scale, noise / units.residual_unit))

    def terms(self, side: int, pattern: Pattern, at: Factors) -> DataTerms:
        scales = np.full(pattern.lines, self.robustness.f_scale)
        weights = residuals(side, pattern, at)  # the kernel turns each into its weight
        excess = reweigh(pattern, weights, self.robustness.loss, scales, summed=side == ROWS)
        return DataTerms(pattern.with_weights(weights), excess / 2)


class LossRequest(NamedTuple):
    """The loss that the user asks for. The noise, and often the scale, have yet to be found."""

    loss: str = "linear"
    f_scale: float | None = None
    """None stands for "auto"."""

    @property
    def least_noise(self) -> float:
        return (self.f_scale or 0.0) / WIDTHS[self.loss]

    def at_noise(self, noise: float) -> Robustness:
        if self.f_scale is None:
            return Robustness(self.loss, noise * WIDTHS[self.loss], noise)
        return Robustness(self.loss, self.f_scale, max(noise, self.least_noise))


def checked_loss_request(method: str, loss: Any, f_scale: Any) -> LossRequest:
    _checks.choice("loss", loss, NAMES)
    if loss != "linear" and method != "rlm":
        raise ValueError(
            f"method {method!r} solves the plain problem alone; leave out loss, or use method='rlm'"
        )
    if not isinstance(f_scale, str):
        return LossRequest(loss, _checks.number("f_scale", f_scale, positive=True))
    if f_scale != "auto":
        raise ValueError(f"f_scale must be 'auto' or a number, not {f_scale!r}")
    return LossRequest(loss)
