"""`method="rlm"` from one start: a continuation in the ridge, then the problem as posed."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.engines import relaxation
from rlm._lowrank.engines.levenberg_marquardt.schur import SchurSolver
from rlm._lowrank.engines.levenberg_marquardt.trust_region import NewtonTrustRegion
from rlm._lowrank.engines.levenberg_marquardt.variable_projection import ProjectedIterate
from rlm._lowrank.engines.policy import RELAXATION
from rlm._lowrank.fit import policy
from rlm._lowrank.fit.continuation import Continuation
from rlm._lowrank.fit.divergence import Runaway, verdict
from rlm._lowrank.fit.initial import first_offsets, power_start
from rlm._lowrank.fit.policy import DIVERGENCE, START, Patience, Schedule
from rlm._lowrank.fit.rank_changes import with_missing_components, without_fading
from rlm._lowrank.fit.tightening import Tightening, TighteningRidges
from rlm._lowrank.likelihoods.robust import RobustLoss
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import Factors
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import same_cost
from rlm._optimize.settings import DEFAULT_TOL
from rlm._optimize.stopping import Budget, Contending, Convergence, Progressing, Stopping
from rlm._typing import Precision

_ZERO = Stop(Status.STATIONARY, "The ridge outweighs every component, so the matrix is zero.")
_AT_REST = Status.STATIONARY, Status.STALLED
_LOOSE_EVERY = 4  # one random start in so many follows the loose schedule


class Start(NamedTuple):
    """What one start has to itself."""

    solver: SchurSolver
    monitor: Monitor
    rng: np.random.Generator
    patience: Patience
    undamped: bool
    """Whether it begins so near a minimum that its first step needs no damping."""
    rival: float = math.inf
    """The stated cost of an earlier start, which this one must beat to be of use."""

    @property
    def problem(self) -> Problem:
        return self.solver.problem


class Minimum(NamedTuple):
    point: Factors
    stop: Stop
    cost: float
    misfit: float


class PathPoint(NamedTuple):
    """A point of the first continuation, with its α. That is 0 past the path's end."""

    point: Factors
    alpha: float


def minimum_from_spectrum(start: Start, resumed: PathPoint | None = None) -> Minimum:
    return _finish(start, _follow_paths(start, resumed))


def minimum_from_guess(start: Start, guess: Factors) -> Minimum:
    """Stays in the guess's basin, unless that holds no answer and the spectrum leads lower."""
    problem = start.problem
    if problem.dataset.amplification(problem.space.spectrum(guess).s) > DIVERGENCE.beyond_trust:
        start.solver.precision = np.float64  # float32 would lose the data beside it, or overflow
    if problem.ridge or not start.patience.persists or not problem.likelihood.is_quadratic:
        return _descend(start, guess)
    warm = _descend(start, guess, _trial_steps(problem))
    if warm.stop.converged or warm.stop.status is Status.STALLED:
        return warm
    return _finish(start, min(warm, _follow_paths(start), key=lambda found: found.cost))


def minimum_from_random(start: Start, number: int) -> Minimum:
    if tightening := _tightening(start):
        return _descend(start, tightening.from_spectrum(iterations=0))
    schedule = policy.THOROUGH if number % _LOOSE_EVERY else policy.LOOSE
    guess = _first_guess(start, np.float64)
    return _descend(start, Continuation(start.solver, guess, schedule, start.monitor).run())


def minimum_from_perturbed(start: Start, origin: Factors) -> Minimum:
    """From a minimum with noise in R. That shakes out local faults, and keeps what is sound."""
    right = origin.components(COLUMNS)
    size = start.rng.uniform(*START.perturbation) * np.sqrt(np.mean(right**2, axis=0))
    right = right + size * start.rng.standard_normal(right.shape)
    guess = Factors.joined(origin.components(ROWS), right, origin.offsets)
    if tightening := _tightening(start):
        guess = tightening.from_guess(guess)
    return _descend(start, guess)


