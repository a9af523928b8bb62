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

_MOST_RESTRAINT = 1e6  # times the largest norm of a column
_TRUSTED = 0.9  # a gain ratio that needs no correction
_MOST_BEND = 0.5  # of the step's length, in one correction
_MOST_CORRECTIONS = 4
_WORTH = 0.5  # of what a large problem's step lacks; a correction that gains less is the last
_TOO_SHORT, _LONGEST = 1.2, 4.0  # a gain ratio at which a step is stretched, and the most it is
_EXACT_MODEL, _FAR_BETTER = 0.02, 0.3  # errors, of the decrease and of Gauss-Newton's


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
        arguments = damping, self.scales, self._cg_tolerance
        self._after_newton = False
        if self.memory.bends and self.bend:
            step, self._last_solver = self._step(*arguments, self.bend)
            if step and step.solved and step.predicted_decrease > 0:
                self._after_newton = True
                return step
        step, self._last_solver = self._step(*arguments)
        return step

    def retract(self, step: Step) -> Self:
        trial, promise = self.at(step.vector), step.predicted_decrease
        bends = self._bend_predicts(step.vector, self.cost - trial.cost)
        if bends and not self.memory.bends:
            self.memory = replace(self.memory, bends=True)  # for a second try from here
        trial = self._corrected(step.vector, trial, promise)
        ratio = (self.cost - trial.cost) / promise if promise > 100 * cost_resolution(self) else 0
        if ratio > _TOO_SHORT and not isinstance(self.linear, Dense):
            # A new point costs a large problem many residuals. This is the parabola's minimum.
            length = 1 / max(2 - ratio, 1 / _LONGEST)
            far = self._corrected(
                length * step.vector, self.at(length * step.vector), length * promise
            )
            trial = far if far.cost < trial.cost else trial
        trial.memory, trial._after_newton = replace(trial.memory, bends=bends), self._after_newton
        return self._vetted(trial)

    def by_newton(self, amount: float) -> Self | None:
        """A point lower by `amount` that Gauss-Newton misses. It takes a motion that only turns a
        large residual for a stiff one, and the bend corrects that."""
        if self._after_newton or not self.bend:
            return None
        step, self._last_solver = self._step(slight_damping(self), self.scales, 1e-4, self.bend)
        self.is_on_saddle = step is None
        if not (step and step.predicted_decrease > amount):
            return None
        trial = self.retract(step)
        return trial if trial.cost < self.cost - amount else None

    def _corrected(self, step: Floats, trial: Self, promise: float) -> Self:
        """`trial` is the step's end."""
        vector, solver = step, self._last_solver
        limit = _MOST_BEND * np.linalg.norm(self.scales * step)
        for _ in range(_MOST_CORRECTIONS):
            lack = _TRUSTED * promise - (self.cost - trial.cost)
            if solver is None or not 0 < lack < math.inf:
                break
            correction = solver(self.change_to(trial) - self.linear.times(step)).vector
            if not np.linalg.norm(self.scales * correction) < limit:
                break
            vector = vector + correction
            if not (corrected := self.at(vector)).cost < trial.cost:
                break
            gain, trial = trial.cost - corrected.cost, corrected
            if gain < _WORTH * lack and not isinstance(self.linear, Dense):
                break
        return trial

    def _bend_predicts(self, step: Floats, decrease: float) -> bool:
        """A residual's own curvature may cancel the manifold's, so the better model is chosen
        after each step, as in NL2SOL (Dennis, Gay and Welsch, 1981)."""
        if not (self.may_bend and 100 * cost_resolution(self) < abs(decrease) < math.inf):
            return self.memory.bends
        image = self.linear.times(step)
        excess = decrease + self.gradient @ step + image @ image / 2
        if not self.memory.bends and abs(excess) < _EXACT_MODEL * abs(decrease):
            return False
        assert self.bend is not None
        # A long step's higher terms may happen to have the bend's sign, so that must be far better.
        margin = 1.0 if self.memory.bends else _FAR_BETTER
        return bool(abs(excess + step @ self.bend.times(step) / 2) < margin * abs(excess))

    @property
    def _cg_tolerance(self) -> float:
        return 1e-3
