"""The best of a problem's starts, each checked afresh on the problem as posed."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rlm._lowrank.engines.embedded import EmbeddedIterate
from rlm._lowrank.engines.levenberg_marquardt.schur import SchurSolver
from rlm._lowrank.engines.levenberg_marquardt.trust_region import NewtonTrustRegion
from rlm._lowrank.fit import descent
from rlm._lowrank.fit.bayes_starts import run_bayes_start
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.divergence import explain, verdict
from rlm._lowrank.fit.initial import power_start, with_offsets_for
from rlm._lowrank.fit.minimum_norm import with_shortest_lines
from rlm._lowrank.fit.observer import UNDER_WAY
from rlm._lowrank.fit.plan import Fit, Plan
from rlm._lowrank.fit.policy import BRISK, HASTY, SCOUTING, TO_THE_OPTIMUM, Patience
from rlm._lowrank.fit.tightening import Tightening, TighteningRidges
from rlm._lowrank.problem.evaluation import evaluate
from rlm._lowrank.state.factors import Factors, State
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
_NOTHING_TO_FIT = Stop(Status.EXACT_FIT, "The data leaves nothing for the factors to fit.")


def minimise(plan: Plan, context: Context) -> Fit:
    """Runs all the starts of a plan, and keeps the best."""
    problem, session = plan.problem, context.session.with_settings(tol=plan.tol)
    patience = SCOUTING if context.starts == "auto" else TO_THE_OPTIMUM

    def run(number: int) -> Run[State]:
        if number == 0 and plan.first_run is not None:
            return plan.first_run
        return run_start(plan, number, session, patience)

    def chase(number: int, leader: Leader[State]) -> Run[State]:
        return run_start(plan, number, session, leader=leader)

    workers, _ = context.workers_and_threads(problem.dataset.size, problem.hyperparameters.width)
    if session.comm.uses_mpi:
        workers = 0  # MPI may allow calls from the main thread alone
    winner = best_of(run, context.starts, workers, session, chase)
    plan.show(winner)
    if plan.lowers_rank:
        rank = max(1, winner.run.point.factors.rank)
        problem = replace(problem, hyperparameters=problem.hyperparameters._replace(rank=rank))
    return Fit(problem, winner, plan.findings, plan.earlier_steps, problem.dataset.entries)


def run_start(
    plan: Plan,
    number: int,
    session: Session,
    patience: Patience = TO_THE_OPTIMUM,
    leader: Leader[State] | None = None,
) -> Run[State]:
    """Start 0 is the plan's, or the spectral one. Others are random, or perturb the `leader`."""
    if plan.start is not None and plan.start.posterior is not None:
        return run_bayes_start(plan, number, session)
    problem, monitor = plan.problem, _ObservedMonitor(session, plan)
    if problem.dataset.data_norm == 0:
        return monitor.conclude(fixed_rank.zero(problem.dataset.own_shape), _NOTHING_TO_FIT)
    guess = plan.start if number == 0 else None
    start = descent.Start(
        SchurSolver(problem, session.settings.tol, session.deadline),
        monitor,
        np.random.default_rng([plan.entropy, number]),
        patience,
        undamped=guess is not None and guess.near,
    )

    def find_minimum() -> tuple[Point | Factors, Stop]:
        if session.settings.method != "rlm":
            return _embedded_minimum(start, number, guess)
        if leader is not None:
            found = _later_minimum(start._replace(rival=leader.run.cost), number, leader)
        elif number > 0:
            found = descent.minimum_from_random(start, number)
        else:
            found = _first_minimum(start, guess)
        return found.point, found.stop

    return monitor.conclude(*monitor.run(find_minimum))


