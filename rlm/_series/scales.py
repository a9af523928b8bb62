"""The scale on which series are modelled: a transform of the values, then standard units."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rlm._core.filters import empty_field
from rlm._series.fields import as_field, bundles_for, bundles_of, column_blocks
from rlm._typing import Field, Flags, Floats

TRANSFORMS = ("none", "square root", "logarithm")
_LARGEST_LOGARITHM = 80.0
_SMALL_VALUE = 0.01  # of a series' mean; below that, its logarithm gives way to a straight line


class Scales(NamedTuple):
    """z = (g(value / unit) - centre) / spread. g transforms only series that are never negative.

    Both transforms are odd functions, so they also take a negative value in a new stretch.
    """

    transform: str
    never_negative: Flags
    units: Floats
    centres: Floats
    spreads: Floats

    @classmethod
    def learnt(cls, table: Floats, transform: str) -> Self:
        """Each column has two distinct values, and NaN in its gaps."""
        width = table.shape[1]
        scales = cls(transform, np.empty(width, bool), *np.empty((3, width)))
        for block in column_blocks(*table.shape):
            part = np.ascontiguousarray(table[:, block])
            is_seen = ~np.isnan(part)
            part, counts = np.where(is_seen, part, 0), is_seen.sum(axis=0)
            scales.never_negative[block] = part.min(axis=0) >= 0
            scales.units[block] = (np.abs(part) / counts).sum(axis=0)
            part = scales._bent(part / scales.units[block], block)
            scales.centres[block] = part.sum(axis=0) / counts
            part = (part - scales.centres[block]) * is_seen
            spreads = np.sqrt(np.einsum("ti,ti->i", part, part) / counts)
            scales.spreads[block] = np.maximum(spreads, np.finfo(np.float64).eps)
        return scales

    @property
    def deviations(self) -> Floats:
        """Without a transform, these are the series' standard deviations."""
        return self.units * self.spreads

    def _bent(self, x: Floats, cols: Any) -> Floats:
        if self.transform == "none":
            return x
        if self.transform == "square root":
            bent = np.copysign(np.sqrt(np.abs(x)), x)
        else:
            bent = np.arcsinh(x / _SMALL_VALUE)
        return np.where(self.never_negative[cols], bent, x)

    def inward(self, values: Floats, cols: Any) -> Floats:
        """`cols` picks the series of the values' last axis."""
        bent = self._bent(values / self.units[cols], cols)
        return np.asarray((bent - self.centres[cols]) / self.spreads[cols])

    def outward(self, z: NDArray[Any], cols: Any) -> Floats:
        x = z * self.spreads[cols] + self.centres[cols]
        if self.transform == "square root":
            x = np.where(self.never_negative[cols], x * np.abs(x), x)
        elif self.transform == "logarithm":
            bounded = np.clip(x, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
            x = np.where(self.never_negative[cols], _SMALL_VALUE * np.sinh(bounded), x)
        return np.asarray(x * self.units[cols])

    def field(self, table: Floats) -> Field:
        """z of a whole table."""
        field = empty_field(bundles_for(table.shape[1]), len(table))
        for block in column_blocks(*table.shape):
            field[bundles_of(block)] = as_field(self.inward(table[:, block], block))
        return field
