"""A Jacobian that is known by its products alone: CG, with an estimated Jacobi preconditioner."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._least_squares.jacobians.linear import Bend, Linear, Solver, positive
from rlm._manifolds.frame import Frame
from rlm._optimize.subproblems.cg import conjugate_gradients
from rlm._typing import Flags, Floats

PROBES = 16  # the number of random vectors from which the columns' norms are estimated


def cg_solver(
    linear: Linear,
    damping: float,
    scales: Floats,
    tolerance: float,
    deadline: float,
    bend: Bend | None = None,
    most_iterations: int = 3000,
) -> Solver:
    shifts = damping * scales**2
    diagonal = positive(linear.column_norms) ** 2 + shifts

    def damped_product(v: Floats) -> Floats:
        image = linear.transpose_times(linear.times(v)) + shifts * v
        return image + (bend.times(v) if bend else 0)

    return lambda residual: conjugate_gradients(
        damped_product,
        -linear.transpose_times(residual),
        tolerance=tolerance,
        most_iterations=min(10 * len(scales), most_iterations),
        deadline=deadline,
        precondition=lambda r: r / diagonal,
    )


def adjoint_times(jacobian: Any, vector: Floats) -> Floats:
    """Computes Jᵀ vector for the user's Jacobian, whether it is an array or an operator."""
    try:
        image = jacobian.rmatvec(vector) if hasattr(jacobian, "matvec") else vector @ jacobian
    except NotImplementedError as error:
        raise TypeError("the Jacobian's LinearOperator needs an rmatvec, for Jᵀ r") from error
    return np.array(image, np.float64).ravel()


class Along:
    """The product of row weights, an ambient Jacobian and a frame's basis, as an operator."""

    def __init__(self, ambient: Any, frame: Frame, weights: Floats | float) -> None:
        self.ambient = ambient
        self.frame = frame
        self.weights = weights
        self.shape = ambient.shape[0], frame.manifold.dim
        self.is_dense = isinstance(ambient, np.ndarray)

    def times(self, step: Floats) -> Floats:
        ambient = self.ambient
        vector = self.frame.push(step)
        image = ambient.matvec(vector.copy()) if hasattr(ambient, "matvec") else ambient @ vector
        return np.asarray(self.weights * np.ravel(image), np.float64)

    def transpose_times(self, residual: Floats) -> Floats:
        return self.frame.pull(adjoint_times(self.ambient, self.weights * residual))

    def transpose_times_each(self, residuals: NDArray[np.int8]) -> Floats:
        if self.is_dense:
            return self.frame.pull(np.multiply(self.weights, residuals, dtype=float) @ self.ambient)
        return np.array([self.transpose_times(x.astype(float)) for x in residuals])

    def toarray(self) -> Floats:
        if self.is_dense:
            return weight_rows(self.frame.pull(self.ambient), self.weights)
        columns = (np.eye(1, self.shape[1], j)[0] for j in range(self.shape[1]))
        return np.array([self.times(x) for x in columns]).reshape(self.shape[::-1]).T


def weight_rows(matrix: Floats, weights: Floats | float) -> Floats:
    """Multiplies the rows by `weights`. For a single weight of 1, it returns `matrix` itself."""
    plain = not isinstance(weights, np.ndarray) and weights == 1
    return matrix if plain else matrix * np.reshape(weights, (-1, 1))


class Prober:
    """Estimates the norms of J's columns, along one run.

    For random signs z, the mean of (Jᵀ z)² is the diagonal of J*J.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._were_even = False
        self._signs: NDArray[np.int8] | None = None

    def column_norms(self, operator: Along) -> Floats:
        if self._signs is None:
            rng = np.random.default_rng(self._seed)
            shape = (PROBES, operator.shape[0])
            bits = rng.integers(2, size=shape, dtype=np.int8)
            self._signs = bits * np.int8(2) - np.int8(1)
        if self._were_even:
            # The norms were all alike last time. Two probes suffice to show whether they still are.
            norms = _root_mean_squares(operator.transpose_times_each(self._signs[:2]))
            usual = math.sqrt(norms @ norms / len(norms))
            if norms.min() > 1e-3 * usual and norms.max() < 4 * usual:
                return np.full_like(norms, usual)
        norms = _root_mean_squares(operator.transpose_times_each(self._signs))
        # Differences that are within the estimate's noise would only spread the spectrum.
        usual = math.sqrt(np.partition(norms**2, len(norms) // 2)[len(norms) // 2])
        self._were_even = bool(norms.min() > usual / 4 and norms.max() < 2 * usual)
        return np.where((norms > usual / 2) & (norms < 2 * usual), usual, norms)


def _root_mean_squares(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", rows, rows) / len(rows)))


class MatrixFree(Linear):
    def __init__(self, operator: Along, prober: Prober, deadline: float) -> None:
        self.matrix = operator
        self._deadline = deadline
        self._free: Flags | float = 1.0
        self.column_norms = prober.column_norms(operator)

    def times(self, step: Floats) -> Floats:
        return np.asarray(self.matrix.times(self._free * step))

    def transpose_times(self, residual: Floats) -> Floats:
        return np.asarray(self._free * self.matrix.transpose_times(residual))

    def without(self, held: Flags) -> "MatrixFree":
        part = copy.copy(self)
        part._free = ~held
        part.column_norms = self.column_norms * ~held
        return part

    def term_size(self, direction: Floats, sizes: Floats) -> float:
        return self._rough_term_size(direction, sizes)

    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver:
        return cg_solver(self, damping, scales, tolerance, self._deadline)

    def bent_solver(self, bend: Bend, damping: float, scales: Floats, tolerance: float) -> Solver:
        return cg_solver(self, damping, scales, tolerance, self._deadline, bend)
