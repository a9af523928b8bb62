"""The user's residual and Jacobian. Each call gets a copy, and what it returns is checked.

Complex residuals count as their real parts, followed by their imaginary ones.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rlm import _checks
from rlm._least_squares.bounds import Box
from rlm._manifolds import trees
from rlm._manifolds.base import Manifold
from rlm._typing import Floats

# What `math.log` and its like raise at the edge of their domains, where NumPy's give NaN.
_UNDEFINED = (ValueError, ArithmeticError)


def with_arguments(
    name: str, function: Callable[..., Any], args: Any, kwargs: Mapping[str, Any] | None
) -> Callable[[Any], Any]:
    """A function of the point alone.

    SciPy unpacks an array in `args` along its first axis. So do we, unless the function cannot take
    so many arguments: `args=(data)` is a common slip for `args=(data,)`.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function of the point, not {function!r}")
    named = kwargs or {}
    if not isinstance(args, tuple | list):
        if not hasattr(args, "__array__"):
            raise TypeError("args must be a tuple; for one argument, write args=(value,)")
        args = tuple(args) if np.ndim(args) and _can_take(function, len(args), named) else (args,)
    if not args and not named:
        return function
    return lambda point: function(point, *args, **named)


def _can_take(function: Callable[..., Any], count: int, named: Mapping[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*[None] * (1 + count), **named)
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


class Functions:
    """`fun` and `jac` take the point alone. Either may be undefined on a bound of `box`."""

    def __init__(
        self,
        fun: Callable[[Any], Any],
        jac: Callable[[Any], Any] | None,
        manifold: Manifold,
        vector_only: bool = False,
        box: Box | None = None,
    ) -> None:
        self._fun = fun
        self._jac = jac
        self._box = box
        self._columns = sum(manifold._ambient_sizes())
        self._vector_only = vector_only
        self._shape: tuple[int, ...] | None = None
        self.has_jacobian = jac is not None
        self.calls = self.jacobian_calls = 0
        self._is_complex = False
        self._last_jacobian: Any = None
        self.epsilon = float(np.finfo(np.float64).eps)
        """The machine epsilon of the floating-point type in which `fun` returns the residual."""

    def residual(self, point: Any) -> Floats:
        self.calls += 1
        try:
            value = self._fun(_copy_point(point))
        except _UNDEFINED:
            if self._shape is None or not self._is_on_bound(point):
                raise
            return np.full(self._rows, np.nan)
        if type(value) is not np.ndarray or value.shape != self._shape or value.dtype.kind != "f":
            value = self._checked(value)
        if self._is_complex:
            value = np.stack([value.real, value.imag])
        return np.array(value, np.float64, order="C").ravel()

    def defined_start(self, point: Any) -> Any:
        """The start, moved just inside the bounds if it lies on one and is undefined there."""
        if self._box is None or not self._is_on_bound(point):
            return point
        try:
            is_defined = bool(np.isfinite(self.residual(point)).all())
            if is_defined and self._jac is not None:
                ones = np.ones(self._columns)
                is_defined = bool(np.isfinite(self.jacobian(point) @ ones).all())
        except _UNDEFINED:
            is_defined = False
        return point if is_defined else self._box.just_inside(point)

    def _is_on_bound(self, point: Any) -> bool:
        return self._box is not None and self._box.touches(point)

    @property
    def _rows(self) -> int:
        assert self._shape is not None
        return math.prod(self._shape) * (2 if self._is_complex else 1)

    def first_residual(self, name: str, point: Any) -> Floats:
        """The residual at the start, which must be finite. `name` is the start's, for errors."""
        residual = self.residual(point)
        if not (finite := np.isfinite(residual)).all():
            place = int(np.argmin(finite))
            raise ValueError(
                f"the residual is not finite at {name}: entry {place} is {residual[place]}; "
                "check the data, or start elsewhere"
            )
        return residual

    def _checked(self, value: Any) -> Any:
        if value is None:
            raise TypeError("fun returned None; it must return the residuals")
        if np.ma.is_masked(value):
            value = (1.0 * value).filled(np.nan)
        if self._shape is None:
            self._is_complex = _is_complex(value)
        elif _is_complex(value) and not self._is_complex:
            raise TypeError(
                "the residual has turned complex, though it was real at the start; make it complex "
                "at every point, or keep x within bounds"
            )
        if _is_complex(value):
            array = np.asarray(value)
        else:
            array = _checks.real_array("the residual", value)
        if self._shape is None:
            if array.size == 0 or (self._vector_only and array.ndim > 1):
                raise ValueError(
                    f"fun must return a vector of residuals, not the shape {array.shape}; "
                    "check for unmeant broadcasting, or use .ravel()"
                )
            self._shape = array.shape
            if array.dtype.kind in "fc":
                self.epsilon = max(self.epsilon, float(np.finfo(array.dtype).eps))
        elif array.shape != self._shape:
            raise ValueError(
                f"the residual's shape changed from {self._shape} to {array.shape}; "
                "fun must return the same residuals at every point"
            )
        return array

    def jacobian(self, point: Any) -> Any:
        """The Jacobian at `point`: a LinearOperator, or our own copy of an array or CSR array.

        The caller must not change the copy, since a later call may return it again.
        """
        assert self._jac is not None
        assert self._shape is not None
        self.jacobian_calls += 1
        try:
            value = self._jac(_copy_point(point))
        except _UNDEFINED:
            if not self._is_on_bound(point):
                raise
            return _undefined_jacobian(self._rows, self._columns)
        expected = math.prod(self._shape), self._columns
        if not self._is_complex:
            # A linear residual has the same Jacobian at every point.
            if not _is_same_array(value, self._last_jacobian):
                self._last_jacobian = _checked_jacobian(value, expected)
            return self._last_jacobian
        if hasattr(value, "matvec"):
            return _stacked_operator(_checked_jacobian(value, expected))
        value = value.tocsr() if hasattr(value, "tocsr") else np.asarray(value)
        parts = [_checked_jacobian(x, expected) for x in (value.real, value.imag)]
        if isinstance(value, np.ndarray):
            return np.vstack(parts)
        from scipy.sparse import vstack

        return vstack(parts, "csr")

    def sparsity(self, given: Any) -> Any:
        """The user's sparsity pattern, repeated for the imaginary parts of a complex residual."""
        if given is None or not self._is_complex:
            return given
        from scipy.sparse import csr_array, vstack

        return vstack([csr_array(given)] * 2)


def _undefined_jacobian(rows: int, columns: int) -> Any:
    """One NaN is enough to reject the point, and takes no memory."""
    from scipy.sparse import csr_array

    return csr_array(([np.nan], ([0], [0])), (rows, columns))


def _is_complex(value: Any) -> bool:
    try:
        return bool(np.iscomplexobj(value))
    except ValueError:
        return False  # it is ragged, which the check of real arrays explains


def _is_same_array(new: Any, old: Any) -> bool:
    """Whether both are arrays, and equal. Comparing is far quicker than copying to new memory."""
    if not (type(new) is type(old) is np.ndarray and new.shape == old.shape):
        return False
    return bool(new.dtype == old.dtype and (new[-1] == old[-1]).all() and (new == old).all())


def _checked_jacobian(value: Any, expected: tuple[int, int]) -> Any:
    if hasattr(value, "tocsr"):
        from scipy.sparse import csr_array

        _checks.real_array("the Jacobian", np.zeros(0, value.dtype))
        value = csr_array(value, dtype=np.float64, copy=True)
        value.sum_duplicates()
    elif not hasattr(value, "matvec"):
        value = np.array(_checks.real_array("the Jacobian", value), np.float64, order="C")
        if value.ndim < 2 and value.size == math.prod(expected) and 1 in expected:
            value = value.reshape(expected)
    if tuple(value.shape) != expected:
        raise ValueError(
            f"the Jacobian must have the shape {expected}, a row a residual and a column an "
            f"entry of the flattened point, not {tuple(value.shape)}"
        )
    return value


def _stacked_operator(operator: Any) -> Any:
    """A real operator whose rows are the real parts of a complex one's, then the imaginary.

    The complex operator's `rmatvec` must be its conjugate transpose, as in SciPy.
    """
    from scipy.sparse.linalg import LinearOperator

    rows, columns = operator.shape

    def times(step: Floats) -> Floats:
        image = np.ravel(operator.matvec(step))
        return np.concatenate([image.real, image.imag])

    def transpose_times(residual: Floats) -> Floats:
        return np.asarray(operator.rmatvec(residual[:rows] + 1j * residual[rows:]).real)

    stacked: Any = LinearOperator
    return stacked((2 * rows, columns), times, transpose_times, dtype=np.float64)


def _copy_point(point: Any) -> Any:
    return point.copy() if type(point) is np.ndarray else trees.mapped(lambda x: x.copy(), point)
