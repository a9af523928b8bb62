"""Models that ignore the order of the rows, as rivals of the dynamic one and as its partners.

They can win on a short table, or where the order says little. The fill is then an average, with
weights from the held-out errors, after Bates and Granger (1969).
"""

from typing import NamedTuple

import numpy as np

from rlm._data.inputs import labelled
from rlm._lowrank.fit.context import Context
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.pipeline import complete_matrix
from rlm._lowrank.problem.hyperparameters import checked_hyperparameters
from rlm._lowrank.selection.task import Task
from rlm._optimize.settings import DEFAULT_MAX_ITER
from rlm._series.holdout import are_mostly_longer
from rlm._series.policy import BLEND
from rlm._series.search import Search, Sweeps, Trial
from rlm._typing import Floats

_CHOICES = ("rank", "ridge", "biases", "bias_ridge", "ridge_scaling", "standardize")


class Partner(NamedTuple):
    weight: float
    is_turned: bool
    """Whether the series are its rows. It treats rows and columns differently."""
    model: LowRankModel

    def fitted(self) -> Floats:
        return self.model.to_dense().T if self.is_turned else self.model.to_dense()

    def folded_in(self, table: Floats) -> Floats:
        if self.is_turned:
            return self.model.fold_in(table.T, axis="columns").to_dense().T
        return self.model.fold_in(table).to_dense()


def partners_of(
    table: Floats, search: Search, trial: Trial, sweeps: Sweeps
) -> tuple[list[Partner], Floats]:
    """Those that earn a weight, fitted to the table; and the blend's held-out predictions."""
    length, width = table.shape
    is_short = length <= BLEND.longest
    is_mostly_long = table.size <= BLEND.most_cells and are_mostly_longer(
        np.isnan(table), BLEND.long_gap * length
    )
    may_win = (
        is_short or is_mostly_long or trial.stretches[0].dynamics.unexplained > 1 - BLEND.weak_order
    )
    if width == 1 or not may_win:
        return [], trial.predictions
    # A row without any value is the dynamic model's alone.
    can_help = np.concatenate(
        [np.count_nonzero(~np.isnan(x.table), axis=1)[x.rows] > 0 for x in search.folds]
    )
    if not can_help.any():
        return [], trial.predictions
    turns = [False, True] if is_short else [False]
    predictions = [trial.predictions]
    for is_turned in turns:
        parts = [_fitted(x.table, is_turned, sweeps).fitted()[x.rows, x.cols] for x in search.folds]
        predictions.append(np.where(can_help, np.concatenate(parts), trial.predictions))
    errors = np.array([search.error_of(x, can_help) for x in predictions])
    weights = (errors.min() / errors) ** BLEND.sharpness
    weights[weights < BLEND.least_weight] = 0
    weights /= weights.sum()
    partners = [
        _fitted(table, is_turned, sweeps)._replace(weight=float(weight))
        for is_turned, weight in zip(turns, weights[1:], strict=True)
        if weight > 0
    ]
    return partners, weights @ np.array(predictions)


def _fitted(table: Floats, is_turned: bool, sweeps: Sweeps) -> Partner:
    """The default call of `complete`, without its warnings."""
    entries, labels = labelled(table.T if is_turned else table)
    asked = checked_hyperparameters("rlm", **dict.fromkeys(_CHOICES, "auto"))
    task = Task(entries, labels, asked)
    session = sweeps.session.with_settings(callback=None, max_iter=DEFAULT_MAX_ITER)
    model, _ = complete_matrix(task, Context(session, sweeps.effort.rng, sweeps.effort.threads))
    sweeps.session.check()  # a fit that a limit cut short is no fair rival
    return Partner(1.0, is_turned, model)
