"""How the solver's matrix lies in the user's: which lines, which way round, in what units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm._communicator import SERIAL, Communicator
from rlm._completion.problem.factors import OffsetColumns
from rlm._data.triplets import Shape, Triplets
from rlm._manifolds.fixed_rank import Point, from_factors
from rlm._typing import Floats, Integers


class Offsets(NamedTuple):
    overall: float
    rows: Floats
    cols: Floats


@dataclass(frozen=True)
class Scaling:
    """The solver's entry is (the user's − mean) / value_unit, times its two `line_scales`.

    Scaling lines by the roots of their counts turns a ridge weighted by counts into a plain one.
    """

    shape: Shape
    kept: tuple[Integers | None, Integers | None] = (None, None)
    """The user's rows and columns that have entries."""
    transposed: bool = False
    value_unit: float = 1.0
    weight_unit: float = 1.0
    mean: float = 0.0
    line_scales: tuple[Floats, Floats] | None = None
    """Of the solver's rows and columns."""
    ridge_unit: float = 1.0
    """The user's ridge at which the solver's is 1."""
    comm: Communicator = SERIAL

    @property
    def gradient_unit(self) -> float:
        return self.value_unit * self.weight_unit

    def stated_cost(self, cost: float) -> float:
        return float(cost) * self.gradient_unit * self.value_unit

    def inward(self, point: Point) -> Point:
        """The columns of `point` need not be orthonormal."""
        return from_factors(
            *self._sides_inward(point.U * (point.s / self.value_unit), point.V), self.comm
        )

    def outward(self, point: Point) -> Point:
        U, s, V = point
        if self.line_scales is not None and len(s):
            rows, cols = self.line_scales
            U, s, V = from_factors(U * s / rows[:, None], V / cols[:, None], self.comm)
        U, V = self._spread(U, V)
        return Point(U, s * self.value_unit, V)

    def offsets_inward(self, offsets: Offsets) -> OffsetColumns:
        rows, cols = offsets.rows / self.value_unit, offsets.cols / self.value_unit
        ones = np.ones(len(rows)), np.ones(len(cols))
        left, right = self._sides_inward(np.c_[rows, ones[0]], np.c_[cols, ones[1]])
        right[:, 0] += (offsets.overall - self.mean) / self.value_unit * right[:, 1]
        return left, right[:, ::-1]

    def offsets_outward(self, columns: OffsetColumns | None) -> Offsets:
        if columns is None:
            return Offsets(0.0, np.zeros(self.shape[0]), np.zeros(self.shape[1]))
        b, c = columns[0][:, 0] / columns[0][:, 1], columns[1][:, 1] / columns[1][:, 0]
        rows, cols = self._spread(b * self.value_unit, (c - c.mean()) * self.value_unit)
        return Offsets(self.mean + float(c.mean()) * self.value_unit, rows, cols)

    def covers(self, entries: Triplets) -> NDArray[np.bool_]:
        """Which entries lie in a row and a column that the solver has."""
        inside = np.ones(len(entries.values), bool)
        for index, kept in zip((entries.rows, entries.cols), self.kept, strict=True):
            inside &= True if kept is None else np.isin(index, kept)
        return inside

    def entries_inward(self, entries: Triplets) -> Triplets:
        """Those that it covers. Their shape is left as it is."""
        entries = entries.take(self.covers(entries))
        rows, cols = (
            index.astype(np.int64) if kept is None else np.searchsorted(kept, index)
            for index, kept in zip((entries.rows, entries.cols), self.kept, strict=True)
        )
        rows, cols = (cols, rows) if self.transposed else (rows, cols)
        both = (
            np.ones(len(rows))
            if self.line_scales is None
            else self.line_scales[0][rows] * self.line_scales[1][cols]
        )
        weights = (1.0 if entries.weights is None else entries.weights) / self.weight_unit / both**2
        return Triplets(
            rows,
            cols,
            (entries.values.astype(np.float64) - self.mean) / self.value_unit * both,
            weights,
            self.shape,
        )

    def _sides_inward(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        sides = [
            x if kept is None else x[kept] for x, kept in zip((left, right), self.kept, strict=True)
        ]
        left, right = sides[::-1] if self.transposed else sides
        if self.line_scales is None:
            return left, right
        return left * self.line_scales[0][:, None], right * self.line_scales[1][:, None]

    def _spread(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        def spread(values: Floats, side: int) -> Floats:
            if self.kept[side] is None:
                return values
            full = np.zeros((self.shape[side], *values.shape[1:]))
            full[self.kept[side]] = values
            return full

        left, right = (right, left) if self.transposed else (left, right)
        return spread(left, 0), spread(right, 1)
