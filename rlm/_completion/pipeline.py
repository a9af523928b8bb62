"""All of `complete` after its checks: sort the entries, choose, fit, diagnose, return a model."""

from dataclasses import replace
from typing import NamedTuple

from rlm._completion.checkpoint import Checkpoint, FitSaver, Place
from rlm._completion.diagnostics import doubts
from rlm._completion.distributed import RowPartition
from rlm._completion.fit.context import Context, FitState
from rlm._completion.fit.policy import WHILE_EXACT
from rlm._completion.fit.starts import Plan, best_fit, single_fit
from rlm._completion.model.estimate import Estimate
from rlm._completion.model.low_rank_model import LowRankModel, Validation, fitted_model
from rlm._completion.problem.hyperparameters import Hyperparameters, PartialHyperparameters
from rlm._completion.problem.objective import Problem
from rlm._completion.problem.posing import posed
from rlm._completion.selection import exact
from rlm._completion.selection.holdout import FEWEST_TO_SPLIT, validation_rmse
from rlm._completion.selection.selector import selected
from rlm._data.duplicates import without_duplicates
from rlm._data.triplets import Triplets

Answer = tuple[LowRankModel, str | None]
"""The model, and what the data leaves open, if anything."""


class Inputs(NamedTuple):
    entries: Triplets
    partition: RowPartition
    duplicates: str
    asked: PartialHyperparameters
    validation: Triplets | None
    init: Estimate | None
    checkpoint: Checkpoint | None


def completed(inputs: Inputs, context: Context) -> Answer:
    entries, asked, init = inputs.entries, inputs.asked, inputs.init
    saved = inputs.checkpoint.settled_model if inputs.checkpoint else None
    probed = 0 if saved else exact.first_probe_rank(entries, asked, context.threads)

    # Sort. Repeated pairs are rare, and the sort finds them at no cost.
    first = saved._hyperparameters if saved else asked.plainest(probed or 1)
    problem = _posed(inputs, first, context)
    if problem.observed.has_repeats:
        del problem
        distinct = without_duplicates(entries, inputs.duplicates, inputs.partition.labels)
        return completed(inputs._replace(entries=replace(distinct)), context)

    # There may be nothing to choose.
    if saved:
        return _fitted(problem, None, inputs, context, (saved.validation_rmse, saved._curve))
    if not asked.is_open and inputs.validation is None:
        return _fitted(problem, init, inputs, context)
    if probed and (answer := _exactly_fitted(problem, inputs, context)):
        return answer
    del problem
    if inputs.validation is None and entries.whole_size < FEWEST_TO_SPLIT:
        return _fitted(_posed(inputs, asked.plainest(1), context), init, inputs, context)

    # Choose on held-out entries, and fit all of them.
    choice = selected(entries, inputs.validation, asked, context)
    if (rank := exact.second_probe_rank(entries, asked, choice, context.threads)) > probed and (
        answer := _exactly_fitted(_posed(inputs, asked.plainest(rank), context), inputs, context)
    ):
        return answer
    problem, validation = _posed(inputs, choice.hyperparameters, context), choice.validation
    return _fitted(problem, init or choice.start, inputs, context, validation, choice.whole)


def _posed(inputs: Inputs, hyperparameters: Hyperparameters, context: Context) -> Problem:
    context.session.tell("sorting")
    workers, threads = context.workers_and_threads(inputs.entries, hyperparameters.width)
    plain = context.session.settings.method != "rlm"
    return posed(inputs.entries, hyperparameters, threads, workers, plain)


def _fitted(
    problem: Problem,
    start: Estimate | None,
    inputs: Inputs,
    context: Context,
    validation: Validation = (None, None),
    settled: bool = True,
) -> Answer:
    plan = _plan(problem, start, inputs, context, validation, settled)
    winner = best_fit(plan, context)
    report = winner.report(context.session.seconds)
    model = fitted_model(problem, winner.run.point, inputs.partition.labels, report, validation)
    return model, doubts(problem.observed, model.rank, model.ridge)


def _exactly_fitted(problem: Problem, inputs: Inputs, context: Context) -> Answer | None:
    plan = _plan(problem, inputs.init, inputs, context, (None, None), settled=False)
    probe = single_fit(plan, 0, context.session, WHILE_EXACT)
    if exact.refutes(probe, inputs.entries, inputs.asked):
        return None
    winner = best_fit(plan, context, probe)
    state, report = winner.run.point, winner.report(context.session.seconds)
    rank = inputs.asked.rank or max(1, len(state.point.s))
    problem = replace(problem, hyperparameters=problem.hyperparameters._replace(rank=rank))
    model = fitted_model(problem, state, inputs.partition.labels, report)
    if inputs.validation is not None:
        error = validation_rmse(model._estimate, inputs.validation, context.threads)
        model = replace(model, validation_rmse=error)
    return model, doubts(problem.observed, rank, model.ridge)


def _plan(
    problem: Problem,
    start: Estimate | None,
    inputs: Inputs,
    context: Context,
    validation: Validation,
    settled: bool,
) -> Plan:
    """From `start`, or from the checkpoint if that is of this very problem."""
    place, saver = Place(settled, int(context.rng.integers(1 << 63)), None), None
    if checkpoint := inputs.checkpoint:
        if resumed := checkpoint.resume(problem.hyperparameters):
            start, place = resumed[0], resumed[1]._replace(settled=settled)
        saver = FitSaver(checkpoint, problem, place, validation, context.session)
    state = FitState(*start.inward(problem), place.level) if start else None
    return Plan(problem, state, place.entropy, saver)
