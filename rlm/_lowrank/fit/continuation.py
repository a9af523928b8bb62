"""Continuation in the ridge, the ridge path: a sequence of easier problems to the right basin.

A large ridge α hides every component of X below α / density, and leaves a problem without false
minima. As α falls, components emerge one by one. Each one's ridge is weighted by ε / max(s, ε), a
log-det penalty that leaves large components alone (Kümmerle and Mayrink Verdun, ICML 2021).

α may fall at once to the spectral norm that the residual would have if it were noise, for nothing
spurious can emerge above that. Below it, α falls by a fixed factor a stage. Early stages take
ALS steps, at a quarter of the cost of a second-order one, for as long as those keep up.
"""

import math

import numpy as np

from rlm._lowrank.engines.als import AlsIterate, als_step
from rlm._lowrank.engines.schur import SchurSolver
from rlm._lowrank.engines.variable_projection import ProjectedIterate
from rlm._lowrank.fit.policy import CONTINUATION, Schedule
from rlm._lowrank.problem.factors import Factors, balanced
from rlm._optimize.loop import alternate, minimize
from rlm._optimize.monitor import Monitor
from rlm._optimize.rules.base import Rule
from rlm._optimize.stopping import Stage
from rlm._typing import Floats


class Continuation:
    """`start` is P_Ω(A) on an orthonormal basis, or else the point that a path had at `alpha`."""

    def __init__(
        self,
        solver: SchurSolver,
        start: Factors,
        schedule: Schedule,
        monitor: Monitor,
        lag: float = math.inf,
        alpha: float | None = None,
    ) -> None:
        self._solver, self._schedule, self._monitor, self._lag = solver, schedule, monitor, lag
        self._problem, self._observed = solver.problem, solver.observed
        self._factors, self._spectrum = start, self._observed.spectrum(start)
        self._alpha = alpha or schedule.first * float(self._spectrum.s[0])
        if alpha is None:
            self._spectrum = self._spectrum.over(self._observed.density)
        self.misfit, self._idle, self._arrived = self._observed.data_norm, 0, False

    def end(self) -> Factors:
        """A start for the problem as posed."""
        if self._alpha == 0:
            return self._observed.in_precision(self._balanced(0))
        self._announce()
        self._monitor.offer(math.inf, self._balanced())
        if self._schedule.als:
            first = AlsIterate(self._factors, self._spectrum, self.misfit)
            alternate(first, self._als_step, self._als_is_over, self._monitor)
        self._factors = self._observed.in_precision(self._factors)
        rule = self._monitor.session.settings.new_rule()
        while not (self._arrived or self._at_end()):
            self._stage(rule)
        self._monitor.level = 0.0
        if self._problem.ridge:
            return self._balanced()
        # What is still hidden is not needed for the fit, and the lowest rank is preferred.
        return self._balanced(int(np.count_nonzero(self._spectrum.s > self._threshold)))

    def _als_is_over(self, new: AlsIterate) -> bool:
        """Also lowers α for the next step."""
        observed, policy = self._observed, CONTINUATION
        settled = new.gain < policy.als_gain
        alpha = min(self._alpha * (policy.shrink if settled else 1), self._noise_edge)
        self._idle = 0 if alpha < 0.85 * self._alpha else self._idle + 1
        self._alpha = max(alpha, policy.leap * self._alpha)
        clear = self._spectrum.s[-1] * math.sqrt(observed.density) > policy.clear * self.misfit
        # Where noise holds α up, the path has nothing more to show.
        near = self._idle >= 2 and policy.leap * self._alpha <= self._problem.ridge
        self._arrived = clear or near or self._at_end()
        blurred = self.misfit <= policy.als_misfit * observed.data_norm
        return self._arrived or blurred or self._idle == policy.idle_als_steps

    def _als_step(self, at: AlsIterate) -> AlsIterate:
        objective = self._problem.objective(at.point.rank, self._ridges())
        end = als_step(objective, at.point, at.spectrum, self._threshold)
        self._factors, self._spectrum, self.misfit = end[:3]
        self._announce()
        cost = self._problem.cost(self.misfit**2 / 2, end.spectrum.s)
        self._monitor.offer(self._observed.scaling.stated_cost(cost), end.point)
        return end

    def _stage(self, rule: Rule) -> None:
        self._announce()
        schedule, (low, high) = self._schedule, CONTINUATION.emerging
        start = ProjectedIterate(self._solver, self._balanced(), self._ridges())
        last, _ = minimize(start, rule, Stage(schedule.steps, schedule.gain), self._monitor)
        self._factors, self._spectrum, self.misfit = last.point, last.spectrum, last.residual_norm
        sizes = self._spectrum.s / self._threshold
        if schedule.shrink > CONTINUATION.shrink and np.any((sizes > low) & (sizes < high)):
            self._alpha *= schedule.shrink
        else:
            shrink = min(CONTINUATION.shrink, schedule.shrink)
            self._alpha = max(min(shrink * self._alpha, 2 * self._noise_edge), 1e-3 * self._alpha)

    def _announce(self) -> None:
        self._monitor.level = self._alpha
        self._monitor.session.tell("ridge path", self.misfit / self._observed.data_norm)

    @property
    def _threshold(self) -> float:
        return max(self._alpha, self._problem.ridge) / self._observed.density

    @property
    def _noise_edge(self) -> float:
        """The spectral norm of a random matrix as large as the residual."""
        return self.misfit * sum(1 / math.sqrt(side) for side in self._observed.shape)

    def _at_end(self) -> bool:
        s = self._spectrum.s
        return bool(
            self._alpha <= self._problem.ridge
            or self._noise_edge > self._lag * self._alpha  # near an exact fit, both fall together
            or s[-1] > self._schedule.emerged * self._threshold
            or self._threshold < 1e-13 * s[0]
            or self.misfit <= self._monitor.session.settings.exact_tol * self._observed.data_norm
        )

    def _ridges(self) -> Floats:
        knee = self._schedule.knee * self._threshold
        weights = knee / np.maximum(self._spectrum.s, knee)
        return np.maximum(self._alpha * weights, self._problem.ridges(len(weights)))

    def _balanced(self, rank: int | None = None) -> Factors:
        """Hidden components keep a right factor of the threshold's size, and so can grow."""
        return balanced(self._factors, self._spectrum, self._threshold, self._observed, rank)
