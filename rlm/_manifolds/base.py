"""What a manifold is, to users and to the solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from rlm import _checks
from rlm._manifolds import trees
from rlm._pickles import Picklable, State
from rlm._typing import Floats, Integers, Seed

Batch = tuple[int, ...]
_ON_MANIFOLD = 1e-6  # float32 data passes


class Chart(NamedTuple):
    """An orthonormal basis B of a tangent space, as three maps that take leading axes."""

    push: Callable[[Floats], Any]
    """c ↦ B c."""
    pull: Callable[[Any], Floats]
    """g ↦ Bᵀ g, which turns Euclidean derivatives into derivatives along the basis."""
    coordinates: Callable[[Any], Floats]
    """B c ↦ c. It is `pull` where the metric is the Euclidean one."""


class Manifold(ABC):
    """To add a manifold of arrays, set `shape` and `dim`, and write `project` and `retract`.

    Write `inner` too if the metric is not the Euclidean one, and `exp` and `log` for means and
    geodesics. Methods do not check their arguments. Set `batched` if yours take any leading axes,
    and `Power` will call them once, not once a point.
    """

    shape: Any
    """Of a tangent vector, which is also that of a point unless the point is kept in factors."""
    dim: int
    batched = False
    _requirement = "`retract(x, 0)` must return x"
    _unique_mean = False  # true where the curvature is nowhere positive
    _bends = False  # whether it has a `_bend`

    @abstractmethod
    def project(self, x: Any, v: Any) -> Any:
        """The tangent vector at x that is nearest to the array v."""

    @abstractmethod
    def retract(self, x: Any, v: Any) -> Any:
        """A point that agrees with x + v to first order in the tangent vector v."""

    def inner(self, x: Any, u: Any, v: Any) -> Any:
        """The metric."""
        return np.sum(u * v, axis=tuple(range(-len(self.shape), 0)))

    def norm(self, x: Any, v: Any) -> Any:
        return np.sqrt(np.maximum(self.inner(x, v, v), 0))

    def exp(self, x: Any, v: Any) -> Any:
        """Where the geodesic from x with the velocity v is after unit time."""
        raise self._lacks("exp")

    def log(self, x: Any, y: Any) -> Any:
        """The velocity at x of a shortest geodesic that reaches y in unit time."""
        raise self._lacks("log")

    def dist(self, x: Any, y: Any) -> Any:
        return self.norm(x, self.log(x, y))

    def random_point(self, rng: Seed = 0) -> Any:
        raise self._lacks("random_point")

    def random_tangent(self, x: Any, rng: Seed = 0) -> Any:
        """Of norm 1, in a uniformly random direction."""
        direction = _checks.generator(rng).standard_normal(self.dim)
        return self._chart(x).push(direction / (np.linalg.norm(direction) or 1))

    def contains(self, x: Any) -> bool:
        """Whether x is on the manifold, to a relative 1e-6."""

        def near(given: Floats, nearest: Floats) -> bool:
            return bool(np.abs(given - nearest).max() <= _ON_MANIFOLD * np.abs(given).max())

        with np.errstate(all="ignore"):
            return all(trees.leaves(trees.mapped(near, x, self._nearest(x))))

    def __repr__(self) -> str:
        return type(self).__name__

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{self!r} has no {method}")

    def _nearest(self, x: Any) -> Any:
        """x without its rounding errors. It is far from x, or NaN, if x is off the manifold."""
        return self.retract(x, np.zeros_like(x))

    def _embedded(self, x: Any) -> Any:
        """The point in the form of a tangent vector."""
        return x

    def _arrays(self, name: str, x: Any, batch: Batch) -> Any:
        """A copy in float64, with its form checked."""
        return _checks.finite_array(name, x, (*batch, *self.shape))

    def _chart(self, x: Any) -> Chart:
        size = math.prod(self.shape)
        images = np.array([np.ravel(self.project(x, e.reshape(self.shape))) for e in np.eye(size)])
        _, values, rows = np.linalg.svd(images)
        if (found := int(np.count_nonzero(values > 1e-9 * values[0]))) != self.dim:
            raise ValueError(
                f"{self!r} has dim = {self.dim}, but its project spans {found} dimensions; "
                "try rlm.check_manifold"
            )
        basis = rows[: self.dim]
        dual = basis
        if type(self).inner is not Manifold.inner:
            vectors = basis.reshape(-1, *self.shape)
            lower = np.linalg.cholesky([[self.inner(x, u, v) for u in vectors] for v in vectors])
            basis, dual = np.linalg.solve(lower, basis), lower.T @ basis

        def flat(v: Floats) -> Floats:
            return v.reshape(*v.shape[: v.ndim - len(self.shape)], size)

        return Chart(
            lambda c: (c @ basis).reshape((*c.shape[:-1], *self.shape)),
            lambda g: flat(g) @ basis.T,
            lambda v: flat(v) @ dual.T,
        )

    def _bend(self, x: Any, g: Any, v: Any) -> Any:
        """What the manifold's own curve adds to the Hessian's product with v, before `pull`.

        g is the Euclidean gradient. This is the Weingarten map (Absil, Mahony and Trumpf, 2013).
        """
        return np.zeros_like(v)

    def _sizes(self, x: Any) -> Floats:
        """For each coordinate, the length against which a step along it counts as small."""
        largest = np.abs(x).max(axis=tuple(range(-len(self.shape), 0)))
        return np.multiply.outer(np.where(largest > 0, largest, 1.0), np.ones(self.dim))

    def _blocks(self) -> list[Integers]:
        """For each array of a tangent vector: a row for each independent, equal piece of it, which
        lists the coordinates that move that piece."""
        return [np.arange(self.dim)[None]]

    def _shapes(self) -> list[Batch]:
        """Of each array of a tangent vector."""
        return [self.shape]

    def _assembled(self, arrays: Iterator[Any]) -> Any:
        """The tangent vector that is made of the next arrays."""
        return next(arrays)

    def _ambient_sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self._shapes()]

    def _unflattened(self, flat: Floats) -> Any:
        arrays, first = [], 0
        for shape in self._shapes():
            last = first + math.prod(shape)
            arrays.append(flat[..., first:last].reshape((*flat.shape[:-1], *shape)))
            first = last
        return self._assembled(iter(arrays))


class BuiltIn(Picklable, Manifold):
    """All methods take leading axes, which broadcast."""

    batched = True
    _PUBLIC_MODULE = "rlm.manifolds"
    _arguments: tuple[Any, ...]

    def random_point(self, rng: Seed = 0) -> Any:
        return self._random(_checks.generator(rng), ())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._arguments))})"

    def _state(self) -> State:
        return {"arguments": self._arguments}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(*state["arguments"])

    def _random(self, rng: np.random.Generator, batch: Batch) -> Any:
        return self._nearest(rng.standard_normal((*batch, *self.shape)))

    def _sizes(self, x: Any) -> Floats:
        return np.ones((*x.shape[: x.ndim - len(self.shape)], self.dim))


def checked_parts(name: str, value: Any, count: int, form: str) -> tuple[Any, ...]:
    if not isinstance(value, tuple | list) or len(value) != count:
        raise ValueError(f"{name} must be a tuple {form}")
    return tuple(value)


def checked_manifold(manifold: object) -> Manifold:
    if not isinstance(manifold, Manifold):
        raise TypeError(
            f"manifold must be an instance of rlm.manifolds.Manifold, such as Sphere(3), "
            f"not {manifold!r}"
        )
    if not (hasattr(manifold, "dim") and isinstance(getattr(manifold, "shape", None), tuple)):
        raise TypeError(f"{manifold!r} must set the tuple `shape` and the integer `dim`")
    return manifold


def checked_point(name: str, x: Any, manifold: Manifold) -> Any:
    """A copy that is on the manifold to rounding."""
    x = manifold._arrays(name, x, ())
    if not manifold.contains(x):
        raise ValueError(f"{name} is not on the manifold {manifold!r}: {manifold._requirement}")
    return manifold._nearest(x)
