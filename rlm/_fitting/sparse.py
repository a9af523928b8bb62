"""A sparse Jacobian: a sparse Cholesky factor of J*J, and CG on J where that is too coarse."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from rlm._core.supernodal import Structure
from rlm._fitting.linear import Linear, Solver, positive
from rlm._fitting.matrix_free import cg_solver
from rlm._memory import memory_limit
from rlm._solvers.cg import Solution, conjugate_gradients
from rlm._threads import solving
from rlm._typing import Floats, Integers

_ROUNDING = 1e-13  # in J*J, beside its diagonal
_MOST_REFINEMENTS = 50
_DEAR = 3e4  # multiply-adds of the factorisation for each entry of J; beyond, CG is tried first
_MOST_PRODUCTS = 2e9  # in forming J*J


class Analysis:
    """The factor's structure, kept from one iteration to the next."""

    def __init__(self) -> None:
        self.structure: Structure | None = None
        self.cg_failed = False
        self._pattern: Any = None

    def cover(self, normal: Any) -> Structure:
        """Entries that happen to be zero are not stored, so a pattern may grow."""
        pattern = normal.copy()
        pattern.data[:] = 1
        self._pattern = pattern if self._pattern is None else self._pattern + pattern
        self.structure = Structure(*_indices(self._pattern), _minimum_degree(self._pattern))
        return self.structure


def _indices(matrix: Any) -> tuple[Integers, Integers]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


def _minimum_degree(pattern: Any) -> Integers:
    """SuperLU's ordering, from a factorisation that drops every entry. Full rows go last."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spilu

    size = pattern.shape[0]
    full = np.diff(pattern.indptr) > max(16, 10 * math.sqrt(size))
    if len(others := np.flatnonzero(~full)):
        part = pattern[others][:, others] if full.any() else pattern
        dominant = (part + diags_array(np.full(len(others), 1e9))).tocsc()
        options = {"SymmetricMode": True}
        factor = spilu(
            dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
        )
        others = others[np.argsort(factor.perm_c)]
    return np.concatenate([others, np.flatnonzero(full)])


class Sparse(Linear):
    def __init__(self, matrix: Any, error: float, analysis: Analysis, deadline: float) -> None:
        matrix.sum_duplicates()
        self.matrix, self._error, self._analysis, self._deadline = matrix, error, analysis, deadline
        self.column_norms = np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))

    @cached_property
    def _normal(self) -> Any:
        return self.matrix.T.tocsr() @ self.matrix

    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver | None:
        iterative, analysis = (
            cg_solver(self, damping, scales, tolerance, self._deadline),
            self._analysis,
        )
        if np.sum(np.diff(self.matrix.indptr).astype(float) ** 2) > _MOST_PRODUCTS:
            return iterative
        structure = analysis.structure or analysis.cover(self._normal)
        if 8 * structure.entries > memory_limit() / 3:
            return iterative
        if analysis.cg_failed or structure.flops < _DEAR * self.matrix.nnz:
            return self._factorized(damping * scales**2)

        def solve(residual: Floats) -> Solution:
            if not analysis.cg_failed and (solution := iterative(residual)).solved:
                return solution
            analysis.cg_failed = True
            return (self._factorized(damping * scales**2) or iterative)(residual)

        return solve

    def _factorized(self, shifts: Floats) -> Solver | None:
        squares, structure = positive(self.column_norms) ** 2, self._analysis.structure
        assert structure is not None
        arrays = *_indices(self._normal), self._normal.data, shifts + _ROUNDING * squares
        while (factor := structure.scatter(*arrays)) is None:
            structure = self._analysis.cover(self._normal)
        with solving():
            if not structure.factorize(factor):
                return None
        least = shifts + max(self._error**2, 1e-22) * squares

        def solve(residual: Floats) -> Solution:
            rhs = -self.transpose_times(residual)
            step = structure.solve(factor, rhs)
            if _ROUNDING * (squares @ step**2) <= 1e-2 * (rhs @ step):
                return Solution(step, 0, True)
            return conjugate_gradients(
                lambda v: self.transpose_times(self.times(v)) + least * v,
                rhs,
                1e-4,
                _MOST_REFINEMENTS,
                self._deadline,
                lambda r: structure.solve(factor, r),
            )

        return solve
