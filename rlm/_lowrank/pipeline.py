"""All of `complete` after its checks: sort the entries, choose, fit, diagnose, return a model."""

from dataclasses import replace
from typing import NamedTuple

from rlm._data.duplicates import without_duplicates
from rlm._data.moments import Columns, column_moments, column_ranges
from rlm._data.triplets import Triplets
from rlm._lowrank import diagnostics, gross_errors
from rlm._lowrank.checkpoint import Checkpoint, FitSaver, Place
from rlm._lowrank.distributed import RowPartition
from rlm._lowrank.fit.context import Context, Findings, FitState
from rlm._lowrank.fit.starts import Plan, best_fit, single_fit
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.low_rank_model import LowRankModel, fitted_model
from rlm._lowrank.problem.hyperparameters import Hyperparameters, PartialHyperparameters
from rlm._lowrank.problem.memory import require_room
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.problem.posing import posed
from rlm._lowrank.selection import choice, exact, units
from rlm._lowrank.selection.holdout import refitted_error, validation_rmse
from rlm._lowrank.selection.learner import Learner
from rlm._lowrank.selection.policy import HOLDOUT
from rlm._optimize.monitor import Monitor
from rlm._optimize.report import Status
from rlm._optimize.restarts import Winner

Answer = tuple[LowRankModel, list[str]]
"""The model, and what the user must be warned of."""


class Inputs(NamedTuple):
    entries: Triplets
    partition: RowPartition
    duplicates: str
    asked: PartialHyperparameters
    validation: Triplets | None
    init: Estimate | None
    checkpoint: Checkpoint | None
    noisy_tol: float
    """For a fit whose ridge we chose."""
    seeks_outliers: bool = False
    """Whether the user should hear of gross errors among the residuals."""


class Planned(NamedTuple):
    """A final fit that has yet to be run."""

    plan: Plan
    inputs: Inputs
    als_steps: int = 0


def completed(inputs: Inputs, context: Context) -> Answer:
    outcome = planned(inputs, context)
    return fitted(outcome, context) if isinstance(outcome, Planned) else outcome


def planned(inputs: Inputs, context: Context) -> Planned | Answer:
    """It is an answer already if the data proves exact on the way."""
    asked, checkpoint = inputs.asked, inputs.checkpoint
    resumed = checkpoint.settled_model if checkpoint else None
    too_few = inputs.entries.whole_size < HOLDOUT.fewest_to_split and inputs.validation is None
    undecided = asked.is_open and resumed is None
    # Whoever asks for no ridge most likely has exact data, and a handful of entries teach nothing.
    probe_first = undecided and (asked.ridge == 0 or (too_few and asked.ridge is None))
    learns = undecided and not too_few

    # Sort. Repeated pairs are rare, and the sort finds them at no cost.
    if learns and not probe_first:
        problem = _posed_for_learning(inputs, context)
    else:
        problem = posed_for(
            inputs, resumed._hyperparameters if resumed else asked.plainest(1), context
        )
    if problem.observed.has_repeats:
        del problem
        distinct = without_duplicates(inputs.entries, inputs.duplicates, inputs.partition.labels)
        return planned(inputs._replace(entries=replace(distinct)), context)

    if probe_first:
        probe = exact.Probe(exact.probe_rank(problem.observed, asked), bool(asked.standardize))
        if answer := exactly_fitted(probe, problem, inputs, context):
            return answer
        problem = _posed_for_learning(inputs, context, problem) if learns else problem
    if not learns:
        findings = checkpoint.findings if checkpoint and resumed else Findings()
        return Planned(plan_for(problem, inputs.init, inputs, context, findings), inputs)

    # Learn the hyperparameters. If the noise keeps falling, the data may be exact after all.
    seed, monitor = int(context.rng.integers(1 << 63)), Monitor(context.session)
    learner = Learner(problem, inputs.validation, asked, monitor, seed)
    del problem
    if checkpoint:
        checkpoint.attach(learner)
    for probe in learner.probes():
        if answer := exactly_fitted(probe, learner.problem, inputs, context, monitor.als_steps):
            return answer
    if checkpoint and not learner.finished:  # the next call must go on learning
        checkpoint.save_learning(learner)
        inputs = inputs._replace(checkpoint=None)

    # Take the problem that they pose to its optimum.
    return Planned(_learnt_plan(learner, inputs, context, seed), inputs, monitor.als_steps)


def posed_for(
    inputs: Inputs,
    chosen: Hyperparameters,
    context: Context,
    earlier: Problem | None = None,
    moments: Columns | None = None,
    sound: Triplets | None = None,
) -> Problem:
    workers, threads = context.workers_and_threads(inputs.entries.whole_size, chosen.width)
    if earlier is None:
        context.session.tell("sorting")
    plain = context.session.settings.method != "rlm"
    return posed(inputs.entries, chosen, threads, workers, plain, earlier, moments, sound)


