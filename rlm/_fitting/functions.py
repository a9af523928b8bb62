"""The user's residual and Jacobian. Each call gets a copy, and what it returns is checked."""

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
        self._fun, self._jac, self._args, self._kwargs = fun, jac, args, kwargs or {}
        self._columns, self._vector_only = sum(manifold._ambient_sizes()), vector_only
        self._shape: tuple[int, ...] | None = None
        self.has_jacobian = jac is not None
        self.calls = 0
        self.epsilon = float(np.finfo(np.float64).eps)
        """Of the type that the residual comes in."""

    def residual(self, point: Any) -> Floats:
        self.calls += 1
        value = self._fun(_copied(point), *self._args, **self._kwargs)
        if type(value) is not np.ndarray or value.shape != self._shape or value.dtype.kind != "f":
            value = self._checked(value)
        return np.array(value, np.float64, order="C").ravel()

    def first_residual(self, name: str, point: Any) -> Floats:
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
            value = value.astype(float).filled(np.nan)
        array = _checks.real_array("the residual", value)
        if self._shape is None:
            if array.size == 0 or (self._vector_only and array.ndim > 1):
                raise ValueError(
                    f"fun must return a vector of residuals, not the shape {array.shape}; "
                    "check for unmeant broadcasting, or use .ravel()"
                )
            self._shape = array.shape
            if array.dtype.kind == "f":
                self.epsilon = max(self.epsilon, float(np.finfo(array.dtype).eps))
        elif array.shape != self._shape:
            raise ValueError(
                f"the residual's shape changed from {self._shape} to {array.shape}; "
                "fun must return the same residuals at every point"
            )
        return array

    def jacobian(self, point: Any) -> Any:
        """A new array, a new CSR array, or a LinearOperator."""
        assert self._jac is not None
        assert self._shape is not None
        value = self._jac(_copied(point), *self._args, **self._kwargs)
        expected = math.prod(self._shape), self._columns
        if hasattr(value, "tocsr"):
            from scipy.sparse import csr_array

            _checks.real_array("the Jacobian", np.zeros(0, value.dtype))
            value = csr_array(value, dtype=np.float64, copy=True)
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


def _copied(point: Any) -> Any:
    return point.copy() if type(point) is np.ndarray else trees.mapped(lambda x: x.copy(), point)
