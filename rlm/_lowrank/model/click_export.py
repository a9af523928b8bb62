"""From a fit of clicks to its model, in the user's layout."""

from typing import NamedTuple, Self

import numpy as np

from rlm._core.pattern import Pattern
from rlm._data.labels import BothLabels
from rlm._data.row_lists import RowLists
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS, Layout
from rlm._lowrank.model.click_side import ClickSide, set_empty_rows
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.problem.hyperparameters import Hyperparameters, RidgeScaling
from rlm._lowrank.state.factors import Factors
from rlm._manifolds.fixed_rank import Point
from rlm._optimize.report import Report
from rlm._typing import Factor, Floats


class ClickSolution(NamedTuple):
    """All that a model needs of a fit. It keeps no hold on the entries by column, whose memory
    may then serve for the export."""

    factors: Factors
    ridge: float
    unobserved_weight: float
    layout: Layout
    by_row: Pattern
    mean_counts: tuple[float, float]
    mean_row: Floats

    @classmethod
    def of(cls, dataset: Dataset, at: Factors, ridge: float, unobserved_weight: float) -> Self:
        rows, cols = dataset.shape
        total = dataset.total(at.components(ROWS).sum(axis=0, dtype=np.float64))
        counts = dataset.size / rows, dataset.size / cols
        return cls(
            at, ridge, unobserved_weight, dataset.layout, dataset.by_row, counts, total / rows
        )

    def model(
        self,
        labels: BothLabels,
        report: Report,
        scores: tuple[float | None, float | None],
        learnt_on: int | None,
    ) -> LowRankModel:
        """It shares the fit's memory where it can. `scores` are the last two of a `ClickSide`."""
        rank, layout = self.factors.rank, self.layout
        left, right = self._with_all_lines(ROWS), self._with_all_lines(COLUMNS)
        seen = RowLists.of_pattern(self.by_row.with_empty_lines(*layout.kept, layout.shape))
        set_empty_rows(left, seen.counts == 0, self.mean_row)
        return LowRankModel(
            Estimate.plain(Point(left, np.ones(rank), right), self.mean_row),
            labels,
            Hyperparameters(rank, self.ridge, False, 0.0, RidgeScaling("blend"), False),
            report,
            _is_svd=False,
            _clicks=ClickSide(self.unobserved_weight, self.mean_counts, seen, *scores),
            _learnt_on=learnt_on,
        )

    def _with_all_lines(self, side: int) -> Factor:
        factor = self.factors.components(side)
        if self.layout.kept[side] is None:
            return factor
        return self.layout.with_empty_lines(side, factor)
