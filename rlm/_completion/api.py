"""`rlm.complete`: checks the arguments, and hands them to the solver."""

import warnings
from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from rlm import _checks
from rlm._completion.diagnosis import UnderdeterminedWarning, doubts
from rlm._completion.duplicates import POLICIES
from rlm._completion.inputs import Shape, Triplets, checked_triplets
from rlm._completion.model import LowRankModel
from rlm._completion.observed import observe, observe_plainly
from rlm._completion.problem import Ridges
from rlm._completion.solve import Fit, Task
from rlm._core.dispatch import padded_rank
from rlm._manifolds import fixed_rank
from rlm._manifolds.fixed_rank import Point
from rlm._memory import require_memory
from rlm._solvers.monitor import Session
from rlm._solvers.report import ConvergenceWarning
from rlm._solvers.restarts import Starts, best_of, checked_starts
from rlm._solvers.settings import DEFAULT_TOL, Callback, checked_settings
from rlm._threads import solving, thread_count, threads_for
from rlm._typing import Seed

_LONGEST_SIDE = 2**31 - 1
_LARGEST_SIDE_BY_SIDE = 20_000_000  # entries × rank; beyond, one start keeps all the cores busy


def complete(
    data: Any,
    rank: int,
    *,
    shape: tuple[int, int] | None = None,
    weights: Any = None,
    duplicates: str = "error",
    ridge: float = 0.0,
    biases: bool = False,
    bias_ridge=5.0, ridge_scaling="none",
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
    """Fits a matrix of low rank to the observed entries of `data`."""
    began = perf_counter()
    settings = checked_settings(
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
    rank, ridge = _checks.integer("rank", rank, 1), _checks.number("ridge", ridge)
    if ridge and method != "rlm":
        raise ValueError(f"method {method!r} takes no ridge; pass ridge=0, or use method='rlm'")
    _checks.choice("duplicates", duplicates, POLICIES)
    starts, rng, threads = checked_starts(starts), _checks.generator(seed), thread_count(threads)
    triplets = checked_triplets(data, shape, weights)
    work = len(triplets.values) * padded_rank(rank)
    workers = threads if starts != 1 and callback is None and work <= _LARGEST_SIDE_BY_SIDE else 1
    _check_size(triplets, rank, workers)
    guess = None if init is None else _checked_init(init, triplets.shape)

    with solving(), Session(settings, began) as session:
        kernel_threads = 1 if workers > 1 else threads_for(work, threads)
        if method == "rlm":
            observed = observe(triplets, rank + 2 * biases, kernel_threads, duplicates, centre=biases, by_count=ridge_scaling == "count")
        else:
            observed = observe_plainly(triplets, rank, kernel_threads, duplicates)
        frame = observed.frame
        if doubt := doubts(observed, rank, ridge):
            warnings.warn(doubt, UnderdeterminedWarning, stacklevel=2)
        ridges = Ridges(ridge / frame.ridge_unit, bias_ridge / frame.weight_unit if biases else None)
        task = Task(observed, rank, ridges, guess and Fit(frame.inward(guess)), session, int(rng.integers(1 << 63)))
        winner = best_of(task.run, starts, workers, session)
        U, s, V = fixed_rank.extended(frame.outward(winner.run.point.point), rank)
        report = winner.report(session.seconds)
    if not report.converged:
        warnings.warn(report.message, ConvergenceWarning, stacklevel=2)
    return LowRankModel(np.ascontiguousarray(U), s, np.ascontiguousarray(V).T, ridge, report)


def _check_size(triplets: Triplets, rank: int, workers: int) -> None:
    (m, n), entries = triplets.shape, len(triplets.values)
    if rank > min(m, n):
        raise ValueError(
            f"rank must be at most {min(m, n)}, the shorter side of this {m} × {n} matrix, not {rank}"
        )
    in_use = min(m, entries) + min(n, entries)
    a_start = 8.0 * in_use * (rank * (rank + 1) / 2 + 8 * padded_rank(rank))
    needed = 32.0 * entries + 8.0 * (m + n) * (3 * rank + 2) + workers * a_start
    what = f"completing a {m:,} × {n:,} matrix at rank {rank}"
    require_memory(needed, what, "lower the rank, or number the rows and columns without gaps")
    if max(m, n) > _LONGEST_SIDE:
        raise ValueError(f"a side may be at most {_LONGEST_SIDE:,} long, but the shape is {(m, n)}")


def _checked_init(init: Any, shape: Shape) -> Point:
    if isinstance(init, LowRankModel):
        init = init.U, init.s, init.Vt
    if not isinstance(init, tuple | list) or len(init) != 3:
        raise TypeError(f"init must be an earlier model or (U, s, Vt), not {type(init).__name__}")
    U, s, Vt = (_checks.real_array("init", part).astype(np.float64) for part in init)
    if s.ndim != 1 or not len(s) or (U.shape, Vt.shape) != ((shape[0], len(s)), (len(s), shape[1])):
        raise ValueError(
            f"init must have the shapes ({shape[0]}, k), (k,) and (k, {shape[1]}), "
            f"not {U.shape}, {s.shape} and {Vt.shape}"
        )
    if not all(np.isfinite(part).all() for part in (U, s, Vt)):
        raise ValueError("init has NaN or infinite values; give a finite start, or none")
    return Point(U, s, Vt.T)
