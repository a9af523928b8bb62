"""A sparse Jacobian: a sparse Cholesky factor of J*J, and CG on J where that is too coarse."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from rlm._core.supernodal import Structure
from rlm._fitting.linear import Bend, Linear, Solver, positive
from rlm._fitting.matrix_free import cg_solver
from rlm._manifolds.base import Manifold
from rlm._memory import memory_limit
from rlm._solvers.cg import Solution, conjugate_gradients
from rlm._threads import solving
from rlm._typing import Flags, Floats, Integers

_ROUNDING = 1e-13  # in J*J, beside its diagonal
_MOST_REFINEMENTS = 50
_DEAR = 3e4  # multiply-adds of the factorisation for each entry of J; beyond, CG is tried first
_LARGEST_GROUP = 12
_MOST_PRODUCTS = 2e9  # in forming J*J


class Analysis:
    """The factor's structure, kept from one iteration to the next.

    It is worked out for groups of coordinates, such as those of one pose. That is quicker, and
    gives the factor wider blocks.
    """

    def __init__(self, manifold: Manifold) -> None:
        self.structure: Structure | None = None
        self.cg_failed = False
        self._manifold = manifold
        self._pattern: Any = 0

    def cover(self, normal: Any) -> Structure:
        """Entries that happen to be zero are not stored, so a pattern may grow."""
        from scipy.sparse import csr_array

        size = self._manifold.dim
        leaders = np.arange(size)
        for block in self._manifold._blocks():
            if block.shape[1] <= _LARGEST_GROUP:
                leaders[block] = block[:, :1]
        groups = np.unique(leaders, return_inverse=True)[1]
        members = csr_array((np.ones(size), groups, np.arange(size + 1)))
        self._pattern = members.T.tocsr() @ abs(normal).sign() @ members + self._pattern
        places = np.argsort(_minimum_degree(self._pattern.sign()))
        self.structure = Structure(
            *_indices(members @ (self._pattern @ members.T)),
            np.argsort(places[groups], kind="stable"),
        )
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
        if np.sum(np.diff(self.matrix.indptr).astype(float) ** 2) > _MOST_PRODUCTS:
            return iterative
        structure = analysis.structure or analysis.cover(self._system(bend))
        if 8 * structure.entries > memory_limit() / 3:
            return iterative
        if analysis.cg_failed or structure.flops < _DEAR * self.matrix.nnz:
            return self._factorized(shifts, bend)

        def solve(residual: Floats) -> Solution:
            if not analysis.cg_failed and (solution := iterative(residual)).solved:
                return solution
            analysis.cg_failed = True
            return (self._factorized(shifts, bend) or iterative)(residual)

        return solve

    def _system(self, bend: Bend | None) -> Any:
        from scipy.sparse import coo_array

        system = self._normal
        for x, squares in bend.frame.bend_blocks(bend.gradient) if bend else ():
            rows, columns = np.repeat(x, x.shape[1]), np.tile(x, x.shape[1]).ravel()
            system = system + coo_array((squares.ravel(), (rows, columns)), system.shape)
        return system

    def _factorized(self, shifts: Floats, bend: Bend | None) -> Solver | None:
        squares, structure = positive(self.column_norms) ** 2, self._analysis.structure
        assert structure is not None
        system = self._system(bend)
        arrays = *_indices(system), system.data, shifts + _ROUNDING * squares
        while (factor := structure.scatter(*arrays)) is None:
            structure = self._analysis.cover(system)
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