def _posed_for_learning(
    inputs: Inputs, context: Context, earlier: Problem | None = None
) -> Problem:
    inputs = inputs._replace(entries=choice.with_capped_weights(inputs.entries))
    entries, standardize = inputs.entries, inputs.asked.standardize
    require_room(entries, choice.for_learning(inputs.asked, False), 1, earlier is not None)
    moments = column_moments(entries)
    if inputs.checkpoint and (resumed := inputs.checkpoint.learning_model):
        standardize = resumed.standardize
    if standardize is None:
        standardize = units.look_mixed(entries, moments)
    chosen = choice.for_learning(inputs.asked, standardize)
    return posed_for(inputs, chosen, context._replace(in_turn=True), earlier, moments)


def _learnt_plan(learner: Learner, inputs: Inputs, context: Context, seed: int) -> Plan:
    asked, learnt, findings = inputs.asked, learner.problem, learner.findings
    problem = posed_for(inputs, choice.learnt(learnt, learner.belief, asked), context, learnt)
    state = learner.state()
    if problem.observed is not learnt.observed:
        state = FitState(*Estimate.outward(learnt, *state[:2]).inward(problem))
    if asked.ridge is None:
        doubts = diagnostics.of_values(learnt, learner.belief.noise)
        findings = findings._replace(doubts=(*findings.doubts, *doubts))
    overruled = asked.ridge_scaling is not None or (
        asked.biases is not False and asked.bias_ridge is not None
    )
    if overruled and findings.rmse is not None and inputs.validation is None:
        findings = findings._replace(rmse=refitted_error(problem, state, seed))
    return plan_for(problem, inputs.init or state, inputs, context, findings)


def plan_for(
    problem: Problem,
    start: Estimate | FitState | None,
    inputs: Inputs,
    context: Context,
    findings: Findings,
    settled: bool = True,
) -> Plan:
    """From `start`, or from the checkpoint if that is of this very problem."""
    place, saver = Place(settled, int(context.rng.integers(1 << 63)), None), None
    if checkpoint := inputs.checkpoint:
        if resumed := checkpoint.resume(problem.hyperparameters, settled):
            start, place = resumed[0], resumed[1]._replace(settled=settled)
        saver = FitSaver(checkpoint, problem, place, findings, context.session)
    if isinstance(start, Estimate):
        start = FitState(*start.inward(problem), place.level)
    return Plan(problem, start, place.entropy, saver, findings)


def fitted(final: Planned, context: Context, attainable: float = 1.0) -> Answer:
    """The tolerance is on the share of the cost that is `attainable`."""
    (plan, inputs, als_steps), settings = final, context.session.settings
    tol = inputs.noisy_tol if inputs.asked.ridge is None and plan.problem.ridge else settings.tol
    context.session.settings = replace(settings, tol=tol * attainable)
    winner = best_fit(plan, context)
    context.session.settings = settings
    return _answer(plan, winner, inputs, context, als_steps)


def exactly_fitted(
    probe: exact.Probe,
    earlier: Problem | None,
    inputs: Inputs,
    context: Context,
    als_steps: int = 0,
) -> Answer | None:
    plainest = inputs.asked.plainest(probe.rank)._replace(standardize=probe.standardize)
    problem = posed_for(inputs, plainest, context, earlier)
    plan = plan_for(
        problem, inputs.init or probe.state(problem), inputs, context, Findings(), settled=False
    )
    run = single_fit(plan, 0, context.session, probe.patience)
    if run.stop.status is Status.INTERRUPTED:
        context.session.interrupt()
    if not exact.answers(probe, run, problem.observed, inputs.asked):
        return None
    if probe.standardize and inputs.asked.standardize is None:  # that was only to find it sooner
        found = exact.Probe(
            probe.rank, False, start=Estimate.outward(problem, *run.point[:2]), direct=True
        )
        return exactly_fitted(found, problem, inputs._replace(init=None), context, als_steps)
    winner = best_fit(plan, context, run)
    chosen = inputs.asked.plainest(max(1, len(winner.run.point.point.s)))
    plan = plan._replace(problem=replace(problem, hyperparameters=chosen))
    return _answer(plan, winner, inputs, context, als_steps)


def _answer(
    plan: Plan, winner: Winner[FitState], inputs: Inputs, context: Context, als_steps: int
) -> Answer:
    report = winner.report(context.session.seconds)
    report = replace(report, als_steps=report.als_steps + als_steps)
    model = fitted_model(
        plan.problem,
        winner.run.point,
        inputs.partition.labels,
        report,
        plan.findings.rmse,
        plan.findings.curve,
    )
    model = replace(model, _ranges=column_ranges(inputs.entries, context.threads))
    if inputs.validation is not None:
        error = validation_rmse(model._estimate, inputs.validation, context.threads)
        model = replace(model, validation_rmse=error)
    doubts = [*diagnostics.of_pattern(plan.problem), *plan.findings.doubts]
    if inputs.seeks_outliers and not any(
        isinstance(x, diagnostics.DoubtOfOutliers) for x in doubts
    ):
        doubts += gross_errors.signs(plan.problem, winner.run)
    return model, doubts
