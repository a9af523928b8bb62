"""`rlm.frechet_mean` and `rlm.geodesic_regression`: the public boundary."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from rlm import _checks
from rlm._fitting.boundary import DEFAULT_TOL, fitting, warn_unless_converged
from rlm._fitting.damping import MEAN_METHODS, METHODS
from rlm._fitting.functions import Functions
from rlm._fitting.geodesic import GeodesicFit, Lines, first_lines, misfit
from rlm._fitting.mean import FrechetMean, mean_of
from rlm._fitting.problem import Problem
from rlm._fitting.sample import checked_sample
from rlm._fitting.solve import fitted
from rlm._manifolds.base import Manifold, checked_point
from rlm._solvers.monitor import Session
from rlm._solvers.settings import Callback, checked_settings
from rlm._typing import Seed


def frechet_mean(
    points: Any,
    manifold: Manifold,
    *,
    weights: Any = None,
    init: Any = None,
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
) -> FrechetMean:
    """Minimises ½ Σ w_i dist(x, points[i])², with the weights scaled to add up to 1.

    `points` are stacked on a first axis, or listed. The manifold needs `exp` and `log`. `init` is a
    start. The other arguments are those of `rlm.least_squares`.
    """
    began = perf_counter()
    settings = checked_settings(
        MEAN_METHODS,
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
    with fitting(threads), Session(settings, began) as session:
        sample = checked_sample(points, manifold, weights)
        start = None if init is None else checked_point("init", init, manifold)
        result = mean_of(sample, start, _checks.generator(seed), session)
    warn_unless_converged(result.report)
    return result


def geodesic_regression(
    t: Any,
    points: Any,
    manifold: Manifold,
    *,
    weights: Any = None,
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
) -> GeodesicFit:
    """Minimises ½ Σ w_i dist(exp(p, t_i v), points[i])², with the weights scaled to a mean of 1.

    The other arguments are those of `rlm.frechet_mean`.
    """
    began, rng = perf_counter(), _checks.generator(seed)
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
    with fitting(threads), Session(settings, began) as session:
        sample = checked_sample(points, manifold, weights)
        times = _checks.finite_array("t, with a time for each point,", t, (len(sample),))
        used = np.flatnonzero(sample.weights)
        if (span := float(np.ptp(times[used]))) == 0:
            raise ValueError("t must hold two or more different times; for one, use frechet_mean")
        middle = int(used[np.argsort(times[used])[len(used) // 2]])
        centre, lines = float(times[middle]), Lines(sample.manifold)
        times = (times - centre) / span
        residual = misfit(sample, times)
        start = min(
            first_lines(sample, times, middle),
            key=lambda line: np.nan_to_num(np.linalg.norm(residual(line)), nan=np.inf),
        )
        functions = Functions(residual, None, lines)
        first = functions.residual(start)
        problem = Problem(functions, lines, len(first), None, None, 0, session.deadline)
        result = fitted(problem, start, first, session)
        with Session(checked_settings(MEAN_METHODS, progress=False), began) as quiet:
            total = len(sample) * mean_of(sample, None, rng, quiet).cost
    warn_unless_converged(result.report)
    r_squared = 1 - result.cost / total if result.report.status != "exact_fit" and total else 1.0
    return GeodesicFit(r_squared, result.report, sample.manifold, result.x, centre, span)
