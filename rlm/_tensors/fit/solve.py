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
from rlm._tensors.fit.degeneracy import DIVERGING, described, is_diverging
from rlm._tensors.fit.guide import Guide
from rlm._tensors.fit.hot_restarts import RestartingDogleg, with_hot_restarts
from rlm._tensors.fit.non_negative import NonNegativeIterate, feasible
from rlm._tensors.fit.search import NonNegativeSearch, Search
from rlm._tensors.fit.start import random_terms, with_best_weights

METHODS: Methods = {**DAMPING_RULES, "rgn": Dogleg, "rgn-hr": RestartingDogleg}
_ALL_ZERO = Stop(Status.EXACT_FIT, "Every observed cell is zero.")
_OWN_VERDICTS = (Status.EXACT_FIT, Status.STATIONARY, Status.STALLED, Status.DIVERGED)
_UNFINISHED = (Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)


class Fit(NamedTuple):
    terms: Terms
    degenerate: bool


@dataclass(frozen=True)
class Task:
    problem: Problem
    rank: int
    init: Terms | str
    session: Session
    entropy: int

    def run(self, number: int) -> Run[Fit]:
        """Start 0 is `init`. The others are random."""
        monitor, rng = Monitor(self.session), np.random.default_rng([self.entropy, number])
        if self.problem.target.norm == 0:
            terms = random_terms(self.problem.target.shape, self.rank, rng)
            terms = feasible(self.problem, terms) if self.problem.non_negative else terms
            return Run(Fit(terms, False), _ALL_ZERO, 0.0, 0.0, ())
        method = self._search if self.session.settings.method == "rlm" else self._rival
        terms, stop = monitor.run(lambda: method(number, monitor, rng))

        final = (NonNegativeIterate if self.problem.non_negative else SegreIterate)(
            self.problem, terms
        )
        degenerate = stop is DIVERGING or (stop.status not in _UNFINISHED and is_diverging(final))
        if degenerate and stop.status in _OWN_VERDICTS:
            stop = Stop(Status.DIVERGED, described(final))
        else:
            stop = confirmed(stop, final, self.session.settings)
            if degenerate:
                stop = Stop(stop.status, f"{stop.message} {described(final)}")
        history = tuple(monitor.history)
        figures = final.stated_cost, final.stated_grad_norm
        return Run(Fit(terms, degenerate), stop, *figures, history, monitor.als_steps)

    def _search(
        self, number: int, monitor: Monitor, rng: np.random.Generator
    ) -> tuple[Terms, Stop]:
        search = (NonNegativeSearch if self.problem.non_negative else Search)(
            self.problem, self.rank, monitor, rng
        )
        if number == 0 and isinstance(self.init, Terms):
            return search.directly(self.init, stay=True)
        if number % 2:
            # Guided starts all see the same core, which may leave out a term of the best fit.
            return search.directly(random_terms(self.problem.target.shape, self.rank, rng), False)
        return search.guided(algebraic=number == 0 and self.init == "auto")

    def _rival(self, number: int, monitor: Monitor, rng: np.random.Generator) -> tuple[Terms, Stop]:
        target, settings = self.problem.target, self.session.settings
        if number == 0 and isinstance(self.init, Terms) and self.init.weights.any():
            terms = self.init
        else:
            terms = random_terms(target.shape, self.rank, rng)
            if number == 0 and self.init == "auto":
                guide = Guide(self.problem, self.rank, rng)
                terms = guide.core.lifted(found) if (found := guide.algebraic_start()) else terms
            terms = with_best_weights(target, terms)
        start = SegreIterate(self.problem, terms)
        if settings.method == "rgn-hr":
            last, stop = with_hot_restarts(start, monitor, rng)
        else:
            last, stop = minimize(start, settings.new_rule(), Convergence(settings), monitor)
        return last.terms, stop
