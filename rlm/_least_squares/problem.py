"""A residual on a manifold, and its Jacobian in whichever form suits it."""

import math
from typing import Any

import numpy as np

from rlm._least_squares.bounds import Box
from rlm._least_squares.functions import Functions
from rlm._least_squares.jacobians.dense import Dense
from rlm._least_squares.jacobians.differences import Differences
from rlm._least_squares.jacobians.linear import Linear
from rlm._least_squares.jacobians.matrix_free import PROBES, Along, MatrixFree, Prober, weighted
from rlm._least_squares.jacobians.sparse import Analysis, Sparse, times_basis
from rlm._least_squares.jacobians.unformed import Attempt, Unformed
from rlm._manifolds.base import Manifold
from rlm._manifolds.euclidean import Euclidean
from rlm._manifolds.frame import Frame, basis_entries
from rlm._optimize.losses import Loss
from rlm._typing import Floats

_EXACT = 1e-14  # the relative error of a Jacobian that the user gives
_SMALL_DENSE = 2e6  # multiply-adds, below which a sparse matrix is not worth its upkeep
_FULL = 0.15  # the share of entries from which it is not either
_LARGEST_BASIS = 200  # entries of an explicit basis, for each entry of the Jacobian


class Problem:
    """The solver sees the residual divided by `unit`."""

    def __init__(
        self,
        functions: Functions,
        manifold: Manifold,
        residuals: int,
        sparsity: Any,
        loss: Loss | None,
        seed: int,
        deadline: float,
        box: Box | None = None,
        relative_steps: Floats | None = None,
    ) -> None:
        self.functions, self.manifold, self.loss, self.box = functions, manifold, loss, box
        self.unit, self.is_flat = 1.0, type(manifold) is Euclidean
        self._prober, self.deadline, self._analysis = Prober(seed), deadline, Analysis(manifold)
        # Bounds need many solves a step, which share one J*J.
        self._attempt = Attempt(0 if box else manifold.dim, deadline)
        self.differences = None
        if not functions.has_jacobian:
            epsilon = functions.epsilon
            self.differences = Differences(
                functions.residual, manifold, residuals, sparsity, epsilon, box, relative_steps
            )

    def cost(self, residual: Floats) -> float:
        """Of the user's residual, in the solver's units."""
        if self.loss is not None:
            return self.loss.cost(residual) if np.isfinite(residual).all() else math.inf
        scaled = residual if self.unit == 1 else residual / self.unit
        return float(scaled @ scaled) / 2

    def error(self, central: bool) -> float:
        return self.differences.error(central) if self.differences else _EXACT

    def along(self, ambient: Any, frame: Frame) -> Any:
        """The user's Jacobian along the frame, unless it is to be used by its products."""
        if isinstance(ambient, np.ndarray):
            return _Ambient(ambient) if self._attempt.is_open else frame.pull(ambient)
        if hasattr(ambient, "matvec") or (
            not frame.flat and basis_entries(self.manifold) > _LARGEST_BASIS * ambient.nnz
        ):
            return _Ambient(ambient)
        return ambient if frame.flat else times_basis(ambient, frame.sparse_basis())

    def linear(self, jacobian: Any, frame: Frame, weights: Floats | float, central: bool) -> Linear:
        """With its rows times `weights`."""
        if isinstance(jacobian, _Ambient):
            operator = Along(jacobian.matrix, frame, weights)
            if operator.is_dense:
                return Unformed(operator, self.error(central), self._attempt, self._prober)
            if self.manifold.dim > 2 * PROBES:
                return MatrixFree(operator, self._prober, self.deadline)
            return Dense(operator.toarray(), self.error(central))
        if not isinstance(jacobian, np.ndarray):
            rows, columns = jacobian.shape
            if rows * columns**2 > _SMALL_DENSE and jacobian.nnz < _FULL * rows * columns:
                if np.ndim(weights) or weights != 1:
                    jacobian = jacobian.copy()
                    jacobian.data *= np.repeat(weights * np.ones(rows), np.diff(jacobian.indptr))
                return Sparse(jacobian, self.error(central), self._analysis, self.deadline)
            jacobian = jacobian.toarray()
        return Dense(weighted(jacobian, weights), self.error(central))


class _Ambient:
    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
