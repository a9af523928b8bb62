"""From sorted entries to the best point of all starts, checked afresh on the problem as posed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlm._completion.balance import Factors, OffsetColumns, centred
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
UNFINISHED = (Status.MAX_ITER, Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)
_UNDER_WAY = Stop(Status.INTERRUPTED, "This is a checkpoint of a run that was under way.")
_NOTHING_TO_FIT = Stop(Status.EXACT_FIT, "The data leaves nothing for the factors to fit.")


class Fit(NamedTuple):
    """In the solver's frame."""

    point: Point
    offsets: OffsetColumns | None = None
    level: float | None = None
    """Of an unfinished run from the spectrum: the ridge path's α, or 0 past its end."""


Keeper = Callable[[float, Callable[[], Run[Fit]]], None]
"""Is told the best cost so far, and how to get its run."""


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
    keeper: Keeper | None = None

    def run(self, number: int) -> Run[Fit]:
        """Start 0 is `init` or the spectral one. The others are random."""
        monitor, rng = Monitor(self.session), np.random.default_rng([self.entropy, number])
        if keeper := self.keeper:
            monitor.on_offer = lambda: keeper(
                monitor.best.cost, lambda: self._checked(monitor.best.point, _UNDER_WAY, monitor)
            )
        if self.observed.data_norm == 0:
            return self._checked(fixed_rank.zero(self.observed.own_shape), _NOTHING_TO_FIT, monitor)
        method = self._reduced if self.session.settings.method == "rlm" else self._embedded
        rank = min(self.rank, *self.observed.shape)
        try:
            return self._checked(*monitor.run(lambda: method(rank, number, monitor, rng)), monitor)
        finally:
            monitor.on_offer = lambda: None  # its cycle would keep the factors alive

    def _checked(self, point: Point | Factors, stop: Stop, monitor: Monitor) -> Run[Fit]:
        observed = self.observed
        offsets = None if self.ridges.offsets is None else observed.offset_columns()
        if isinstance(point, Factors):
            factors = observed.in_double(point)
            point, offsets = observed.thin_svd(factors), centred(factors.offsets, observed.comm)
            point = point if self.ridges.factors else shortest(observed, point)
        before = explained(stop, observed.amplification(point.s))
        final = evaluate(observed, self.ridges, point, offsets)
        stop = before if stop is _UNDER_WAY else confirmed(before, final, self.session.settings)
        if stop.converged and before.status is Status.DIVERGED:
            stop = Stop(stop.status, f"{stop.message} {before.message}")
        fit = Fit(point, offsets, monitor.best.level if stop.status in UNFINISHED else None)
        return Run(fit, stop, final.stated_cost, final.stated_grad_norm, tuple(monitor.history))

    def _reduced(
        self, rank: int, number: int, monitor: Monitor, rng: np.random.Generator
    ) -> tuple[Factors, Stop]:
        observed, settings, init = self.observed, self.session.settings, self.init
        problem = ReducedProblem.posed(
            observed, rank, self.ridges, settings.tol, self.session.deadline
        )
        descent = Descent(problem, rank, settings, monitor, rng, self.exact_only)
        if number > 0:
            return descent.from_random(number)[:2]
        if init is None or not init.point.s.any():
            return descent.from_spectrum()[:2]
        offsets = init.offsets or first_offsets(observed, self.ridges.offsets)
        if init.level:  # hidden components must keep their directions
            U, s, V = fixed_rank.truncated(init.point, rank)
            left, right = (x.astype(problem.precision) for x in (U * s, V))
            return descent.from_spectrum((Factors.joined(left, right, offsets), init.level))[:2]
        live = int(np.count_nonzero(init.point.s > 1e-14 * init.point.s[0]))
        guess = Factors.of(fixed_rank.truncated(init.point, min(rank, live)), offsets)
        if init.level is None:
            return descent.from_guess(guess)[:2]
        return descent.from_spectrum((guess, 0.0))[:2]

    def _embedded(
        self, rank: int, number: int, monitor: Monitor, rng: np.random.Generator
    ) -> tuple[Point, Stop]:
        observed, settings = self.observed, self.session.settings
        if number == 0 and self.init is not None:
            first = fixed_rank.extended(fixed_rank.truncated(self.init.point, rank), rank)
        else:
            iterations = 0 if number else POWER_ITERATIONS
            U, s, V = observed.thin_svd(
                power_start(observed, rank, None, iterations, np.float64, rng)
            )
            first = Point(U, s / observed.density, V)
        self.session.tell("solving")
        start = EmbeddedIterate(observed, first, self.session.deadline)
        last, stop = minimize(start, settings.new_rule(), Convergence(settings), monitor)
        return last.point, verdict(last, stop)
