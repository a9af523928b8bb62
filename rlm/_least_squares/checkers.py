"""Checks that users can run on their own Jacobians and manifolds."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rlm import _checks
from rlm._least_squares.boundary import checked_start, fitting
from rlm._least_squares.functions import Functions, with_arguments
from rlm._least_squares.jacobians.differences import Differences
from rlm._least_squares.jacobians.matrix_free import Along
from rlm._manifolds import trees
from rlm._manifolds.base import Manifold, checked_manifold
from rlm._manifolds.euclidean import Euclidean
from rlm._manifolds.frame import Frame
from rlm._pickles import Picklable
from rlm._typing import Floats, Seed

_LIMIT = 1e-4  # a claim passes if its relative error is below this
_MOST_AXES = 200  # with more axes than this, a Jacobian is tested along random directions
_DIRECTIONS = 8  # the number of those


@dataclass(frozen=True)
class Check(Picklable):
    """The result of `check_jacobian` or `check_manifold`.

    It is true if it passed, and prints a line for each claim.

    Attributes
    ----------
    errors : dict of str to float
        Each claim that was tested, with its relative error. A claim that can only hold or fail
        has 0 if it holds, and otherwise 1 or more.
    passed : bool
        Whether every error is below 1e-4.

    Examples
    --------
    >>> import rlm
    >>> check = rlm.check_manifold(rlm.manifolds.Sphere(3))
    >>> check.passed, bool(check)
    (True, True)
    >>> check.errors["log undoes exp"] < 1e-10
    True
    """

    errors: dict[str, float]

    _STORED: ClassVar = {"errors": "errors"}

    @property
    def passed(self) -> bool:
        return all(error < _LIMIT for error in self.errors.values())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return "\n".join(
            f"{'ok    ' if error < _LIMIT else 'FAILED'} {claim}: error {error:.1e}"
            for claim, error in self.errors.items()
        )


def check_jacobian(
    fun: Callable[..., Any],
    x: Any,
    jac: Callable[..., Any],
    *,
    manifold: Manifold | None = None,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    seed: Seed = 0,
) -> Check:
    """Compare a Jacobian with central differences of the residuals.

    It tests each axis of the tangent space at `x`, or eight random directions if there are over
    200 axes. It also tests that the Jacobian's transposed product is the adjoint of its product.

    Parameters
    ----------
    fun : callable
        The residuals, as for `least_squares`.
    x : array_like or tuple
        The point at which to compare.
    jac : callable
        The Jacobian, as for `least_squares`.
    manifold : Manifold, optional
        Where `x` lies. Only derivatives along it are tested.
    args : tuple, optional
        Further positional arguments for `fun` and `jac`.
    kwargs : dict, optional
        Further keyword arguments for `fun` and `jac`.
    seed : int or numpy.random.Generator, default 0
        For the random directions.

    Returns
    -------
    Check
        True if the Jacobian passed. Printed, it names the entry that agrees least.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> rlm.check_jacobian(np.sin, [0.5, 1.0], lambda x: np.diag(np.cos(x))).passed
    True
    >>> rlm.check_jacobian(np.sin, [0.5, 1.0], lambda x: np.diag(-np.cos(x))).passed
    False
    """
    if not callable(jac):
        raise TypeError(f"jac must be a function; the order is (fun, x, jac), and it is {jac!r}")
    rng = _checks.generator(seed)
    point, manifold = checked_start("x", x, manifold)
    functions = Functions(
        with_arguments("fun", fun, args, kwargs), with_arguments("jac", jac, args, kwargs), manifold
    )
    frame = Frame(manifold, point)
    with fitting(None):
        residual = functions.first_residual("x", point)
        sizes = manifold._sizes(point)
        axes = np.eye(manifold.dim) if manifold.dim <= _MOST_AXES else None
        if axes is None:
            axes = rng.standard_normal((_DIRECTIONS, manifold.dim)) * np.where(sizes, sizes, 1)
            sizes = np.ones(_DIRECTIONS)
        if len(axes) == 0:
            return Check({})
        flat = Frame(Euclidean(len(axes)), np.zeros(len(axes)))
        differences = Differences(
            lambda c: functions.residual(frame.retract(c @ axes)),
            flat.manifold,
            residuals=len(residual),
            sparsity=None,
            epsilon=functions.epsilon,
        )
        expected = differences.jacobian(flat, residual, sizes, central=True)
        operator = Along(functions.jacobian(point), frame, 1.0)
        given = np.transpose([operator.times(axis) for axis in axes])
        larger = np.maximum(np.abs(given), np.abs(expected))
        # An entry is not blamed for what rounding does to its differences.
        terms = np.abs(residual) + np.abs(expected) @ sizes
        noise = 1e5 * differences.error(central=True) * terms[:, None] / np.where(sizes, sizes, 1)
        floor = np.maximum(1e-4 * larger.max(axis=0) + noise, 1e-300)
        errors = np.nan_to_num(np.abs(given - expected) / (larger + floor), nan=np.inf)
        row, axis = np.unravel_index(errors.argmax(), errors.shape)
        along = f"axis {axis}" if len(axes) == manifold.dim else "a random direction"
        values = f"{given[row, axis]:.6g} against {expected[row, axis]:.6g}"
        worst = f"least at residual {row} along {along}: {values}"
        probe = rng.standard_normal(len(residual))
        adjoint_error = _relative_error(axes @ operator.transpose_times(probe), probe @ given)
        return Check(
            {
                f"jac agrees with differences ({worst})": float(errors.max()),
                "its transposed product is the adjoint": adjoint_error,
            }
        )


def check_manifold(manifold: Manifold, x: Any = None, *, seed: Seed = 0) -> Check:
    """Test that a manifold's methods agree with each other at one point.

    It tests `dim`, the projection, the retraction and the metric, and `exp`, `log` and `dist`
    where the manifold has them.

    Parameters
    ----------
    manifold : Manifold
        The manifold to test.
    x : array_like or tuple, optional
        A point on it. The default is a random one, for which it must have `random_point`.
    seed : int or numpy.random.Generator, default 0
        For the random point and tangent vectors.

    Returns
    -------
    Check
        True if the manifold passed. Printed, it shows which claims failed.

    Examples
    --------
    This circle's retraction goes twice as far as it should:

    >>> import numpy as np
    >>> import rlm
    >>> class Circle(rlm.manifolds.Manifold):
    ...     shape, dim = (2,), 1
    ...
    ...     def project(self, x, v):
    ...         return v - (x @ v) * x
    ...
    ...     def retract(self, x, v):
    ...         return (x + 2 * v) / np.linalg.norm(x + 2 * v)
    >>> check = rlm.check_manifold(Circle(), [0.6, 0.8])
    >>> [claim for claim, error in check.errors.items() if error > 1e-4]
    ['retract(x, t v) sets off along v']
    """
    rng = _checks.generator(seed)
    manifold = checked_manifold(manifold)
    try:
        point = manifold._arrays("x", manifold.random_point(rng) if x is None else x, ())
    except NotImplementedError as error:
        raise ValueError(f"{error}; pass a point on it as x") from None
    with fitting(None):
        return Check(dict(_manifold_errors(manifold, point, rng)))


def _relative_error(found: Any, expected: Any) -> float:
    a, b = trees.flattened(found), trees.flattened(expected)
    scale = max(np.linalg.norm(a), np.linalg.norm(b))
    return float(np.nan_to_num(np.linalg.norm(a - b) / scale, nan=np.inf)) if scale != 0 else 0.0


def _manifold_errors(
    manifold: Manifold, x: Any, rng: np.random.Generator
) -> Iterator[tuple[str, float]]:
    """Yields each claim about the manifold at `x`, with its error."""
    size = sum(manifold._ambient_sizes())
    embedded = manifold._embedded

    def tangent() -> Any:
        return manifold.project(x, manifold._unflattened(rng.standard_normal(size)))

    u, v = tangent(), tangent()
    unmoved = manifold.retract(x, trees.scaled(0, v))
    yield "retract(x, 0) is x", _relative_error(embedded(unmoved), embedded(x))
    if size <= 10 * _MOST_AXES:
        span: Floats = np.array([trees.flattened(tangent()) for _ in range(manifold.dim + 5)])
        rank = np.linalg.matrix_rank(span, 1e-9 * max(1.0, np.abs(span).max()))
        yield f"project spans dim = {manifold.dim} dimensions", float(abs(rank - manifold.dim))
    if manifold.dim == 0:
        return
    yield "project leaves a tangent vector alone", _relative_error(manifold.project(x, v), v)
    square = float(manifold.inner(x, v, v))
    yield "the metric is positive", float(not square > 0)
    asymmetry = abs(manifold.inner(x, u, v) - manifold.inner(x, v, u))
    yield "the metric is symmetric", float(asymmetry / abs(square or 1))
    length = np.median(manifold._sizes(x)) or 1.0
    v = trees.scaled(0.3 * length / math.sqrt(abs(square) or 1), v)

    def velocity(curve: Callable[[Any, Any], Any]) -> Any:
        ahead, behind = (embedded(curve(x, trees.scaled(h, v))) for h in (1e-4, -1e-4))
        return trees.mapped(lambda a, b: (a - b) / 2e-4, ahead, behind)

    yield "retract(x, t v) sets off along v", _relative_error(velocity(manifold.retract), v)
    yield "retract stays on the manifold", float(not manifold.contains(manifold.retract(x, v)))
    try:
        end = manifold.exp(x, v)
        yield "exp(x, t v) sets off along v", _relative_error(velocity(manifold.exp), v)
        yield "exp stays on the manifold", float(not manifold.contains(end))
        yield "log undoes exp", _relative_error(manifold.log(x, end), v)
        back, forth = manifold.dist(end, x), manifold.dist(x, end)
        yield "dist is the same both ways", _relative_error(back, forth)
    except NotImplementedError:
        return
