"""`method="rlm"` from one start: guided descents and hot restarts, until the fit looks best."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rlm._manifolds.segre import Terms
from rlm._optimize.iterate import Iterate, Step
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Halt, Monitor
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import same_cost
from rlm._optimize.stopping import Convergence, Stopping
from rlm._tensors.algebra.iterate import Problem, ProjectedIterate
from rlm._tensors.fit.degeneracy import DIVERGING, Runaway, is_diverging
from rlm._tensors.fit.guide import Guide
from rlm._tensors.fit.hals import Hals
from rlm._tensors.fit.non_negative import NonNegativeIterate, make_feasible
from rlm._tensors.fit.ridge_path import along_ridge_path
from rlm._tensors.fit.start import perturb, random_terms

_MOST_RESTARTS = 16
_MOST_FRUITLESS = 5  # the search ends after this many restarts in a row without a worthwhile gain
_WORTHWHILE = 1e-2  # the least gain that counts, as a share of the cost
# A descent crawls if this many iterations gain less than this share of the cost.
_CRAWL_WINDOW = 15
_CRAWL_GAIN = 0.3
# A scout is a run of ALS steps that goes only far enough to show which basin it is in.
_SCOUT_TOL = 1e-4  # it ends when a step gains less than this share of the cost
_SAME_BASIN = 5e-3  # the relative difference in cost up to which two scouts agree
_ENOUGH_AGREEING = 3  # scouting ends once this many scouts are in the best basin
_MOST_SCOUTS = 8  # or once this many have run since that basin was found
_CRAWLING = Stop(Status.STALLED, "The cost falls slowly.")
_SCOUTED = Stop(Status.STALLED, "ALS steps have all but settled.")


class Outcome(NamedTuple):
    """Where one descent ended, and why."""

    last: ProjectedIterate
    stop: Stop

    @property
    def unbeatable(self) -> bool:
        """Whether the fit is exact or meets the user's target, so that no restart is needed."""
        return self.stop.converged and self.stop.status is not Status.STATIONARY


class _Impatient:
    """Wraps a stopping test, and also stops a descent that crawls."""

    def __init__(self, test: Stopping) -> None:
        self._test = test
        self._costs: deque[float] = deque(maxlen=_CRAWL_WINDOW)

    def at(self, point: Iterate) -> Stop | None:
        return self._test.at(point)

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        self._costs.append(old.cost)
        if (stop := self._test.after(old, new, step, damping)) is not None:
            return stop
        if len(self._costs) == _CRAWL_WINDOW and new.cost > (1 - _CRAWL_GAIN) * self._costs[0]:
            return _CRAWLING
        return None


