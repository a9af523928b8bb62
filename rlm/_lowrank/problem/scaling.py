"""How the solver's matrix lies in the user's: which lines, which way round, in what units."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from rlm._data.triplets import Shape, Triplets
from rlm._runtime.communicator import SERIAL, Communicator
from rlm._typing import Flags, Floats, Integers

_Item = TypeVar("_Item")
_CONSTANT_SCALE = 2.0**-80  # of its value; the rest of the model is then lost in the rounding


class ColumnScaling(NamedTuple):
    """The fit is of value / scale − origin. A `constant` column is left out, and is its origin."""

    scales: Floats
    origins: Floats
    constant: Flags
    typical: float = 0.0
    """The origin of a column that has no entries, or that the model has not seen."""

    @classmethod
    def of(cls, scales: Floats, means: Floats, constant: Flags, empty: Flags) -> "ColumnScaling":
        sizes = np.maximum(np.abs(means[constant]), 1e-200)
        usual = float(np.median(means[~empty]) / np.median(scales))
        scales[constant] = np.ldexp(_CONSTANT_SCALE, np.frexp(sizes)[1])
        return cls(scales, np.where(empty, usual, means / scales), constant, usual)

    def applied(self, entries: Triplets) -> Triplets:
        if self.constant.any():
            entries = entries.take(~self.constant[entries.cols])
        same = (self.scales == 1) & (self.origins == 0)
        return entries if (same | self.constant).all() else self.divided(entries)

    def divided(self, entries: Triplets) -> Triplets:
        with np.errstate(over="ignore"):  # a robust fit clips what overflows
            values = entries.values / self.scales[entries.cols]
        values -= self.origins[entries.cols]
        return replace(entries, values=values)


@dataclass(frozen=True)
class Scaling:
    """The solver's entry is (the user's − mean) / value_unit."""

    shape: Shape
    kept: tuple[Integers | None, Integers | None] = (None, None)
    """The user's rows and columns that have entries."""
    transposed: bool = False
    value_unit: float = 1.0
    weight_unit: float = 1.0
    mean: float = 0.0
    comm: Communicator = SERIAL

    @property
    def gradient_unit(self) -> float:
        return self.value_unit * self.weight_unit

    def stated_cost(self, cost: float) -> float:
        return float(cost) * self.gradient_unit * self.value_unit

    def turned(self, rows: _Item, cols: _Item) -> tuple[_Item, _Item]:
        """From the user's order of the two sides to the solver's, or back."""
        return (cols, rows) if self.transposed else (rows, cols)

    def inward(self, rows: Floats, cols: Floats) -> tuple[Floats, Floats]:
        """Of arrays with an item a line."""
        sides = zip((rows, cols), self.kept, strict=True)
        return self.turned(*(x if kept is None else x[kept] for x, kept in sides))

    def outward(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """Lines without entries get zeros."""

        def spread(values: Floats, side: int) -> Floats:
            if self.kept[side] is None:
                return np.ascontiguousarray(values)
            full = np.zeros((self.shape[side], *values.shape[1:]))
            full[self.kept[side]] = values
            return full

        rows, cols = self.turned(left, right)
        return spread(rows, 0), spread(cols, 1)

    def entries_inward(self, entries: Triplets) -> tuple[Flags, Triplets]:
        """Which lie in a row and a column that the solver has, and those entries."""
        places = []
        for index, kept, size in zip(
            (entries.rows, entries.cols), self.kept, self.shape, strict=True
        ):
            numbering = np.arange(size) if kept is None else np.full(size, -1)
            if kept is not None:
                numbering[kept] = np.arange(len(kept))
            places.append(numbering[index])
        values = (entries.values.astype(np.float64) - self.mean) / self.value_unit
        weights = np.ones(len(values)) if entries.weights is None else entries.weights
        inside = Triplets(*self.turned(*places), values, weights / self.weight_unit, self.shape)
        covered = (places[0] >= 0) & (places[1] >= 0)
        return covered, inside.take(covered)
