"""The steps of the default method, beyond those of the paper."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from rlm._least_squares.jacobians.dense import Dense
from rlm._least_squares.jacobians.linear import Solver, positive
from rlm._least_squares.steps.iterate import FitIterate
from rlm._optimize.iterate import Step
from rlm._optimize.stopping import cost_resolution, slight_damping
from rlm._typing import Floats

_MOST_RESTRAINT = 1e6  # restraint raises a scale to at most this many times its column's peak norm
_TRUSTED = 0.9  # a step with this gain ratio needs no correction
_LONGEST_CORRECTION = 0.5  # as a share of the step's length
_MOST_CORRECTIONS = 4
# On a large problem, a correction is the last if it makes up less than this share of the shortfall.
_WORTHWHILE = 0.5
_TOO_SHORT = 1.2  # on a large problem, a step with a higher gain ratio is stretched
_MOST_STRETCH = 4.0
_EXACT_MODEL = 0.02  # Gauss-Newton's model is kept if it errs by less than this share of the gain
_FAR_BETTER = 0.3  # the bent model takes over if its error is below this share of Gauss-Newton's
_MEASURABLE = 100  # a change in cost is reliable if it is this many times the rounding error


class ScaledIterate(FitIterate):
    """`method="rlm"`: free of the parameters' units, and able to follow a curved valley.

    Each coordinate is damped by a fading maximum of its column's norm (after Moré, 1978). Where a
    step gains less than predicted, the residual at its end shows the valley's bend, and a second
    solve with the same factor corrects for it, as in geodesic acceleration (Transtrum and Sethna,
    2012).
    """

    _last_solver: Solver | None = None
    _after_newton = False
    """Whether the last step, to or from here, came from the model with the bend."""

    @cached_property
    def scales(self) -> Floats:
        norms = self.linear.column_norms
        scales = np.maximum(norms, self.memory.scales)
        if self.memory.restraint and isinstance(self.linear, Dense):
            sizes = np.maximum(self.sizes, self.memory.peak_sizes) * math.sqrt(len(norms))
            by_size = self.memory.restraint * self.residual_norm / np.where(sizes, sizes, np.inf)
            scales = np.maximum(scales, np.minimum(by_size, _MOST_RESTRAINT * self.peak_norms))
        return positive(scales)

    def solve(self, damping: float) -> Step | None:
        scales = self.scales
        self._after_newton = False
        if self.memory.bends and self.bend:
            step, self._last_solver = self._step_and_solver(
                damping, scales, self._cg_tolerance, self.bend
            )
            if step and step.solved and step.predicted_decrease > 0:
                self._after_newton = True
                return step
        step, self._last_solver = self._step_and_solver(damping, scales, self._cg_tolerance)
        return step

    def retract(self, step: Step) -> Self:
        trial = self.at(step.vector)
        promise = step.predicted_decrease
        bends = self._bend_predicts_better(step.vector, self.cost - trial.cost)
        if bends and not self.memory.bends:
            self.memory = replace(self.memory, bends=True)  # for a second try from here
        trial = self._correct(step.vector, trial, promise)
        ratio = 0.0
        if promise > _MEASURABLE * cost_resolution(self):
            ratio = (self.cost - trial.cost) / promise
        if ratio > _TOO_SHORT and not isinstance(self.linear, Dense):
            # On a large problem, a new Jacobian costs as much as many residuals. So it pays to try
            # a longer step, to the minimum of the parabola that fits the cost along this one.
            stretch = 1 / max(2 - ratio, 1 / _MOST_STRETCH)
            longer = stretch * step.vector
            far = self._correct(longer, self.at(longer), stretch * promise)
            if far.cost < trial.cost:
                trial = far
        trial.memory = replace(trial.memory, bends=bends)
        trial._after_newton = self._after_newton
        return self._vet(trial)

    def by_newton(self, amount: float) -> Self | None:
        """A point lower by `amount` that Gauss-Newton misses, or None if there is none.

        Gauss-Newton's model takes a direction that only rotates a large residual for one in which
        the cost rises steeply. Adding the bend corrects that.
        """
        if self._after_newton or not self.bend:
            return None
        step, self._last_solver = self._step_and_solver(
            slight_damping(self), self.scales, 1e-4, self.bend
        )
        self.is_on_saddle = step is None
        if not (step and step.predicted_decrease > amount):
            return None
        trial = self.retract(step)
        return trial if trial.cost < self.cost - amount else None

    def _correct(self, step: Floats, trial: Self, promise: float) -> Self:
        """Improves `trial`, the end of `step`, by corrections for the residual's curvature.

        `promise` is the decrease that the model predicted for the step.
        """
        vector = step
        solver = self._last_solver
        limit = _LONGEST_CORRECTION * np.linalg.norm(self.scales * step)
        for _ in range(_MOST_CORRECTIONS):
            shortfall = _TRUSTED * promise - (self.cost - trial.cost)
            if solver is None or not 0 < shortfall < math.inf:
                break
            correction = solver(self.change_to(trial) - self.linear.times(step)).vector
            if not np.linalg.norm(self.scales * correction) < limit:
                break
            vector = vector + correction
            corrected = self.at(vector)
            if not corrected.cost < trial.cost:
                break
            gain = trial.cost - corrected.cost
            trial = corrected
            if gain < _WORTHWHILE * shortfall and not isinstance(self.linear, Dense):
                break
        return trial

    def _bend_predicts_better(self, step: Floats, decrease: float) -> bool:
        """Whether the model with the bend predicted this step's decrease better than J*J alone.

        A residual's own curvature may cancel the manifold's, so the better model is chosen after
        each step, as in NL2SOL (Dennis, Gay and Welsch, 1981).
        """
        if not (self.may_bend and _MEASURABLE * cost_resolution(self) < abs(decrease) < math.inf):
            return self.memory.bends
        image = self.linear.times(step)
        excess = decrease + self.gradient @ step + image @ image / 2
        if not self.memory.bends and abs(excess) < _EXACT_MODEL * abs(decrease):
            return False
        assert self.bend is not None
        # A long step's higher-order terms may happen to have the bend's sign, so the model with the
        # bend must be far better before it takes over.
        margin = 1.0 if self.memory.bends else _FAR_BETTER
        return bool(abs(excess + step @ self.bend.times(step) / 2) < margin * abs(excess))

    @property
    def _cg_tolerance(self) -> float:
        return 1e-3
