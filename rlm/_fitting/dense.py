"""A dense Jacobian: Cholesky where the damped system is well conditioned, and QR elsewhere."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from rlm._core.cholesky import DampedCholesky
from rlm._fitting.linear import Linear, Solver, positive
from rlm._solvers.cg import Solution
from rlm._threads import solving
from rlm._typing import Floats

_LEAST_PIVOT = 1e-3  # with unit columns; the normal equations then keep ten digits or so
_THREADED = (1e5, 3e9)  # multiply-adds between which BLAS's threads cost more than they save


class Dense(Linear):
    """Directions in which unit columns fall below `error` count as its null space."""

    def __init__(self, matrix: Floats, error: float) -> None:
        self.matrix, self._error = matrix, error
        self.column_norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        self._units = positive(self.column_norms)

    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver | None:
        rows, columns = self.matrix.shape
        with self._threads():
            if 2 * rows > columns:
                shifts = damping * (scales / self._units) ** 2 + (self.column_norms == 0)
                factor = DampedCholesky(gram := self._gram.copy(), shifts, overwrite=True)
                if factor.positive and gram.diagonal().min() > _LEAST_PIVOT:
                    units = self._units
                    return lambda r: Solution(
                        factor.solve(r @ self.matrix / -units) / units, 0, True
                    )
            return self._by_qr(damping, scales)

    def _threads(self) -> AbstractContextManager[None]:
        work = self.matrix.size * min(self.matrix.shape)
        return solving() if _THREADED[0] < work < _THREADED[1] else nullcontext()

    @cached_property
    def _gram(self) -> Floats:
        return np.asarray(self.matrix.T @ self.matrix / self._units / self._units[:, None])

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
        """(scales ∘ s, z) is the shortest solution of R s + √damping z = −Qᵀ r."""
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
