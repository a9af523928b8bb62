"""All of `complete` after its checks: sort the entries, choose, fit, diagnose, return a model."""

from dataclasses import replace
from typing import NamedTuple

from rlm._completion import diagnostics
from rlm._completion.checkpoint import Checkpoint, FitSaver, Place
from rlm._completion.distributed import RowPartition
from rlm._completion.fit.context import Context, Findings, FitState
from rlm._completion.fit.starts import Plan, best_fit, single_fit
from rlm._completion.model.estimate import Estimate
from rlm._completion.model.low_rank_model import LowRankModel, fitted_model
from rlm._completion.problem.hyperparameters import Hyperparameters, PartialHyperparameters
from rlm._completion.problem.objective import Problem
from rlm._completion.problem.posing import posed
from rlm._completion.selection import choice, exact
from rlm._completion.selection.holdout import validation_rmse
from rlm._completion.selection.learner import Learner
from rlm._completion.selection.policy import HOLDOUT
from rlm._data.duplicates import without_duplicates
from rlm._data.triplets import Triplets
from rlm._solvers.monitor import Monitor
from rlm._solvers.report import Status
from rlm._solvers.restarts import Winner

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


def completed(inputs: Inputs, context: Context) -> Answer:
    entries, asked, checkpoint = inputs.entries, inputs.asked, inputs.checkpoint
    saved = checkpoint.settled_model if checkpoint else None
    too_few = entries.whole_size < HOLDOUT.fewest_to_split and inputs.validation is None
    learns = asked.is_open and not (saved or too_few)

    # Sort. Repeated pairs are rare, and the sort finds them at no cost.
    first = saved._hyperparameters if saved else asked.plainest(1)
    first = _for_learning(inputs) if learns and asked.ridge != 0 else first
    problem = _posed(inputs, first, context, in_turn=learns)
    if problem.observed.has_repeats:
        del problem
        distinct = without_duplicates(entries, inputs.duplicates, inputs.partition.labels)
        return completed(inputs._replace(entries=replace(distinct)), context)

    # Whoever asks for no ridge most likely has exact data.
    if asked.is_open and not (saved or asked.ridge) and (too_few or asked.ridge == 0):
        probe = exact.Probe(exact.probe_rank(problem.observed, asked), bool(asked.standardize))
        if answer := _exactly_fitted(probe, problem, inputs, context):
            return answer
    if not learns:
        findings = checkpoint.findings if checkpoint and saved else Findings()
        return _fitted(_plan(problem, inputs.init, inputs, context, findings), inputs, context)

    # Learn the hyperparameters. If the noise keeps falling, the data may be exact after all.
    problem = _posed(inputs, _for_learning(inputs), context, problem, in_turn=True)
    seed, monitor = int(context.rng.integers(1 << 63)), Monitor(context.session)
    learner = Learner(problem, entries, inputs.validation, asked, monitor, seed)
    del problem
    if checkpoint:
        checkpoint.attach(learner)
    for probe in learner.probes():
        if answer := _exactly_fitted(probe, learner.problem, inputs, context, monitor.als_steps):
            return answer

    # Take the problem that they pose to its optimum.
    chosen, state = choice.learnt(learner.problem, learner.belief, asked), learner.state()
    problem = _posed(inputs, chosen, context, learner.problem)
    start: Estimate | FitState | None = inputs.init or state
    if start is state and problem.observed is not learner.problem.observed:
        start = Estimate.outward(learner.problem, *state[:2])
    if checkpoint and not learner.finished:  # the next call must go on learning
        checkpoint.save_learning(learner)
        inputs = inputs._replace(checkpoint=None)
    doubts = (
        ()
        if asked.ridge is not None
        else diagnostics.of_values(learner.problem, learner.belief.noise)
    )
    findings = learner.findings._replace(doubts=(*learner.findings.doubts, *doubts))
    plan = _plan(problem, start, inputs, context, findings)
    del learner, state, start
    return _fitted(plan, inputs, context, monitor.als_steps)


def _for_learning(inputs: Inputs) -> Hyperparameters:
    standardize = inputs.asked.standardize
    if standardize is None:
        resumed = inputs.checkpoint and inputs.checkpoint.learning_model
        standardize = resumed.standardize if resumed else choice.is_narrow_table(inputs.entries)
    return choice.for_learning(inputs.asked, standardize)


def _posed(
    inputs: Inputs,
    chosen: Hyperparameters,
    context: Context,
    earlier: Problem | None = None,
    in_turn: bool = False,
) -> Problem:
    context = context._replace(in_turn=context.in_turn or in_turn)
    workers, threads = context.workers_and_threads(inputs.entries.whole_size, chosen.width)
    if earlier is None:
        context.session.tell("sorting")
    plain = context.session.settings.method != "rlm"
    return posed(inputs.entries, chosen, threads, workers, plain, earlier)


def _plan(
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


def _fitted(plan: Plan, inputs: Inputs, context: Context, als_steps: int = 0) -> Answer:
    if inputs.asked.ridge is None and plan.problem.ridge:
        context.session.settings = replace(context.session.settings, tol=inputs.noisy_tol)
    return _answer(plan, best_fit(plan, context), inputs, context, als_steps)


def _exactly_fitted(
    probe: exact.Probe, earlier: Problem, inputs: Inputs, context: Context, als_steps: int = 0
) -> Answer | None:
    plainest = inputs.asked.plainest(probe.rank)._replace(standardize=probe.standardize)
    problem = _posed(inputs, plainest, context, earlier)
    plan = _plan(
        problem, inputs.init or probe.state(problem), inputs, context, Findings(), settled=False
    )
    run = single_fit(plan, 0, context.session, probe.patience)
    if run.stop.status is Status.INTERRUPTED:
        context.session.interrupt()
    if not exact.answers(run, problem.observed, inputs.asked):
        return None
    if probe.standardize and inputs.asked.standardize is None:  # that was only to find it sooner
        found = exact.Probe(
            probe.rank, False, start=Estimate.outward(problem, *run.point[:2]), direct=True
        )
        return _exactly_fitted(found, problem, inputs._replace(init=None), context, als_steps)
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
        plan.problem, winner.run.point, inputs.partition.labels, report, plan.findings[:2]
    )
    if inputs.validation is not None:
        error = validation_rmse(model._estimate, inputs.validation, context.threads)
        model = replace(model, validation_rmse=error)
    return model, [*diagnostics.of_pattern(plan.problem), *plan.findings.doubts]
