"""`rlm.frechet_mean` and `rlm.geodesic_regression`: the public boundary."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from rlm import _checks
from rlm._least_squares.boundary import DEFAULT_TOL, fitting, warn_unless_converged
from rlm._least_squares.functions import Functions
from rlm._least_squares.problem import Problem
from rlm._least_squares.solve import fitted
from rlm._least_squares.statistics.geodesic import GeodesicFit, Lines, first_lines, misfit
from rlm._least_squares.statistics.mean import FrechetMean, mean_of
from rlm._least_squares.statistics.sample import checked_sample
from rlm._least_squares.steps.damping import MEAN_METHODS, METHODS
from rlm._manifolds.base import Manifold, checked_point
from rlm._optimize.monitor import Session
from rlm._optimize.settings import Callback, checked_settings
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
    """Find the mean of points on a manifold.

    It minimises ½ Σ w_i dist(x, points[i])². On `SPD`, `Hyperbolic` and `Euclidean` the minimum is
    unique. Elsewhere widely spread points can have several, so up to eight starts run.

    Parameters
    ----------
    points : array_like, tuple or list
        The points, stacked on a first axis or in a list. Where a point is a tuple, pass a list of
        them, or one tuple of stacked parts.
    manifold : Manifold
        Where the points lie. It must have `exp` and `log`.
    weights : array_like of shape (n_points,), optional
        The w_i, each 0 or more. They are scaled to add up to 1, and are equal by default.
    init : array_like or tuple, optional
        A point on the manifold, which is then the only start.
    method : {"rlm", "rlm-paper"}, default "rlm"
        The rule that damps the Newton steps: a scale-free one, or that of Adachi, Okuno and Takeda.
    options : dict, optional
        The rule's constants: ``eta`` (0.2), ``beta`` (5), ``mu_min`` (1e-8; 0.1 for "rlm-paper")
        and ``nonzero_residual`` (False).
    tol : float, default 1e-14
        The run ends when a full step would gain less than this share of the cost, or when the
        distances are this share of the size of the points.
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
        For the choice of starts, and the test for a saddle point.
    threads : int, optional
        The most threads that BLAS may use during the call. By default BLAS is left as it is.

    Returns
    -------
    FrechetMean
        The mean `x`, the `variance` about it and a `report`.

    Warns
    -----
    ConvergenceWarning
        If the run met no stopping test.

    Examples
    --------
    The mean of matrices that commute is their geometric mean:

    >>> import numpy as np
    >>> import rlm
    >>> points = [np.diag([1.0, 1.0]), np.diag([4.0, 9.0])]
    >>> mean = rlm.frechet_mean(points, rlm.manifolds.SPD(2))
    >>> np.diag(mean.x).round(4)
    array([2., 3.])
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
    """Fit a geodesic to points on a manifold, each seen at a time.

    It minimises ½ Σ w_i dist(exp(p, t_i v), points[i])² over the point p and the velocity v, with
    numerical derivatives.

    Parameters
    ----------
    t : array_like of shape (n_points,)
        Each point's time. Among the points with a weight above 0, two or more times must differ.
    points : array_like, tuple or list
        The points, stacked on a first axis or in a list. Where a point is a tuple, pass a list of
        them, or one tuple of stacked parts.
    manifold : Manifold
        Where the points lie. It must have `exp` and `log`.
    weights : array_like of shape (n_points,), optional
        The w_i, each 0 or more. They are scaled to a mean of 1, and are equal by default.
    method : {"rlm", "rlm-paper", "rtr", "rsd", "rcg", "arnt"}, default "rlm"
        The solver, as in `least_squares`.
    options : dict, optional
        The method's constants, as in `least_squares`.
    tol : float, default 1e-14
        The run ends when a full step would gain less than this share of the cost, or when the
        residual is this share of the terms that it is made of.
    cost_target, grad_target : float, optional
        Absolute bounds on the cost and on the gradient's norm. They take the place of `tol`, and
        meeting either ends the run.
    max_iter : int, optional
        The most iterations. The default is 2000.
    max_time : float, optional
        The most seconds for the whole call. By default there is no limit.
    callback : callable, optional
        ``callback(iteration)`` gets each `Iteration`, and stops the run by returning true.
    progress : bool, optional
        Whether to show a bar on standard error. By default it shows on a terminal, after two
        seconds.
    seed : int or numpy.random.Generator, default 0
        For the Fréchet mean against which `r_squared` is measured. The geodesic does not depend
        on it.
    threads : int, optional
        The most threads that BLAS may use during the call. By default BLAS is left as it is.

    Returns
    -------
    GeodesicFit
        The `point` and `velocity` at t = 0, `r_squared`, a `report`, and `predict` for any time.

    Warns
    -----
    ConvergenceWarning
        If the run met no stopping test.

    Examples
    --------
    A point goes round a circle at half a radian in unit time:

    >>> import numpy as np
    >>> import rlm
    >>> t = np.linspace(0, 2, 5)
    >>> points = np.column_stack([np.cos(t / 2), np.sin(t / 2)])
    >>> circle = rlm.manifolds.Sphere(2)
    >>> line = rlm.geodesic_regression(t, points, circle)
    >>> print(f"{circle.norm(line.point, line.velocity):.4f}")
    0.5000
    """
    began = perf_counter()
    rng = _checks.generator(seed)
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
        centre = float(times[middle])
        lines = Lines(sample.manifold)
        times = (times - centre) / span
        residual = misfit(sample, times)
        start = min(
            first_lines(sample, times, middle),
            key=lambda line: np.nan_to_num(np.linalg.norm(residual(line)), nan=np.inf),
        )
        functions = Functions(residual, None, lines)
        first = functions.residual(start)
        problem = Problem(
            functions,
            lines,
            len(first),
            sparsity=None,
            loss=None,
            seed=0,
            deadline=session.deadline,
        )
        result, _ = fitted(problem, start, first, session)
        with Session(checked_settings(MEAN_METHODS, progress=False), began) as quiet:
            total = len(sample) * mean_of(sample, None, rng, quiet).cost
    warn_unless_converged(result.report)
    if result.report.status == "exact_fit" or total == 0:
        r_squared = 1.0
    else:
        r_squared = 1 - result.cost / total
    return GeodesicFit(r_squared, result.report, sample.manifold, result.x, centre, span)
