"""Variances of many lines, shrunk toward each other as far as the data shows them to be alike.

Each has an inverse Gamma prior, which is fitted to them all by the moments of their logarithms, as
in limma (Smyth, 2004). So there is no switch between one common variance and one for each line.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlm._core.variances import fit_prior
from rlm._lowrank.state.posterior import LineVariances
from rlm._typing import Floats

Total = Callable[[Floats], Floats]
"""Adds an array of sums over this process's lines to those of the other processes."""


class VariancePrior(NamedTuple):
    """It is worth 2 × `shape` observations of each line's centre."""

    shape: float
    centres: Floats | float
    slope: float = 0.0
    """Of the centres' logarithms, in the trend that they follow."""

    def shrink(self, squares: Floats, counts: Floats) -> Floats:
        """Each line's variance, from a sum of `counts` squares: 1 over its expected precision."""
        return (self.shape * self.centres + squares / 2) / (self.shape + counts / 2)

    def relative(self, values: Floats, total: Total) -> LineVariances:
        """Variances with this prior, divided by their geometric mean."""
        level, centre = typical(values, total), typical(np.asarray(self.centres), total)
        return LineVariances(values / level, self.shape, centre / level, self.slope)


def pool(
    squares: Floats, counts: Floats, least_shape: float, total: Total, trend: Floats | None = None
) -> VariancePrior:
    """From each line's sum of `counts` squares.

    The logarithm of the centre may follow a `trend`, with a slope from 0 to 1.
    """
    squares, counts = (np.ascontiguousarray(x, np.float64) for x in (squares, counts))
    return VariancePrior(*fit_prior(squares, counts, trend, least_shape, total))


def typical(values: Floats, total: Total) -> float:
    """The geometric mean."""
    lines, logs = total(np.array([len(values), np.log(values).sum()]))
    return math.exp(logs / lines)