def _tightening(start: Start) -> Tightening | None:
    """A robust loss needs one before its descent, or it would settle on outliers."""
    problem = start.problem
    loss = problem.likelihood.in_units(problem.dataset.units)
    if not isinstance(loss, RobustLoss):
        return None
    noise = loss.robustness.noise
    return Tightening(
        problem, start.monitor, start.rng, noise, TighteningRidges(), provisional=True
    )


def _follow_paths(start: Start, resumed: PathPoint | None = None) -> Minimum:
    """Goes briskly, and backs up for a slower schedule if it seems to have ended in a trap."""
    solver, monitor, patience, problem = start.solver, start.monitor, start.patience, start.problem
    if _is_sparse(problem, problem.rank):
        schedules = [policy.BRISK, policy.PATIENT, policy.MOST_PATIENT]
    else:
        schedules = [policy.HASTY if _relaxes(start) else policy.BRISK, policy.THOROUGH]

    best = spectral = None
    for schedule in schedules:
        alpha: float | None = None
        if resumed is not None:
            guess, alpha = resumed
            resumed = None
        else:
            spectral = spectral or _first_guess(start, solver.precision, schedule)
            guess = spectral
        monitor.level = alpha
        if alpha != 0:
            path = Continuation(solver, guess, schedule, monitor, patience.lag, alpha)
            guess = path.run()
            if path.misfit > patience.hopeless * problem.dataset.data_norm:
                return Minimum(guess, Progressing.STUCK, math.inf, path.misfit)
        found = _descend(start, guess, _trial_steps(problem))
        if best is not None and same_cost(best.cost, found.cost):
            return min(best, found, key=lambda x: (not x.stop.converged, x.cost))
        if best is None or found.cost < best.cost:
            best = found
        if not (patience.retries and _may_be_trapped(problem, best, patience)):
            break
    assert best is not None
    return best


def _finish(start: Start, trial: Minimum) -> Minimum:
    """Goes on from a trial that was cut short."""
    unmet = start.monitor.session.settings.has_target and trial.stop.status is Status.DIVERGED
    return _descend(start, trial.point) if trial.stop is Budget.SPENT or unmet else trial


def _descend(start: Start, guess: Factors, steps: float = math.inf) -> Minimum:
    """Minimises from `guess`, dropping and adding components until none is amiss."""
    solver, monitor, problem = start.solver, start.monitor, start.problem
    settings, dataset = monitor.session.settings, problem.dataset
    stopping = _stopping(start, steps)
    rule = NewtonTrustRegion(settings.constants)
    monitor.session.tell("solving")
    first = _relax(start, guess) if guess.rank and _relaxes(start) else None
    if start.undamped or (first is not None and first.confirms):
        rule.mu = settings.constants.mu_min

    cost_before_growth = math.inf
    while True:
        if guess.width == 0:
            found = Minimum(guess, _ZERO, dataset.data_norm**2 / 2, dataset.data_norm)
        else:
            last, stop = minimize(first or ProjectedIterate(solver, guess), rule, stopping, monitor)
            first = None
            if stop.status in _AT_REST and (smaller := without_fading(last)) is not None:
                guess = smaller
                continue
            if stop.status is Status.STATIONARY:
                last = _polish(start, last, rule)
            found = Minimum(last.point, verdict(last, stop), last.cost, last.residual_norm)
            del last  # its blocks would take memory from the search for components

        negligible = max(settings.tol, 1e-14) * found.cost
        if found.cost > cost_before_growth - negligible or not _may_grow(problem, found):
            return found
        larger = with_missing_components(problem, found.point, negligible, start.rng)
        if larger is None:
            return found
        guess, cost_before_growth = larger, found.cost


def _stopping(start: Start, steps: float) -> Stopping:
    settings = start.monitor.session.settings
    stopping: Stopping = Budget(Convergence(settings), min(steps, start.patience.most_steps))
    if not settings.has_target:  # a target may be met far out, and it is what was asked
        stopping = Runaway(stopping)
    if not start.patience.persists:
        stopping = Progressing(stopping)
    if not math.isinf(start.rival):
        stopping = Contending(stopping, start.rival)
    return stopping


