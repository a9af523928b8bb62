"""A refit from an earlier model keeps what that has learnt, while the data is much the same."""

import math
from typing import Any

import numpy as np

from rlm._data.labels import BothLabels
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.fit.plan import Plan
from rlm._lowrank.likelihoods.squares import Squares
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.model.warm_start import moved
from rlm._lowrank.selection.policy import RENEWAL
from rlm._lowrank.selection.task import Learnt, Task, make_plan, pose

_SAMPLE = 5000  # entries


def learnt_by(init: Any, labels: BothLabels) -> Learnt | None:
    if not isinstance(init, LowRankModel) or init._learnt_on is None or init._clicks:
        return None
    if not (init.report.converged and init.validation_rmse and init.column_rmse is not None):
        return None
    by_column = moved(init.column_rmse, init._labels[1], labels[1], math.nan)
    findings = Findings(init.validation_rmse, init._curve, (), by_column, init._learnt_on)
    return Learnt(init._hyperparameters, findings)


def refit_plan(task: Task, context: Context) -> Plan | None:
    """None if the hyperparameters must be learnt afresh."""
    if task.learnt is None or task.init is None or not isinstance(task.likelihood, Squares):
        return None
    (chosen, findings), size = task.learnt, task.entries.whole_size
    assert findings.learnt_on is not None
    is_as_asked = all(x is None or x == y for x, y in zip(task.asked, chosen, strict=True))
    is_alike = max(size / findings.learnt_on, findings.learnt_on / size) <= RENEWAL
    if not (is_as_asked and is_alike and _still_fits(task, findings)) or context.resumption.saved:
        return None
    problem = pose(task.entries, chosen, context)
    if problem.dataset.has_repeats:
        problem = pose(task.without_repeats().entries, chosen, context)
    return make_plan(problem, task.init, task, context, findings)


def _still_fits(task: Task, findings: Findings) -> bool:
    """The entries are mostly its own, so it should miss them by less than it does held-out ones."""
    assert task.init is not None
    assert findings.rmse is not None
    entries = task.entries
    some = entries.take(slice(None, None, 1 + entries.whole_size // _SAMPLE))
    with np.errstate(over="ignore"):
        errors = (task.init.at(some.rows, some.cols, 1) - some.values) / findings.rmse
        squares = entries.comm.sum(float(np.sum(errors**2)))
    return squares < 1.1 * entries.comm.sum(len(errors))
