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
from rlm._tensors.fit.non_negative import NonNegativeIterate, feasible
from rlm._tensors.fit.ridge_path import along_ridge_path
from rlm._tensors.fit.start import perturbed, random_terms

_MOST_RESTARTS = 16
_FRUITLESS = 5  # restarts in a row
_WORTHWHILE = 1e-2  # of the cost
_CRAWL = (15, 0.3)  # this many iterations gain less than this share
_ROUGH = 1e-4  # of the cost: an ALS step that gains less has shown which basin it is in
_ALIKE = 5e-3  # between the costs of two such ends in one basin
_AGREEING, _MOST_SCOUTS = 3, 8  # ends in the best basin, and in all since that was found
_CRAWLING = Stop(Status.STALLED, "The cost falls slowly.")
_SCOUTED = Stop(Status.STALLED, "ALS steps have all but settled.")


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
    _boldness = (10.0, 1.0, 100.0, 3.0, 30.0)

    def __init__(
        self, problem: Problem, rank: int, monitor: Monitor, rng: np.random.Generator
    ) -> None:
        self._problem, self._rank, self._monitor, self._rng = problem, rank, monitor, rng
        self._settings = monitor.session.settings
        self._guide: Guide | None = None
        self._guesses = monitor
        """Watches the runs that make guesses."""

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
        return along_ridge_path(self._problem, guess, self._guesses)

    def _fresh_guess(self, algebraic: bool, number: int, filling: Terms | None) -> Terms:
        if self._guide is None or self._problem.target.mask is not None:
            self._guide = Guide(self._problem, self._rank, self._rng, filling)
        boldness = self._boldness[number % len(self._boldness)]
        return self._guide.guess(algebraic, boldness, self._guesses)

    def _descend(self, guess: Terms, patient: bool = False) -> _Outcome:
        return self._descend_from(ProjectedIterate(self._problem, guess), patient)

    def _descend_from(self, start: ProjectedIterate, patient: bool) -> _Outcome:
        test: Stopping = Convergence(self._settings)
        test = Runaway(test) if patient else _Impatient(test)
        if test.at(start) is None:
            start = start.refitted(_WORTHWHILE * start.cost)
        last, stop = minimize(start, self._settings.new_rule(), test, self._monitor)
        judged = stop.status in (Status.EXACT_FIT, Status.STATIONARY, Status.STALLED)
        if judged and stop is not _CRAWLING and is_diverging(last):
            stop = DIVERGING
        return _Outcome(last, stop)


class NonNegativeSearch(Search):
    """Bounds add false minima. ALS steps are cheap, so more basins are compared before one is
    followed to its end."""

    _boldness = (100.0, 10.0, 1.0, 30.0, 3.0)  # at first, whitening only where the noise is slight

    def __init__(
        self, problem: Problem, rank: int, monitor: Monitor, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, rank, monitor, rng)
        # The guesses ignore the bounds, so none of them may become the answer.
        self._guesses = Monitor(monitor.session)
        self._guesses.history = monitor.history
        monitor.offer(math.inf, feasible(problem, self._random_guess()))

    def _restarted(self, best: _Outcome, algebraic: bool) -> tuple[Terms, Stop]:
        if best.stop is not _SCOUTED:
            return self._finished(super()._restarted(best, algebraic))
        agreeing, scouts = 1, 0
        while agreeing < _AGREEING and scouts < _MOST_SCOUTS and not self._satisfies(best):
            outcome = self._descend(self._random_guess())
            gain = 1 - outcome.last.cost / best.last.cost
            agreeing, scouts = (
                (1, 0) if gain > _ALIKE else (agreeing + (gain > -_ALIKE), scouts + 1)
            )
            best = outcome if gain > 0 else best
        return self._finished((best.last.terms, best.stop))

    def _finished(self, found: tuple[Terms, Stop]) -> tuple[Terms, Stop]:
        if found[1] is not _SCOUTED and found[1] is not _CRAWLING:
            return found
        last, stop = self._descend(found[0], patient=True)
        return last.terms, stop

    def _satisfies(self, outcome: _Outcome) -> bool:
        near = outcome.stop is not DIVERGING and self._is_near(outcome.last.cost)
        return near or super()._satisfies(outcome)

    def _is_near(self, cost: float) -> bool:
        """Then no term is amiss, and second-order steps converge quickly."""
        guide = self._guide
        return guide is not None and self._problem.target.mask is None and guide.leaves_little(cost)

    def _random_guess(self) -> Terms:
        terms = random_terms(self._problem.target.shape, self._rank, self._rng)
        bounded = np.repeat(self._problem.non_negative, terms.shape)[:, None]
        return terms._replace(vectors=np.where(bounded, np.abs(terms.vectors), terms.vectors))

    def _descend(self, guess: Terms, patient: bool = False) -> _Outcome:
        start = NonNegativeIterate(self._problem, feasible(self._problem, guess))
        self._monitor.offer(start.stated_cost, start.terms)
        hals = Hals(self._problem, start.terms, self._monitor)
        # Gauss-Newton's steps crawl at a large residual, so they should find nothing left to do.
        tol = self._settings.tol / 100 if patient else max(_ROUGH, self._settings.tol)
        settled = hals.settles(tol, self._is_near)
        end = NonNegativeIterate(self._problem, hals.terms)
        end = end if end.cost < start.cost else start
        if settled and not patient and Convergence(self._settings).at(end) is None:
            return _Outcome(end, _SCOUTED)
        return self._descend_from(end, patient)
