"""From sorted entries to the best point of all starts, checked afresh on the problem as posed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlm._completion.balance import Factors, OffsetColumns, centred, thin_svd
from rlm._completion.descent import Descent
from rlm._completion.divergence import explained, verdict
from rlm._completion.embedded import EmbeddedIterate
from rlm._completion.evaluation import evaluate
from rlm._completion.observed import Observed
from rlm._completion.problem import ReducedProblem, Ridges
from rlm._completion.short_lines import shortest
from rlm._completion.start import POWER_ITERATIONS, first_offsets, power_start
from rlm._manifolds import fixed_rank
from rlm._manifolds.fixed_rank import Point
from rlm._solvers.loop import minimize
from rlm._solvers.monitor import Monitor, Session
from rlm._solvers.report import Status, Stop
from rlm._solvers.restarts import Run
from rlm._solvers.rivals import RIVALS
from rlm._solvers.settings import DAMPING_RULES, Methods
from rlm._solvers.stopping import Convergence, confirmed

METHODS: Methods = {**DAMPING_RULES, **RIVALS}
_NOTHING_TO_FIT = Stop(Status.EXACT_FIT, "The data leaves nothing for the factors to fit.")


class Fit(NamedTuple):
    """In the solver's frame."""

    point: Point
    offsets: OffsetColumns | None = None


@dataclass(frozen=True)
class Task:
    observed: Observed
    rank: int
    ridges: Ridges
    init: Fit | None
    session: Session
    entropy: int
    exact_only: bool = False
    """Whether to give up as soon as the data shows noise."""

    def run(self, number: int) -> Run[Fit]:
        """Start 0 is `init` or the spectral one. The others are random."""
        monitor, rng = Monitor(self.session), np.random.default_rng([self.entropy, number])
        method = self._reduced if self.session.settings.method == "rlm" else self._embedded
        fit, stop = method(min(self.rank, *self.observed.shape), number, monitor, rng)
        stop = explained(stop, self.observed.amplification(fit.point.s))
        final = evaluate(self.observed, self.ridges, *fit)
        stop, before = confirmed(stop, final, self.session.settings), stop
        if stop.converged and before.status is Status.DIVERGED:
            stop = Stop(stop.status, f"{stop.message} {before.message}")
        return Run(fit, stop, final.stated_cost, final.stated_grad_norm, tuple(monitor.history))

    def _reduced(
        self, rank: int, number: int, monitor: Monitor, rng: np.random.Generator
    ) -> tuple[Fit, Stop]:
        observed, settings, init = self.observed, self.session.settings, self.init
        if observed.data_norm == 0:
            offsets = None if self.ridges.offsets is None else observed.offset_columns()
            return Fit(fixed_rank.zero(observed.shape), offsets), _NOTHING_TO_FIT
        problem = ReducedProblem.posed(
            observed, rank, self.ridges, settings.tol, self.session.deadline
        )
        descent = Descent(problem, rank, settings, monitor, rng, self.exact_only)

        def descend() -> tuple[Factors, Stop]:
            if number > 0:
                return descent.from_random(number)[:2]
            if init is None or not init.point.s.any():
                return descent.from_spectrum()[:2]
            live = int(np.count_nonzero(init.point.s > 1e-14 * init.point.s[0]))
            offsets = init.offsets or first_offsets(observed, self.ridges.offsets)
            guess = Factors.of(fixed_rank.truncated(init.point, min(rank, live)), offsets)
            return descent.from_guess(guess)[:2]

        factors, stop = monitor.run(descend)
        factors = observed.in_double(factors)
        point = thin_svd(factors, observed.threads)
        return Fit(
            point if problem.ridge else shortest(observed, point), centred(factors.offsets)
        ), stop

    def _embedded(
        self, rank: int, number: int, monitor: Monitor, rng: np.random.Generator
    ) -> tuple[Fit, Stop]:
        observed, settings = self.observed, self.session.settings
        if observed.data_norm == 0:
            return Fit(fixed_rank.zero(observed.shape)), _NOTHING_TO_FIT
        if number == 0 and self.init is not None:
            first = fixed_rank.extended(fixed_rank.truncated(self.init.point, rank), rank)
        else:
            iterations = 0 if number else POWER_ITERATIONS
            U, s, V = thin_svd(power_start(observed, rank, None, iterations, np.float64, rng), 1)
            first = Point(U, s / observed.density, V)

        def descend() -> tuple[Point, Stop]:
            start = EmbeddedIterate(observed, first, self.session.deadline)
            last, stop = minimize(start, settings.new_rule(), Convergence(settings), monitor)
            return last.point, verdict(last, stop)

        point, stop = monitor.run(descend)
        return Fit(point), stop
