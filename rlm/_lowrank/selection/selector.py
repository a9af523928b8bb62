"""Chooses the problem to solve: what the user has set, and for the rest what the data shows."""

from dataclasses import replace

from rlm._data.moments import column_moments
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.diagnostics.values import warn_of_values
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.fit.plan import Fit, Plan
from rlm._lowrank.likelihoods.base import Likelihood
from rlm._lowrank.model.export import export_factors, import_state
from rlm._lowrank.problem.memory import require_room
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection import choice, exact, units
from rlm._lowrank.selection.holdout import refitted_error
from rlm._lowrank.selection.learner import Learner
from rlm._lowrank.selection.policy import HOLDOUT
from rlm._lowrank.selection.task import Task, make_plan, pose


class Selector:
    """For a likelihood that is given in full. `RobustSelector` also finds a loss's scale."""

    def __init__(self, task: Task, context: Context) -> None:
        self._task = task
        self._context = context

    def first_plan(self) -> Plan:
        """The hyperparameters that are left open are learnt as for squares."""
        likelihood = self._task.likelihood
        assert isinstance(likelihood, Likelihood)
        plan = choose_plan(self._task, self._context)
        return plan._replace(problem=replace(plan.problem, likelihood=likelihood))

    def revised_plan(self, fit: Fit) -> Plan | None:
        """Another plan, if the fit shows that the last was wrongly chosen."""
        return None

    def conclude(self, fit: Fit) -> Fit:
        """The last fit, with all that the selection has found out."""
        return fit


def choose_plan(task: Task, context: Context) -> Plan:
    """The plan of a least-squares fit, with every hyperparameter settled."""
    # Repeated pairs are rare, and the sort finds them at no cost.
    problem = _first_problem(task, context)
    if problem.dataset.has_repeats:
        del problem  # before the next sort takes its memory
        task = task.without_repeats()
        problem = _first_problem(task, context)

    if _probes_first(task, context):
        rank = exact.probe_rank(problem.dataset, task.asked)
        probe = exact.Probe(rank, bool(task.asked.standardize))
        if plan := exact.try_probe(probe, problem.dataset, task, context):
            return plan
        if _learns(task, context):
            problem = _problem_for_learning(task, context, problem.dataset)
    if not _learns(task, context):
        saved = context.resumption.of_final_fit
        return make_plan(problem, task.init, task, context, saved.findings if saved else Findings())

    learner = Learner(problem, task, context)
    del problem  # the learner may sort again, in other units
    plan = learner.run() or _plan_from_learning(learner, task, context)
    return plan._replace(earlier_steps=learner.steps)


def _is_undecided(task: Task, context: Context) -> bool:
    return task.asked.is_open and context.resumption.of_final_fit is None


def _is_too_small_to_learn(task: Task) -> bool:
    return task.entries.whole_size < HOLDOUT.fewest_to_split and task.validation is None


def _learns(task: Task, context: Context) -> bool:
    return _is_undecided(task, context) and not _is_too_small_to_learn(task)


def _probes_first(task: Task, context: Context) -> bool:
    """Whoever asks for no ridge most likely has exact data, and a few entries teach nothing."""
    ridge = task.asked.ridge
    likely_exact = ridge == 0 or (ridge is None and _is_too_small_to_learn(task))
    return likely_exact and _is_undecided(task, context)


def _first_problem(task: Task, context: Context) -> Problem:
    """That of the first stage that will run, so that its sort serves."""
    if _learns(task, context) and not _probes_first(task, context):
        return _problem_for_learning(task, context)
    if saved := context.resumption.of_final_fit:
        return pose(task.entries, saved.model._hyperparameters, context)
    return pose(task.entries, task.asked.plainest(1), context)


def _problem_for_learning(task: Task, context: Context, earlier: Dataset | None = None) -> Problem:
    entries = choice.with_capped_weights(task.entries)
    require_room(entries, choice.for_learning(task.asked, False), 1, earlier is not None)
    moments = column_moments(entries)
    if saved := context.resumption.of_learning:
        standardize = saved.model.standardize
    elif task.asked.standardize is None:
        standardize = units.look_mixed(entries, moments)
    else:
        standardize = task.asked.standardize
    chosen = choice.for_learning(task.asked, standardize)
    return pose(entries, chosen, replace(context, in_turn=True), earlier, moments)


def _plan_from_learning(learner: Learner, task: Task, context: Context) -> Plan:
    asked, learnt, findings = task.asked, learner.problem, learner.findings
    chosen = choice.from_learning(learnt, learner.fit, asked)
    problem = pose(task.entries, chosen, context, learnt.dataset)
    state = learner.state()
    same_lines = chosen.ridge_scaling.lines == learnt.hyperparameters.ridge_scaling.lines
    same_offsets = chosen.biases == learnt.hyperparameters.biases
    if not (problem.dataset is learnt.dataset and same_lines and same_offsets):
        state = import_state(problem.space, export_factors(learnt.space, state), chosen.biases)
    if asked.ridge is None:
        findings = findings.with_warnings(*warn_of_values(learnt.dataset, learner.fit.noise))

    sets_offsets = asked.biases is not False and asked.bias_ridge is not None
    is_overruled = asked.ridge_scaling is not None or sets_offsets
    if is_overruled and findings.rmse is not None and task.validation is None:
        findings = findings._replace(rmse=refitted_error(problem, state, learner.seed))
    return make_plan(problem, task.init or state, task, context, findings)
