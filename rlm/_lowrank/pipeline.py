"""All of `complete` after its checks: choose the problem, minimise it, and describe the result."""

from dataclasses import replace

from rlm._data.moments import column_ranges
from rlm._lowrank.data.layout import COLUMNS
from rlm._lowrank.diagnostics.columns import (
    warn_of_barely_seen_columns,
    warn_of_unpredictable_columns,
)
from rlm._lowrank.diagnostics.gross_errors import warn_of_gross_errors
from rlm._lowrank.diagnostics.order import warn_of_order
from rlm._lowrank.diagnostics.pattern import warn_of_pattern
from rlm._lowrank.diagnostics.values import has_two_values, warn_of_clicks
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import FitWarning
from rlm._lowrank.fit.plan import Fit, Plan
from rlm._lowrank.fit.starts import minimise
from rlm._lowrank.likelihoods.robust import LossRequest
from rlm._lowrank.likelihoods.squares import Squares
from rlm._lowrank.model.low_rank_model import LowRankModel, build_model
from rlm._lowrank.selection.holdout import validation_rmse
from rlm._lowrank.selection.robust import RobustSelector
from rlm._lowrank.selection.selector import Selector
from rlm._lowrank.selection.task import Task
from rlm._optimize.report import OutlierWarning


def complete_matrix(task: Task, context: Context) -> tuple[LowRankModel, list[FitWarning]]:
    fit = find_optimum(task, context)
    return _export_model(fit, task, context), _diagnose(fit, task, context)


def find_optimum(task: Task, context: Context) -> Fit:
    selector = Selector(task, context)
    if isinstance(task.likelihood, LossRequest):
        selector = RobustSelector(task, task.likelihood, context)
    plan: Plan | None = selector.first_plan()
    while plan is not None:
        fit = minimise(plan, context)
        plan = selector.revised_plan(fit)
    return selector.conclude(fit)


def _export_model(fit: Fit, task: Task, context: Context) -> LowRankModel:
    report = fit.winner.report(context.session.seconds, fit.earlier_steps)
    ranges = column_ranges(fit.inliers, context.threads)
    rmse, curve, _, by_column, learnt_on = fit.findings
    model = build_model(fit.problem, fit.state, task.labels, report, rmse, curve, by_column, ranges)
    model = replace(model, _learnt_on=learnt_on)
    if task.validation is None:
        return model
    rmse = validation_rmse(model._estimate, task.validation, context.threads)
    return replace(model, validation_rmse=rmse)


def _diagnose(fit: Fit, task: Task, context: Context) -> list[FitWarning]:
    dataset, columns = fit.problem.dataset, task.labels[COLUMNS]
    found = [*warn_of_pattern(fit.problem, columns), *fit.findings.warnings]
    found += warn_of_unpredictable_columns(dataset, fit.state, fit.findings.column_rmse, columns)
    found += warn_of_barely_seen_columns(dataset, columns)
    found += warn_of_clicks(dataset)
    if (column_rmse := fit.findings.column_rmse) is not None:
        found += warn_of_order(task.entries, lambda _, __, cols: column_rmse[cols])
    is_plain = isinstance(fit.problem.likelihood, Squares)
    is_known = any(x.category is OutlierWarning for x in found)
    if is_plain and not is_known and context.session.settings.method == "rlm":
        found += warn_of_gross_errors(fit.problem, fit.winner.run)
    if any(x.category is OutlierWarning for x in found) and has_two_values(dataset):
        return [x for x in found if x.category is not OutlierWarning]  # the rarer one is no error
    return found
