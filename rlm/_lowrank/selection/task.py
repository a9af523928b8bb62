"""What the user wants fitted, and the two steps from there to a `Plan`."""

from dataclasses import replace
from typing import NamedTuple

from rlm._data.duplicates import without_duplicates
from rlm._data.labels import BothLabels
from rlm._data.moments import Columns
from rlm._data.triplets import Triplets
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.sorting import sort_as_given
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.fit.plan import Plan
from rlm._lowrank.likelihoods.base import Likelihood
from rlm._lowrank.likelihoods.robust import LossRequest
from rlm._lowrank.likelihoods.squares import SQUARES
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.export import import_state
from rlm._lowrank.problem.hyperparameters import Hyperparameters, PartialHyperparameters
from rlm._lowrank.problem.memory import require_room
from rlm._lowrank.problem.posing import pose_problem
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection.policy import LEARNING
from rlm._lowrank.state.factors import State
from rlm._lowrank.state.space import FactorSpace


class Learnt(NamedTuple):
    """What an earlier model has found out, which a refit from it may keep."""

    hyperparameters: Hyperparameters
    findings: Findings
    mean_cost: float
    """Its cost over the number of its entries."""


class Task(NamedTuple):
    """The checked arguments of a call. Under MPI, the entries are this process's."""

    entries: Triplets
    labels: BothLabels
    asked: PartialHyperparameters
    likelihood: Likelihood | LossRequest = SQUARES
    """A `LossRequest` is a robust likelihood whose noise has yet to be found."""
    duplicates: str = "error"
    validation: Triplets | None = None
    init: Estimate | None = None
    noisy_tol: float = LEARNING.tol
    """The tolerance of a fit whose ridge we chose."""
    learnt: Learnt | None = None
    """By the model that is `init`."""

    def without_repeats(self) -> "Task":
        distinct = without_duplicates(self.entries, self.duplicates, self.labels)
        # Always a copy, so that every process counts the entries again.
        return self._replace(entries=replace(distinct))


def pose(
    entries: Triplets,
    chosen: Hyperparameters,
    context: Context,
    earlier: Dataset | None = None,
    moments: Columns | None = None,
    inliers: Triplets | None = None,
) -> Problem:
    """As `pose_problem`, for this call's method and threads."""
    workers, threads = context.workers_and_threads(entries.whole_size, chosen.width)
    if earlier is None:
        context.session.tell("sorting")
    if context.session.settings.method != "rlm":
        require_room(entries, chosen, workers, sorted_already=False)
        return Problem(FactorSpace(sort_as_given(entries, chosen.width, threads)), chosen)
    return pose_problem(entries, chosen, threads, workers, earlier, moments, inliers)


def make_plan(
    problem: Problem,
    start: Estimate | State | None,
    task: Task,
    context: Context,
    findings: Findings,
    settled: bool = True,
) -> Plan:
    """From `start`, or from where an earlier run stopped if that was on this very problem."""
    entropy, level = context.draw_seed(), None
    if saved := context.resumption.take_for(problem.hyperparameters, is_final=settled):
        start, entropy, level = saved.estimate, saved.place.entropy, saved.place.level
    if isinstance(start, Estimate):
        start = import_state(problem.space, start, problem.hyperparameters.biases)
        start = start._replace(level=level)
    has_learnt_ridge = task.asked.ridge is None and problem.ridge > 0
    tol = task.noisy_tol if has_learnt_ridge else context.session.settings.tol
    context.observer.begin_fit()
    return Plan(problem, start, entropy, tol, findings, context.observer, settled)
