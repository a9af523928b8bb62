"""`rlm.complete`: the public boundary, where arguments are checked."""

import warnings
from collections.abc import Mapping
from time import perf_counter
from typing import Any, Literal

from rlm import _checks
from rlm._completion.choices import checked_request
from rlm._completion.job import Job
from rlm._completion.model import LowRankModel
from rlm._completion.solve import METHODS
from rlm._completion.warm_start import checked_init
from rlm._data.duplicates import POLICIES
from rlm._data.inputs import aligned, labelled, seen_only
from rlm._solvers.monitor import Session
from rlm._solvers.report import ConvergenceWarning, UnderdeterminedWarning
from rlm._solvers.restarts import Starts, checked_starts
from rlm._solvers.settings import DEFAULT_TOL, Callback, checked_settings
from rlm._threads import solving, thread_count
from rlm._typing import Seed

Auto = Literal["auto"]


def complete(
    data: Any,
    rank: int | Auto = "auto",
    *,
    shape: tuple[int, int] | None = None,
    weights: Any = None,
    duplicates: str = "error",
    ridge: float | Auto = "auto",
    biases: bool | Auto = "auto",
    bias_ridge: float | Auto = "auto",
    ridge_scaling: str = "auto",
    standardize: bool | Auto = "auto",
    validation: Any = None,
    init: Any = None,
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
) -> LowRankModel:
    """Fits a matrix of low rank to the observed entries of `data`.

    Over matrices X of rank at most `rank`, and offsets a, b and c, it minimises

        ½ Σ w_ij (X_ij + a + b_i + c_j − A_ij)² + ridge ‖X‖_* + ½ bias_ridge (‖b‖² + ‖c‖²).

    Whatever is "auto" is chosen on held-out entries, and the model is then fitted on all of them.
    `ridge=0, biases=False` is plain least squares; among exact fits it prefers the lowest rank.

    Parameters
    ----------
    data
        A SciPy sparse array (its stored entries, zeros too), an array, masked array or DataFrame
        (its cells that are not missing), a tuple `(rows, cols, values)` of positions, or `Entries`.
    shape
        For a tuple; by default one more than the largest positions.
    weights
        In the form of the data. A weight of 0 means unobserved.
    duplicates
        For a pair listed twice: "error", "mean" or "last".
    ridge_scaling
        "count" weights each line's share of the ridge by its number of entries; "none" does not.
    standardize
        Whether to divide each column by its standard deviation first. With a numeric `ridge`, this
        and `ridge_scaling` are off unless asked for.
    validation
        Further entries, on which to judge the choices. They are not fitted.
    init
        An earlier model, or `(U, s, Vt)`.
    starts
        A count, or "auto" to restart until the best cost has been reached twice.
    method, options
        "rlm"; "rlm-paper" for Algorithm 1 exactly; or one of its rivals "rtr", "rsd", "rcg" and
        "arnt". And a dict of that method's constants.
    tol
        The run ends when the residual is this share of the data, or when a full step would gain
        less than this share of the cost.
    cost_target, grad_target
        Absolute stops that take the place of `tol`.
    max_iter, max_time
        Limits: iterations a start (2000 by default), and seconds in all.
    callback
        Gets each iteration's record, and stops the run by returning true.
    progress
        Whether to show a bar; by default only on a terminal, once the run is long.
    seed, threads
        The same seed gives the same answer. By default all usable cores work.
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
    request = checked_request(method, rank, ridge, biases, bias_ridge, ridge_scaling, standardize)
    _checks.choice("duplicates", duplicates, POLICIES)
    starts, rng, threads = checked_starts(starts), _checks.generator(seed), thread_count(threads)
    triplets, labels = labelled(data, shape, weights)
    if (request.rank or 1) > min(m := triplets.shape[0], n := triplets.shape[1]):
        raise ValueError(
            f"rank must be at most {min(m, n)}, the shorter side of {m} × {n}, not {rank}"
        )
    held = None if validation is None else seen_only(aligned("validation", validation, labels))
    if held is not None and len(held.values) == 0:
        raise ValueError("validation has no entry in a row and a column of the data; check its ids")
    start = None if init is None else checked_init(init, labels)

    with solving(), Session(settings, began) as session:
        job = Job(triplets, labels, duplicates, request, held, start, starts, threads, session, rng)
        model, doubt = job.run()
    if doubt:
        warnings.warn(doubt, UnderdeterminedWarning, stacklevel=2)
    if not model.report.converged:
        warnings.warn(model.report.message, ConvergenceWarning, stacklevel=2)
    return model
