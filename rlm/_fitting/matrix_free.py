"""A Jacobian that is known by its products alone: CG, with an estimated Jacobi preconditioner."""

import copy
from typing import Any

import numpy as np

from rlm._fitting.linear import Bend, Linear, Solver, positive
from rlm._manifolds.frame import Frame
from rlm._solvers.cg import conjugate_gradients
from rlm._typing import Flags, Floats

PROBES = 16


def cg_solver(
    linear: Linear,
    damping: float,
    scales: Floats,
    tolerance: float,
    deadline: float,
    bend: Bend | None = None,
) -> Solver:
    shifts = damping * scales**2
    diagonal = positive(linear.column_norms) ** 2 + shifts
    return lambda residual: conjugate_gradients(
        lambda v: (
            linear.transpose_times(linear.times(v)) + shifts * v + (bend.times(v) if bend else 0)
        ),
        -linear.transpose_times(residual),
        tolerance,
        min(10 * len(scales), 3000),
        deadline,
        lambda r: r / diagonal,
    )


def adjoint_times(jacobian: Any, vector: Floats) -> Floats:
    """For the user's Jacobian, in any form."""
    try:
        image = jacobian.rmatvec(vector) if hasattr(jacobian, "matvec") else vector @ jacobian
    except NotImplementedError as error:
        raise TypeError("the Jacobian's LinearOperator needs an rmatvec, for Jᵀ r") from error
    return np.array(image, np.float64).ravel()


class Along:
    """The product of row weights, an ambient Jacobian and a frame's basis, as an operator."""

    def __init__(self, ambient: Any, frame: Frame, weights: Floats | float) -> None:
        self._ambient, self._frame, self._weights = ambient, frame, weights
        self.shape = ambient.shape[0], frame.manifold.dim

    def times(self, step: Floats) -> Floats:
        ambient, vector = self._ambient, self._frame.push(step).copy()
        image = ambient.matvec(vector) if hasattr(ambient, "matvec") else ambient @ vector
        return np.asarray(self._weights * np.ravel(image), np.float64)

    def transpose_times(self, residual: Floats) -> Floats:
        return self._frame.pull(adjoint_times(self._ambient, self._weights * residual))

    def toarray(self) -> Floats:
        columns = (np.eye(1, self.shape[1], j)[0] for j in range(self.shape[1]))
        return np.array([self.times(x) for x in columns]).reshape(self.shape[::-1]).T


class MatrixFree(Linear):
    def __init__(self, operator: Along, seed: int, deadline: float) -> None:
        self.matrix, self._deadline = operator, deadline
        self._free: Flags | float = 1.0
        # For random signs z, the mean of (Jᵀ z)² is the diagonal of J*J.
        rng, rows = np.random.default_rng(seed), operator.shape[0]
        probes = (
            operator.transpose_times(rng.integers(2, size=rows) * 2.0 - 1) for _ in range(PROBES)
        )
        norms = np.sqrt(sum(x**2 for x in probes) / PROBES)
        # Differences that are within the estimate's noise would only spread the spectrum.
        usual = np.median(norms)
        self.column_norms = np.where((norms > usual / 2) & (norms < 2 * usual), usual, norms)

    def times(self, step: Floats) -> Floats:
        return np.asarray(self.matrix.times(self._free * step))

    def transpose_times(self, residual: Floats) -> Floats:
        return np.asarray(self._free * self.matrix.transpose_times(residual))

    def without(self, held: Flags) -> "MatrixFree":
        part = copy.copy(self)
        part._free, part.column_norms = ~held, self.column_norms * ~held
        return part

    def term_size(self, direction: Floats, sizes: Floats) -> float:
        return float(np.linalg.norm(direction) * np.linalg.norm(self.column_norms * sizes))

    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver:
        return cg_solver(self, damping, scales, tolerance, self._deadline)

    def bent_solver(self, bend: Bend, damping: float, scales: Floats, tolerance: float) -> Solver:
        return cg_solver(self, damping, scales, tolerance, self._deadline, bend)
