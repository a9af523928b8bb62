"""Flat space."""

import math
from typing import Any

import numpy as np

from rlm import _checks
from rlm._manifolds.base import BuiltIn, Chart
from rlm._typing import Floats, Integers


class Euclidean(BuiltIn):
    """All arrays of one shape, with the Euclidean metric.

    Parameters
    ----------
    *shape : int
        The length of each axis.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.manifolds import Euclidean
    >>> plane = Euclidean(2)
    >>> print(f"{plane.dist(np.zeros(2), np.array([3.0, 4.0])):.4f}")
    5.0000
    >>> Euclidean(2, 3).dim
    6
    """

    _unique_mean = True

    def __init__(self, *shape: int) -> None:
        self.shape = self._arguments = tuple(_checks.integer("each side", x, 1) for x in shape)
        self.dim = math.prod(self.shape)

    def project(self, x: Floats, v: Floats) -> Floats:
        return v + np.zeros_like(x)

    def retract(self, x: Floats, v: Floats) -> Floats:
        return x + v

    exp = retract

    def log(self, x: Floats, y: Floats) -> Floats:
        return y - x

    def _nearest(self, x: Floats) -> Floats:
        return x

    def _chart(self, x: Floats) -> Chart:
        return Chart(self._unflattened, self._flat, self._flat)

    def _flat(self, v: Any) -> Floats:
        return np.reshape(v, (*np.shape(v)[: np.ndim(v) - len(self.shape)], self.dim))

    def _sizes(self, x: Floats) -> Floats:
        return np.abs(self._flat(x))

    def _blocks(self) -> list[Integers]:
        return [np.arange(self.dim)[:, None]]

    def _flat_coordinates(self, x: Floats) -> list[Integers | None]:
        return [np.arange(self.dim)]
