"""cmfrec and pymanopt on plain completion, each at the best settings that we found."""

from typing import NamedTuple

import numpy as np
import pymanopt
import scipy.sparse as sp
from scipy.sparse.linalg import svds

from rlm._bench.peers import cmfrec_fit, pymanopt_problem

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


class Factors(NamedTuple):
    U: np.ndarray
    s: np.ndarray
    Vt: np.ndarray

    def predict(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        left, right = np.ascontiguousarray(self.U * self.s), np.ascontiguousarray(self.Vt.T)
        return np.einsum("ec,ec->e", left.take(rows, axis=0), right.take(cols, axis=0))


def cmfrec_als(
    entries: Triplets,
    shape: tuple[int, int],
    rank: int,
    sweeps: int,
    cg: bool,
    threads: int,
    seed: int = 1,
    ridge: float = 0.0,
) -> Factors:
    matrix = sp.coo_matrix((entries[2], entries[:2]), shape)
    left, right = cmfrec_fit(matrix, rank, sweeps, cg=cg, threads=threads, seed=seed, ridge=ridge)
    return Factors(left, np.ones(rank), right.T)


class _Reached(Exception):
    """pymanopt has no stop on the cost."""


def pymanopt_cg(
    entries: Triplets, shape: tuple[int, int], rank: int, misfit: float, iterations: int
) -> Factors:
    """From the spectral start, with a sparse hand-written gradient, until the relative `misfit`."""
    matrix = sp.csr_array((entries[2], entries[:2]), shape)
    goal = misfit**2 * (matrix.data @ matrix.data)

    def at_iterate(u: np.ndarray, s: np.ndarray, vt: np.ndarray, residuals: np.ndarray) -> None:
        if residuals @ residuals <= goal:
            raise _Reached(Factors(u, s, vt))

    u, s, vt = svds(matrix, rank, tol=1e-2, random_state=0)
    start = u[:, ::-1], s[::-1] * shape[0] * shape[1] / matrix.nnz, vt[::-1]
    optimizer = pymanopt.optimizers.ConjugateGradient(
        max_iterations=iterations, min_gradient_norm=0, min_step_size=1e-14, verbosity=0
    )
    try:
        problem = pymanopt_problem(matrix, rank, at_iterate)
        return Factors(*optimizer.run(problem, initial_point=start).point)
    except _Reached as reached:
        return reached.args[0]
