"""A residual on a manifold, and its Jacobian in whichever form suits it."""

import math
from typing import Any

import numpy as np

from rlm._least_squares.bounds import Box
from rlm._least_squares.functions import Functions
from rlm._least_squares.jacobians.dense import Dense
from rlm._least_squares.jacobians.differences import Differences
from rlm._least_squares.jacobians.linear import Linear
from rlm._least_squares.jacobians.matrix_free import PROBES, Along, MatrixFree, Prober, weight_rows
from rlm._least_squares.jacobians.sparse import Analysis, Sparse, times_basis
from rlm._least_squares.jacobians.unformed import Attempt, Unformed
from rlm._manifolds.base import Manifold
from rlm._manifolds.euclidean import Euclidean
from rlm._manifolds.frame import Frame, basis_entries
from rlm._optimize.losses import Loss
from rlm._typing import Floats

_EXACT = 1e-14  # the relative error of a Jacobian that the user gives
# A sparse Jacobian is made dense if J*J then takes no more multiply-adds than `_SMALL_DENSE`, or if
# it has at least the share `_FULL` of its entries.
_SMALL_DENSE = 2e6
_FULL = 0.15
_LARGEST_BASIS = 200  # the most entries of an explicit tangent basis, per entry of the Jacobian


class Problem:
    """What all the iterates of a run share. The solver sees the residual divided by `unit`."""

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
        self.functions = functions
        self.manifold = manifold
        self.loss = loss
        self.box = box
        self.unit = 1.0
        self.is_flat = type(manifold) is Euclidean
        self._prober = Prober(seed)
        self.deadline = deadline
        self._analysis = Analysis(manifold)
        # With bounds, a step takes many solves that share one J*J, so CG is not attempted.
        self._attempt = Attempt(0 if box else manifold.dim, deadline)
        self.differences = None
        if not functions.has_jacobian:
            epsilon = functions.epsilon
            self.differences = Differences(
                functions.residual, manifold, residuals, sparsity, epsilon, box, relative_steps
            )

    def cost(self, residual: Floats) -> float:
        """The cost of the user's residual, in the solver's units."""
        if self.loss is not None:
            return self.loss.cost(residual) if np.isfinite(residual).all() else math.inf
        scaled = residual if self.unit == 1 else residual / self.unit
        return float(scaled @ scaled) / 2

    def error(self, central: bool) -> float:
        """The relative error of the Jacobian. `central` tells whether differences are central."""
        return self.differences.error(central) if self.differences else _EXACT

    def along(self, ambient: Any, frame: Frame) -> Any:
        """The user's Jacobian along the frame, unless it is to be used by its products."""
        if isinstance(ambient, np.ndarray):
            return _Ambient(ambient) if self._attempt.is_open else frame.pull(ambient)
        if hasattr(ambient, "matvec"):
            return _Ambient(ambient)
        if frame.flat:
            return ambient
        if basis_entries(self.manifold) > _LARGEST_BASIS * ambient.nnz:
            return _Ambient(ambient)
        return times_basis(ambient, frame.sparse_basis())

    def linear(self, jacobian: Any, frame: Frame, weights: Floats | float, central: bool) -> Linear:
        """Wraps the Jacobian in the form that suits it, with its rows multiplied by `weights`."""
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
        return Dense(weight_rows(jacobian, weights), self.error(central))


class _Ambient:
    """Marks a Jacobian that is still in the ambient space's coordinates, not the frame's."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
