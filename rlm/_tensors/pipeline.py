"""The stages of a call of `cp`: choose what was left open, fit, and build the result."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rlm._optimize.monitor import Halt, Monitor, Session
from rlm._optimize.report import ConvergenceWarning, Status, UnderdeterminedWarning
from rlm._optimize.restarts import Starts, Winner, best_of
from rlm._tensors.algebra.iterate import Problem
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.ridge import Ridge
from rlm._tensors.fit.degeneracy import DegeneracyWarning
from rlm._tensors.fit.listed_search import ListedSearch
from rlm._tensors.fit.solve import Fit, Task
from rlm._tensors.inputs import PreparedTensor
from rlm._tensors.result import CPDecomposition
from rlm._tensors.schema import Facts
from rlm._tensors.selection import FEWEST_CELLS, Selection, Trial
from rlm._tensors.underdetermined import why_underdetermined

# At a large residual, steps gain ever less while the predictions hardly change.
_TOL_WITH_RIDGE = 1e-3
_WORSE_THAN_THE_MEAN = 0.99  # a fit is of no use if its error is over this share of the mean's
_NO_BETTER = (
    "On held-out cells the fit has an RMSE of {:.3g}, and their mean has {:.3g}, so it predicts "
    "next to nothing. Add cells, set ridge='auto', or subtract any large offset from the values."
)


@dataclass(frozen=True)
class Request:
    """The checked arguments. A `rank` or `ridge` of None is to be chosen."""

    rank: int | None
    ridge: float | None
    init: Any
    starts: Starts
    has_tol: bool
    rng: np.random.Generator


def decompose(
    data: PreparedTensor, request: Request, non_negative: tuple[int, ...], session: Session
) -> tuple[CPDecomposition, list[Warning]]:
    target = data.target
    bounded = tuple(x in non_negative for x in data.modes) if non_negative else ()
    problem = Problem(target, session.deadline, non_negative=bounded)
    rank = request.rank
    ridge = None if request.ridge is None else request.ridge / data.ridge_unit / data.ridge_unit
    start = data.start(request.init, rank or 1)

    validation_rmse = None
    doubts: list[Warning] = []
    if rank is None or ridge is None:
        trial, error_of_the_mean = _choose(data, problem, rank, ridge, session, request.rng)
        rank, ridge = trial.rank, trial.ridge
        validation_rmse = trial.rmse * target.unit if math.isfinite(trial.rmse) else None
        if validation_rmse and trial.rmse > _WORSE_THAN_THE_MEAN * error_of_the_mean > 0:
            message = _NO_BETTER.format(validation_rmse, error_of_the_mean * target.unit)
            doubts.append(UnderdeterminedWarning(message))
        if isinstance(start, str) and trial.fits and len(trial.fits[0].weights):
            start = trial.fits[0]
    if ridge:
        assert isinstance(target, ListedTarget)
        problem = replace(problem, ridge=Ridge.centred(ridge, target.counts))
        if not request.has_tol:
            session = session.with_settings(tol=_TOL_WITH_RIDGE)

    task = Task(problem, rank, start, session, entropy=int(request.rng.integers(1 << 63)))
    winner = best_of(task.run, request.starts, 1, session)
    if request.rank is None and winner.run.stop.status is Status.EXACT_FIT and target.norm:
        winner = _without_needless_terms(task, winner, request.rng)
    fit = winner.run.point
    terms = fit.terms
    if request.rank is None and terms.weights.any():
        terms = terms.take(terms.weights > 0)

    facts = Facts(
        non_negative=non_negative,
        observed=data.observed(),
        labels=data.labels,
        names=data.names,
        ridge=request.ridge or ridge * data.ridge_unit * data.ridge_unit,
        validation_rmse=validation_rmse,
        explained=1 - (fit.residual_norm / target.norm) ** 2 if target.norm else 1.0,
        diverging=fit.diverging,
    )
    weights, factors = data.to_user(terms, non_negative)
    result = CPDecomposition(weights, factors, winner.report(session.seconds), facts)
    return result, doubts + _doubts(data, result, facts)


def _choose(
    data: PreparedTensor,
    problem: Problem,
    rank: int | None,
    ridge: float | None,
    session: Session,
    rng: np.random.Generator,
) -> tuple[Trial, float]:
    """The best trial, and the error that the mean has on the same cells."""
    assert data.cells is not None
    if data.target.cells < FEWEST_CELLS:
        raise ValueError(
            f"'auto' needs {FEWEST_CELLS} observed cells or more, to hold some out, but there "
            f"are {data.target.cells}; give the rank and the ridge as numbers"
        )
    if data.target.norm == 0:
        return Trial(rank or 1, ridge or 0.0, 0.0, 0.0, ()), 0.0
    selection = Selection(problem, data.cells, rank, ridge, Monitor(session), rng)
    return selection.run(), selection.error_of_the_mean


def _without_needless_terms(
    task: Task, winner: Winner[Fit], rng: np.random.Generator
) -> Winner[Fit]:
    """ALS is too slow to tell which of two ranks is exact, so the choice may have been too high."""
    terms = winner.run.point.terms
    search = ListedSearch(task.problem, task.rank, Monitor(task.session), rng)
    try:
        fewest = search.fewest_exact(terms)
    except Halt:
        return winner
    if fewest is terms:
        return winner
    run = replace(task, rank=len(fewest.weights), init=fewest).run(0)
    if not run.stop.converged:
        return winner
    return replace(winner, run=replace(run, history=winner.run.history, trace=winner.run.trace))


def _doubts(data: PreparedTensor, result: CPDecomposition, facts: Facts) -> list[Warning]:
    doubts: list[Warning] = []
    report = result.report
    if doubt := why_underdetermined(data, result.rank, has_ridge=facts.ridge > 0):
        doubts.append(UnderdeterminedWarning(doubt))
    if report.converged and data.target.norm and not result.weights.any():
        remedies = []
        if facts.ridge:
            remedies.append("outweighs the ridge. Lower that, or add cells.")
        if facts.non_negative:
            remedies.append("helps while it is non-negative. Check the data's sign.")
        if remedies:
            doubt = f"Every term is zero, since none {' Or none '.join(remedies)}"
            doubts.append(UnderdeterminedWarning(doubt))
    if facts.diverging:
        doubts.append(DegeneracyWarning(report.message))
    elif not report.converged:
        doubts.append(ConvergenceWarning(report.message))
    return doubts
