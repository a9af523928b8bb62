"""`jac="jax"`: the user's residual, traced once, and its exact derivatives.

All is computed in float64, whatever JAX's own setting is. The arrays that the residual reads become
arguments of the compiled functions, so a later call on data of the same shape compiles nothing.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rlm._least_squares.bounds import Box
from rlm._least_squares.jacobians.differences import checked_pattern, colours_of
from rlm._manifolds import trees
from rlm._manifolds.base import Manifold
from rlm._manifolds.euclidean import Euclidean
from rlm._runtime.memory import require_memory
from rlm._runtime.optional import require
from rlm._typing import Flags, Floats

# The Jacobian is dense up to so many entries. A flat problem is often ill conditioned, which a
# factorisation does not mind, while CG does well on most large manifolds.
_MOST_FLAT_ENTRIES = 2e7
_MOST_CURVED_ENTRIES = 5e5
_FEW_COLUMNS = 32  # with no more, it is dense at any size
_BATCH = 4  # products that are taken at once; more would leave the cache
_MOST_KEPT = 8  # compiled residuals
_ROUNDING = 1e-14
_MISMATCH = 1e-8  # relative; a larger one shows that jac_sparsity lacks an entry


class UndefinedDerivative(Exception):
    """JAX gives NaN where a formula meets 0 times infinity, though the derivative may exist."""


class _Compiled:
    """A residual's functions of (point, constants, …). JAX compiles each on its first call."""

    def __init__(self, jax: Any, jaxpr: Any, manifold: Manifold) -> None:
        from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

        xp = jax.numpy
        size = sum(manifold._ambient_sizes())
        self.is_reverse_only = "custom_vjp" in str(jaxpr)
        """As `odeint` is. There are then no products with J, so it must be dense."""

        def residual(point: Any, constants: Any) -> Any:
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*trees.leaves(point))[0]

        def times(point: Any, constants: Any, change: Any) -> Any:
            variation = manifold._variation(point, manifold._unflattened(change), xp.einsum)
            return jax.jvp(lambda x: residual(x, constants), (point,), (variation,))[1].ravel()

        def transpose_times(point: Any, constants: Any, vector: Any) -> Any:
            def moved(change: Any) -> Any:
                variation = manifold._variation(point, manifold._unflattened(change), xp.einsum)
                return residual(trees.mapped(xp.add, point, variation), constants).ravel()

            return jax.vjp(moved, xp.zeros(size))[1](vector)[0]

        def dense(point: Any, constants: Any) -> Any:
            if self.is_reverse_only:
                rows = xp.eye(jaxpr.outvars[0].aval.size)
                return jax.vmap(transpose_times, (None, None, 0))(point, constants, rows)
            return jax.vmap(times, (None, None, 0), 1)(point, constants, xp.eye(size))

        def entries(point: Any, constants: Any, seeds: Any, colours: Any, rows: Any) -> Any:
            """Each entry is in its row of the product with its colour's row of `seeds`."""
            images = jax.lax.map(
                lambda seed: times(point, constants, seed.astype(float)), seeds, batch_size=_BATCH
            )
            return images[colours, rows]

        self.residual = jax.jit(residual)
        self.times = jax.jit(times)
        self.transpose_times = jax.jit(transpose_times)
        self.dense = jax.jit(dense)
        self.entries = jax.jit(entries)


class _Probed(NamedTuple):
    """A sparse Jacobian, its product with a random vector, and the size of each sum's terms."""

    matrix: Any
    image: Floats
    sizes: Floats

    def misses(self, image: Floats, share: float, least_size: Any = 0.0) -> Flags:
        """The rows in which another product with that vector differs."""
        return np.asarray(~(np.abs(self.image - image) <= share * (self.sizes + least_size)))


_kept: OrderedDict[bytes, _Compiled] = OrderedDict()
_lock = threading.Lock()


