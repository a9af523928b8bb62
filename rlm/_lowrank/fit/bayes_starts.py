"""The last stage of a fit with whole covariances: steps under fixed ridges, until at rest."""

import math
from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.engines.bayes import BayesEngine, means_of
from rlm._lowrank.fit.observer import UNDER_WAY
from rlm._lowrank.fit.plan import Plan
from rlm._lowrank.fit.policy import START
from rlm._lowrank.state.factors import State
from rlm._lowrank.state.posterior import Posterior
from rlm._optimize.monitor import Halt, Monitor, Session
from rlm._optimize.report import Iteration, Status, Stop
from rlm._optimize.restarts import Run, Winner
from rlm._optimize.stopping import Convergence

_CLOSER = 0.02


class _Point(NamedTuple):
    """`cost` is the free energy times the noise's variance, so that it has the unit of squares."""

    posterior: Posterior
    cost: float
    residual_norm: float
    data_norm: float
    stated_cost: float
    stated_grad_norm: float


def run_bayes_start(plan: Plan, number: int, session: Session) -> Run[State]:
    """Start 0 is the plan's posterior, and the others perturb it."""
    if number > 0:  # far from the minimum, a slow step does not show that little is left to gain
        session = session.with_settings(tol=_CLOSER * session.settings.tol)
    problem, monitor = plan.problem, Monitor(session, traces_iterations=True)
    assert plan.start is not None
    assert plan.start.posterior is not None
    engine = BayesEngine(problem.dataset, problem.hyperparameters.standardize)
    posterior = plan.start.posterior
    if number > 0:
        posterior = _perturbed(engine, posterior, np.random.default_rng([plan.entropy, number]))
    noise = engine.noise_level(posterior)

    def conclude(at: _Point, stop: Stop) -> Run[State]:
        state = problem.space.state(means_of(at.posterior))._replace(posterior=at.posterior)
        history, trace = tuple(monitor.history), tuple(monitor.trace)
        return Run(state, stop, at.stated_cost, at.stated_grad_norm, history, trace)

    session.tell("solving")
    at = _step(engine, posterior, noise)
    stop = _met_target(at, session)
    try:
        while stop is None:
            if plan.observer.wants(at.stated_cost):
                plan.show(Winner(conclude(at, UNDER_WAY), 1, 1))
            monitor.check_limits()
            before, at = at, _step(engine, at.posterior, noise)
            record = Iteration(
                at.stated_cost, at.stated_grad_norm, 0.0, 1.0, 0.0, True, 0, session.seconds
            )
            monitor.add_iteration(record, at)
            stop = _met_target(at, session) or _came_to_rest(before, at, session)
    except Halt as halt:
        stop = halt.stop
    except KeyboardInterrupt:
        stop = Stop(Status.INTERRUPTED, "Interrupted; this is the best point so far.")
    return conclude(at, stop)


def _step(engine: BayesEngine, posterior: Posterior, noise: float) -> _Point:
    dataset = engine.dataset
    posterior, energy, _, _ = engine.step(posterior, learns=False)
    # The columns have just been solved for, so only the rows have a gradient.
    rows, cols = posterior.sides
    gradient = engine.system(posterior, ROWS).expected_gradient(
        rows.mean, cols.moments, engine.offset_means(posterior, ROWS)
    )
    norm = noise * math.sqrt(dataset.total(float(np.sum(gradient**2))))
    cost = noise * energy
    return _Point(
        posterior,
        cost,
        math.sqrt(noise * dataset.size),
        dataset.data_norm,
        dataset.units.stated_cost(cost),
        norm * dataset.units.gradient_unit,
    )


def _met_target(at: _Point, session: Session) -> Stop | None:
    return Convergence(session.settings).at(at) if session.settings.has_target else None


def _came_to_rest(before: _Point, at: _Point, session: Session) -> Stop | None:
    settings, gain = session.settings, before.cost - at.cost
    if settings.has_target:
        closer = gain > 0 or at.stated_grad_norm < before.stated_grad_norm
        message = "Nothing more can be gained, yet the result misses the target. Loosen that."
        return None if closer else Stop(Status.STALLED, message)
    if gain > settings.tol * before.cost:
        return None
    message = (
        f"A step of variational Bayes lowers the cost by less than {settings.tol:.2g} of itself."
    )
    return Stop(Status.STATIONARY, message)


def _perturbed(engine: BayesEngine, posterior: Posterior, rng: np.random.Generator) -> Posterior:
    right = means_of(posterior).components(COLUMNS)
    size = rng.uniform(*START.perturbation) * np.sqrt(np.mean(right**2, axis=0))
    right = right + size * rng.standard_normal(right.shape)
    offsets_alone = engine.keeping(posterior, np.arange(0))
    return engine.with_right(offsets_alone, right, posterior.precisions)
