"""What `least_squares` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rlm._fitting.linear import positive
from rlm._fitting.matrix_free import Along
from rlm._manifolds import trees
from rlm._manifolds.base import Manifold
from rlm._manifolds.frame import Frame
from rlm._memory import require_memory
from rlm._pickles import Picklable, State
from rlm._solvers.report import Report
from rlm._typing import Floats

_LARGEST_PICKLED = 10_000_000  # entries of an operator's matrix


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Picklable):
    """The result of `least_squares`.

    Attributes
    ----------
    x : ndarray or tuple
        The point found.
    fun : ndarray of shape (n_residuals,)
        The residuals at `x`, flattened, before any loss is applied.
    cost : float
        The cost at `x`, with the loss applied.
    success : bool
        Whether the run converged.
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
    """Along the tangent basis, with its rows weighted by the loss, and divided by the unit."""
    _cost_in_units: float
    _error: float

    _STORED: ClassVar = {
        "x": "x",
        "fun": "fun",
        "report": "report",
        "manifold": "_manifold",
        "point": "_point",
        "jacobian": "_jacobian",
        "cost_in_units": "_cost_in_units",
        "jacobian_error": "_error",
    }

    @property
    def cost(self) -> float:
        return self.report.cost

    @property
    def success(self) -> bool:
        return self.report.converged

    @cached_property
    def tangent_basis(self) -> Floats:
        """A flattened tangent vector at `x` in each column, orthonormal in the metric."""
        dim, size = self._manifold.dim, sum(self._manifold._ambient_sizes())
        require_memory(24.0 * dim * size, "the tangent basis", "solve a smaller problem")
        return Frame(self._manifold, self._point).push(np.eye(dim)).T

    def covariance(self) -> Floats:
        """Estimate the covariance of `x` from the Jacobian J there.

        It is 2 · cost / (residuals − rank J) · (J*J)⁺. With a robust loss, J's rows carry the
        loss's weights.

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
        if self._jacobian is None:
            raise ValueError("pickling dropped this result's Jacobian operator; solve again from x")
        rows, dim = self._jacobian.shape
        require_memory(32.0 * (rows + dim) * dim, "the covariance", "solve a smaller problem")
        J = self._jacobian if isinstance(self._jacobian, np.ndarray) else self._jacobian.toarray()
        units = positive(np.linalg.norm(J, axis=0))
        _, values, axes = np.linalg.svd(np.linalg.qr(J / units, "r"))
        rank = int(np.count_nonzero(values > self._error * values.max(initial=0)))
        if rows <= rank:
            raise ValueError(
                f"{rows} residuals and {rank} free parameters leave nothing from which to estimate "
                "the noise; add residuals"
            )
        # Unit columns keep the digits. Projecting off the null space gives the pseudo-inverse.
        root = axes[:rank].T / values[:rank] / units[:, None]
        null = np.linalg.qr(axes[rank:].T / units[:, None])[0]
        root -= null @ (null.T @ root)
        return np.asarray(2 * self._cost_in_units / (rows - rank) * (root @ root.T))

    def _state(self) -> State:
        """A user's operator seldom pickles, so its matrix stands in."""
        state = super()._state()
        if isinstance(J := self._jacobian, Along):
            state["jacobian"] = J.toarray() if J.shape[0] * J.shape[1] <= _LARGEST_PICKLED else None
        return state

    def __repr__(self) -> str:
        x = np.array2string(trees.flattened(self.x), precision=6, threshold=10)
        return f"{len(self.fun):,} residuals on {self._manifold!r}, at {x}\n{self.report}"
