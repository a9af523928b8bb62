"""From sorted entries to the best point of all starts, checked afresh on the problem as posed."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rlm._completion.balance import Factors, thin_svd
from rlm._completion.descent import Descent
from rlm._completion.divergence import diverged, verdict
from rlm._completion.embedded import EmbeddedIterate
from rlm._completion.observed import Observed
from rlm._completion.reduced import ReducedProblem
from rlm._completion.short_lines import shortest
from rlm._completion.start import power_start
from rlm._manifolds import fixed_rank
from rlm._manifolds.fixed_rank import Point
from rlm._solvers.loop import minimize
from rlm._solvers.monitor import Monitor, Session
from rlm._solvers.report import Report, Status, Stop
from rlm._solvers.restarts import Run, Starts, best_of
from rlm._solvers.stopping import Convergence, confirmed

_POWER_ITERATIONS = 3
_FAR_OFF = 1e4  # an amplification that explains why a run met its limit


def solve(
    observed: Observed,
    rank: int,
    ridge: float,
    init: Point | None,
    starts: Starts,
    workers: int,
    session: Session,
    rng: np.random.Generator,
) -> tuple[Point, Report]:
    """`ridge`, `init` and the point returned are in the solver's frame."""
    entropy = int(rng.integers(1 << 63))

    def run(number: int) -> Run[Point]:
        monitor, own_rng = Monitor(session), np.random.default_rng([entropy, number])
        method = _reduced if session.settings.method == "rlm" else _embedded
        guess = init if number == 0 else None
        point, stop = method(observed, min(rank, *observed.shape), ridge, guess, number, monitor, own_rng)
        final = EmbeddedIterate(observed, point, ridge=ridge)
        if stop.status is Status.MAX_ITER and final.amplification > _FAR_OFF:
            stop = diverged(final.amplification)
        stop = confirmed(stop, final, session.settings)
        return Run(point, stop, final.stated_cost, final.stated_grad_norm, tuple(monitor.history))

    winner = best_of(run, starts, workers, session)
    return winner.run.point, winner.report(session.seconds)


def _reduced(
    observed: Observed,
    rank: int,
    ridge: float,
    init: Point | None,
    number: int,
    monitor: Monitor,
    rng: np.random.Generator,
) -> tuple[Point, Stop]:
    settings, deadline = monitor.session.settings, monitor.session.deadline
    problem = ReducedProblem.posed(observed, rank, ridge, settings.tol, deadline)
    descent = Descent(problem, rank, settings, monitor, rng)

    def descend() -> tuple[Factors, Stop]:
        if observed.data_norm == 0:
            return Factors.of(fixed_rank.zero(observed.shape)), _ALL_ZERO
        if init is not None and init.s.any():
            live = np.count_nonzero(init.s > 1e-14 * init.s[0])
            return descent.directly(Factors.of(fixed_rank.truncated(init, min(rank, live))))[:2]
        if number == 0:
            start = power_start(observed, rank, _POWER_ITERATIONS, problem.precision, rng)
            return descent.along_path(start)[:2]
        return descent.from_random(number)[:2]

    factors, stop = monitor.run(descend)
    point = thin_svd(factors, observed.threads)
    return (point if ridge else shortest(observed, point)), stop


def _embedded(
    observed: Observed,
    rank: int,
    ridge: float,
    init: Point | None,
    number: int,
    monitor: Monitor,
    rng: np.random.Generator,
) -> tuple[Point, Stop]:
    settings, deadline = monitor.session.settings, monitor.session.deadline
    if init is None:
        start = power_start(observed, rank, 0 if number else _POWER_ITERATIONS, np.float64, rng)
        U, s, V = thin_svd(start, observed.threads)
        init = Point(U, s / observed.density, V)
    first = fixed_rank.extended(fixed_rank.truncated(init, rank), rank)

    def descend() -> tuple[Point, Stop]:
        start = EmbeddedIterate(observed, first, deadline)
        last, stop = minimize(start, settings.new_damping(), Convergence(settings), monitor)
        return last.point, verdict(last, stop)

    return monitor.run(descend)


_ALL_ZERO = Stop(Status.EXACT_FIT, "Every observed value is zero, and so is the matrix.")
