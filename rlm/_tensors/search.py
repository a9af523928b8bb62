"""`method="rlm"` from one start: guided descents and hot restarts, until the fit looks best."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rlm._manifolds.segre import Terms
from rlm._solvers.iterate import Iterate, Step
from rlm._solvers.loop import minimize
from rlm._solvers.monitor import Halt, Monitor
from rlm._solvers.report import Status, Stop
from rlm._solvers.restarts import same_cost
from rlm._solvers.stopping import Convergence, Stopping
from rlm._tensors.degeneracy import DIVERGING, Runaway, is_diverging
from rlm._tensors.guide import Guide
from rlm._tensors.iterate import Problem, ProjectedIterate
from rlm._tensors.non_negative import feasible, settled
from rlm._tensors.ridge_path import along_ridge_path
from rlm._tensors.start import perturbed, random_terms

_MOST_RESTARTS = 16
_FRUITLESS = 5  # restarts in a row
_WORTHWHILE = 1e-2  # of the cost
_BOLDNESS = (10.0, 1.0, 100.0, 3.0, 30.0)
_CRAWL = (15, 0.3)  # this many iterations gain less than this share
_CRAWLING = Stop(Status.STALLED, "The cost falls slowly.")


class _Outcome(NamedTuple):
    last: ProjectedIterate
    stop: Stop

    @property
    def unbeatable(self) -> bool:
        return self.stop.converged and self.stop.status is not Status.STATIONARY


class _Impatient:
    """Another test, which also ends a run that crawls."""

    def __init__(self, test: Stopping) -> None:
        self._test = test
        self._costs: deque[float] = deque(maxlen=_CRAWL[0])

    def at(self, point: Iterate) -> Stop | None:
        return self._test.at(point)

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        self._costs.append(old.cost)
        slow = len(self._costs) == _CRAWL[0] and new.cost > (1 - _CRAWL[1]) * self._costs[0]
        return self._test.after(old, new, step, damping) or (_CRAWLING if slow else None)


class Search:
    def __init__(
        self, problem: Problem, rank: int, monitor: Monitor, rng: np.random.Generator
    ) -> None:
        self._problem, self._rank, self._monitor, self._rng = problem, rank, monitor, rng
        self._settings = monitor.session.settings
        self._guide: Guide | None = None
        self._scout = monitor
        if problem.non_negative:  # the guesses ignore the bounds, so none of them may be an answer
            self._scout = Monitor(monitor.session)
            self._scout.history = monitor.history
            nothing = feasible(problem, random_terms(problem.target.shape, rank, rng))
            monitor.offer(math.inf, nothing)

    def guided(self, algebraic: bool) -> tuple[Terms, Stop]:
        """From a random start or, if asked and there is one, the algebraic one."""
        guess = self._fresh_guess(algebraic, 0, None)
        return self._restarted(self._descend(guess), algebraic)

    def directly(self, guess: Terms, stay: bool) -> tuple[Terms, Stop]:
        """On the tensor itself. With `stay`, it leaves the guess's basin only if terms diverge."""
        first = self._descend(guess, patient=stay)
        if first.stop.converged:
            return first.last.terms, first.stop
        return self._restarted(first, False)

    def _restarted(self, best: _Outcome, algebraic: bool) -> tuple[Terms, Stop]:
        fruitless, monitor = 0, self._monitor
        for number in range(1, _MOST_RESTARTS + 1):
            spent = 2 * len(monitor.history) > self._settings.max_iter
            if spent or fruitless == _FRUITLESS or self._satisfies(best):
                break
            try:
                outcome = self._descend(self._restart(best, number, algebraic))
            except Halt as halt:
                if best.stop.converged and halt.stop.status in (Status.MAX_ITER, Status.MAX_TIME):
                    break
                raise
            cost, lowest = outcome.last.cost, best.last.cost
            fruitless = 0 if cost < (1 - _WORTHWHILE) * lowest else fruitless + 1
            agreed = same_cost(cost, lowest) and (outcome.stop.converged or best.stop.converged)
            if outcome.unbeatable or (not best.stop.converged if agreed else cost < lowest):
                best = outcome
            if agreed:
                break
        if best.stop is _CRAWLING:
            best = self._descend(best.last.terms, patient=True)
        return best.last.terms, best.stop

    def _satisfies(self, outcome: _Outcome) -> bool:
        if outcome.unbeatable:
            return True
        if self._guide is None or outcome.stop is DIVERGING:
            return False
        return self._guide.leaves_noise(outcome.last.cost)

    def _restart(self, best: _Outcome, number: int, algebraic: bool) -> Terms:
        """Fresh starts and hot ones take turns. The hot ones stray farther each time."""
        if number % 2:
            filling = None if best.stop is DIVERGING else best.last.terms
            return self._fresh_guess(algebraic and number % 4 == 1, (number + 1) // 2, filling)
        guess = perturbed(best.last.terms, min(0.1 * number, 1.0), self._rng)
        if self._problem.target.mask is None:
            return guess
        return along_ridge_path(self._problem, guess, self._scout)

    def _fresh_guess(self, algebraic: bool, number: int, filling: Terms | None) -> Terms:
        if self._guide is None or self._problem.target.mask is not None:
            self._guide = Guide(self._problem, self._rank, self._rng, filling)
        return self._guide.guess(algebraic, _BOLDNESS[number % len(_BOLDNESS)], self._scout)

    def _descend(self, guess: Terms, patient: bool = False) -> _Outcome:
        test: Stopping = Convergence(self._settings)
        test = Runaway(test) if patient else _Impatient(test)
        if self._problem.non_negative:
            start: ProjectedIterate = settled(self._problem, guess, self._monitor)
        else:
            start = ProjectedIterate(self._problem, guess)
        if test.at(start) is None:
            start = start.refitted(_WORTHWHILE * start.cost)
        last, stop = minimize(start, self._settings.new_rule(), test, self._monitor)
        judged = stop.status in (Status.EXACT_FIT, Status.STATIONARY, Status.STALLED)
        if judged and stop is not _CRAWLING and is_diverging(last):
            stop = DIVERGING
        return _Outcome(last, stop)
