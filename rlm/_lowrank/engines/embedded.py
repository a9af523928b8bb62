"""Completion as the paper poses it: F(X) = √W ∘ P_Ω(X − A) on the fixed-rank manifold."""

import math
from functools import cached_property

import numpy as np

from rlm._core.cholesky import DampedCholesky
from rlm._core.dispatch import padded
from rlm._core.sampling import multiply, residual_gradient
from rlm._core.tangent import normal_matrix, normal_product
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.likelihoods.base import residuals
from rlm._lowrank.state.factors import Factors
from rlm._manifolds import fixed_rank
from rlm._manifolds.fixed_rank import Point
from rlm._optimize.iterate import Step
from rlm._optimize.subproblems.cg import conjugate_gradients
from rlm._typing import Floats

_LARGEST_DENSE = 1200  # unknowns; beyond, the factorisation costs more than CG
_CG_TOLERANCE = 1e-12  # Algorithm 1 solves exactly


class EmbeddedIterate:
    """A tangent vector is A stacked on B; see `fixed_rank`."""

    def __init__(self, dataset: Dataset, point: Point, deadline: float = math.inf) -> None:
        self.point = point
        self.data_norm = dataset.data_norm
        self.curvature = dataset.density
        self._dataset = dataset
        self.deadline = deadline
        self._rank = len(point.s)
        self._u, self._v = padded(point.U), padded(point.V)
        self._us = padded(point.U * point.s)
        squares, self._times_v = residual_gradient(dataset.by_row, self._us, self._v)
        self.amplification = dataset.amplification(point.s)
        self.cost = squares / 2
        self.residual_norm = math.sqrt(squares)
        self.stated_cost = dataset.units.stated_cost(self.cost)

    @cached_property
    def gradient(self) -> Floats:
        point, k = self.point, self._rank
        _, times_u = residual_gradient(self._dataset.by_col, padded(point.V * point.s), self._u)
        return np.vstack(fixed_rank.project(point, self._times_v[:, :k], times_u[:, :k]))

    @cached_property
    def stated_grad_norm(self) -> float:
        return float(np.linalg.norm(self.gradient)) * self._dataset.units.gradient_unit

    def stated_norm(self, step: Step) -> float:
        return step.norm * self._dataset.units.value_unit

    def normal_product(self, tangent: Floats) -> Floats:
        """J*J tangent."""
        m, k = len(self._u), self._rank
        a, b = map(padded, fixed_rank.project(self.point, tangent[:m], tangent[m:]))
        times_v = normal_product(self._dataset.by_row, self._u, a, self._v, b)
        times_u = normal_product(self._dataset.by_col, self._v, b, self._u, a)
        return np.vstack(fixed_rank.project(self.point, times_v[:, :k], times_u[:, :k]))

    def hessian_product(self, tangent: Floats) -> Floats:
        """J*J and the manifold's curvature (Vandereycken, SIOPT 2013, Proposition 2.2)."""
        (U, s, V), m, k = self.point, len(self._u), self._rank
        inverse = np.divide(1, s, out=np.zeros(k), where=s > 1e-14 * s[0])
        across = tangent[:m] - U @ (U.T @ tangent[:m])
        a = multiply(self._dataset.by_row, self._residuals[0], padded(tangent[m:] * inverse))
        b = multiply(self._dataset.by_col, self._residuals[1], padded(across * inverse))
        bend = a[:, :k] - U @ (U.T @ a[:, :k]), b[:, :k] - V @ (V.T @ b[:, :k])
        return self.normal_product(tangent) + np.vstack(bend)

    @cached_property
    def _residuals(self) -> tuple[Floats, Floats]:
        at, dataset = Factors(self._us, self._v, self._rank), self._dataset
        return residuals(ROWS, dataset.by_row, at), residuals(COLUMNS, dataset.by_col, at)

    def carried(self, tangent: Floats, origin: "EmbeddedIterate") -> Floats:
        (U, _, V), (old_u, _, old_v), m = self.point, origin.point, len(self._u)
        a, b = tangent[:m], tangent[m:]
        times_v, times_u = (
            a @ (old_v.T @ V) + old_u @ (b.T @ V),
            old_v @ (a.T @ U) + b @ (old_u.T @ U),
        )
        return np.vstack(fixed_rank.project(self.point, times_v, times_u))

    @property
    def typical_distance(self) -> float:
        """Manopt's is the dimension, whatever the units. Large values need more room than that."""
        dimension = self._dataset.degrees_of_freedom(self._rank)
        return max(float(dimension), self.data_norm / math.sqrt(self.curvature))

    def solve(self, damping: float) -> Step | None:
        if not math.isfinite(damping):
            return None
        if self.gradient.size <= _LARGEST_DENSE:
            return self._solve_directly(damping)
        return self._solve_by_cg(damping)

    def retract(self, step: Step) -> "EmbeddedIterate":
        m = len(self._u)
        point = fixed_rank.retract(self.point, step.vector[:m], step.vector[m:])
        return EmbeddedIterate(self._dataset, point, self.deadline)

    def hides_decrease(self, amount: float) -> bool:
        return False

    def _step(self, tangent: Floats, iterations: int = 0, solved: bool = True) -> Step:
        # Where (J*J + λ) s = −grad, the paper's ½(θ(0) − θ(s)) is −½⟨grad, s⟩.
        decrease = -float(np.vdot(self.gradient, tangent)) / 2
        return Step(tangent, float(np.linalg.norm(tangent)), decrease, iterations, solved)

    @cached_property
    def _dense_system(self) -> tuple[Floats, Floats]:
        """J*J in an orthonormal basis, and that basis for B: the complement of V, times I."""
        k, split = self._rank, len(self._u) * self._rank
        complement = np.linalg.qr(self.point.V, mode="complete")[0][:, k:]
        basis = np.kron(complement, np.eye(k))
        full = normal_matrix(self._dataset.by_row, self._u, self._v, k)
        size = split + basis.shape[1]
        matrix = np.zeros((size, size))
        matrix[:split, :split] = full[:split, :split]
        matrix[:split, split:] = full[:split, split:] @ basis
        matrix[split:, split:] = basis.T @ full[split:, split:] @ basis
        return matrix, basis

    def _solve_directly(self, damping: float) -> Step | None:
        matrix, basis = self._dense_system
        factor = DampedCholesky(matrix, damping)
        if not factor.positive:
            return None
        split, rhs = len(self._u) * self._rank, -self.gradient.ravel()
        solution = factor.solve(np.concatenate([rhs[:split], rhs[split:] @ basis]))
        tangent = np.concatenate([solution[:split], basis @ solution[split:]])
        return self._step(tangent.reshape(-1, self._rank))

    def _solve_by_cg(self, damping: float) -> Step:
        # The gradient's own rounding error is not worth solving for.
        rounding = np.finfo(np.float64).eps * self.data_norm * math.sqrt(self.curvature) / 10
        length = float(np.linalg.norm(self.gradient)) or 1.0
        tolerance = max(_CG_TOLERANCE, min(float(rounding) / length, 0.1))
        solution = conjugate_gradients(
            lambda tangent: self.normal_product(tangent) + damping * tangent,
            -self.gradient,
            tolerance,
            2 * self.gradient.size,
            self.deadline,
        )
        return self._step(*solution)