def _relax(start: Start, guess: Factors) -> ProjectedIterate:
    relaxed = relaxation.Relaxation(start.problem, guess, start.monitor).run()
    end = ProjectedIterate(start.solver, relaxed.point, preconditioner=relaxed.column_blocks)
    end.confirms = relaxed.settled
    if relaxed.slow:
        end.radius = RELAXATION.radius * math.sqrt(end.cost)
    return end


def _polish(start: Start, at: ProjectedIterate, rule: NewtonTrustRegion) -> ProjectedIterate:
    """A tolerance on the cost leaves half as many digits in the point. Those depend on the order of
    the sums, and so on the number of processes, unless a step or two settles them."""
    settings = start.monitor.session.settings
    if not start.problem.dataset.is_distributed or settings.tol > DEFAULT_TOL:
        return at
    exacting = Budget(Convergence(replace(settings, tol=0.0)), START.polish_steps)
    return minimize(at, rule, exacting, start.monitor)[0]


def _may_grow(problem: Problem, found: Minimum) -> bool:
    """Whether it is a minimum of its rank, and the ridge might let one more component in."""
    rank = found.point.rank
    return (
        found.stop.status in _AT_REST
        and found.stop not in (Progressing.STUCK, Contending.BEHIND)
        and rank != problem.rank
        and problem.ridges(rank + 1)[-1] <= problem.space.spectral_bound(found.misfit)
    )


def _relaxes(start: Start) -> bool:
    """Not where a false minimum is likely, nor once float32 has failed."""
    problem, tol = start.problem, start.monitor.session.settings.tol
    return (
        relaxation.pays(problem)
        and problem.likelihood.is_quadratic
        and start.solver.precision is np.float32
        and (relaxation.is_ridged(problem) or not _is_sparse(problem, problem.rank))
        and not (start.undamped and tol > START.loose)
    )


def _first_guess(start: Start, precision: Precision, schedule: Schedule | None = None) -> Factors:
    """Without a schedule, a random one."""
    problem = start.problem
    base = problem.space.without_components(first_offsets(problem), precision)
    iterations = schedule.power_iterations if schedule else 0
    levelled = schedule is not None and schedule.levelled
    components = power_start(
        problem.dataset, problem.space, problem.rank, base, iterations, start.rng, levelled
    )
    return base.beside(components)


def _trial_steps(problem: Problem) -> int:
    return START.trial_steps if _is_sparse(problem, problem.rank) else 3 * START.trial_steps


def _is_sparse(problem: Problem, rank: int) -> bool:
    dataset = problem.dataset
    return dataset.size < START.safe_oversampling * dataset.degrees_of_freedom(rank)


def _may_be_trapped(problem: Problem, found: Minimum, patience: Patience) -> bool:
    dataset, space, rank = problem.dataset, problem.space, found.point.rank
    if rank == 0 or (found.stop.converged and found.stop.status is not Status.STATIONARY):
        return False
    sparse = _is_sparse(problem, rank)
    if not sparse and found.misfit > patience.noisy * dataset.data_norm:
        return False
    U, s, V = space.principal_axes(space.in_precision(found.point))
    if found.misfit > patience.noisy_beside_weakest * (math.sqrt(dataset.density) * float(s[-1])):
        return False
    if problem.ridge > START.convex_ridge * dataset.density * s[-1]:
        return False
    # The usual trap: one row or column has a component all to itself.
    spike = False
    for side, axes in enumerate((U, V)):
        leverages = np.sum((axes * space.root_weights(side)) ** 2, axis=1)
        spike |= dataset.shape[side] > 4 * rank and bool((leverages > 0.5).any())
    return dataset.anywhere(spike) or sparse or not found.stop.converged
