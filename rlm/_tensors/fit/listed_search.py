"""`method="rlm"` on listed cells: ALS finds the basin, and Levenberg-Marquardt finishes the fit."""

import math
from typing import NamedTuple

import numpy as np

from rlm._manifolds.segre import Terms
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Halt, Monitor
from rlm._optimize.report import Status, Stop
from rlm._optimize.stopping import Convergence, Progressing
from rlm._tensors.algebra.iterate import Problem, ProjectedIterate
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.fit.listed_als import CAUTION, ListedAls, strongest
from rlm._tensors.fit.non_negative import NonNegativeIterate, make_feasible
from rlm._tensors.fit.search import Outcome, Search
from rlm._tensors.fit.spectral import mixed_terms, spectral_terms

SPARE_TERMS = 2  # with these, a term that has gone astray leaves no true one unfound
# ALS ends when a sweep gains less than these shares of the cost: while terms may yet emerge, and
# once second-order steps can take over.
_SEARCH_TOL = 1e-3
_HAND_OVER_TOL = 0.05
_RESTART_CAUTIONS = (0.3, 1.2, 0.8, 2.0)  # one after another, in the place of `CAUTION`
_NEARLY_EXACT = 1e-5  # of the data's squares; with a smaller misfit, no term is astray
_SAME_BASIN = 2e-3  # the relative difference in misfit up to which two runs of ALS agree
_WORTHWHILE = 0.05  # the least gain that counts
_MOST_FRUITLESS = 5  # runs of ALS in a row
_NO_TERM = Stop(Status.STATIONARY, "The ridge has made every term vanish.")


class _Guess(NamedTuple):
    terms: Terms
    misfit: float


class ListedSearch(Search):
    def __init__(
        self, problem: Problem, rank: int, monitor: Monitor, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, rank, monitor, rng)
        assert isinstance(problem.target, ListedTarget)
        self._target = problem.target
        self._guesses = 0

    def run_guided(self, algebraic: bool) -> tuple[Terms, Stop]:
        """Searches from the spectral start if `algebraic`, and otherwise from a random one."""
        count = self._rank + SPARE_TERMS
        if algebraic:
            seeds = spectral_terms(self._target, count, self._rng)
        else:
            seeds = self._mixed_seeds(count)
        guess = self._guess_by_als(seeds, CAUTION)
        if self._problem.ridge:
            return self._finish_with_ridge(guess.terms)
        guess, is_confirmed = self._best_of_scouts(guess)
        outcome = self._descend(guess.terms)
        if is_confirmed and outcome.stop.converged:
            return outcome.last.terms, outcome.stop
        return self._improve_by_restarts(outcome, algebraic)

    def run_from(self, guess: Terms, stay: bool) -> tuple[Terms, Stop]:
        guess = make_feasible(self._problem, guess)
        if not guess.weights.any():
            guess = self._guess_by_als(guess, CAUTION).terms
        if self._problem.ridge:
            return self._finish_with_ridge(guess)
        return super().run_from(guess, stay)

    def fewest_exact(self, exact: Terms) -> Terms:
        """Drops terms of an exact fit for as long as the others can still fit exactly."""
        iterate_class = NonNegativeIterate if self._problem.non_negative else ProjectedIterate
        while (rank := len(exact.weights)) > 1:
            start = iterate_class(self._problem, strongest(exact, rank - 1)).refit_first_mode()
            test = Progressing(Convergence(self._settings))
            last, stop = minimize(start, self._settings.new_rule(), test, self._monitor)
            if stop.status is not Status.EXACT_FIT:
                break
            exact = last.terms
        return exact

    def _finish_with_ridge(self, guess: Terms) -> tuple[Terms, Stop]:
        """A ridge leaves many minima that are about equally good, so there are no restarts."""
        ridge = self._problem.ridge
        assert ridge is not None
        self._monitor.offer(math.inf, guess)
        als = ListedAls(self._target, guess, self._problem.non_negative, self._monitor)
        als.settle(_SEARCH_TOL, ridge)
        terms = als.terms
        if not terms.weights.any():
            return terms, _NO_TERM
        outcome = self._descend(terms.take(terms.weights > 0), patient=True)
        return outcome.last.terms, outcome.stop

    def _best_of_scouts(self, best: _Guess) -> tuple[_Guess, bool]:
        """Compares further runs of ALS, and tells whether two have reached the best basin.

        Second-order steps crawl where a term has gone astray, at many times the cost of such a run.
        """
        fruitless = 0
        while fruitless < _MOST_FRUITLESS and best.misfit > _NEARLY_EXACT * self._target.norm**2:
            self._monitor.offer(best.misfit / 2 * self._target.unit * self._target.unit, best.terms)
            scout = self._another_guess(best.terms)
            gain = 1 - scout.misfit / best.misfit
            if gain > 0:
                best = scout
            if abs(gain) < _SAME_BASIN:
                return best, True
            fruitless = 0 if gain > _WORTHWHILE else fruitless + 1
        return best, False

    def _restart_guess(self, best: Outcome, number: int, algebraic: bool) -> Terms:
        return self._another_guess(best.last.terms).terms

    def _another_guess(self, best: Terms) -> _Guess:
        """In turn, it keeps the better half of the terms, and starts afresh."""
        number = self._guesses
        self._guesses += 1
        caution = _RESTART_CAUTIONS[number // 2 % len(_RESTART_CAUTIONS)]
        seeds = self._mixed_seeds(self._rank + SPARE_TERMS + min(number // 2, self._rank))
        if number % 2 == 0:
            kept = strongest(best, (self._rank + 1) // 2)
            seeds = kept.joined(seeds.take(slice(len(kept.weights), None)))
        return self._guess_by_als(seeds, caution)

    def _mixed_seeds(self, count: int) -> Terms:
        return mixed_terms(spectral_terms(self._target, count, self._rng), count, self._rng)

    def _guess_by_als(self, seeds: Terms, caution: float) -> _Guess:
        problem = self._problem
        als = ListedAls(
            self._target, make_feasible(problem, seeds), problem.non_negative, self._monitor
        )
        try:
            als.fade(_SEARCH_TOL, problem.ridge, caution)
            als.keep_strongest(self._rank)
            als.fade(_HAND_OVER_TOL, problem.ridge)
        except (Halt, KeyboardInterrupt):
            self._monitor.offer(math.inf, strongest(als.terms, self._rank))
            raise
        return _Guess(als.terms, als.misfit)

    def _descend(self, guess: Terms, patient: bool = False) -> Outcome:
        iterate_class = NonNegativeIterate if self._problem.non_negative else ProjectedIterate
        return self._descend_from(iterate_class(self._problem, guess), patient)
