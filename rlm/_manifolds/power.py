"""Many points of one manifold, handled as a batch."""

from typing import Any

import numpy as np

from rlm import _checks
from rlm._manifolds.base import Batch, BuiltIn, Chart, Manifold, checked_manifold
from rlm._manifolds.looped import batchable
from rlm._typing import Floats, Integers


class Power(BuiltIn):
    """Several points of one manifold, stacked on a new first axis.

    Where a point is a tuple, each of its parts is stacked. The metric is the sum over the points.
    It has `exp`, `log` and `dist` where the manifold does.

    Parameters
    ----------
    manifold : Manifold
        Where each point lies.
    count : int
        The number of points.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> from rlm.manifolds import Power, Sphere
    >>> directions = Power(Sphere(3), 10)
    >>> directions.dim, directions.random_point().shape
    (20, (10, 3))
    """

    def __init__(self, manifold: Manifold, count: int) -> None:
        self._one = one = batchable(checked_manifold(manifold))
        self._count = count = _checks.integer("count", count, 1)
        self._arguments, self.dim, self._requirement = (
            (manifold, count),
            count * one.dim,
            one._requirement,
        )
        self.shape, self._unique_mean = self._assembled(iter(self._shapes())), one._unique_mean
        self._bends = one._bends

    def project(self, x: Any, v: Any) -> Any:
        return self._one.project(x, v)

    def retract(self, x: Any, v: Any) -> Any:
        return self._one.retract(x, v)

    def inner(self, x: Any, u: Any, v: Any) -> Any:
        return self._one.inner(x, u, v).sum(axis=-1)

    def exp(self, x: Any, v: Any) -> Any:
        return self._one.exp(x, v)

    def log(self, x: Any, y: Any) -> Any:
        return self._one.log(x, y)

    def contains(self, x: Any) -> bool:
        return self._one.contains(x)

    def _retract_jointly(self, x: Any, v: Any) -> Any:
        return self._one._retract_jointly(x, v)

    def _bend(self, x: Any, g: Any, v: Any) -> Any:
        return self._one._bend(x, g, v)

    def _nearest(self, x: Any) -> Any:
        return self._one._nearest(x)

    def _embedded(self, x: Any) -> Any:
        return self._one._embedded(x)

    def _variation(self, x: Any, v: Any, einsum: Any) -> Any:
        return self._one._variation(x, v, einsum)

    def _arrays(self, name: str, x: Any, batch: Batch) -> Any:
        return self._one._arrays(name, x, (*batch, self._count))

    def _random(self, rng: np.random.Generator, batch: Batch) -> Any:
        return self._one._random(rng, (*batch, self._count))

    def _joined(self, c: Floats) -> Floats:
        return c.reshape(*c.shape[:-2], self.dim)

    def _chart(self, x: Any) -> Chart:
        chart = self._one._chart(x)
        return Chart(
            lambda c: chart.push(c.reshape(*c.shape[:-1], self._count, self._one.dim)),
            lambda g: self._joined(chart.pull(g)),
            lambda v: self._joined(chart.coordinates(v)),
        )

    def _sizes(self, x: Any) -> Floats:
        return self._joined(self._one._sizes(x))

    def _blocks(self) -> list[Integers]:
        firsts = np.arange(self._count)[:, None, None] * self._one.dim
        return [(firsts + x).reshape(self._count * len(x), -1) for x in self._one._blocks()]

    def _flat_coordinates(self, x: Any) -> list[Integers | None]:
        firsts = np.arange(self._count)[:, None] * self._one.dim
        return [None if y is None else (firsts + y).ravel() for y in self._one._flat_coordinates(x)]

    def _shapes(self) -> list[Batch]:
        return [(self._count, *shape) for shape in self._one._shapes()]

    def _assembled(self, arrays: Any) -> Any:
        return self._one._assembled(arrays)
