"""A model's numbers in the user's units: (U diag(s) Vᵀ + offsets) times each column's scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlm._core.sampling import sample
from rlm._data.labels import UNSEEN
from rlm._manifolds.fixed_rank import Point
from rlm._runtime.threads import threads_for
from rlm._typing import Floats, Integers


class Offsets(NamedTuple):
    overall: float
    rows: Floats
    cols: Floats


@dataclass(frozen=True)
class Estimate:
    """A model's `point` is a thin SVD. That of a start need not be."""

    point: Point
    offsets: Offsets
    scales: Floats

    def without_offsets(self) -> "Estimate":
        """The same matrix, with two more components in their place. The bases are no SVD's."""
        (U, s, V), (overall, rows, cols) = self.point, self.offsets
        left, right = np.c_[U, rows, np.ones(len(U))], np.c_[V, np.ones(len(V)), overall + cols]
        zero = Offsets(0.0, np.zeros(len(U)), np.zeros(len(V)))
        return Estimate(Point(left, np.r_[s, 1, 1], right), zero, self.scales)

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
