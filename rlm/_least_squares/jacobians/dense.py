"""A dense Jacobian: Cholesky where the damped system is well conditioned, and QR elsewhere."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from rlm._core.cholesky import DampedCholesky
from rlm._least_squares.jacobians.linear import Bend, Linear, Solver, positive
from rlm._optimize.subproblems.cg import Solution
from rlm._runtime.blas import solving
from rlm._typing import Flags, Floats

# The least Cholesky pivot, with columns of unit norm. The step then keeps about ten digits.
_LEAST_PIVOT = 1e-3
_LEAST_BENT_PIVOT = 1e-5  # this keeps six digits, and the next step mends the rest
# Between these numbers of multiply-adds, BLAS's threads cost more than they save.
_ONE_THREAD_FROM, _ONE_THREAD_UP_TO = 1e5, 3e9


class Dense(Linear):
    """A Jacobian that is stored as an array.

    With its columns scaled to unit norm, directions in which it is below `error` count as its null
    space.
    """

    _bent_gram: Floats | None = None

    def __init__(self, matrix: Floats, error: float) -> None:
        self.matrix = matrix
        self._error = error
        self.column_norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))

    @cached_property
    def _units(self) -> Floats:
        return positive(self.column_norms)

    def without(self, held: Flags) -> "Dense":
        part = Dense(self.matrix * ~held, self._error)
        free = ~held
        if 2 * len(self.matrix) > len(held):
            part._gram = self._gram * free * free[:, None]
        return part

    def null_space(self) -> Floats:
        """The directions that J is too inexact, or too flat, to tell from zero, one in each row."""
        rows, columns = self.matrix.shape
        if rows < columns or self._by_cholesky(self._gram, 0.0, self._units, _LEAST_PIVOT):
            return np.zeros((0, columns))
        moving = self.column_norms > 0
        upper = self._reduced[1] / self._units
        axes = np.zeros((np.count_nonzero(moving) - len(upper), columns))
        if len(axes):
            axes[:, moving] = np.linalg.svd(upper[:, moving])[2][len(upper) :]
        return axes / self._units

    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver | None:
        rows, columns = self.matrix.shape
        with self._threads():
            if 2 * rows > columns:
                solver = self._by_cholesky(self._gram, damping, scales, _LEAST_PIVOT)
                if solver is not None:
                    return solver
            return self._by_qr(damping, scales)

    def bent_solver(
        self, bend: Bend, damping: float, scales: Floats, tolerance: float
    ) -> Solver | None:
        with self._threads():
            if self._bent_gram is None:
                self._bent_gram = self._gram.copy()
                units = self._units
                for x, squares in bend.frame.bend_blocks(bend.gradient):
                    scaled = squares / units[x][:, None] / units[x][:, :, None]
                    if x.shape[1] == len(units):
                        self._bent_gram += scaled[0]
                    else:
                        self._bent_gram[x[:, :, None], x[:, None]] += scaled
            return self._by_cholesky(self._bent_gram, damping, scales, _LEAST_BENT_PIVOT)

    def _by_cholesky(
        self, matrix: Floats, damping: float, scales: Floats, least_pivot: float
    ) -> Solver | None:
        units = self._units
        # A column of zeros gets a pivot of 1, and so a step of 0.
        shifts = damping * (scales / units) ** 2 + np.where(self.column_norms == 0, 1.0, 0.0)
        matrix = matrix.copy()
        factor = DampedCholesky(matrix, shifts, overwrite=True)
        if not (factor.positive and matrix.diagonal().min() > least_pivot):
            return None
        return lambda r: Solution(factor.solve(r @ self.matrix / -units) / units, 0, True)

    def _threads(self) -> AbstractContextManager[None]:
        work = self.matrix.size * min(self.matrix.shape)
        return solving() if _ONE_THREAD_FROM < work < _ONE_THREAD_UP_TO else nullcontext()

    @cached_property
    def _gram(self) -> Floats:
        scaled = self.matrix / self._units
        return np.asarray(scaled.T @ scaled)

    @cached_property
    def _reduced(self) -> tuple[Floats, Floats]:
        """Q and R with J = Q R, cut to the numerical rank, by QR with column pivoting."""
        scaled = np.divide(self.matrix, self._units, order="F")
        work = 64 * (scaled.shape[1] + 1)
        packed, pivots, taus, *_ = lapack.dgeqp3(scaled, lwork=work, overwrite_a=True)
        rank = int(np.count_nonzero(np.abs(packed.diagonal()) > self._error))
        upper = np.empty((rank, scaled.shape[1]))
        upper[:, pivots - 1] = np.triu(packed[:rank])
        if rank == 0:
            return packed[:, :0], upper
        return lapack.dorgqr(packed[:, :rank], taus[:rank], lwork=work)[0], upper * self._units

    def _by_qr(self, damping: float, scales: Floats) -> Solver | None:
        """Finds the step s from (scales ∘ s, z), the shortest solution of R s + √λ z = −Qᵀ r.

        Here λ is the damping.
        """
        basis, upper = self._reduced
        rank, columns = upper.shape
        if rank == 0:
            return lambda _: Solution(np.zeros(columns), 0, True)
        stacked = np.zeros((columns + rank, rank), order="F")
        stacked[:columns] = (upper / scales).T
        np.fill_diagonal(stacked[columns:], math.sqrt(damping))
        packed, taus, *_ = lapack.dgeqrf(stacked, lwork=64 * rank, overwrite_a=True)
        if not packed.diagonal().all():
            return None

        def solve(residual: Floats) -> Solution:
            padded = np.zeros((columns + rank, 1))
            padded[:rank, 0] = lapack.dtrtrs(packed[:rank], -residual @ basis, trans=1)[0]
            shortest = lapack.dormqr("L", "N", packed, taus, padded, 64)[0]
            return Solution(shortest[:columns, 0] / scales, 0, True)

        return solve
