"""`method="rlm"` from one start: a continuation in the ridge, then the problem as posed."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._lowrank.engines import relaxation
from rlm._lowrank.engines.schur import SchurSolver
from rlm._lowrank.engines.trust_region import NewtonTrustRegion
from rlm._lowrank.engines.variable_projection import ProjectedIterate
from rlm._lowrank.fit import policy
from rlm._lowrank.fit.continuation import Continuation
from rlm._lowrank.fit.divergence import Runaway, verdict
from rlm._lowrank.fit.initial import first_offsets, power_start
from rlm._lowrank.fit.policy import DIVERGENCE, START, Patience, Schedule
from rlm._lowrank.fit.rank_changes import grown, without_fading
from rlm._lowrank.fit.tightening import Ridges, Tightening
from rlm._lowrank.problem.factors import Factors
from rlm._lowrank.problem.objective import Problem
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import same_cost
from rlm._optimize.settings import DEFAULT_TOL
from rlm._optimize.stopping import Budget, Contending, Convergence, Progressing, Stopping
from rlm._runtime.communicator import SERIAL
from rlm._typing import Precision

_ZERO = Stop(Status.STATIONARY, "The ridge outweighs every component, so the matrix is zero.")


class Start(NamedTuple):
    """What one start has to itself."""

    solver: SchurSolver
    monitor: Monitor
    rng: np.random.Generator
    patience: Patience
    undamped: bool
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


def minimum_from_spectrum(start: Start, resumed: tuple[Factors, float] | None = None) -> Minimum:
    """`resumed` is a point of the first continuation with its α, which is 0 past the end."""
    return _finished(start, _best_continued(start, resumed))


def minimum_from_guess(start: Start, guess: Factors) -> Minimum:
    """Stays in the guess's basin, unless that holds no answer and the spectrum leads lower."""
    observed = start.problem.observed
    if observed.amplification(observed.spectrum(guess).s) > DIVERGENCE.beyond_trust:
        start.solver.precision = np.float64  # float32 would lose the data beside it, or overflow
    if start.problem.ridge or not (start.patience.persists and start.problem.robustness.is_plain):
        return _local_minimum(start, guess)
    warm = _local_minimum(start, guess, _trial_steps(start.problem))
    if warm.stop.converged or warm.stop.status is Status.STALLED:
        return warm
    return _finished(start, min(warm, _best_continued(start), key=lambda found: found.cost))


def minimum_from_random(start: Start, number: int) -> Minimum:
    if not start.problem.robustness.is_plain:
        return _local_minimum(start, _tightening(start).from_spectrum(0))
    schedule = policy.THOROUGH if number % 4 else policy.LOOSE
    guess = _first_guess(start, np.float64)
    return _local_minimum(start, Continuation(start.solver, guess, schedule, start.monitor).end())


def minimum_from_hop(start: Start, origin: Factors) -> Minimum:
    """From a minimum with noise in R. That shakes out local faults, and keeps what is sound."""
    left, right = (x[:, : origin.rank] for x in origin[:2])
    size = start.rng.uniform(*START.hop) * np.sqrt(np.mean(right**2, axis=0))
    right = right + size * start.rng.standard_normal(right.shape)
    guess, plain = Factors.joined(left, right, origin.offsets), start.problem.robustness.is_plain
    return _local_minimum(start, guess if plain else _tightening(start).from_guess(guess))


def _tightening(start: Start) -> Tightening:
    noise = start.problem.robustness.noise / start.problem.residual_unit
    return Tightening(start.problem, start.monitor, start.rng, noise, Ridges(), provisional=True)


def _best_continued(start: Start, resumed: tuple[Factors, float] | None = None) -> Minimum:
    """Goes briskly, and backs up for a slower schedule if it seems to have ended in a trap."""
    solver, monitor, patience, problem = start.solver, start.monitor, start.patience, start.problem
    best, spectral = None, None
    sparse = _is_sparse(problem, problem.rank)
    slower = (policy.PATIENT, policy.MOST_PATIENT) if sparse else (policy.THOROUGH,)
    hasty = not sparse and _relaxes(start)
    for schedule in (policy.HASTY if hasty else policy.BRISK, *slower):
        if resumed is None:
            spectral = spectral or _first_guess(start, solver.precision, schedule)
        (guess, alpha), resumed = resumed or (spectral, None), None
        monitor.level = alpha
        assert guess is not None
        if alpha != 0:
            path = Continuation(solver, guess, schedule, monitor, patience.lag, alpha)
            guess = path.end()
            if path.misfit > patience.hopeless * problem.observed.data_norm:
                return Minimum(guess, Progressing.STUCK, math.inf, path.misfit)
        found = _local_minimum(start, guess, _trial_steps(problem))
        if best is not None and same_cost(best.cost, found.cost):
            return min(best, found, key=lambda x: (not x.stop.converged, x.cost))
        best = found if best is None or found.cost < best.cost else best
        if not (patience.retries and _may_be_trapped(problem, best, patience)):
            break
    assert best is not None
    return best


