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
from rlm._runtime.blas import solving
from rlm._runtime.memory import memory_limit
from rlm._typing import Flags, Floats, Integers

_ROUNDING = 1e-13  # the rounding error in J*J, relative to its diagonal
_MOST_REFINEMENTS = 50
_REFINEMENT_TOL = 1e-4
# CG is tried first if the factorisation takes more multiply-adds than this for each entry of J.
_COSTLY_FACTOR = 3e4
_MOST_PRODUCTS = 2e9  # J*J is not formed if that takes more multiply-adds than this


def times_basis(jacobian: Any, basis: Any) -> Any:
    """The product of two CSR arrays: the Jacobian, and a basis of the tangent space."""
    from scipy.sparse import csr_array

    indptr, indices = basis.indptr.astype(np.int64), basis.indices.astype(np.int64)
    arrays = product(
        jacobian.indptr,
        jacobian.indices,
        jacobian.data,
        indptr,
        indices,
        basis.data,
        basis.shape[1],
    )
    return csr_array(arrays, shape=(jacobian.shape[0], basis.shape[1]))


class Analysis:
    """The symbolic analysis for the Cholesky factor, kept from one iteration to the next."""

    def __init__(self, manifold: Manifold) -> None:
        self.structure: Structure | None = None
        self.cg_failed = False
        self.fits_in_memory = True
        self._manifold = manifold
        self._groups: Integers | None = None
        self._pattern: Any = None
        self._last: tuple[Any, tuple[Integers, Integers]] | None = None

    def rows_by_group(self, matrix: Any) -> tuple[Integers, Integers]:
        """The rows that touch each group of columns, and where each group's rows start."""
        if self._groups is None:
            self._groups = column_groups(matrix, self._manifold)
        arrays = matrix.indptr, matrix.indices
        if self._last is None or not all(map(np.array_equal, arrays, self._last[0])):
            self._last = arrays, rows_by_group(*arrays, self._groups, int(self._groups.max()) + 1)
        return self._last[1]

    def cover(self, matrix: Any) -> Structure:
        """Makes a structure that covers the pattern of `matrix` and all earlier ones.

        Entries that happen to be zero may not be stored, so the pattern can grow during a run.
        """
        from scipy.sparse import csr_array, eye_array

        rows, starts = self.rows_by_group(matrix)
        assert self._groups is not None
        count = len(starts) - 1
        incidence: Any = csr_array(
            (np.ones(len(rows), bool), rows, starts), (count, matrix.shape[0])
        )
        earlier = (
            eye_array(count, dtype=bool, format="csr") if self._pattern is None else self._pattern
        )
        self._pattern = pattern = incidence @ incidence.T + earlier
        indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        self.structure = Structure(*indices, elimination_order(pattern), self._groups)
        self.fits_in_memory = 8 * self.structure.entries <= memory_limit() / 4
        return self.structure


class Sparse(Linear):
    """A Jacobian whose `matrix` is in CSR form, with no duplicate entries."""

    def __init__(self, matrix: Any, error: float, analysis: Analysis, deadline: float) -> None:
        self.matrix = matrix
        self._error = error
        self._analysis = analysis
        self._deadline = deadline
        self.column_norms = np.sqrt(column_squares(matrix.indices, matrix.data, matrix.shape[1]))
        self._transpose = matrix.T

    def transpose_times(self, residual: Floats) -> Floats:
        return np.asarray(self._transpose @ residual)

    def term_size(self, direction: Floats, sizes: Floats) -> float:
        matrix = self.matrix
        sizes = np.ascontiguousarray(sizes)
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
        analysis = self._analysis
        shifts = damping * scales**2
        if analysis.structure is None:
            if np.sum(np.diff(self.matrix.indptr).astype(float) ** 2) > _MOST_PRODUCTS:
                return iterative
            analysis.cover(self.matrix)
        assert analysis.structure is not None
        if not analysis.fits_in_memory:
            return iterative
        if analysis.cg_failed or analysis.structure.flops < _COSTLY_FACTOR * self.matrix.nnz:
            return self._direct_solver(shifts, bend)

        def solve(residual: Floats) -> Solution:
            if not analysis.cg_failed and (solution := iterative(residual)).solved:
                return solution
            analysis.cg_failed = True
            direct = self._direct_solver(shifts, bend)
            return iterative(residual) if direct is None else direct(residual)

        return solve

    @cached_property
    def _normal(self) -> tuple[Structure, Floats]:
        """The factor's structure, widened if need be, and the entries of J*J within it."""
        matrix = self.matrix
        analysis = self._analysis
        arrays = matrix.indptr, matrix.indices, matrix.data, *analysis.rows_by_group(matrix)
        assert analysis.structure is not None
        while (normal := analysis.structure.normal_matrix(*arrays)) is None:
            analysis.cover(matrix)
        return analysis.structure, normal

    def _direct_solver(self, shifts: Floats, bend: Bend | None) -> Solver | None:
        squares = positive(self.column_norms) ** 2
        structure, normal = self._normal
        factor = normal.copy()
        factor[structure.diagonal] += shifts + _ROUNDING * squares
        if bend is not None:
            for columns, block in bend.frame.bend_blocks(bend.gradient):
                places = structure.places[columns]
                below = places[:, :, None] - places[:, None]
                factor[structure.diagonal[columns][:, None] + below] += block
        with solving():
            if not structure.factorize(factor):
                return None
        least_shifts = shifts + max(self._error**2, 1e-22) * squares

        def damped_product(v: Floats) -> Floats:
            image = self.transpose_times(self.times(v)) + least_shifts * v
            return image + (bend.times(v) if bend else 0)

        def solve(residual: Floats) -> Solution:
            rhs = -self.transpose_times(residual)
            step = structure.solve(factor, rhs)
            if _ROUNDING * (squares @ step**2) <= 1e-2 * (rhs @ step):
                return Solution(step, 0, True)
            # The shift that guards against rounding has distorted the step. CG on J itself
            # refines it, with the factor as a preconditioner.
            return conjugate_gradients(
                damped_product,
                rhs,
                tolerance=_REFINEMENT_TOL,
                most_iterations=_MOST_REFINEMENTS,
                deadline=self._deadline,
                precondition=lambda r: structure.solve(factor, r),
            )

        return solve
