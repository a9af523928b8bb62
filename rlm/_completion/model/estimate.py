"""A model's numbers in the user's units: (U diag(s) Vᵀ + offsets) times each column's scale."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rlm._completion.problem.factors import OffsetColumns
from rlm._completion.problem.objective import Problem
from rlm._completion.problem.scaling import Offsets, Scaling
from rlm._core.sampling import sample
from rlm._data.labels import UNSEEN
from rlm._manifolds.fixed_rank import Point
from rlm._threads import threads_for
from rlm._typing import Floats, Integers


@dataclass(frozen=True)
class Estimate:
    point: Point
    offsets: Offsets
    scales: Floats

    @classmethod
    def outward(
        cls, scaling: Scaling, point: Point, offsets: OffsetColumns | None, scales: Floats
    ) -> Self:
        U, s, V = scaling.outward(point)
        contiguous = Point(np.ascontiguousarray(U), s, np.ascontiguousarray(V))
        return cls(contiguous, scaling.offsets_outward(offsets), scales)

    def inward(self, problem: Problem) -> tuple[Point, OffsetColumns | None]:
        """As a start for `problem`."""
        (U, s, V), ratio = self.point, self.scales / problem.col_scales
        scaling, biases = problem.observed.scaling, problem.hyperparameters.biases
        overall, rows, cols = self.offsets
        offsets = None
        if biases and scaling.comm.any(overall or rows.any() or cols.any()):
            offsets = scaling.offsets_inward(
                Offsets(0.0, rows * np.median(ratio), (cols + overall) * ratio)
            )
        return scaling.inward(Point(U, s, V * ratio[:, None])), offsets

    def at(self, rows: Integers, cols: Integers, threads: int) -> Floats:
        """An UNSEEN line has no factor and no offset of its own, and a column the median scale."""
        (U, s, V), (overall, row_offsets, col_offsets) = self.point, self.offsets
        new_row, new_col = rows == UNSEEN, cols == UNSEEN
        i, j = (np.maximum(x, 0, dtype=np.int64) for x in (rows, cols))
        U, s, V = (np.ascontiguousarray(x) for x in (U, s, V))
        values = sample(U, s, V, i, j, threads_for(len(i) * len(s), threads))
        values[new_row | new_col] = 0
        values += (
            overall + np.where(new_row, 0, row_offsets[i]) + np.where(new_col, 0, col_offsets[j])
        )
        scales = np.where(new_col, np.median(self.scales) if new_col.any() else 1, self.scales[j])
        return np.asarray(values * scales, np.float64)

    def of_rows(self, rows: Integers) -> Floats:
        """Whole rows."""
        (U, s, V), (overall, row_offsets, col_offsets) = self.point, self.offsets
        known = rows != UNSEEN
        values: Floats = (U[rows] * s * known[:, None]) @ V.T
        if overall or row_offsets[rows].any() or col_offsets.any():
            values += (overall + row_offsets[rows] * known)[:, None]
            values += col_offsets
        if (self.scales != 1).any():
            values *= self.scales
        return values
