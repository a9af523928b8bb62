"""Several manifolds side by side."""

from typing import Any

import numpy as np

from rlm._manifolds.base import Batch, BuiltIn, Chart, Manifold, checked_manifold, checked_parts
from rlm._manifolds.looped import batchable
from rlm._typing import Floats, Integers

_Parts = tuple[Any, ...]


class Product(BuiltIn):
    """Tuples with a point of each of several manifolds.

    Tangent vectors are tuples too, and the metric is the sum of the parts'. It has `exp`, `log` and
    `dist` where all its parts do.

    Parameters
    ----------
    *manifolds : Manifold
        The parts, one or more.

    See Also
    --------
    Manifold : The methods and attributes.

    Examples
    --------
    >>> from rlm.manifolds import Euclidean, Product, Sphere
    >>> rays = Product(Euclidean(3), Sphere(3))
    >>> origin, direction = rays.random_point()
    >>> rays.dim, rays.contains((origin, direction))
    (5, True)
    """

    def __init__(self, *manifolds: Manifold) -> None:
        if not manifolds:
            raise ValueError("Product needs at least one manifold")
        self._arguments = manifolds
        self._parts = parts = [batchable(checked_manifold(x)) for x in manifolds]
        self.shape, self.dim = tuple(x.shape for x in parts), sum(x.dim for x in parts)
        self._firsts = np.cumsum([0, *(x.dim for x in parts[:-1])])
        self._unique_mean = all(x._unique_mean for x in parts)
        self._bends = any(x._bends for x in parts)
        curved = (x._requirement for x in parts if x._requirement is not BuiltIn._requirement)
        self._requirement = "; ".join(dict.fromkeys(curved)) or self._requirement

    def _each(self, name: str, *arguments: _Parts) -> _Parts:
        return tuple(getattr(m, name)(*x) for m, *x in zip(self._parts, *arguments, strict=True))

    def project(self, x: _Parts, v: _Parts) -> _Parts:
        return self._each("project", x, v)

    def retract(self, x: _Parts, v: _Parts) -> _Parts:
        return self._each("retract", x, v)

    def inner(self, x: _Parts, u: _Parts, v: _Parts) -> Any:
        return sum(self._each("inner", x, u, v))

    def exp(self, x: _Parts, v: _Parts) -> _Parts:
        return self._each("exp", x, v)

    def log(self, x: _Parts, y: _Parts) -> _Parts:
        return self._each("log", x, y)

    def contains(self, x: _Parts) -> bool:
        return all(self._each("contains", x))

    def _retract_jointly(self, x: _Parts, v: _Parts) -> _Parts:
        return self._each("_retract_jointly", x, v)

    def _bend(self, x: _Parts, g: _Parts, v: _Parts) -> _Parts:
        return self._each("_bend", x, g, v)

    def _nearest(self, x: _Parts) -> _Parts:
        return self._each("_nearest", x)

    def _embedded(self, x: _Parts) -> _Parts:
        return self._each("_embedded", x)

    def _variation(self, x: _Parts, v: _Parts, einsum: Any) -> _Parts:
        return self._each("_variation", x, v, (einsum,) * len(x))

    def _arrays(self, name: str, x: Any, batch: Batch) -> _Parts:
        x = checked_parts(name, x, len(self._parts), f"of {len(self._parts)} points")
        return tuple(
            m._arrays(f"part {k} of {name}", x[k], batch) for k, m in enumerate(self._parts)
        )

    def _random(self, rng: np.random.Generator, batch: Batch) -> _Parts:
        return tuple(part._random(rng, batch) for part in self._parts)

    def _chart(self, x: _Parts) -> Chart:
        pushes, pulls, coordinates = zip(*self._each("_chart", x), strict=True)

        def apply(maps: _Parts, parts: Any) -> _Parts:
            return tuple(function(part) for function, part in zip(maps, parts, strict=True))

        return Chart(
            lambda c: apply(pushes, np.split(c, self._firsts[1:], axis=-1)),
            lambda g: np.concatenate(apply(pulls, g), axis=-1),
            lambda v: np.concatenate(apply(coordinates, v), axis=-1),
        )

    def _sizes(self, x: _Parts) -> Floats:
        return np.concatenate(self._each("_sizes", x), axis=-1)

    def _blocks(self) -> list[Integers]:
        pairs = zip(self._parts, self._firsts, strict=True)
        return [first + block for part, first in pairs for block in part._blocks()]

    def _flat_coordinates(self, x: _Parts) -> list[Integers | None]:
        parts = zip(self._each("_flat_coordinates", x), self._firsts, strict=True)
        return [None if y is None else first + y for part, first in parts for y in part]

    def _shapes(self) -> list[Batch]:
        return [shape for part in self._parts for shape in part._shapes()]

    def _assembled(self, arrays: Any) -> _Parts:
        return tuple(part._assembled(arrays) for part in self._parts)
