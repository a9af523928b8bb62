"""cmfrec and pymanopt on plain completion, each at the best settings that we found."""

from typing import Any, NamedTuple

import cmfrec
import numpy as np
import pymanopt
import scipy.sparse as sp
from pymanopt.manifolds.fixed_rank import FixedRankEmbedded, _FixedRankTangentVector
from scipy.sparse.linalg import svds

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
    """Its CG has an absolute tolerance, so it gets the data times 1000. Two CG steps beat three."""
    rows, cols, values = entries
    model = cmfrec.CMF(
        k=rank,
        lambda_=1000 * ridge or 1e-12,
        niter=sweeps,
        use_cg=cg,
        max_cg_steps=2,
        finalize_chol=False,
        user_bias=False,
        item_bias=False,
        center=False,
        use_float=False,
        precompute_for_predictions=False,
        nthreads=threads,
        random_state=seed,
        verbose=False,
    ).fit(sp.coo_matrix((1000 * values, (rows, cols)), shape))
    return Factors(model.A_, np.full(rank, 1e-3), model.B_.T)


class _Reached(Exception):
    """pymanopt has no stop on the cost."""


def pymanopt_cg(
    entries: Triplets, shape: tuple[int, int], rank: int, misfit: float, iterations: int
) -> Factors:
    """From the spectral start, with a sparse hand-written gradient, until the relative `misfit`."""
    matrix = sp.csr_array((entries[2], entries[:2]), shape)
    rows, cols = matrix.tocoo().coords
    manifold, goal = FixedRankEmbedded(*shape, rank), misfit**2 * (matrix.data @ matrix.data) / 2
    last: list[Any] = [None, None]

    def residual(*point: np.ndarray) -> np.ndarray:
        if last[0] is None or last[0].U is not point[0]:
            last[0] = Factors(*point)
            last[1] = last[0].predict(rows, cols) - matrix.data
        return last[1]

    @pymanopt.function.numpy(manifold)
    def cost(u: np.ndarray, s: np.ndarray, vt: np.ndarray) -> float:
        errors = residual(u, s, vt)
        if (value := errors @ errors / 2) <= goal:
            raise _Reached
        return value

    @pymanopt.function.numpy(manifold)
    def gradient(u: np.ndarray, s: np.ndarray, vt: np.ndarray) -> Any:
        errors = sp.csr_array((residual(u, s, vt), matrix.indices, matrix.indptr), shape)
        times_v, times_u = errors @ vt.T, errors.T @ u
        core = u.T @ times_v
        return _FixedRankTangentVector(times_v - u @ core, core, times_u - vt.T @ core.T)

    u, s, vt = svds(matrix, rank, tol=1e-2, random_state=0)
    start = u[:, ::-1], s[::-1] * shape[0] * shape[1] / matrix.nnz, vt[::-1]
    optimizer = pymanopt.optimizers.ConjugateGradient(
        max_iterations=iterations, min_gradient_norm=0, min_step_size=1e-14, verbosity=0
    )
    problem = pymanopt.Problem(manifold, cost, riemannian_gradient=gradient)
    try:
        return Factors(*optimizer.run(problem, initial_point=start).point)
    except _Reached:
        return last[0]
