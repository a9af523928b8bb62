"""`rlm.least_squares`: the public function. `call.py` checks its arguments."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from rlm._least_squares.boundary import (
    DEFAULT_TOL,
    warn_if_most_are_outliers,
    warn_unless_converged,
)
from rlm._least_squares.call import run
from rlm._least_squares.result import LeastSquaresResult
from rlm._manifolds.base import Manifold
from rlm._optimize.report import UnderdeterminedWarning
from rlm._optimize.settings import Callback
from rlm._typing import Seed


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | str | None = None,
    bounds: Any = None,
    method: str = "rlm",
    *,
    manifold: Manifold | None = None,
    jac_sparsity: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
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
    **from_scipy: Any,
) -> LeastSquaresResult:
    """Minimise a sum of squared residuals, over arrays or over a manifold.

    The cost is ½ Σ f_scale² ρ((fun(x)_i / f_scale)²). With the default loss, that is half the sum
    of squares.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the residuals. They must be a vector if `x0` is one and
        there is no manifold, and are otherwise flattened. They must be finite at `x0`; elsewhere,
        one that is not rejects the step. Complex ones count as their real and imaginary parts.
    x0 : array_like or tuple
        The start. It may be off the manifold by a relative 1e-6.
    jac : callable or {"jax", "2-point", "3-point", "cs"}, optional
        ``jac(x, *args, **kwargs)`` returns the ordinary Jacobian with respect to the point
        flattened in C order, parts in turn: an array, a sparse array or a ``LinearOperator``. With
        "jax", JAX differentiates `fun`, which must then be written with ``jax.numpy``. By default,
        and with any other string, differences are taken: forward ones, then central ones.
    bounds : (low, high) or scipy.optimize.Bounds, optional
        Each is a number, or an array of `x0`'s shape; use ``np.inf`` for no bound. On a product,
        each is a number for all its Euclidean parts, or a tuple with an item or None for each part.
        `fun` and `jac` are never called outside the bounds. A parameter whose two bounds are equal
        is fixed. It needs one of the "rlm" methods.
    method : {"rlm", "rlm-paper", "rtr", "rsd", "rcg", "arnt"}, default "rlm"
        "rlm" is Levenberg-Marquardt with scaled parameters, and "rlm-paper" is Algorithm 1 of
        Adachi, Okuno and Takeda. The rest are that paper's rivals: a trust region, steepest
        descent, conjugate gradients and regularised Newton. SciPy's "trf", "dogbox" and "lm" mean
        "rlm".
    manifold : Manifold, optional
        The set to search, from `rlm.manifolds` or your own. By default, all arrays of `x0`'s shape.
    jac_sparsity : array_like or sparse array, optional
        Where the Jacobian can be non-zero, which makes differences and "jax" cheap. It is ignored
        if `jac` is a function.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable, default "linear"
        The function ρ, as in SciPy. A callable takes z, of shape (m,), and returns ρ(z) and its
        first two derivatives in the shape (3, m).
    f_scale : float, default 1.0
        The size of residual at which a robust loss sets in.
    args : tuple, optional
        Further positional arguments for `fun` and `jac`.
    kwargs : dict, optional
        Further keyword arguments for `fun` and `jac`.
    options : dict, optional
        The method's constants. Those of "rlm" are ``eta`` (0.01), ``beta`` (3), ``mu_min`` (1e-30)
        and ``nonzero_residual`` (False).
    tol : float, default 1e-14
        The run ends when a full step would gain less than this share of the cost, or when the
        residual is 1e-14 of the terms that it is made of, or `tol` if that is less.
    cost_target, grad_target : float, optional
        Absolute bounds on the cost and on the gradient's norm. They take the place of `tol`, and
        meeting either ends the run.
    max_iter : int, optional
        The most iterations. The default is 2000.
    max_time : float, optional
        The most seconds for the whole call. By default there is no limit.
    callback : callable, optional
        ``callback(iteration)`` gets each `Iteration`, and stops the run by returning true or by
        raising ``StopIteration``. As in SciPy, one whose only parameter is named
        ``intermediate_result`` also gets ``x``, ``fun``, ``nit`` and ``nfev`` in it.
    progress : bool, optional
        Whether to show a bar on standard error. By default it shows on a terminal, after two
        seconds.
    seed : int or numpy.random.Generator, default 0
        For the random probes that estimate the column norms of a matrix-free Jacobian.
    threads : int, optional
        The most threads that BLAS may use during the call. By default BLAS is left as it is.
    **from_scipy
        SciPy's other arguments. ``ftol`` loosens the test on the gain, ``max_nfev`` limits the
        iterations, ``diff_step`` sets the least relative step of a difference, and ``verbose``
        prints the report, or with 2 each iteration too. ``xtol``, ``gtol``, ``x_scale``,
        ``tr_solver``, ``tr_options`` and ``workers`` have no effect.

    Returns
    -------
    LeastSquaresResult
        The point `x`, its residuals `fun`, the `cost` and a `report`.

    Warns
    -----
    ConvergenceWarning
        If the run met no stopping test, or stopped on a plateau.
    UnderdeterminedWarning
        If some parameters of a fit without a manifold have no effect, alone or together.
    OutlierWarning
        If the loss "cauchy" or "arctan" ends by ignoring most of the residuals.

    See Also
    --------
    curve_fit : The same for a model function and data.
    check_jacobian : Test `jac` against differences.

    Examples
    --------
    Fit an exponential decay:

    >>> import numpy as np
    >>> import rlm
    >>> t = np.linspace(0, 4, 20)
    >>> y = 2.5 * np.exp(-1.3 * t)
    >>> fit = rlm.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [1, 1])
    >>> fit.x.round(4)
    array([2.5, 1.3])

    Find the unit vector that is nearest to (3, 4):

    >>> circle = rlm.manifolds.Sphere(2)
    >>> rlm.least_squares(lambda x: x - [3, 4], [1, 0], manifold=circle).x.round(4)
    array([0.6, 0.8])
    """
    result, doubt = run(
        fun,
        x0,
        jac,
        bounds=bounds,
        method=method,
        manifold=manifold,
        jac_sparsity=jac_sparsity,
        loss=loss,
        f_scale=f_scale,
        args=args,
        kwargs=kwargs,
        options=options,
        tol=tol,
        cost_target=cost_target,
        grad_target=grad_target,
        max_iter=max_iter,
        max_time=max_time,
        callback=callback,
        progress=progress,
        seed=seed,
        threads=threads,
        **from_scipy,
    )
    if doubt:
        warnings.warn(doubt, UnderdeterminedWarning, stacklevel=2)
    warn_unless_converged(result.report)
    if result.report.converged:
        warn_if_most_are_outliers(result.fun, loss, f_scale)
    return result
