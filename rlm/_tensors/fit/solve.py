"""One start of any method, and the verdict on the point at which it ends."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlm._manifolds.segre import Terms
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor, Session
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import Run
from rlm._optimize.rivals.dogleg import Dogleg
from rlm._optimize.settings import DAMPING_RULES, Methods
from rlm._optimize.stopping import Convergence, confirmed
from rlm._tensors.algebra.iterate import Problem, SegreIterate
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.fit.degeneracy import (
    DIVERGING,
    describe_divergence,
    diverging_terms,
    is_diverging,
)
from rlm._tensors.fit.guide import Guide
from rlm._tensors.fit.hot_restarts import RestartingDogleg, with_hot_restarts
from rlm._tensors.fit.listed_search import ListedSearch
from rlm._tensors.fit.non_negative import NonNegativeIterate, make_feasible
from rlm._tensors.fit.search import NonNegativeSearch, Search
from rlm._tensors.fit.spectral import spectral_terms
from rlm._tensors.fit.start import random_terms, with_best_weights

METHODS: Methods = {**DAMPING_RULES, "rgn": Dogleg, "rgn-hr": RestartingDogleg}
_ALL_ZERO = Stop(Status.EXACT_FIT, "Every observed cell is zero.")
# A run that ends with one of these is reported as diverged if its terms are degenerate.
_OWN_VERDICTS = (Status.EXACT_FIT, Status.STATIONARY, Status.STALLED, Status.DIVERGED)
_UNFINISHED = (Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)


class Fit(NamedTuple):
    terms: Terms
    residual_norm: float = 0.0
    diverging: tuple[int, ...] = ()
    """The places of such terms in the result."""


@dataclass(frozen=True)
class Task:
    """What all the starts of one call to `cp` share."""

    problem: Problem
    rank: int
    init: Terms | str
    session: Session
    entropy: int

    def run(self, number: int) -> Run[Fit]:
        """Runs the start with this number. Start 0 begins at `init`, and the others at random."""
        monitor = Monitor(self.session, traces_iterations=True)
        rng = np.random.default_rng([self.entropy, number])
        if self.problem.target.norm == 0:
            terms = random_terms(self.problem.target.shape, self.rank, rng)
            return Run(Fit(make_feasible(self.problem, terms)), _ALL_ZERO, 0.0, 0.0, ())
        method = self._run_search if self.session.settings.method == "rlm" else self._run_rival
        terms, stop = monitor.run(lambda: method(number, monitor, rng))

        iterate_class = NonNegativeIterate if self.problem.non_negative else SegreIterate
        final = iterate_class(self.problem, terms)
        degenerate = stop is DIVERGING or (stop.status not in _UNFINISHED and is_diverging(final))
        if degenerate and stop.status in _OWN_VERDICTS:
            stop = Stop(Status.DIVERGED, describe_divergence(final))
        else:
            stop = confirmed(stop, final, self.session.settings)
            if degenerate:
                stop = Stop(stop.status, f"{stop.message} {describe_divergence(final)}")
        if vanished := self.rank - len(terms.weights):
            fillers = random_terms(terms.shape, vanished, rng)
            terms = terms.joined(make_feasible(self.problem, fillers))
        return Run(
            point=Fit(terms, final.residual_norm, diverging_terms(final) if degenerate else ()),
            stop=stop,
            cost=final.stated_cost,
            grad_norm=final.stated_grad_norm,
            history=tuple(monitor.history),
            trace=tuple(monitor.trace),
        )

    def _run_search(
        self, number: int, monitor: Monitor, rng: np.random.Generator
    ) -> tuple[Terms, Stop]:
        is_listed = isinstance(self.problem.target, ListedTarget)
        search_class: type[Search] = NonNegativeSearch if self.problem.non_negative else Search
        if is_listed:
            search_class = ListedSearch
        search = search_class(self.problem, self.rank, monitor, rng)
        if number == 0 and isinstance(self.init, Terms):
            return search.run_from(self.init, stay=True)
        if number % 2 == 1 and not is_listed:
            # Guided starts all see the same core, which may leave out a term of the best fit.
            guess = random_terms(self.problem.target.shape, self.rank, rng)
            return search.run_from(guess, stay=False)
        return search.run_guided(algebraic=number == 0 and self.init == "auto")

    def _run_rival(
        self, number: int, monitor: Monitor, rng: np.random.Generator
    ) -> tuple[Terms, Stop]:
        target = self.problem.target
        settings = self.session.settings
        if number == 0 and isinstance(self.init, Terms) and self.init.weights.any():
            terms = self.init
        else:
            terms = random_terms(target.shape, self.rank, rng)
            if number == 0 and self.init == "auto":
                terms = self._algebraic_start(rng) or terms
            terms = with_best_weights(target, terms)
        start = SegreIterate(self.problem, terms)
        if settings.method == "rgn-hr":
            last, stop = with_hot_restarts(start, monitor, rng)
        else:
            last, stop = minimize(start, settings.new_rule(), Convergence(settings), monitor)
        return last.terms, stop

    def _algebraic_start(self, rng: np.random.Generator) -> Terms | None:
        if isinstance(self.problem.target, ListedTarget):
            return spectral_terms(self.problem.target, self.rank, rng)
        guide = Guide(self.problem, self.rank, rng)
        found = guide.algebraic_start()
        return None if found is None else guide.core.lift(found)
