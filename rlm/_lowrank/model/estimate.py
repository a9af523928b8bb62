"""A model's numbers in the user's units: (U diag(s) Vᵀ + offsets) times each column's scale."""

from dataclasses import dataclass
from functools import cached_property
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

    @classmethod
    def none(cls, shape: tuple[int, int]) -> "Offsets":
        return cls(0.0, np.zeros(shape[0]), np.zeros(shape[1]))


@dataclass(frozen=True)
class Estimate:
    """The `point` need not be an SVD. Its two bases are both float64, or both float32."""

    point: Point
    offsets: Offsets
    scales: Floats
    newcomer: Floats | None = None
    """The row of U that an UNSEEN row gets, if that is not zero."""

    @cached_property
    def for_kernels(self) -> "Estimate":
        """The same, with each row of each array contiguous."""
        (U, s, V), (overall, rows, cols) = self.point, self.offsets
        U, V = (x if x.strides[1] == x.itemsize else np.ascontiguousarray(x) for x in (U, V))
        s, cols, scales = (np.ascontiguousarray(x, np.float64) for x in (s, cols, self.scales))
        return Estimate(Point(U, s, V), Offsets(overall, rows, cols), scales, self.newcomer)

    def left_of(self, rows: Integers) -> Floats:
        """Those rows of U, in a new array."""
        left = np.ascontiguousarray(self.point.U[rows])
        left[rows == UNSEEN] = 0 if self.newcomer is None else self.newcomer
        return left

    def offsets_of(self, rows: Integers) -> Floats:
        """Each of those rows' own, with the overall one."""
        return self.offsets.overall + np.where(rows == UNSEEN, 0, self.offsets.rows[rows])

    @classmethod
    def plain(cls, point: Point, newcomer: Floats | None = None) -> "Estimate":
        """With no offsets, and no scales."""
        m, n = len(point.U), len(point.V)
        return cls(point, Offsets.none((m, n)), np.ones(n), newcomer)

    def without_offsets(self) -> "Estimate":
        """The same matrix, with two more components in their place. The bases are no SVD's."""
        (U, s, V), (overall, rows, cols) = self.point, self.offsets
        left, right = np.c_[U, rows, np.ones(len(U))], np.c_[V, np.ones(len(V)), overall + cols]
        zero = Offsets.none((len(U), len(V)))
        return Estimate(Point(left, np.r_[s, 1, 1], right), zero, self.scales)

    def at(self, rows: Integers, cols: Integers, threads: int) -> Floats:
        """An UNSEEN line has no factor and no offset of its own, and a column the median scale."""
        U, s, V = self.for_kernels.point
        new_row, new_col = rows == UNSEEN, cols == UNSEEN
        i, j = (np.maximum(x, 0, dtype=np.int64) for x in (rows, cols))
        threads = threads_for(len(i) * len(s), threads)
        values = sample(U, s, V, i, j, threads)
        if new_row.any():
            left = self.left_of(np.array([UNSEEN]))
            values[new_row] = sample(left, s, V, i[new_row], j[new_row], threads)
        values[new_col] = 0
        values += self.offsets_of(rows) + np.where(new_col, 0, self.offsets.cols[j])
        scales = np.where(new_col, np.median(self.scales) if new_col.any() else 1, self.scales[j])
        return np.asarray(values * scales, np.float64)

    def of_rows(self, rows: Integers) -> Floats:
        """Whole rows."""
        values: Floats = (self.left_of(rows) * self.point.s) @ self.point.V.T
        row_offsets = self.offsets_of(rows)
        if row_offsets.any() or self.offsets.cols.any():
            values += row_offsets[:, None]
            values += self.offsets.cols
        if (self.scales != 1).any():
            values *= self.scales
        return values
