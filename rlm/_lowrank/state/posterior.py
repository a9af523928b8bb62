"""The variational posterior of the factors, with a whole covariance matrix for every line.

A line's second moment E[x xᵀ] is stored as a packed lower triangle, one row of a wide factor.
"""

import functools
from typing import NamedTuple

import numpy as np

from rlm._core.dispatch import padded
from rlm._typing import Factor, Floats, Integers


class LineVariances(NamedTuple):
    """A variance for each line of one side, and the inverse Gamma prior that pools them."""

    values: Floats
    shape: float = 1e6
    centre: float = 1.0
    """The prior is worth 2 × `shape` observations of this variance."""
    slope: float = 0.0
    """A line's noise has for its centre that one times the line's scale to this power."""


class SidePosterior(NamedTuple):
    mean: Factor
    moments: Factor
    noise: LineVariances
    """An entry's noise variance is its row's times its column's, over its weight."""
    scales: LineVariances
    """A line's factor on the prior variance of its components."""
    offset_precision: float


class Posterior(NamedTuple):
    """Rows and columns are the solver's. The factors always have offsets."""

    sides: tuple[SidePosterior, SidePosterior]
    precisions: Floats
    """Of each component's prior, on either side. They ascend."""

    @property
    def rank(self) -> int:
        return len(self.precisions)

    @property
    def width(self) -> int:
        return self.rank + 2


@functools.cache
def _triangle(width: int) -> tuple[Integers, Integers, Integers]:
    """The row and the column of each packed place, and the place of each cell of the square."""
    rows, cols = np.tril_indices(width)
    places = np.zeros((width, width), np.int64)
    places[rows, cols] = places[cols, rows] = np.arange(len(rows))
    return rows, cols, places


def unpack(packed: Floats, width: int) -> Floats:
    """Symmetric matrices, from the last axis."""
    return packed[..., _triangle(width)[2]]


def pack(matrices: Floats) -> Factor:
    rows, cols, _ = _triangle(matrices.shape[-1])
    return padded(matrices[:, rows, cols])


def outer_products(factor: Factor, width: int) -> Factor:
    """Each line's x xᵀ, packed."""
    rows, cols, _ = _triangle(width)
    return padded(factor[:, rows] * factor[:, cols])


def traces(a: Factor, b: Factor, width: int) -> Floats:
    """Of the products of two lists of packed matrices."""
    rows, cols, _ = _triangle(width)
    size = len(rows)
    return np.asarray((a[:, :size] * b[:, :size]) @ np.where(rows == cols, 1.0, 2.0))
