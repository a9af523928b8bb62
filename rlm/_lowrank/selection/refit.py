"""A refit from an earlier model keeps what that has learnt, while the data is much the same."""

import math
from typing import Any

import numpy as np

from rlm._data.labels import BothLabels
from rlm._data.triplets import Triplets
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.fit.plan import Plan
from rlm._lowrank.likelihoods.squares import Squares
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.model.warm_start import moved
from rlm._lowrank.selection.policy import RENEWAL
from rlm._lowrank.selection.task import Learnt, Task, make_plan, pose

_SAMPLE = 5000  # entries
# A model still fits if its misfit on the new data, over its cost on the old, lies in this range.
# That cost has the penalty too.
_FITS = 0.4, 1.1


def is_of_like_size(entries: int, learnt_on: int) -> bool:
    return max(entries / learnt_on, learnt_on / entries) <= RENEWAL


def learnt_by(init: Any, labels: BothLabels) -> Learnt | None:
    if not isinstance(init, LowRankModel) or init._learnt_on is None or init._ranges is None:
        return None
    if not (init.report.converged and init.report.cost > 0):
        return None
    by_column = init.column_rmse
    if by_column is not None:
        by_column = moved(by_column, init._labels[1], labels[1], math.nan)
    findings = Findings(init.validation_rmse, init._curve, (), by_column, init._learnt_on)
    return Learnt(init._hyperparameters, findings, init.report.cost / init._ranges[2].sum())


def refit_plan(task: Task, context: Context) -> Plan | None:
    """None if the hyperparameters must be learnt afresh."""
    if task.learnt is None or task.init is None or not isinstance(task.likelihood, Squares):
        return None
    (chosen, findings, mean_cost), size = task.learnt, task.entries.whole_size
    assert findings.learnt_on is not None
    is_as_asked = all(x is None or x == y for x, y in zip(task.asked, chosen, strict=True))
    is_alike = is_of_like_size(size, findings.learnt_on)
    if context.resumption.saved or not (is_as_asked and is_alike):
        return None
    if not _FITS[0] < _mean_misfit(task.init, task.entries) / mean_cost < _FITS[1]:
        return None
    problem = pose(task.entries, chosen, context)
    if problem.dataset.has_repeats:
        problem = pose(task.without_repeats().entries, chosen, context)
    plan = make_plan(problem, task.init, task, context, findings)
    assert plan.start is not None
    return plan._replace(start=plan.start._replace(near=True))


def _mean_misfit(start: Estimate, entries: Triplets) -> float:
    """An entry's part of the cost, from a sample."""
    some = entries.take(slice(None, None, 1 + entries.whole_size // _SAMPLE))
    with np.errstate(over="ignore"):
        errors = (start.at(some.rows, some.cols, 1) - some.values) / start.scales[some.cols]
        squares = float(np.sum(errors**2 * (1 if some.weights is None else some.weights)))
    return entries.comm.sum(squares) / entries.comm.sum(len(errors)) / 2
