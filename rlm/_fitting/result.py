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
    """The point `x`, the residuals `fun` there, and how they were reached."""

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
        """2 · cost / (residuals − rank J) · (J*J)⁺, in the coordinates of `tangent_basis`."""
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