class Search:
    """Descends from a first guess, then from further ones, and keeps the best result."""

    _boldness = (10.0, 1.0, 100.0, 3.0, 30.0)
    """The values that `Guide.guess` gets for one fresh guess after another."""

    def __init__(
        self, problem: Problem, rank: int, monitor: Monitor, rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._rank = rank
        self._monitor = monitor
        self._rng = rng
        self._settings = monitor.session.settings
        self._guide: Guide | None = None
        self._guess_monitor = monitor
        """Watches the runs that make guesses."""

    def run_guided(self, algebraic: bool) -> tuple[Terms, Stop]:
        """Searches from the guide's guess, which is algebraic if asked and possible, or random."""
        guess = self._fresh_guess(algebraic, 0, None)
        return self._improve_by_restarts(self._descend(guess), algebraic)

    def run_from(self, guess: Terms, stay: bool) -> tuple[Terms, Stop]:
        """Searches from `guess`, on the tensor itself. It restarts only if that does not converge.

        With `stay`, a slow descent is not cut short, so the search leaves the guess's basin only if
        terms diverge.
        """
        first = self._descend(guess, patient=stay)
        if first.stop.converged:
            return first.last.terms, first.stop
        return self._improve_by_restarts(first, algebraic=False)

    def _improve_by_restarts(self, best: Outcome, algebraic: bool) -> tuple[Terms, Stop]:
        fruitless = 0
        monitor = self._monitor
        for number in range(1, _MOST_RESTARTS + 1):
            half_spent = 2 * len(monitor.history) > self._settings.max_iter
            if half_spent or fruitless == _MOST_FRUITLESS or self._is_good_enough(best):
                break
            try:
                outcome = self._descend(self._restart_guess(best, number, algebraic))
            except Halt as halt:
                if best.stop.converged and halt.stop.status in (Status.MAX_ITER, Status.MAX_TIME):
                    break
                raise
            cost = outcome.last.cost
            lowest = best.last.cost
            fruitless = 0 if cost < (1 - _WORTHWHILE) * lowest else fruitless + 1
            if same_cost(cost, lowest) and (outcome.stop.converged or best.stop.converged):
                # Two descents have reached the same minimum. Keep one that converged.
                if outcome.unbeatable or not best.stop.converged:
                    best = outcome
                break
            if outcome.unbeatable or cost < lowest:
                best = outcome
        if best.stop is _CRAWLING:
            best = self._descend(best.last.terms, patient=True)
        return best.last.terms, best.stop

    def _is_good_enough(self, outcome: Outcome) -> bool:
        if outcome.unbeatable:
            return True
        if self._guide is None or outcome.stop is DIVERGING:
            return False
        return self._guide.leaves_noise(outcome.last.cost)

    def _restart_guess(self, best: Outcome, number: int, algebraic: bool) -> Terms:
        """Odd restarts make a fresh guess. Even ones perturb the best fit, by more each time."""
        if number % 2 == 1:
            filling = None if best.stop is DIVERGING else best.last.terms
            return self._fresh_guess(algebraic and number % 4 == 1, (number + 1) // 2, filling)
        guess = perturb(best.last.terms, min(0.1 * number, 1.0), self._rng)
        if self._problem.target.is_whole:
            return guess
        return along_ridge_path(self._problem, guess, self._guess_monitor)

    def _fresh_guess(self, algebraic: bool, number: int, filling: Terms | None) -> Terms:
        if self._guide is None or not self._problem.target.is_whole:
            self._guide = Guide(self._problem, self._rank, self._rng, filling)
        boldness = self._boldness[number % len(self._boldness)]
        return self._guide.guess(algebraic, boldness, self._guess_monitor)

    def _descend(self, guess: Terms, patient: bool = False) -> Outcome:
        return self._descend_from(ProjectedIterate(self._problem, guess), patient)

    def _descend_from(self, start: ProjectedIterate, patient: bool) -> Outcome:
        """A patient descent goes on unless terms diverge. Any other stops once it crawls."""
        test: Stopping = Convergence(self._settings)
        test = Runaway(test) if patient else _Impatient(test)
        if test.at(start) is None:
            start = start.refit_first_mode(_WORTHWHILE * start.cost)
        last, stop = minimize(start, self._settings.new_rule(), test, self._monitor)
        ended_by_itself = stop.status in (Status.EXACT_FIT, Status.STATIONARY, Status.STALLED)
        if ended_by_itself and stop is not _CRAWLING and is_diverging(last):
            stop = DIVERGING
        return Outcome(last, stop)


class NonNegativeSearch(Search):
    """The search under bounds, which add false minima.

    ALS steps are cheap, so scouts compare several basins before the best is followed to its end.
    """

    _boldness = (100.0, 10.0, 1.0, 30.0, 3.0)  # at first, whitening only where the noise is slight

    def __init__(
        self, problem: Problem, rank: int, monitor: Monitor, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, rank, monitor, rng)
        # The guesses ignore the bounds, so none of them may become the answer.
        self._guess_monitor = Monitor(monitor.session)
        self._guess_monitor.history = monitor.history
        monitor.offer(math.inf, make_feasible(problem, self._random_guess()))

    def _improve_by_restarts(self, best: Outcome, algebraic: bool) -> tuple[Terms, Stop]:
        if best.stop is not _SCOUTED:
            terms, stop = super()._improve_by_restarts(best, algebraic)
            return self._finish(terms, stop)
        agreeing = 1
        scouts = 0
        while agreeing < _ENOUGH_AGREEING and scouts < _MOST_SCOUTS:
            if self._is_good_enough(best):
                break
            outcome = self._descend(self._random_guess())
            gain = 1 - outcome.last.cost / best.last.cost
            if gain > _SAME_BASIN:  # a better basin, so the counts start again
                agreeing = 1
                scouts = 0
            else:
                scouts += 1
                if gain > -_SAME_BASIN:
                    agreeing += 1
            if gain > 0:
                best = outcome
        return self._finish(best.last.terms, best.stop)

    def _finish(self, terms: Terms, stop: Stop) -> tuple[Terms, Stop]:
        """Follows a descent to its end, if it was cut short."""
        if stop is not _SCOUTED and stop is not _CRAWLING:
            return terms, stop
        outcome = self._descend(terms, patient=True)
        return outcome.last.terms, outcome.stop

    def _is_good_enough(self, outcome: Outcome) -> bool:
        near = outcome.stop is not DIVERGING and self._is_near(outcome.last.cost)
        return near or super()._is_good_enough(outcome)

    def _is_near(self, cost: float) -> bool:
        """Whether the cost is so low that no term is amiss. Second-order steps are then quick."""
        guide = self._guide
        return guide is not None and self._problem.target.is_whole and guide.leaves_little(cost)

    def _random_guess(self) -> Terms:
        terms = random_terms(self._problem.target.shape, self._rank, self._rng)
        bounded = np.repeat(self._problem.non_negative, terms.shape)[:, None]
        return terms._replace(vectors=np.where(bounded, np.abs(terms.vectors), terms.vectors))

    def _descend(self, guess: Terms, patient: bool = False) -> Outcome:
        start = NonNegativeIterate(self._problem, make_feasible(self._problem, guess))
        self._monitor.offer(start.stated_cost, start.terms)
        hals = Hals(self._problem, start.terms, self._monitor)
        # Gauss-Newton's steps crawl at a large residual, so they should find nothing left to do.
        tol = self._settings.tol / 100 if patient else max(_SCOUT_TOL, self._settings.tol)
        settled = hals.settles(tol, self._is_near)
        end = NonNegativeIterate(self._problem, hals.terms)
        end = end if end.cost < start.cost else start
        if settled and not patient and Convergence(self._settings).at(end) is None:
            return Outcome(end, _SCOUTED)
        return self._descend_from(end, patient)