def _finished(start: Start, trial: Minimum) -> Minimum:
    unmet = start.monitor.session.settings.has_target and trial.stop.status is Status.DIVERGED
    return _local_minimum(start, trial.point) if trial.stop is Budget.SPENT or unmet else trial


def _local_minimum(start: Start, guess: Factors, steps: float = math.inf) -> Minimum:
    """Minimises from `guess`, dropping and adding components until none is amiss."""
    (solver, monitor, rng, patience, undamped, rival), problem = start, start.problem
    settings, observed = monitor.session.settings, problem.observed
    stopping: Stopping = Budget(Convergence(settings), min(steps, patience.most_steps))
    if not settings.has_target:  # a target may be met far out, and it is what was asked
        stopping = Runaway(stopping)
    stopping = stopping if patience.persists else Progressing(stopping)
    stopping = stopping if math.isinf(rival) else Contending(stopping, rival)
    # A tolerance on the cost leaves half as many digits in the point. Those depend on the order of
    # the sums, and so on the number of processes, unless a step or two settles them.
    polish = observed.comm is not SERIAL and settings.tol <= DEFAULT_TOL
    rule, before_growth = NewtonTrustRegion(settings.constants), math.inf
    rule.mu = settings.constants.mu_min if undamped else rule.mu
    monitor.session.tell("solving")
    first = None
    if guess.rank and _relaxes(start):
        first = relaxation.Relaxation(solver, guess, monitor).end()
        rule.mu = settings.constants.mu_min if first.confirms else rule.mu
    while True:
        if guess.width == 0:
            found = Minimum(guess, _ZERO, observed.data_norm**2 / 2, observed.data_norm)
        else:
            last, stop = minimize(first or ProjectedIterate(solver, guess), rule, stopping, monitor)
            first = None
            at_rest = stop.status in (Status.STATIONARY, Status.STALLED)
            if at_rest and (smaller := without_fading(last)) is not None:
                guess = smaller
                continue
            if stop.status is Status.STATIONARY and polish:
                exacting = Budget(Convergence(replace(settings, tol=0.0)), START.polish_steps)
                last = minimize(last, rule, exacting, monitor)[0]
            found = Minimum(last.point, verdict(last, stop), last.cost, last.residual_norm)
            del last
        negligible = max(settings.tol, 1e-14) * found.cost
        if (
            found.stop.status not in (Status.STATIONARY, Status.STALLED)
            or found.stop in (Progressing.STUCK, Contending.BEHIND)
            or found.point.rank == problem.rank
            or found.cost > before_growth - negligible
            or problem.ridges(found.point.rank + 1)[-1] > observed.spectral_bound(found.misfit)
            or not (larger := grown(problem.majorised(found.point), found.point, negligible, rng))
        ):
            return found
        guess, before_growth = larger, found.cost


def _relaxes(start: Start) -> bool:
    """Not where a false minimum is likely, nor once float32 has failed."""
    problem, tol = start.problem, start.monitor.session.settings.tol
    return (
        relaxation.pays(problem)
        and problem.robustness.is_plain
        and start.solver.precision is np.float32
        and (relaxation.is_ridged(problem) or not _is_sparse(problem, problem.rank))
        and not (start.undamped and tol > START.loose)
    )


def _first_guess(start: Start, precision: Precision, schedule: Schedule | None = None) -> Factors:
    """Without a schedule, a random one."""
    problem, observed = start.problem, start.problem.observed
    base = observed.without_components(first_offsets(observed, problem.bias_ridges), precision)
    iterations, levelled = (
        (schedule.power_iterations, schedule.levelled) if schedule else (0, False)
    )
    return base.beside(power_start(observed, problem.rank, base, iterations, start.rng, levelled))


def _trial_steps(problem: Problem) -> int:
    return START.trial_steps * (1 if _is_sparse(problem, problem.rank) else 3)


def _is_sparse(problem: Problem, rank: int) -> bool:
    observed = problem.observed
    return observed.size < START.safe_oversampling * rank * (sum(observed.shape) - rank)


def _may_be_trapped(problem: Problem, found: Minimum, patience: Patience) -> bool:
    observed, rank = problem.observed, found.point.rank
    if rank == 0 or (found.stop.converged and found.stop.status is not Status.STATIONARY):
        return False
    sparse = _is_sparse(problem, rank)
    if not sparse and found.misfit > patience.noisy * observed.data_norm:
        return False
    U, s, V = observed.thin_svd(found.point)
    weakest = math.sqrt(observed.density) * float(s[-1])
    if found.misfit > patience.noisy_beside_weakest * weakest:
        return False
    if problem.ridge > START.convex_ridge * observed.density * s[-1]:
        return False
    # The usual trap: one row or column has a component all to itself.
    spike = any(
        lines > 4 * rank and (np.einsum("ic,ic->i", x, x) > 0.5).any()
        for x, lines in zip((U, V), observed.shape, strict=True)
    )
    return observed.comm.any(spike) or sparse or not found.stop.converged
