"""The best of a problem's starts, each checked afresh on the problem as posed."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from rlm._lowrank.engines.embedded import EmbeddedIterate
from rlm._lowrank.engines.schur import SchurSolver
from rlm._lowrank.engines.trust_region import NewtonTrustRegion
from rlm._lowrank.fit import descent
from rlm._lowrank.fit.context import Context, Findings, FitState
from rlm._lowrank.fit.divergence import explained, verdict
from rlm._lowrank.fit.initial import first_offsets, power_start
from rlm._lowrank.fit.minimum_norm import shortest
from rlm._lowrank.fit.policy import BRISK, HASTY, SCOUTING, TO_THE_OPTIMUM, Patience
from rlm._lowrank.fit.tightening import Ridges, Tightening
from rlm._lowrank.problem.evaluation import evaluate
from rlm._lowrank.problem.factors import Factors, centred, root_column
from rlm._lowrank.problem.objective import Problem
from rlm._manifolds import fixed_rank
from rlm._manifolds.fixed_rank import Point
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor, Session
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import Leader, Run, Winner, best_of
from rlm._optimize.rivals.methods import RIVALS
from rlm._optimize.settings import DAMPING_RULES, Methods
from rlm._optimize.stopping import Convergence, Stage, confirmed

METHODS: Methods = {**DAMPING_RULES, "rlm": NewtonTrustRegion, **RIVALS}
_UNFINISHED = (Status.MAX_ITER, Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)
UNDER_WAY = Stop(Status.INTERRUPTED, "This is a checkpoint of a run that was under way.")
_NOTHING_TO_FIT = Stop(Status.EXACT_FIT, "The data leaves nothing for the factors to fit.")


class Saver(Protocol):
    def wants(self, cost: float) -> bool:
        """Whether it is time to save, and this cost is the lowest yet."""

    def save(self, winner: Winner[FitState]) -> None: ...


class Plan(NamedTuple):
    problem: Problem
    init: FitState | None
    entropy: int
    """With a start's number, it seeds that start."""
    saver: Saver | None
    findings: Findings


def best_fit(plan: Plan, context: Context, first: Run[FitState] | None = None) -> Winner[FitState]:
    """`first` is start 0, if that has been run already."""

    patience = SCOUTING if context.starts == "auto" else TO_THE_OPTIMUM

    def fit(number: int) -> Run[FitState]:
        return (
            first if first and number == 0 else single_fit(plan, number, context.session, patience)
        )

    def chase(number: int, leader: Leader[FitState]) -> Run[FitState]:
        return single_fit(plan, number, context.session, leader=leader)

    problem = plan.problem
    workers, _ = context.workers_and_threads(problem.observed.size, problem.hyperparameters.width)
    winner = best_of(fit, context.starts, workers, context.session, chase)
    if plan.saver:
        plan.saver.save(winner)
    return winner


def single_fit(
    plan: Plan,
    number: int,
    session: Session,
    patience: Patience = TO_THE_OPTIMUM,
    leader: Leader[FitState] | None = None,
) -> Run[FitState]:
    """Start 0 is `init` or the spectral one. The others are random, or hop from the `leader`."""
    problem, monitor = plan.problem, _SavingMonitor(session, plan)
    if problem.observed.data_norm == 0:
        return monitor.checked(fixed_rank.zero(problem.observed.own_shape), _NOTHING_TO_FIT)
    solver = SchurSolver(problem, session.settings.tol, session.deadline)
    rng, near = np.random.default_rng([plan.entropy, number]), bool(plan.init and plan.init.near)
    start = descent.Start(solver, monitor, rng, patience, near and number == 0)
    if leader and session.settings.method == "rlm":
        return monitor.checked(*monitor.run(lambda: _chasing_minimum(start, number, leader)))
    minimum = _projected_minimum if session.settings.method == "rlm" else _embedded_minimum
    return monitor.checked(*monitor.run(functools.partial(minimum, start, number, plan.init)))


def tightened(
    plan: Plan, session: Session, least_noise: float, ridges: Ridges
) -> tuple[Run[FitState], float]:
    """A start for a robust fit, and the noise that it leaves. The rest is as for `Tightening`."""
    problem, init, monitor = plan.problem, plan.init, _SavingMonitor(session, plan)
    rng = np.random.default_rng(plan.entropy)
    tightening = Tightening(problem, monitor, rng, least_noise, ridges)

    def end() -> tuple[Factors, Stop]:
        if init is None or not (problem.ridge or init.point.s.any()):
            return tightening.from_spectrum(HASTY.power_iterations), Stage.DONE
        offsets = init.offsets or problem.zero_offsets
        point = fixed_rank.truncated(init.point, min(problem.rank, _live_rank(init.point)))
        return tightening.from_guess(problem.observed.factors(point, offsets)), Stage.DONE

    factors, stop = monitor.run(end)
    if stop is not Stage.DONE and plan.saver:
        plan.saver.save(Winner(monitor.checked(factors, UNDER_WAY), 1, 1))
    factors = problem.observed.in_precision(factors)
    state = FitState(problem.observed.thin_svd(factors), centred(factors.offsets, session.comm))
    return Run(state, stop, math.inf, math.inf, (), monitor.als_steps), tightening.noise


