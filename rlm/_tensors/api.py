"""`rlm.cp`: the public boundary, where arguments are checked."""

import warnings
from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any

from rlm import _checks
from rlm._optimize.monitor import Session
from rlm._optimize.report import ConvergenceWarning, UnderdeterminedWarning
from rlm._optimize.restarts import Starts, best_of, checked_starts
from rlm._optimize.settings import DEFAULT_TOL, Callback, checked_settings
from rlm._runtime.threads import solving, thread_count
from rlm._tensors.algebra.iterate import Problem
from rlm._tensors.fit.degeneracy import DegeneracyWarning
from rlm._tensors.fit.solve import METHODS, Task
from rlm._tensors.inputs import checked_non_negative, prepare_tensor, why_underdetermined
from rlm._tensors.result import CPDecomposition
from rlm._typing import Seed


def cp(
    tensor: Any,
    rank: int,
    *,
    mask: Any = None,
    non_negative: bool | Sequence[int] = False,
    init: Any = "auto",
    starts: Starts = 1,
    method: str = "rlm",
    options: Mapping[str, Any] | None = None,
    tol: float = DEFAULT_TOL,
    cost_target: float | None = None,
    grad_target: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    seed: Seed = 0,
    threads: int | None = None,
) -> CPDecomposition:
    """Fit a sum of rank-one tensors to a tensor: its CP decomposition.

    The cost is half the sum of squared residuals on the observed cells.

    Parameters
    ----------
    tensor : array_like
        A dense array of order 3 or more. Cells that are NaN, or masked, are missing.
    rank : int
        The number of terms.
    mask : array_like of bool, optional
        Of the tensor's shape: false marks a further cell as missing.
    non_negative : bool or list of int, default False
        Whether all factors must be 0 or more, or the modes whose factors must.
    init : {"auto", "random"} or tuple, default "auto"
        The first start. "auto" is an algebraic one where that exists, and otherwise random. A pair
        ``(weights, factors)``, such as an earlier result, goes on from there; `weights` may be
        None.
    starts : int or "auto", default 1
        How many starts to run, of which the best is kept. Those after the first are random.
        "auto" runs up to 200, until enough of them agree with the best cost to a relative 1e-6.
        Two are enough if all starts so far agree and none had a step rejected before its last two
        iterations. Otherwise it takes ten, or two once 40 have run and 20 in a row have found
        nothing lower. If the best start is an exact fit or meets `cost_target`, any second one that
        does the same is enough.
    method : {"rlm", "rlm-paper", "rgn", "rgn-hr"}, default "rlm"
        "rlm" is Levenberg-Marquardt with compression, variable projection and restarts.
        "rlm-paper" is Algorithm 1 of Adachi, Okuno and Takeda. "rgn" is Gauss-Newton in a dogleg
        trust region, and "rgn-hr" is that with hot restarts.
    options : dict, optional
        The method's constants. All take ``eta`` (0.2). "rlm" and "rlm-paper" also take ``beta``
        (5), ``mu_min`` (1e-8 and 0.1) and ``nonzero_residual`` (False); "rgn-hr" also takes
        ``min_pivot`` (1e-5) and ``max_restarts`` (500).
    tol : float, default 1e-10
        The run ends when the residual is this share of the data, or when a full step would gain
        less than this share of the cost.
    cost_target, grad_target : float, optional
        Absolute bounds on the cost and on the gradient's norm. They take the place of `tol`, and
        meeting either ends the run.
    max_iter : int, optional
        The most iterations of each start. The default is 2000.
    max_time : float, optional
        The most seconds for the whole call. By default there is no limit.
    callback : callable, optional
        ``callback(iteration)`` gets each `Iteration`, and stops the run by returning true.
    progress : bool, optional
        Whether to show a bar on standard error. By default it shows on a terminal, after two
        seconds.
    seed : int or numpy.random.Generator, default 0
        For the starts and restarts.
    threads : int, optional
        The most threads to use. The default follows threadpoolctl, ``OMP_NUM_THREADS`` and Slurm,
        and is otherwise all usable cores.

    Returns
    -------
    CPDecomposition
        It unpacks as ``(weights, factors)``, and has a `report`.

    Warns
    -----
    DegeneracyWarning
        If terms diverge. The message names them.
    ConvergenceWarning
        If the run met no stopping test.
    UnderdeterminedWarning
        If too few cells are observed to determine the missing ones.

    Examples
    --------
    Recover a tensor of rank 2, with about a third of its cells missing:

    >>> import rlm
    >>> planted = rlm.datasets.planted_tensor((8, 7, 6), 2, missing=0.3)
    >>> result = rlm.cp(planted.tensor, 2)
    >>> planted.error(result) < 1e-6
    True
    >>> weights, factors = result
    >>> [factor.shape for factor in factors]
    [(8, 2), (7, 2), (6, 2)]
    """
    began = perf_counter()
    settings = checked_settings(
        METHODS,
        method=method,
        options=options,
        tol=tol,
        cost_target=cost_target,
        grad_target=grad_target,
        max_iter=max_iter,
        max_time=max_time,
        callback=callback,
        progress=progress,
    )
    rank = _checks.integer("rank", rank, 1)
    starts = checked_starts(starts)
    rng = _checks.generator(seed)
    threads = thread_count(threads)
    with solving(), Session(settings, began) as session:
        data = prepare_tensor(tensor, mask, rank, threads)
        modes = checked_non_negative(non_negative, len(data.modes), method)
        bounded = tuple(x in modes for x in data.modes) if modes else ()
        problem = Problem(data.target, session.deadline, non_negative=bounded)
        start = data.start(init, rank)
        task = Task(problem, rank, start, session, entropy=int(rng.integers(1 << 63)))
        winner = best_of(task.run, starts, 1, session)
    fit = winner.run.point
    weights, factors = data.to_user(fit.terms, modes)
    result = CPDecomposition(weights, factors, winner.report(session.seconds))
    result._set_fit(modes, data.seen)
    if doubt := why_underdetermined(data, rank):
        warnings.warn(doubt, UnderdeterminedWarning, stacklevel=2)
    if modes and result.report.converged and data.target.norm and not result.weights.any():
        doubt = "Every term is zero, since no non-negative one helps. Check the data's sign."
        warnings.warn(doubt, UnderdeterminedWarning, stacklevel=2)
    if fit.degenerate or not result.report.converged:
        category = DegeneracyWarning if fit.degenerate else ConvergenceWarning
        warnings.warn(result.report.message, category, stacklevel=2)
    return result
