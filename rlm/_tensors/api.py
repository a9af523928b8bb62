"""`rlm.cp`: the public boundary, where arguments are checked."""

import warnings
from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any, Literal

from rlm import _checks
from rlm._optimize.monitor import Session
from rlm._optimize.restarts import Starts, checked_starts
from rlm._optimize.settings import DEFAULT_TOL, Callback, checked_settings
from rlm._runtime.blas import solving
from rlm._runtime.threads import thread_count
from rlm._tensors.fit.solve import METHODS
from rlm._tensors.inputs import checked_non_negative, prepare_tensor
from rlm._tensors.pipeline import Request, decompose
from rlm._tensors.result import CPDecomposition
from rlm._typing import Seed


def cp(
    tensor: Any,
    rank: int | Literal["auto"],
    *,
    shape: Sequence[int] | None = None,
    ridge: float | Literal["auto"] = 0,
    mask: Any = None,
    non_negative: bool | Sequence[int] = False,
    init: Any = "auto",
    starts: Starts = 1,
    method: str = "rlm",
    options: Mapping[str, Any] | None = None,
    tol: float | None = None,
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

    The cost is half the sum of squared residuals on the observed cells, plus the ridge's penalty.
    To predict the missing cells of noisy data, call ``cp(tensor, "auto", ridge="auto")``.

    Parameters
    ----------
    tensor : array_like, tuple, sparse array or DataFrame
        Of order 3 or more. In a dense array, cells that are NaN, or masked, are missing. The other
        forms list the observed cells, each once: a tuple ``(i, j, k, values)`` with positions from
        0 for each mode; a SciPy ``coo_array``; or a DataFrame with a column of ids for each mode,
        and the values in its last column.
    rank : int or "auto"
        The number of terms. "auto" chooses it by the error on held-out cells.
    shape : sequence of int, optional
        Of a tuple's tensor. By default, each side ends at its largest position.
    ridge : float or "auto", default 0
        The penalty is half of this times the squared distances of each factor's rows from their
        typical row. It makes weak terms vanish: their weights are then 0. "auto" chooses it by the
        error on held-out cells.
    mask : array_like of bool, optional
        Of the tensor's shape: false marks a further cell as missing.
    non_negative : bool or list of int, default False
        Whether all factors must be 0 or more, or the modes whose factors must.
    init : {"auto", "random"} or tuple, default "auto"
        The first start. "auto" is an algebraic or spectral one where that exists, and otherwise
        random. A pair ``(weights, factors)``, such as an earlier result, goes on from there;
        `weights` may be None.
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
    tol : float, optional
        The run ends when the residual is this share of the data, or when a full step would gain
        less than this share of the cost. The default is 1e-10, or 1e-3 with a ridge.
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

    The same from a list of the observed cells, with the rank left open:

    >>> import numpy as np
    >>> i, j, k = np.nonzero(~np.isnan(planted.tensor))
    >>> rlm.cp((i, j, k, planted.tensor[i, j, k]), "auto").rank
    2
    """
    began = perf_counter()
    settings = checked_settings(
        METHODS,
        method=method,
        options=options,
        tol=DEFAULT_TOL if tol is None else tol,
        cost_target=cost_target,
        grad_target=grad_target,
        max_iter=max_iter,
        max_time=max_time,
        callback=callback,
        progress=progress,
    )
    request = Request(
        rank=_checks.integer_or_auto("rank", rank, 1),
        ridge=None
        if _checks.is_auto("ridge", ridge, "a number")
        else _checks.number("ridge", ridge),
        init=init,
        starts=checked_starts(starts),
        has_tol=tol is not None,
        rng=_checks.generator(seed),
    )
    is_plain = request.rank is not None and request.ridge == 0
    if not is_plain and method != "rlm":
        raise ValueError(f"method {method!r} needs a rank, and takes no ridge; use method='rlm'")
    if request.rank is None and not isinstance(init, str):
        raise ValueError("a start has a rank of its own; pass that as rank, or leave init out")
    threads = thread_count(threads)
    with solving(), Session(settings, began) as session:
        data = prepare_tensor(
            tensor, mask, shape, request.rank or 1, threads, must_list=not is_plain
        )
        modes = checked_non_negative(non_negative, len(data.modes), method)
        result, doubts = decompose(data, request, modes, session)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return result
