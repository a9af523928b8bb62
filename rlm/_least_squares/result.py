"""What `least_squares` returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from rlm._least_squares.jacobians.linear import positive
from rlm._least_squares.jacobians.matrix_free import Along
from rlm._manifolds import trees
from rlm._manifolds.base import Manifold
from rlm._manifolds.frame import Frame
from rlm._optimize.report import Report, Status
from rlm._pickles import Picklable, State
from rlm._runtime.memory import require_memory
from rlm._typing import Flags, Floats

_LARGEST_PICKLED = 10_000_000  # a Jacobian operator with more entries is left out of pickles
_SCIPY_KEYS = (
    "x",
    "cost",
    "fun",
    "jac",
    "grad",
    "optimality",
    "active_mask",
    "nfev",
    "njev",
    "status",
    "message",
    "success",
)
_SCIPY_STATUS = {Status.GRAD_TARGET: 1, Status.CALLBACK: -2}


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Picklable, Mapping[str, Any]):
    """The result of `least_squares`. Like SciPy's, it can be read as a dict too.

    Attributes
    ----------
    x : ndarray or tuple
        The point found.
    fun : ndarray of shape (n_residuals,)
        The residuals at `x`, flattened, before any loss is applied. Complex ones are their real
        parts, followed by their imaginary parts.
    cost : float
        The cost at `x`, with the loss applied.
    success : bool
        Whether the run converged.
    active_mask : ndarray of int, or tuple
        Shaped as `x`: -1 for a parameter on its lower bound, 1 on its upper one, and else 0.
    jac : ndarray, sparse array or LinearOperator
        The Jacobian at `x`, along `tangent_basis`. With a robust loss, its rows are weighted as in
        SciPy, so that J*J is the cost's Gauss-Newton Hessian.
    grad : ndarray of shape (dim,)
        The gradient of the cost, along `tangent_basis`.
    optimality : float
        The largest entry of `grad` in size, but for those that press against a bound.
    nfev, njev : int
        The calls of `fun`, those for differences too, and of a function `jac`.
    status : int
        As in SciPy: above 0 if the run converged, -2 if the callback stopped it, and else 0.
    message : str
        Why the run stopped.
    tangent_basis : ndarray of shape (size, dim)
        A flattened tangent vector at `x` in each column, orthonormal in the manifold's metric.
        Without a manifold it is the identity. It is computed when first read.
    report : Report
        Why the run stopped, and what it took.

    Examples
    --------
    A straight line, and the standard errors of its intercept and slope:

    >>> import numpy as np
    >>> import rlm
    >>> t, y = np.arange(4.0), np.array([1.0, 3.0, 4.0, 7.0])
    >>> fit = rlm.least_squares(lambda p: p[0] + p[1] * t - y, [1, 1])
    >>> fit.success, fit.x.round(3)
    (True, array([0.9, 1.9]))
    >>> np.sqrt(np.diag(fit.covariance())).round(3)
    array([0.495, 0.265])
    """

    x: Any
    fun: Floats
    report: Report
    _manifold: Manifold
    _point: Any
    _jacobian: Any = field(repr=False)
    """J along the tangent basis, with its rows weighted by the loss and divided by `_unit`."""
    _cost_in_units: float
    _error: float
    _active: Any = None
    _gradient: Floats | None = None
    _unit: float = 1.0
    _calls: tuple[int, int] = (0, 0)
    _row_factors: Floats | None = None
    """Under a robust loss, they turn the rows of `_jacobian` into those of `jac`."""
    _fixed: Flags | None = None
    """The coordinates whose two bounds are equal."""

    _STORED: ClassVar = {
        "x": "x",
        "fun": "fun",
        "report": "report",
        "manifold": "_manifold",
        "point": "_point",
        "jacobian": "_jacobian",
        "cost_in_units": "_cost_in_units",
        "jacobian_error": "_error",
        "active": "_active",
        "gradient": "_gradient",
        "unit": "_unit",
        "calls": "_calls",
        "row_factors": "_row_factors",
        "fixed": "_fixed",
    }

    @property
    def cost(self) -> float:
        return self.report.cost

    @property
    def success(self) -> bool:
        return self.report.converged

    @property
    def active_mask(self) -> Any:
        if self._active is None:
            return trees.mapped(lambda x: np.zeros(x.shape, int), self._point)
        return self._active

    @property
    def jac(self) -> Any:
        J = self._kept_jacobian()
        factors = self._unit * (1.0 if self._row_factors is None else self._row_factors)
        if isinstance(J, np.ndarray):
            return J * np.reshape(factors, (-1, 1))
        if not isinstance(J, Along):
            return J.multiply(np.reshape(factors, (-1, 1))).tocsr()
        if J.is_dense:
            return J.toarray() * np.reshape(factors, (-1, 1))
        from scipy.sparse.linalg import LinearOperator

        operator: Any = LinearOperator
        return operator(
            J.shape,
            matvec=lambda x: factors * J.times(x.ravel()),
            rmatvec=lambda x: J.transpose_times(factors * x.ravel()),
            dtype=np.float64,
        )

    @property
    def grad(self) -> Floats:
        return np.asarray(self.jac.T @ self.fun) if self._gradient is None else self._gradient

    @property
    def optimality(self) -> float:
        gradient = self.grad
        sides = np.zeros(self._manifold.dim)
        places = self._manifold._flat_coordinates(self._point)
        for where, mask in zip(places, trees.leaves(self.active_mask), strict=True):
            if where is not None:
                sides[where] = mask.ravel()
        return float(np.abs(gradient[sides * gradient >= 0]).max(initial=0))

    @property
    def nfev(self) -> int:
        return self._calls[0]

    @property
    def njev(self) -> int:
        return self._calls[1]

    @property
    def status(self) -> int:
        return _SCIPY_STATUS.get(self.report.status, 2 if self.success else 0)

    @property
    def message(self) -> str:
        return self.report.message

    def __getitem__(self, name: str) -> Any:
        """Gives an attribute by its name, since SciPy's result is a dict."""
        if not isinstance(name, str) or name.startswith("_") or not hasattr(self, name):
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(_SCIPY_KEYS)

    def __len__(self) -> int:
        return len(_SCIPY_KEYS)

    def __contains__(self, name: object) -> bool:
        return name in _SCIPY_KEYS

    # A result is equal only to itself, as its arrays cannot be compared in one truth value.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def _kept_jacobian(self) -> Any:
        if self._jacobian is None:
            raise ValueError("pickling dropped this result's Jacobian operator; solve again from x")
        return self._jacobian

    @cached_property
    def tangent_basis(self) -> Floats:
        """A flattened tangent vector at `x` in each column, orthonormal in the metric."""
        dim = self._manifold.dim
        size = sum(self._manifold._ambient_sizes())
        require_memory(24.0 * dim * size, "the tangent basis", "solve a smaller problem")
        return Frame(self._manifold, self._point).push(np.eye(dim)).T

    def covariance(self) -> Floats:
        """Estimate the covariance of `x` from the Jacobian J there.

        It is 2 · cost / (residuals − rank J) · (J*J)⁻¹. With a robust loss, J's rows carry the
        loss's weights. Bounds are ignored, but a parameter that they fix has the variance 0. One
        that the residuals do not determine has an infinite variance, and so do the covariances of
        those that can make up for each other.

        Returns
        -------
        ndarray of shape (dim, dim)
            In the coordinates of `tangent_basis`. Without a manifold, those are the entries of `x`.

        Raises
        ------
        ValueError
            If there are no more residuals than the rank of J, or if pickling dropped J, as it does
            an operator of over ten million entries.
        """
        rows = len(self.fun)

        def variance(rank: int) -> float:
            if rows <= rank:
                raise ValueError(
                    f"{rows} residuals and {rank} free parameters leave nothing from which to "
                    "estimate the noise; add residuals"
                )
            return 2 * self._cost_in_units / (rows - rank)

        return self._inverse_gram(variance, as_scipy=False)

    @property
    def _free_count(self) -> int:
        return self._manifold.dim - (0 if self._fixed is None else int(self._fixed.sum()))

    def _inverse_gram(self, variance: Callable[[int], float], as_scipy: bool) -> Floats:
        """(J*J)⁻¹ times the `variance` at J's rank. It is 0 for a fixed parameter."""
        rows, dim = self._kept_jacobian().shape
        require_memory(32.0 * (rows + dim) * dim, "the covariance", "solve a smaller problem")
        J = self._jacobian if isinstance(self._jacobian, np.ndarray) else self._jacobian.toarray()
        if as_scipy and self._row_factors is not None:
            J = J * self._row_factors[:, None]
        if self._fixed is None:
            return self._scaled_inverse(J, variance)
        covariance = np.zeros((dim, dim))
        if (free := ~self._fixed).any():
            covariance[np.ix_(free, free)] = self._scaled_inverse(J[:, free], variance)
        return covariance

    def _scaled_inverse(self, J: Floats, variance: Callable[[int], float]) -> Floats:
        units = positive(np.linalg.norm(J, axis=0))
        _, values, axes = np.linalg.svd(np.linalg.qr(J / units, "r"))
        rank = int(np.count_nonzero(values > self._error * values.max(initial=0)))
        root = axes[:rank].T / values[:rank] / units[:, None]  # unit columns keep the digits
        covariance = variance(rank) * (root @ root.T)
        # An error in J turns the null space by that error over the gap to the next direction.
        blur = min(10 * self._error * values[0] / values[rank - 1], 1e-2) if rank else 0.0
        null = axes[rank:] * (np.linalg.norm(axes[rank:], axis=0) > blur)
        free = null.T @ null
        lengths = np.linalg.norm(null, axis=0)
        linked = np.abs(free) > blur * np.outer(lengths, lengths)
        return np.asarray(np.where(linked, np.copysign(np.inf, free), covariance))

    def _state(self) -> State:
        """A user's operator seldom pickles, so its matrix stands in."""
        state = super()._state()
        if isinstance(J := self._jacobian, Along):
            fits = J.is_dense or J.shape[0] * J.shape[1] <= _LARGEST_PICKLED
            state["jacobian"] = J.toarray() if fits else None
        return state

    @classmethod
    def _from_state(cls, state: State) -> Self:
        """Older pickles lack the keys that have a default."""
        return cls(**{name: state[key] for key, name in cls._STORED.items() if key in state})

    def __repr__(self) -> str:
        x = np.array2string(trees.flattened(self.x), precision=6, threshold=10)
        return f"{len(self.fun):,} residuals on {self._manifold!r}, at {x}\n{self.report}"
