"""A sparse Jacobian: a sparse Cholesky factor of J*J, and CG on J where that is too coarse."""

from functools import cached_property
from typing import Any

import numpy as np

from rlm._core.compressed import absolute_form, column_squares, product, rows_by_group
from rlm._core.supernodal import Structure
from rlm._least_squares.jacobians.linear import Bend, Linear, Solver, positive
from rlm._least_squares.jacobians.matrix_free import cg_solver
from rlm._least_squares.jacobians.ordering import column_groups, elimination_order
from rlm._manifolds.base import Manifold
from rlm._optimize.subproblems.cg import Solution, conjugate_gradients
from rlm._runtime.memory import memory_limit
from rlm._runtime.threads import solving
from rlm._typing import Flags, Floats, Integers

_ROUNDING = 1e-13  # in J*J, beside its diagonal
_MOST_REFINEMENTS = 50
_DEAR = 3e4  # multiply-adds of the factorisation for each entry of J; beyond, CG is tried first
_MOST_PRODUCTS = 2e9  # in forming J*J


def times_basis(jacobian: Any, basis: Any) -> Any:
    from scipy.sparse import csr_array

    other = basis.indptr.astype(np.int64), basis.indices.astype(np.int64), basis.data
    arrays = product(jacobian.indptr, jacobian.indices, jacobian.data, *other, basis.shape[1])
    return csr_array(arrays, shape=(jacobian.shape[0], basis.shape[1]))


class Analysis:
    """The factor's structure, kept from one iteration to the next."""

    def __init__(self, manifold: Manifold) -> None:
        self.structure: Structure | None = None
        self.cg_failed, self.fits_in_memory = False, True
        self._manifold = manifold
        self._groups: Integers | None = None
        self._pattern: Any = None
        self._last: tuple[Any, tuple[Integers, Integers]] | None = None

    def rows_by_group(self, matrix: Any) -> tuple[Integers, Integers]:
        if self._groups is None:
            self._groups = column_groups(matrix, self._manifold)
        arrays = matrix.indptr, matrix.indices
        if self._last is None or not all(map(np.array_equal, arrays, self._last[0])):
            self._last = arrays, rows_by_group(*arrays, self._groups, int(self._groups.max()) + 1)
        return self._last[1]

    def cover(self, matrix: Any) -> Structure:
        """Entries that happen to be zero may not be stored, so a pattern may grow."""
        from scipy.sparse import csr_array, eye_array

        met, firsts = self.rows_by_group(matrix)
        assert self._groups is not None
        count = len(firsts) - 1
        meetings: Any = csr_array((np.ones(len(met), bool), met, firsts), (count, matrix.shape[0]))
        earlier = (
            eye_array(count, dtype=bool, format="csr") if self._pattern is None else self._pattern
        )
        self._pattern = pattern = meetings @ meetings.T + earlier
        indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        self.structure = Structure(*indices, elimination_order(pattern), self._groups)
        self.fits_in_memory = 8 * self.structure.entries <= memory_limit() / 4
        return self.structure


class Sparse(Linear):
    """`matrix` is in CSR form, with no entry twice."""

    def __init__(self, matrix: Any, error: float, analysis: Analysis, deadline: float) -> None:
        self.matrix, self._error, self._analysis, self._deadline = matrix, error, analysis, deadline
        self.column_norms = np.sqrt(column_squares(matrix.indices, matrix.data, matrix.shape[1]))
        self._transpose = matrix.T

    def transpose_times(self, residual: Floats) -> Floats:
        return np.asarray(self._transpose @ residual)

    def term_size(self, direction: Floats, sizes: Floats) -> float:
        matrix, sizes = self.matrix, np.ascontiguousarray(sizes)
        return absolute_form(matrix.indptr, matrix.indices, matrix.data, direction, sizes)

    def without(self, held: Flags) -> "Sparse":
        matrix = self.matrix.copy()
        matrix.data[held[matrix.indices]] = 0
        return Sparse(matrix, self._error, self._analysis, self._deadline)

    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver | None:
        return self.bent_solver(None, damping, scales, tolerance)

    def bent_solver(
        self, bend: Bend | None, damping: float, scales: Floats, tolerance: float
    ) -> Solver | None:
        iterative = cg_solver(self, damping, scales, tolerance, self._deadline, bend)
        analysis, shifts = self._analysis, damping * scales**2
        if analysis.structure is None:
            if np.sum(np.diff(self.matrix.indptr).astype(float) ** 2) > _MOST_PRODUCTS:
                return iterative
            analysis.cover(self.matrix)
        assert analysis.structure is not None
        if not analysis.fits_in_memory:
            return iterative
        if analysis.cg_failed or analysis.structure.flops < _DEAR * self.matrix.nnz:
            return self._factorized(shifts, bend)

        def solve(residual: Floats) -> Solution:
            if not analysis.cg_failed and (solution := iterative(residual)).solved:
                return solution
            analysis.cg_failed = True
            return (self._factorized(shifts, bend) or iterative)(residual)

        return solve

    @cached_property
    def _normal(self) -> tuple[Structure, Floats]:
        matrix, analysis = self.matrix, self._analysis
        arrays = matrix.indptr, matrix.indices, matrix.data, *analysis.rows_by_group(matrix)
        assert analysis.structure is not None
        while (normal := analysis.structure.normal_matrix(*arrays)) is None:
            analysis.cover(matrix)
        return analysis.structure, normal

    def _factorized(self, shifts: Floats, bend: Bend | None) -> Solver | None:
        squares, (structure, normal) = positive(self.column_norms) ** 2, self._normal
        factor = normal.copy()
        factor[structure.diagonal] += shifts + _ROUNDING * squares
        for x, block in bend.frame.bend_blocks(bend.gradient) if bend else ():
            below = structure.places[x][:, :, None] - structure.places[x][:, None]
            factor[structure.diagonal[x][:, None] + below] += block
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
                lambda v: (
                    self.transpose_times(self.times(v)) + least * v + (bend.times(v) if bend else 0)
                ),
                rhs,
                1e-4,
                _MOST_REFINEMENTS,
                self._deadline,
                lambda r: structure.solve(factor, r),
            )

        return solve
