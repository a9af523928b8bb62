"""Gives leading axes to a user's manifold that takes one point at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rlm._manifolds.base import Batch, BuiltIn, Chart, Manifold
from rlm._typing import Floats


def batchable(manifold: Manifold) -> BuiltIn:
    return manifold if isinstance(manifold, BuiltIn) else _Looped(manifold)


class _Looped(BuiltIn):
    def __init__(self, manifold: Manifold) -> None:
        self._one, self.shape, self.dim = manifold, manifold.shape, manifold.dim
        self._requirement = manifold._requirement

    def __repr__(self) -> str:
        return repr(self._one)

    def _batch(self, x: Floats) -> Batch:
        return np.shape(x)[: np.ndim(x) - len(self.shape)]

    def _each(self, method: Callable[..., Any], *arrays: Floats) -> Floats:
        broadcast = np.broadcast_arrays(*arrays)
        batch = self._batch(broadcast[0])
        results = np.array([method(*(a[i] for a in broadcast)) for i in np.ndindex(batch)])
        return results.reshape((*batch, *results.shape[1:]))

    def _call(self, name: str, *arrays: Floats) -> Floats:
        method = getattr(self._one, name)
        return (
            method(*np.broadcast_arrays(*arrays))
            if self._one.batched
            else self._each(method, *arrays)
        )

    def project(self, x: Floats, v: Floats) -> Floats:
        return self._call("project", x, v)

    def retract(self, x: Floats, v: Floats) -> Floats:
        return self._call("retract", x, v)

    def inner(self, x: Floats, u: Floats, v: Floats) -> Floats:
        return self._call("inner", x, u, v)

    def exp(self, x: Floats, v: Floats) -> Floats:
        return self._call("exp", x, v)

    def log(self, x: Floats, y: Floats) -> Floats:
        return self._call("log", x, y)

    def contains(self, x: Floats) -> bool:
        return bool(self._each(self._one.contains, x).all())

    def _nearest(self, x: Floats) -> Floats:
        return self._call("_nearest", x)

    def _sizes(self, x: Floats) -> Floats:
        return self._one._sizes(x)

    def _random(self, rng: np.random.Generator, batch: Batch) -> Floats:
        return self._each(lambda _: self._one.random_point(rng), np.empty((*batch, *self.shape)))

    def _chart(self, x: Floats) -> Chart:
        batch, size = self._batch(x), math.prod(self.shape)
        axes = np.eye(size).reshape(size, *self.shape)

        def matrices(point: Floats) -> Floats:
            chart = self._one._chart(point)
            return np.array([chart.pull(axes), chart.coordinates(axes)])

        basis, dual = np.moveaxis(self._each(matrices, x), len(batch), 0)

        def times(matrix: Floats) -> Callable[[Floats], Floats]:
            return lambda v: (v.reshape(*self._batch(v), 1, size) @ matrix)[..., 0, :]

        return Chart(
            lambda c: self._unflattened((basis @ c[..., None])[..., 0]), times(basis), times(dual)
        )


def unbatched(manifold: Manifold) -> Manifold:
    """Undoes `batchable`."""
    return manifold._one if isinstance(manifold, _Looped) else manifold