def run_tightening(
    plan: Plan, session: Session, least_noise: float, ridges: TighteningRidges
) -> tuple[Run[State], float]:
    """A start for a robust fit, and the noise that it leaves. The rest is as for `Tightening`."""
    problem, guess, monitor = plan.problem, plan.start, _ObservedMonitor(session, plan)
    rng = np.random.default_rng(plan.entropy)
    tightening = Tightening(problem, monitor, rng, least_noise, ridges)

    def tighten() -> tuple[Factors, Stop]:
        if guess is None or not (problem.ridge or guess.sizes.any()):
            return tightening.from_spectrum(HASTY.power_iterations), Stage.DONE
        factors = guess.factors.leading(min(problem.rank, guess.live_rank))
        if not factors.has_offsets:
            factors = factors.with_offsets(problem.zero_offsets)
        return tightening.from_guess(factors), Stage.DONE

    factors, stop = monitor.run(tighten)
    if stop is not Stage.DONE and plan.observer.is_watching:
        plan.show(Winner(monitor.conclude(factors, UNDER_WAY), 1, 1))
    run = Run(problem.space.state(factors), stop, math.inf, math.inf, (), tuple(monitor.trace))
    return run, tightening.noise


class _ObservedMonitor(Monitor):
    """It shows the plan's observer the best point whenever that is wanted."""

    def __init__(self, session: Session, plan: Plan) -> None:
        super().__init__(session, traces_iterations=True)
        self._plan = plan

    def offer(self, stated_cost: float, point: Any) -> None:
        super().offer(stated_cost, point)
        if self._plan.observer.wants(self.best.cost):
            self._plan.show(Winner(self.conclude(self.best.point, UNDER_WAY), 1, 1))

    def conclude(self, point: Point | Factors, stop: Stop) -> Run[State]:
        """The run as it ends at this point, with its cost and its status checked afresh."""
        problem = self._plan.problem
        if isinstance(point, Point):
            state = problem.space.state_on_axes(point, problem.zero_offsets)
        else:
            state = problem.space.state(point)
            if not problem.ridge:
                state = with_shortest_lines(problem.space, state)
        final = evaluate(problem, state)
        claimed = explain(stop, problem.dataset.amplification(state.sizes))
        stop = claimed if stop is UNDER_WAY else confirmed(claimed, final, self.session.settings)
        if stop.converged and claimed.status is Status.DIVERGED:
            stop = Stop(stop.status, f"{stop.message} {claimed.message}")
        if stop.status in _UNFINISHED:
            state = state._replace(level=self.best.level)
        history, trace = tuple(self.history), tuple(self.trace)
        return Run(state, stop, final.stated_cost, final.stated_grad_norm, history, trace)


def _first_minimum(start: descent.Start, guess: State | None) -> descent.Minimum:
    problem = start.problem
    if guess is None:
        return descent.minimum_from_spectrum(start)
    if not guess.sizes.any():
        if problem.ridge and (guess.near or guess.factors.has_offsets):
            return descent.minimum_from_guess(start, guess.factors.leading(0))
        return descent.minimum_from_spectrum(start)

    if guess.level:  # on the ridge path, where hidden components must keep their directions
        factors = with_offsets_for(problem, guess.leading(problem.rank).with_right_lengths(1.0))
        factors = problem.space.in_precision(factors, start.solver.precision)
    else:
        factors = guess.factors.leading(min(problem.rank, guess.live_rank))
        factors = with_offsets_for(problem, factors)
    if guess.level is None:
        return descent.minimum_from_guess(start, factors)
    return descent.minimum_from_spectrum(start, descent.PathPoint(factors, guess.level))


def _later_minimum(start: descent.Start, number: int, leader: Leader[State]) -> descent.Minimum:
    best = leader.run.point
    if leader.hop and best.live_rank:
        return descent.minimum_from_perturbed(start, best.factors.leading(best.live_rank))
    return descent.minimum_from_random(start, number)


def _embedded_minimum(start: descent.Start, number: int, guess: State | None) -> tuple[Point, Stop]:
    problem, session = start.problem, start.monitor.session
    dataset, space, rank = problem.dataset, problem.space, problem.rank
    if guess is not None:
        first = fixed_rank.extended(space.svd(guess.leading(rank)), rank)
    else:
        iterations = BRISK.power_iterations if number == 0 else 0
        nothing = space.without_components(None, np.float64)
        U, s, V = space.principal_axes(
            power_start(dataset, space, rank, nothing, iterations, start.rng)
        )
        first = Point(U, s / dataset.density, V)
    session.tell("solving")
    rule, stopping = session.settings.new_rule(), Convergence(session.settings)
    at = EmbeddedIterate(dataset, first, session.deadline)
    last, stop = minimize(at, rule, stopping, start.monitor)
    return last.point, verdict(last, stop)
