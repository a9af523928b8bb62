"""The one system of units in which all engines work.

In column j, the user's value is ((the solver's) · value_unit + mean + origins[j]) · scales[j].
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from rlm._data.moments import Columns
from rlm._data.triplets import Triplets
from rlm._typing import Flags, Floats

_CONSTANT_SCALE = 2.0**-80  # of its value; the rest of the model is then lost in the rounding


class ColumnUnits(NamedTuple):
    """Each column's own unit and origin. A `constant` column is left out, and is its origin."""

    scales: Floats
    origins: Floats
    constant: Flags
    typical: float = 0.0
    """The origin of a column that has no entries, or that the model has not seen."""

    @classmethod
    def unchanged(cls, columns: int) -> Self:
        return cls(np.ones(columns), np.zeros(columns), np.zeros(columns, bool))

    @classmethod
    def from_moments(
        cls, moments: Columns, standardize: bool, centre: bool, constant: Flags
    ) -> Self:
        """To `standardize` is to divide each column by its spread, and to `centre` to subtract its
        mean."""
        scales = moments.spreads if standardize else np.ones(len(constant))
        means = moments.means if centre else np.where(constant, moments.means, 0.0)
        empty = moments.counts == 0
        typical = float(np.median(means[~empty]) / np.median(scales))
        sizes = np.maximum(np.abs(means[constant]), 1e-200)
        scales[constant] = np.ldexp(_CONSTANT_SCALE, np.frexp(sizes)[1])
        return cls(scales, np.where(empty, typical, means / scales), constant, typical)

    def equals(self, other: "ColumnUnits") -> bool:
        return (
            np.array_equal(self.scales, other.scales)
            and np.array_equal(self.origins, other.origins)
            and np.array_equal(self.constant, other.constant)
        )

    def to_be_fitted(self, entries: Triplets) -> Triplets:
        """In these units, and without the constant columns. Nothing is copied needlessly."""
        if self.constant.any():
            entries = entries.take(~self.constant[entries.cols])
        unchanged = (self.scales == 1) & (self.origins == 0)
        return entries if (unchanged | self.constant).all() else self.convert(entries)

    def convert(self, entries: Triplets) -> Triplets:
        with np.errstate(over="ignore"):  # a robust fit clips what overflows
            values = entries.values / self.scales[entries.cols]
        values -= self.origins[entries.cols]
        return replace(entries, values=values)


class Units(NamedTuple):
    """After the columns' own units, one origin and unit give all values the mean square 1."""

    columns: ColumnUnits
    mean: float = 0.0
    value_unit: float = 1.0
    weight_unit: float = 1.0
    is_centred: bool = False
    """Whether `mean` is the values' own, or is 0 because theirs is near that."""

    @property
    def gradient_unit(self) -> float:
        return self.value_unit * self.weight_unit

    @property
    def residual_unit(self) -> float:
        """The user's √w r at which the solver's is 1."""
        return self.value_unit * math.sqrt(self.weight_unit)

    @property
    def column_centres(self) -> Floats:
        """In each column, the user's value at which the solver's is 0."""
        return (self.columns.origins + self.mean) * self.columns.scales

    @property
    def column_scales(self) -> Floats:
        """In each column, the change in the user's value at which the solver's changes by 1."""
        return self.columns.scales * self.value_unit

    def stated_cost(self, cost: float) -> float:
        """The solver's cost in the user's units."""
        return float(cost) * self.gradient_unit * self.value_unit
