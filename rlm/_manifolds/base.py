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
    """The base class of all manifolds, and of your own.

    To add a manifold of arrays, set `shape` and `dim`, and write `project` and `retract`. Write
    `inner` too if the metric is not the Euclidean one, and `exp` and `log` for means and geodesics.
    `rlm.check_manifold` tests them.

    Methods do not check their arguments: pass arrays of floats, or tuples of them where the
    manifold's points are tuples. The built-in manifolds also take stacks of points and vectors, on
    leading axes that broadcast.

    Attributes
    ----------
    shape : tuple
        The shape of a tangent vector. It is also that of a point, unless that is kept in factors.
    dim : int
        The dimension of the manifold.
    batched : bool
        Whether the methods take leading axes. If you set it, `Power` calls yours once, and not
        once a point.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> sphere = rlm.manifolds.Sphere(3)
    >>> x = sphere.random_point()
    >>> v = sphere.random_tangent(x, 1)
    >>> y = sphere.exp(x, 0.5 * v)
    >>> print(sphere.contains(y), f"{sphere.dist(x, y):.4f}")
    True 0.5000
    >>> np.allclose(sphere.log(x, y), 0.5 * v)
    True

    A manifold of your own, the vectors whose entries add up to 1:

    >>> class Plane(rlm.manifolds.Manifold):
    ...     shape, dim = (3,), 2
    ...
    ...     def project(self, x, v):
    ...         return v - v.mean()
    ...
    ...     def retract(self, x, v):
    ...         return x + v
    >>> rlm.least_squares(lambda x: x - [1, 1, 5], [1, 0, 0], manifold=Plane()).x.round(4)
    array([-1., -1.,  3.])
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
        """Project an array on the tangent space at a point.

        Parameters
        ----------
        x : ndarray or tuple
            A point.
        v : ndarray or tuple
            Any array of the manifold's `shape`.

        Returns
        -------
        ndarray or tuple
            The tangent part of `v`, which is `v` itself if that is tangent at `x`.
        """

    @abstractmethod
    def retract(self, x: Any, v: Any) -> Any:
        """Move from a point along a tangent vector, and stay on the manifold.

        Parameters
        ----------
        x : ndarray or tuple
            A point.
        v : ndarray or tuple
            A tangent vector at `x`.

        Returns
        -------
        ndarray or tuple
            A point that agrees with x + v to first order in `v`.
        """

    def inner(self, x: Any, u: Any, v: Any) -> Any:
        """Take the inner product of two tangent vectors, which is the metric.

        Parameters
        ----------
        x : ndarray or tuple
            A point.
        u, v : ndarray or tuple
            Tangent vectors at `x`.

        Returns
        -------
        float or ndarray
            The inner product. Unless a subclass has its own, it is the sum of ``u * v``.
        """
        return np.sum(u * v, axis=tuple(range(-len(self.shape), 0)))

    def norm(self, x: Any, v: Any) -> Any:
        """Measure a tangent vector in the metric.

        Parameters
        ----------
        x : ndarray or tuple
            A point.
        v : ndarray or tuple
            A tangent vector at `x`.

        Returns
        -------
        float or ndarray
            The square root of ``inner(x, v, v)``.
        """
        return np.sqrt(np.maximum(self.inner(x, v, v), 0))

    def exp(self, x: Any, v: Any) -> Any:
        """Follow a geodesic for unit time.

        Parameters
        ----------
        x : ndarray or tuple
            A point.
        v : ndarray or tuple
            A tangent vector at `x`.

        Returns
        -------
        ndarray or tuple
            The end of the geodesic that leaves `x` with the velocity `v`.

        Raises
        ------
        NotImplementedError
            If the manifold has no `exp`.
        """
        raise self._lacks("exp")

    def log(self, x: Any, y: Any) -> Any:
        """Find the tangent vector that `exp` takes from one point to another.

        Parameters
        ----------
        x, y : ndarray or tuple
            Two points.

        Returns
        -------
        ndarray or tuple
            The velocity at `x` of a shortest geodesic that reaches `y` in unit time.

        Raises
        ------
        NotImplementedError
            If the manifold has no `log`.
        """
        raise self._lacks("log")

    def dist(self, x: Any, y: Any) -> Any:
        """Measure the distance between two points.

        Parameters
        ----------
        x, y : ndarray or tuple
            Two points.

        Returns
        -------
        float or ndarray
            The length of a shortest geodesic from `x` to `y`.

        Raises
        ------
        NotImplementedError
            If the manifold has no `log`.
        """
        return self.norm(x, self.log(x, y))

    def random_point(self, rng: Seed = 0) -> Any:
        """Draw a random point.

        Parameters
        ----------
        rng : int or numpy.random.Generator, default 0
            The seed or generator. The same integer gives the same point.

        Returns
        -------
        ndarray or tuple
            A point on the manifold.

        Raises
        ------
        NotImplementedError
            In a subclass of your own that does not write it.
        """
        raise self._lacks("random_point")

    def random_tangent(self, x: Any, rng: Seed = 0) -> Any:
        """Draw a random tangent vector.

        Parameters
        ----------
        x : ndarray or tuple
            A point.
        rng : int or numpy.random.Generator, default 0
            The seed or generator. The same integer gives the same vector.

        Returns
        -------
        ndarray or tuple
            A tangent vector at `x` of norm 1, in a uniformly random direction.
        """
        direction = _checks.generator(rng).standard_normal(self.dim)
        return self._chart(x).push(direction / (np.linalg.norm(direction) or 1))

    def contains(self, x: Any) -> bool:
        """Tell whether a point is on the manifold, to a relative 1e-6.

        Parameters
        ----------
        x : ndarray or tuple
            Arrays in the form of a point.

        Returns
        -------
        bool
            Whether it is. By default, that is whether ``retract(x, 0)`` returns `x`.
        """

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

    def _variation(self, x: Any, v: Any, einsum: Callable[..., Any]) -> Any:
        """The change in the point's own arrays that moves it along v. JAX traces this."""
        return v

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

    def _retract_jointly(self, x: Any, v: Any) -> Any:
        """A retraction for one of many linked points, which keeps their joint motions exact."""
        return self.retract(x, v)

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

    def _flat_coordinates(self, x: Any) -> list[Integers | None]:
        """For each array of a point: each entry's coordinate, or None if it is not Euclidean."""
        return [None for _ in trees.leaves(x)]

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