class _SavingMonitor(Monitor):
    def __init__(self, session: Session, plan: Plan) -> None:
        super().__init__(session)
        self._problem, self._saver = plan.problem, plan.saver

    def offer(self, stated_cost: float, point: Any) -> None:
        super().offer(stated_cost, point)
        if self._saver and self._saver.wants(self.best.cost):
            self._saver.save(Winner(self.checked(self.best.point, UNDER_WAY), 1, 1))

    def checked(self, point: Point | Factors, stop: Stop) -> Run[FitState]:
        problem, observed = self._problem, self._problem.observed
        offsets = problem.zero_offsets
        if isinstance(point, Factors):
            factors = observed.in_precision(point)
            point, offsets = observed.thin_svd(factors), centred(factors.offsets, observed.comm)
            point = point if problem.ridge else shortest(observed, point)
        before = explained(stop, observed.amplification(point.s))
        final = evaluate(problem, point, offsets)
        stop = before if stop is UNDER_WAY else confirmed(before, final, self.session.settings)
        if stop.converged and before.status is Status.DIVERGED:
            stop = Stop(stop.status, f"{stop.message} {before.message}")
        state = FitState(point, offsets, self.best.level if stop.status in _UNFINISHED else None)
        figures = final.stated_cost, final.stated_grad_norm
        return Run(state, stop, *figures, tuple(self.history), self.als_steps)


def _live_rank(point: Point) -> int:
    """Without the components that are lost in rounding."""
    return int(np.count_nonzero(point.s > 1e-14 * point.s[:1]))


def _projected_minimum(
    start: descent.Start, number: int, init: FitState | None
) -> tuple[Factors, Stop]:
    problem = start.problem
    if number > 0:
        return descent.minimum_from_random(start, number)[:2]
    if init and problem.ridge and (init.near or init.offsets) and not init.point.s.any():
        guess = problem.observed.without_components(init.offsets, np.float64)
        return descent.minimum_from_guess(start, guess)[:2]
    if init is None or not init.point.s.any():
        return descent.minimum_from_spectrum(start)[:2]
    offsets = init.offsets or first_offsets(problem.observed, problem.bias_ridges)
    if init.level:  # hidden components must keep their directions
        U, s, V = fixed_rank.truncated(init.point, problem.rank)
        sides = zip((U * s, V), problem.observed.line_weights, strict=True)
        left, right = ((x / root_column(w)).astype(start.solver.precision) for x, w in sides)
        guess = Factors.joined(left, right, offsets)
    else:
        live = _live_rank(init.point)
        guess = problem.observed.factors(
            fixed_rank.truncated(init.point, min(problem.rank, live)), offsets
        )
    if init.level is None:
        return descent.minimum_from_guess(start, guess)[:2]
    return descent.minimum_from_spectrum(start, (guess, init.level))[:2]


def _chasing_minimum(
    start: descent.Start, number: int, leader: Leader[FitState]
) -> tuple[Factors, Stop]:
    start, (point, offsets, *_) = start._replace(rival=leader.run.cost), leader.run.point
    live = _live_rank(point)
    if not (leader.hop and live):
        return descent.minimum_from_random(start, number)[:2]
    origin = start.problem.observed.factors(fixed_rank.truncated(point, live), offsets)
    return descent.minimum_from_hop(start, origin)[:2]


def _embedded_minimum(
    start: descent.Start, number: int, init: FitState | None
) -> tuple[Point, Stop]:
    observed, rank, session = start.problem.observed, start.problem.rank, start.monitor.session
    if number == 0 and init is not None:
        first = fixed_rank.extended(fixed_rank.truncated(init.point, rank), rank)
    else:
        iterations = 0 if number else BRISK.power_iterations
        nothing = observed.without_components(None, np.float64)
        guess = power_start(observed, rank, nothing, iterations, start.rng)
        U, s, V = observed.thin_svd(guess)
        first = Point(U, s / observed.density, V)
    session.tell("solving")
    rule, stopping = session.settings.new_rule(), Convergence(session.settings)
    at = EmbeddedIterate(observed, first, session.deadline)
    last, stop = minimize(at, rule, stopping, start.monitor)
    return last.point, verdict(last, stop)
