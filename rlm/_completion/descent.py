"""`method="rlm"` from one start: the ridge path, then the problem as posed."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._communicator import SERIAL
from rlm._completion.balance import Factors
from rlm._completion.divergence import Runaway, verdict
from rlm._completion.growth import grown, without_fading
from rlm._completion.path import BRISK, LOOSE, MOST_PATIENT, PATIENT, THOROUGH, RidgePath
from rlm._completion.problem import ReducedProblem
from rlm._completion.reduced import ReducedIterate
from rlm._completion.start import POWER_ITERATIONS, first_offsets, power_start
from rlm._solvers.loop import minimize
from rlm._solvers.monitor import Monitor
from rlm._solvers.report import Status, Stop
from rlm._solvers.restarts import same_cost
from rlm._solvers.settings import DEFAULT_TOL, Settings
from rlm._solvers.stopping import Budget, Convergence, Progressing, Stopping
from rlm._typing import Precision

_TRIAL_STEPS = 25  # from the right basin, far fewer suffice
_POLISH = 4  # steps
_SAFE_OVERSAMPLING = 3.0
_NOISY = 0.1  # a misfit above this share of the data comes from noise, not from a trap
_ZERO = Stop(Status.STATIONARY, "The ridge outweighs every component, so the matrix is zero.")


class Outcome(NamedTuple):
    point: Factors
    stop: Stop
    cost: float
    misfit: float


class Descent:
    def __init__(
        self,
        problem: ReducedProblem,
        rank: int,
        settings: Settings,
        monitor: Monitor,
        rng: np.random.Generator,
        exact_only: bool = False,
    ) -> None:
        self._problem, self._rank, self._settings = problem, rank, settings
        self._monitor, self._rng, self._exact_only = monitor, rng, exact_only

    def from_spectrum(self, resumed: tuple[Factors, float] | None = None) -> Outcome:
        """`resumed` is a point on the first path with its α, which is 0 past the path's end."""
        return self._finished(self._best_path(resumed))

    def _best_path(self, resumed: tuple[Factors, float] | None = None) -> Outcome:
        """Goes briskly, and backs up for a slower pace if it seems to have ended in a trap."""
        start = functools.cache(lambda: self._start(POWER_ITERATIONS, self._problem.precision))
        sparse, best = self._is_sparse(self._rank), None
        for pace in (BRISK, PATIENT, MOST_PATIENT) if sparse else (BRISK, THOROUGH):
            guess, alpha = resumed if resumed and pace is BRISK else (start(), None)
            self._monitor.level = alpha
            if alpha != 0:
                path = RidgePath(self._problem, guess, pace, self._monitor, self._exact_only, alpha)
                guess = path.follow(self._settings.new_rule())
                if self._exact_only and path.misfit > _NOISY * self._problem.observed.data_norm:
                    return Outcome(guess, Progressing.STUCK, path.misfit**2 / 2, path.misfit)
            outcome = self.directly(guess, self._trial_steps)
            if best is not None and same_cost(best.cost, outcome.cost):
                best = min(best, outcome, key=lambda x: (not x.stop.converged, x.cost))
                break
            best = outcome if best is None or outcome.cost < best.cost else best
            if not self._may_be_trapped(best):
                break
        assert best is not None
        return best

    def from_guess(self, guess: Factors) -> Outcome:
        """Stays in the guess's basin, unless that holds no answer and the spectrum leads lower."""
        if self._problem.ridge or self._exact_only:
            return self.directly(guess)
        warm = self.directly(guess, self._trial_steps)
        if warm.stop.converged or warm.stop.status is Status.STALLED:
            return warm
        return self._finished(min(warm, self._best_path(), key=lambda outcome: outcome.cost))

    def _finished(self, trial: Outcome) -> Outcome:
        unmet = self._settings.has_target and trial.stop.status is Status.DIVERGED
        return self.directly(trial.point) if trial.stop is Budget.SPENT or unmet else trial

    @property
    def _must_agree(self) -> bool:
        """A tolerance on the cost leaves half as many digits in the point. Those depend on the
        order of the sums, and so on the number of processes, unless a step or two settles them."""
        return self._problem.observed.comm is not SERIAL and self._settings.tol <= DEFAULT_TOL

    @property
    def _trial_steps(self) -> int:
        return _TRIAL_STEPS * (1 if self._is_sparse(self._rank) else 3)

    def from_random(self, number: int) -> Outcome:
        start = self._start(0, np.float64)
        pace = THOROUGH if number % 4 else LOOSE
        path = RidgePath(self._problem, start, pace, self._monitor)
        return self.directly(path.follow(self._settings.new_rule()))

    def directly(self, guess: Factors, steps: float = math.inf) -> Outcome:
        """Minimises from `guess`, dropping and adding components until none is amiss."""
        problem, damping = self._problem, self._settings.new_rule()
        stopping: Stopping = Budget(Convergence(self._settings), steps)
        if not self._settings.has_target:  # a target may be met far out, and it is what was asked
            stopping = Runaway(stopping)
        if self._exact_only:
            stopping = Progressing(stopping)
        before_growth = math.inf
        self._monitor.session.tell("solving")
        while True:
            if guess.width == 0:
                norm = problem.observed.data_norm
                outcome = Outcome(guess, _ZERO, norm**2 / 2, norm)
            else:
                last, stop = minimize(
                    ReducedIterate(problem, guess), damping, stopping, self._monitor
                )
                at_rest = stop.status in (Status.STATIONARY, Status.STALLED)
                if at_rest and (smaller := without_fading(last)) is not None:
                    guess = smaller
                    continue
                if stop.status is Status.STATIONARY and self._must_agree:
                    exacting = Budget(Convergence(replace(self._settings, tol=0.0)), _POLISH)
                    last = minimize(last, damping, exacting, self._monitor)[0]
                outcome = Outcome(last.point, verdict(last, stop), last.cost, last.residual_norm)
                del last
            negligible = max(problem.tol, 1e-14) * outcome.cost
            if (
                outcome.stop.status not in (Status.STATIONARY, Status.STALLED)
                or outcome.stop is Progressing.STUCK
                or outcome.point.rank == self._rank
                or outcome.cost > before_growth - negligible
                or not (larger := grown(problem, outcome.point, self._rank, negligible, self._rng))
            ):
                return outcome
            guess, before_growth = larger, outcome.cost

    def _start(self, iterations: int, precision: Precision) -> Factors:
        observed = self._problem.observed
        offsets = first_offsets(observed, self._problem.ridges.offsets)
        return power_start(observed, self._rank, offsets, iterations, precision, self._rng)

    def _is_sparse(self, rank: int) -> bool:
        observed = self._problem.observed
        return observed.size < _SAFE_OVERSAMPLING * rank * (sum(observed.shape) - rank)

    def _may_be_trapped(self, outcome: Outcome) -> bool:
        observed, rank = self._problem.observed, outcome.point.rank
        if rank == 0 or (outcome.stop.converged and outcome.stop.status is not Status.STATIONARY):
            return False
        sparse = self._is_sparse(rank)
        if not sparse and (self._exact_only or outcome.misfit > _NOISY * observed.data_norm):
            return False
        U, s, V = observed.thin_svd(outcome.point)
        if self._exact_only and outcome.misfit > 0.3 * math.sqrt(observed.density) * s[-1]:
            return False
        if self._problem.ridge > 0.01 * observed.density * s[-1]:
            return False
        # The usual trap: one row or column has a component all to itself.
        spike = observed.comm.any(
            any(
                lines > 4 * rank and (np.einsum("ic,ic->i", x, x) > 0.5).any()
                for x, lines in zip((U, V), observed.shape, strict=True)
            )
        )
        return sparse or spike or not outcome.stop.converged
