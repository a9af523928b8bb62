"""`rlm.cp`: the public boundary, where arguments are checked."""

import warnings
from collections.abc import Mapping
from time import perf_counter
from typing import Any

from rlm import _checks
from rlm._solvers.monitor import Session
from rlm._solvers.report import ConvergenceWarning, UnderdeterminedWarning
from rlm._solvers.restarts import Starts, best_of, checked_starts
from rlm._solvers.settings import DEFAULT_TOL, Callback, checked_settings
from rlm._tensors.degeneracy import DegeneracyWarning
from rlm._tensors.inputs import doubts, posed
from rlm._tensors.iterate import Problem
from rlm._tensors.result import CPDecomposition
from rlm._tensors.solve import METHODS, Task
from rlm._threads import solving, thread_count
from rlm._typing import Seed


def cp(
    tensor: Any,
    rank: int,
    *,
    mask: Any = None,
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
    """Fits a sum of `rank` rank-one tensors, by least squares on the observed cells.

    The result unpacks as `(weights, factors)`. Its cost is half the sum of squared residuals. If
    terms diverge while they cancel, a `DegeneracyWarning` names them.

    Parameters
    ----------
    tensor
        An array of order 3 or more. Cells that are NaN, or masked, are missing.
    mask
        Of the same shape: true where a cell is observed.
    init
        "auto" is an algebraic start where one exists. Or "random", or `(weights, factors)`.
    starts
        A count, or "auto" to restart until the best cost has been reached twice.
    method, options
        "rlm"; "rlm-paper" for Algorithm 1 exactly; "rgn" for Gauss-Newton in a dogleg trust region;
        "rgn-hr" for that with hot restarts. And the method's constants.

    The other arguments are those of `rlm.complete`.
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
    rank, starts = _checks.integer("rank", rank, 1), checked_starts(starts)
    rng, threads = _checks.generator(seed), thread_count(threads)
    with solving(), Session(settings, began) as session:
        data = posed(tensor, mask, rank, threads)
        problem = Problem(data.target, session.deadline)
        task = Task(problem, rank, data.start(init, rank), session, int(rng.integers(1 << 63)))
        winner = best_of(task.run, starts, 1, session)
    fit = winner.run.point
    result = CPDecomposition(*data.stated(fit.terms), winner.report(session.seconds))
    if doubt := doubts(data, rank):
        warnings.warn(doubt, UnderdeterminedWarning, stacklevel=2)
    if fit.degenerate or not result.report.converged:
        category = DegeneracyWarning if fit.degenerate else ConvergenceWarning
        warnings.warn(result.report.message, category, stacklevel=2)
    return result
