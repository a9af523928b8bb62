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

from rlm._lowrank.engines.als import als_step
from rlm._lowrank.engines.levenberg_marquardt.schur import SchurSolver
from rlm._lowrank.engines.levenberg_marquardt.variable_projection import ProjectedIterate
from rlm._lowrank.fit.policy import CONTINUATION, Schedule
from rlm._lowrank.state.factors import Factors
from rlm._optimize.loop import alternate, minimize
from rlm._optimize.monitor import Monitor
from rlm._optimize.rules.base import Rule
from rlm._optimize.stopping import Stage
from rlm._typing import Floats


class Continuation:
    """`start` is P_Ω(A) on an orthonormal basis, or else the point that a path had at `alpha`.

    The path ends early once the residual's spectral norm is `lag` times α.
    """

    def __init__(
        self,
        solver: SchurSolver,
        start: Factors,
        schedule: Schedule,
        monitor: Monitor,
        lag: float = math.inf,
        alpha: float | None = None,
    ) -> None:
        self._solver = solver
        self._problem = solver.problem
        self._dataset = solver.problem.dataset
        self._space = solver.problem.space
        self._schedule = schedule
        self._monitor = monitor
        self._lag = lag
        self._factors = start
        self._spectrum = self._space.spectrum(start)
        self._alpha = alpha or schedule.first * float(self._spectrum.s[0])
        if alpha is None:
            self._spectrum = self._spectrum.over(self._dataset.density)
        self.misfit = self._dataset.data_norm
        """The residual's norm."""
        self._als_gain = 1.0
        self._idle_steps = 0
        """How many ALS steps in a row have hardly lowered α."""
        self._arrived = False

    def run(self) -> Factors:
        """Returns a start for the problem as posed."""
        if self._alpha == 0:
            return self._space.in_precision(self._balanced(0))
        self._announce()
        self._monitor.offer(math.inf, self._balanced())
        if self._schedule.als and self._problem.likelihood.is_quadratic:
            alternate(self._als_step, self._als_is_over, self._monitor, "ALS: lowering the ridge")
        self._factors = self._space.in_precision(self._factors)
        rule = self._monitor.session.settings.new_rule()
        while not (self._arrived or self._at_end()):
            self._second_order_stage(rule)
        self._monitor.level = 0.0
        if self._problem.ridge:
            return self._balanced()
        # What is still hidden is not needed for the fit, and the lowest rank is preferred.
        return self._balanced(int(np.count_nonzero(self._spectrum.s > self._threshold)))

    def _als_step(self) -> float:
        objective = self._problem.objective(self._factors.rank, self._ridges())
        step = als_step(objective, self._factors, self._spectrum, self._threshold)
        assert step.progress is not None
        self._factors, self._spectrum = step.point, step.spectrum
        self.misfit, self._als_gain = step.progress
        self._announce()
        cost = self._problem.cost(self.misfit**2 / 2, step.spectrum.s)
        self._monitor.offer(self._dataset.units.stated_cost(cost), step.point)
        self._lower_alpha_after_als()
        return self.misfit / self._dataset.data_norm

    def _lower_alpha_after_als(self) -> None:
        policy = CONTINUATION
        wanted = self._alpha * policy.shrink if self._als_gain < policy.als_gain else self._alpha
        wanted = min(wanted, self._noise_edge)
        self._idle_steps = 0 if wanted < 0.85 * self._alpha else self._idle_steps + 1
        self._alpha = max(wanted, policy.leap * self._alpha)

        weakest = self._spectrum.s[-1] * math.sqrt(self._dataset.density)
        all_clear = weakest > policy.clear * self.misfit
        # Where noise holds α up, the path has nothing more to show.
        held_up = self._idle_steps >= 2 and policy.leap * self._alpha <= self._problem.ridge
        self._arrived = all_clear or held_up or self._at_end()

    def _als_is_over(self) -> bool:
        blurred = self.misfit <= CONTINUATION.als_misfit * self._dataset.data_norm
        return self._arrived or blurred or self._idle_steps == CONTINUATION.idle_als_steps

    def _second_order_stage(self, rule: Rule) -> None:
        self._announce()
        schedule = self._schedule
        start = ProjectedIterate(self._solver, self._balanced(), self._ridges())
        last, _ = minimize(start, rule, Stage(schedule.steps, schedule.gain), self._monitor)
        self._factors, self._spectrum = last.point, last.spectrum
        self.misfit = last.residual_norm

        low, high = CONTINUATION.emerging
        sizes = self._spectrum.s / self._threshold
        if schedule.shrink > CONTINUATION.shrink and np.any((sizes > low) & (sizes < high)):
            self._alpha *= schedule.shrink
        else:
            shrink = min(CONTINUATION.shrink, schedule.shrink)
            self._alpha = max(min(shrink * self._alpha, 2 * self._noise_edge), 1e-3 * self._alpha)

    def _announce(self) -> None:
        self._monitor.level = self._alpha
        self._monitor.session.tell("ridge path", self.misfit / self._dataset.data_norm)

    @property
    def _threshold(self) -> float:
        """The size below which a component is hidden."""
        return max(self._alpha, self._problem.ridge) / self._dataset.density

    @property
    def _noise_edge(self) -> float:
        """The spectral norm of a random matrix as large as the residual."""
        return self.misfit * sum(1 / math.sqrt(side) for side in self._dataset.shape)

    def _at_end(self) -> bool:
        s = self._spectrum.s
        return bool(
            self._alpha <= self._problem.ridge
            or self._noise_edge > self._lag * self._alpha  # near an exact fit, both fall together
            or s[-1] > self._schedule.emerged * self._threshold
            or self._threshold < 1e-13 * s[0]
            or self.misfit <= self._monitor.session.settings.exact_tol * self._dataset.data_norm
        )

    def _ridges(self) -> Floats:
        knee = self._schedule.knee * self._threshold
        weights = knee / np.maximum(self._spectrum.s, knee)
        return np.maximum(self._alpha * weights, self._problem.ridges(len(weights)))

    def _balanced(self, rank: int | None = None) -> Factors:
        """Hidden components keep a right factor of the threshold's size, and so can grow."""
        return self._space.balanced(self._factors, self._spectrum, self._threshold, rank)
