"""The user's residual and Jacobian. Each call gets a copy, and what it returns is checked.

Complex residuals count as their real parts, followed by their imaginary ones.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rlm import _checks
from rlm._manifolds import trees
from rlm._manifolds.base import Manifold
from rlm._typing import Floats


class Functions:
    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None,
        manifold: Manifold,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        vector_only: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function that returns the residuals, not {fun!r}")
        if jac is not None and not callable(jac):
            raise TypeError(
                f"jac must be a function, or None for numerical derivatives, not {jac!r}"
            )
        if not isinstance(args, tuple | list):
            raise TypeError("args must be a tuple; for one argument, write args=(value,)")
        self._fun = fun
        self._jac = jac
        self._args = args
        self._kwargs = kwargs or {}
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
        value = self._fun(_copy_point(point), *self._args, **self._kwargs)
        if type(value) is not np.ndarray or value.shape != self._shape or value.dtype.kind != "f":
            value = self._checked(value)
        if self._is_complex:
            value = np.stack([value.real, value.imag])
        return np.array(value, np.float64, order="C").ravel()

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
        value = self._jac(_copy_point(point), *self._args, **self._kwargs)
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
