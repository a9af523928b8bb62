"""Chooses the problem to solve: what the user has set, and for the rest what the data shows."""

from dataclasses import replace

from rlm._data.moments import column_moments
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.diagnostics.values import warn_of_values
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.fit.plan import Fit, Plan
from rlm._lowrank.likelihoods.base import Likelihood
from rlm._lowrank.likelihoods.squares import Squares
from rlm._lowrank.model.export import export_factors, import_state
from rlm._lowrank.problem.hyperparameters import PartialHyperparameters, RidgeScaling
from rlm._lowrank.problem.memory import require_room
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection import choice, exact, units
from rlm._lowrank.selection.bayes_learner import BayesLearner
from rlm._lowrank.selection.holdout import refitted_error
from rlm._lowrank.selection.learner import Learner
from rlm._lowrank.selection.policy import HOLDOUT, LEARNING, WHOLE
from rlm._lowrank.selection.refit import refit_plan
from rlm._lowrank.selection.task import Task, make_plan, pose
from rlm._optimize.monitor import Halt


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
    task = _with_affordable_scaling(task)
    if not _affords_whole_covariances(task) and (plan := refit_plan(task, context)):
        return plan
    # Repeated pairs are rare, and the sort finds them at no cost.
    problem = _first_problem(task, context)
    if problem.dataset.has_repeats:
        del problem  # before the next sort takes its memory
        task = task.without_repeats()
        problem = _first_problem(task, context)

    if problem.hyperparameters.ridge_scaling.lines == "bayes":
        return _plan_as_asked(problem, task, context)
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

    learner = Learner(problem, task, context, context.draw_seed())
    del problem  # the learner may sort again, in other units
    plan = learner.run()
    affords_more = _leaves_form_open(task) and _affords_whole_covariances(task)
    if affords_more and not learner.is_cut_short and (plan is None or exact.leaves_gaps_open(plan)):
        plan = _plan_with_whole_covariances(learner, task, context)
    plan = plan or _plan_from_learning(learner, task, context)
    return plan._replace(earlier_steps=learner.steps + plan.earlier_steps)


def _affords_whole_covariances(task: Task) -> bool:
    """That model has squares, offsets and a ridge, and takes every weight for a precision."""
    entries, asked = task.entries, task.asked
    is_plain = isinstance(task.likelihood, Squares) and asked.biases is not False
    if not (is_plain and asked.ridge != 0):
        return False
    m, n = entries.whole_shape
    width = min(m, n, LEARNING.first_rank) + 2
    if m * n * width**2 > WHOLE.most_work or entries.whole_size < HOLDOUT.fewest_to_split:
        return False
    return choice.with_capped_weights(entries) is entries


def _leaves_form_open(task: Task) -> bool:
    asked = task.asked
    return asked.ridge is None and asked.ridge_scaling is None and asked.bias_ridge is None


def _with_affordable_scaling(task: Task) -> Task:
    """Where "bayes" is asked for and cannot be had, its diagonal form takes its place."""
    scaling = task.asked.ridge_scaling
    if scaling is None or scaling.lines != "bayes" or _affords_whole_covariances(task):
        return task
    return task._replace(asked=task.asked._replace(ridge_scaling=scaling._replace(lines="blend")))


def _bayes_problem(
    task: Task, standardize: bool, context: Context, earlier: Dataset | None = None
) -> Problem:
    chosen = choice.for_learning(task.asked, standardize, "bayes")._replace(
        rank=LEARNING.first_rank
    )
    return pose(task.entries, chosen, replace(context, in_turn=True), earlier)


def _plan_as_asked(problem: Problem, task: Task, context: Context) -> Plan:
    """For "bayes", whether the user asks for it or an earlier run had chosen it."""
    saved = context.resumption.of_final_fit
    if problem.dataset.data_norm == 0:  # the columns' means are all there is
        ridge, form = task.asked.ridge or 1.0, RidgeScaling("blend")
        chosen = problem.hyperparameters._replace(rank=1, ridge=ridge, ridge_scaling=form)
        return make_plan(pose(task.entries, chosen, context), None, task, context, Findings())
    learner = BayesLearner(problem, task, context)
    if not _has_finished(learner, context):
        context.observer.close()
        return learner.plan(Findings())
    findings = learner.findings()
    if saved is not None:
        return learner.plan(saved.findings)
    return learner.plan(findings if task.asked.ridge is None else Findings())


def _plan_with_whole_covariances(diagonal: Learner, task: Task, context: Context) -> Plan | None:
    """The diagonal form has found whether the units are mixed, and no exact fit that will do."""
    dataset, standardize = diagonal.problem.dataset, diagonal.problem.hyperparameters.standardize
    assert dataset.moments is not None
    choices = [standardize]
    is_open = standardize and task.asked.standardize is None
    if is_open and units.may_do_without_standardizing(task.entries, dataset.moments):
        choices = [False, True]
    for choice_of_units in choices:
        problem = _bayes_problem(task, choice_of_units, context, dataset)
        if problem.dataset.data_norm == 0:
            return None
        learner = BayesLearner(problem, task, context)
        if not _has_finished(learner, context):
            diagonal.leave_off()
            return None
        if not units.has_drowned_column(task.entries, dataset.moments, learner.noise):
            break
    warnings = warn_of_values(dataset, diagonal.fit.noise)
    return learner.plan(learner.findings().with_warnings(*warnings))


def _has_finished(learner: BayesLearner, context: Context) -> bool:
    try:
        learner.run()
    except Halt:
        return False  # the final fit meets the same limit, and reports it
    except KeyboardInterrupt:
        context.session.interrupt()
        return False
    return True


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
    saved, scaling = context.resumption.of_final_fit, task.asked.ridge_scaling
    if saved and saved.model._hyperparameters.ridge_scaling.lines == "bayes":
        return _bayes_problem(task, saved.model.standardize, context)
    if scaling and scaling.lines == "bayes":
        standardize = task.asked.standardize
        if standardize is None:
            standardize = units.look_mixed(task.entries, column_moments(task.entries))
        return _bayes_problem(task, standardize, context)
    if _learns(task, context) and not _probes_first(task, context):
        return _problem_for_learning(task, context)
    if saved:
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

    if asked._replace(rank=None) == PartialHyperparameters():
        findings = findings._replace(learnt_on=task.entries.whole_size)

    sets_offsets = asked.biases is not False and asked.bias_ridge is not None
    is_overruled = asked.ridge_scaling is not None or sets_offsets
    if is_overruled and findings.rmse is not None and task.validation is None:
        again = refitted_error(problem, state, learner.seed)
        findings = findings._replace(rmse=again.rmse, column_rmse=again.column_rmse)
    return make_plan(problem, task.init or state, task, context, findings)
