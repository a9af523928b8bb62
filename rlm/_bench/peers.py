"""Other libraries' solvers, each written as a user would write one for a race."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rlm._bench.outsider import Recorder, Solver
from rlm._bench.task import Task
from rlm._manifolds.fixed_rank import from_factors
from rlm._optimize.report import Status
from rlm._runtime.memory import require_memory
from rlm._typing import Floats

_MANY = 10**9  # iterations; the race has limits of its own
_MORE_SWEEPS = 1.25  # the ratio of two counts of sweeps that cmfrec is run with
_FRUITLESS_FITS = 3
_CMFREC_SCALE = 1e6  # its CG has an absolute tolerance, which data of this size never meets


class _Ended(Exception):
    """Unwinds a library that has no other way to be stopped."""


def pymanopt_problem(
    matrix: Any, rank: int, at_iterate: Callable[[Floats, Floats, Floats, Floats], None]
) -> Any:
    """Completion of a CSR array on the matrices of fixed rank, with a sparse gradient.

    `at_iterate` gets U, s, Vt and the residuals whenever a gradient is asked for.
    """
    import pymanopt
    from pymanopt.manifolds.fixed_rank import FixedRankEmbedded, _FixedRankTangentVector
    from scipy.sparse import csr_array

    rows, cols = matrix.tocoo().coords
    manifold = FixedRankEmbedded(*matrix.shape, rank)
    latest: dict[str, Any] = {"u": None}

    def residual(u: Floats, s: Floats, vt: Floats) -> Any:
        if latest["u"] is not u:
            left, right = np.ascontiguousarray(u * s), np.ascontiguousarray(vt.T)
            fitted = np.einsum("ec,ec->e", left.take(rows, axis=0), right.take(cols, axis=0))
            latest.update(u=u, residual=fitted - matrix.data)
        return latest["residual"]

    def cost(u: Floats, s: Floats, vt: Floats) -> float:
        errors = residual(u, s, vt)
        return float(errors @ errors) / 2

    def gradient(u: Floats, s: Floats, vt: Floats) -> Any:
        residuals = residual(u, s, vt)
        at_iterate(u, s, vt, residuals)
        errors = csr_array((residuals, matrix.indices, matrix.indptr), matrix.shape)
        times_v, times_u = errors @ vt.T, errors.T @ u
        core = u.T @ times_v
        return _FixedRankTangentVector(times_v - u @ core, core, times_u - vt.T @ core.T)

    wrap = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(manifold, wrap(cost), riemannian_gradient=wrap(gradient))


def pymanopt_cg(task: Task, record: Callable[[Floats, Floats], bool]) -> None:
    """Riemannian conjugate gradients. Its first step has length 1, so the data is scaled."""
    import pymanopt
    from scipy.sparse import csr_array

    unit = math.sqrt(np.mean(task.values**2)) or 1.0

    def at_iterate(u: Floats, s: Floats, vt: Floats, _residuals: Floats) -> None:
        if record(u * (s * unit), vt.T):
            raise _Ended

    matrix = csr_array((task.values / unit, (task.rows, task.cols)), task.shape)
    problem = pymanopt_problem(matrix, task.rank, at_iterate)
    optimizer = pymanopt.optimizers.ConjugateGradient(
        max_iterations=_MANY, max_time=math.inf, min_gradient_norm=0, min_step_size=0, verbosity=0
    )
    U, s, V = from_factors(task.start[0], task.start[1])
    try:
        optimizer.run(problem, initial_point=(U, s / unit, V.T))
    except _Ended:
        return


def cmfrec_fit(
    matrix: Any, rank: int, sweeps: int, *, cg: bool, threads: int, seed: int, ridge: float = 0.0
) -> tuple[Floats, Floats]:
    """The factors after so many sweeps of ALS on a COO matrix. Two CG steps a line beat three."""
    import cmfrec

    scale = _CMFREC_SCALE / (math.sqrt(np.mean(matrix.data**2)) or 1.0)
    model = cmfrec.CMF(
        k=rank,
        lambda_=scale * ridge or 1e-12,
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
        handle_interrupt=False,
        verbose=False,
    ).fit(scale * matrix)
    return model.A_ / scale, model.B_


def cmfrec_als(task: Task, record: Recorder) -> None:
    """It takes no start and has no callback, so each iterate is a whole fit with more sweeps."""
    from scipy.sparse import coo_matrix

    matrix = coo_matrix((task.values, (task.rows, task.cols)), task.shape)
    sweeps = 1
    while True:
        record.begin_again(sweeps - 1)
        factors = cmfrec_fit(
            matrix, task.rank, sweeps, cg=True, threads=task.threads, seed=task.seed + 1
        )
        if record(*factors):
            return
        if (
            len(record.curve) > _FRUITLESS_FITS
            and record.curve[-1][2] >= record.curve[-1 - _FRUITLESS_FITS][2]
        ):
            record.end(Status.STALLED, "More sweeps no longer lower the cost.")
            return
        sweeps = math.ceil(_MORE_SWEEPS * sweeps)


def tensorly_als(task: Task, record: Callable[..., bool], **settings: Any) -> None:
    """Its `parafac`, with the line search. It fills the missing cells at each step."""
    from tensorly.cp_tensor import CPTensor
    from tensorly.decomposition import parafac

    require_memory(48.0 * math.prod(task.shape), "TensorLy's dense tensor", "race a smaller one")
    tensor = np.zeros(task.shape)
    tensor[task.indices] = task.values
    mask = None
    if len(task.values) < tensor.size:
        mask = np.zeros(task.shape)
        mask[task.indices] = 1

    def callback(terms: Any, _error: float) -> bool:
        weights, (first, *rest) = terms
        if record(first * weights, *rest):
            raise _Ended  # it ignores the answer to its first call
        return False

    chosen = {"init": CPTensor((np.ones(task.rank), list(task.start))), "linesearch": True}
    try:
        parafac(
            tensor, task.rank, _MANY, tol=1e-300, mask=mask, callback=callback, **chosen | settings
        )
    except _Ended:
        return


class Peer(NamedTuple):
    solver: Solver
    module: str
    """It is imported before the race, off the clock."""
    for_tensors: bool


PEERS = {
    "pymanopt": Peer(pymanopt_cg, "pymanopt", False),
    "cmfrec": Peer(cmfrec_als, "cmfrec", False),
    "tensorly": Peer(tensorly_als, "tensorly.decomposition", True),
}