class Automatic:
    """`residual` and `jacobian` take the places of the user's `fun` and `jac`."""

    def __init__(
        self,
        fun: Callable[[Any], Any],
        point: Any,
        manifold: Manifold,
        sparsity: Any,
        box: Box | None,
    ) -> None:
        self._jax = jax = require("jax", "jax", "jac='jax'")
        self._manifold = manifold
        self._box = box
        with self._in_float64():
            traced, is_complex = _trace(jax, fun, point)
            self._constants = jax.device_put(list(traced.consts))
            self._compiled = _compile(jax, traced.jaxpr, manifold)
        self._shape = traced.out_avals[0].size, sum(manifold._ambient_sizes())
        self.pattern: Any = None
        if sparsity is not None and not self._compiled.is_reverse_only:
            self._colour(sparsity, is_complex)
        self._last_sparse: _Probed | None = None

    def residual(self, point: Any) -> Floats:
        return self._call(self._compiled.residual, point)

    def jacobian(self, point: Any) -> Any:
        """A sparse array if there is a pattern, an array if that is small, or else an operator."""
        if self.pattern is not None:
            return self._defined(self._sparse(point), point)
        rows, columns = self._shape
        most = _MOST_FLAT_ENTRIES if type(self._manifold) is Euclidean else _MOST_CURVED_ENTRIES
        is_small = columns <= _FEW_COLUMNS or max(rows, columns) * columns <= most
        if is_small or self._compiled.is_reverse_only:
            return self._defined(self._call(self._compiled.dense, point), point)
        from scipy.sparse.linalg import LinearOperator

        with self._in_float64():
            at = self._jax.device_put(point)
        operator: Any = LinearOperator
        return operator(
            self._shape,
            lambda x: self._call(self._compiled.times, at, np.ravel(x)),
            lambda x: self._call(self._compiled.transpose_times, at, np.ravel(x)),
            dtype=np.float64,
        )

    def _defined(self, matrix: Any, point: Any) -> Any:
        """On a bound, a derivative that is not finite only rejects the step."""
        is_finite = np.isfinite(matrix @ np.ones(self._shape[1]))
        if is_finite.all() or (self._box and self._box.touches(point)):
            return matrix
        raise UndefinedDerivative(
            f"JAX's derivative of residual {is_finite.argmin()} is not finite at some point, as "
            "that of 0**p or of a repeated eigenvalue is. Differences were taken instead."
        )

    def _call(self, function: Callable[..., Any], point: Any, *arguments: Any) -> Floats:
        with self._in_float64():
            return np.asarray(function(point, self._constants, *arguments))

    def _in_float64(self) -> Any:
        return self._jax.enable_x64(True)

    def _colour(self, sparsity: Any, is_complex: bool) -> None:
        """Columns that share no row are found by one product (Curtis, Powell and Reid, 1974)."""
        from scipy.sparse import vstack

        rows, columns = self._shape
        pattern = checked_pattern(sparsity, (rows // 2 if is_complex else rows, columns))
        self.pattern = pattern = vstack([pattern] * 2, "csr") if is_complex else pattern
        colours = colours_of(pattern)
        count = int(colours.max()) + 1
        require_memory(
            10.0 * count * (rows + columns),
            f"the {count:,} products that this jac_sparsity calls for",
            "leave it out, since a row of it has so many entries",
        )
        seeds = np.arange(count)[:, None] == colours
        own_rows = np.repeat(np.arange(rows), np.diff(pattern.indptr))
        self._probe = np.random.default_rng(0).standard_normal(columns)
        with self._in_float64():
            self._colouring = self._jax.device_put((seeds, colours[pattern.indices], own_rows))

    def _sparse(self, point: Any) -> Any:
        from scipy.sparse import csr_array

        image = self._call(self._compiled.times, point, self._probe)
        earlier = self._last_sparse
        # A linear residual, as that of a pose graph is, has one Jacobian everywhere.
        if earlier is not None and not earlier.misses(image, _ROUNDING).any():
            return earlier.matrix
        entries = self._call(self._compiled.entries, point, *self._colouring)
        matrix = csr_array((entries, self.pattern.indices, self.pattern.indptr), self._shape)
        probed = _Probed(matrix, matrix @ self._probe, abs(matrix) @ np.abs(self._probe))
        if not np.isfinite(probed.sizes).all():
            return matrix
        # A pattern that lacks an entry would spoil others too, without a sign.
        if (is_wrong := probed.misses(image, _MISMATCH, np.median(probed.sizes))).any():
            raise ValueError(
                f"jac_sparsity lacks an entry in row {is_wrong.argmax()}: that residual depends on "
                "a parameter which the pattern leaves out"
            )
        self._last_sparse = probed
        return matrix


def _trace(jax: Any, fun: Callable[[Any], Any], point: Any) -> tuple[Any, bool]:
    """The residual's program, and whether it is complex. Its parts then follow one another."""
    xp = jax.numpy
    is_complex = False

    def real_residual(x: Any) -> Any:
        nonlocal is_complex
        value = xp.asarray(fun(x))
        is_complex = xp.iscomplexobj(value)
        if is_complex:
            value = xp.concatenate([xp.atleast_1d(value.real), xp.atleast_1d(value.imag)])
        return value.astype(xp.float64)

    try:
        return jax.make_jaxpr(real_residual)(point), is_complex
    except Exception as error:
        fun(trees.mapped(np.copy, point))  # a fault that is not JAX's shows here, as it is
        reason = str(error).partition("\n")[0][:200]
        raise TypeError(
            "JAX cannot trace the residual. Write it with jax.numpy in the place of NumPy, SciPy "
            "and math, with jnp.where for any `if` on the parameters, and without assigning to "
            f"arrays; or leave jac out. JAX says: {reason}"
        ) from error


def _compile(jax: Any, jaxpr: Any, manifold: Manifold) -> _Compiled:
    """Reuses the functions of an earlier call, if its program was the same to the last digit."""
    program = str(jaxpr)
    # These hide code of the user's, or random keys, which are no arrays of NumPy's.
    if any(word in program for word in ("callback", "custom_", "key<")):
        return _Compiled(jax, jaxpr, manifold)
    digest = hashlib.sha256(f"{program}\n{manifold!r}".encode())
    for number in _literals_in(jaxpr):
        digest.update(np.asarray(number).tobytes())
    key = digest.digest()
    with _lock:
        if key not in _kept:
            _kept[key] = _Compiled(jax, jaxpr, manifold)
        _kept.move_to_end(key)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
        return _kept[key]


def _literals_in(jaxpr: Any) -> Iterator[Any]:
    """Its own constants are left out, since they are the data, and are passed to each call."""
    for equation in jaxpr.eqns:
        yield from _numbers_in([*equation.invars, *equation.params.values()])
    yield from _numbers_in(jaxpr.outvars)


def _numbers_in(part: Any) -> Iterator[Any]:
    """A program's literals, and the constants of those within it. Its text shows neither whole."""
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

    if isinstance(part, Literal):
        yield part.val
    elif isinstance(part, np.ndarray):
        yield part
    elif isinstance(part, ClosedJaxpr | Jaxpr):  # which newer versions of JAX make one class
        yield from getattr(part, "consts", ())
        yield from _literals_in(getattr(part, "jaxpr", part))
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _numbers_in(item)
