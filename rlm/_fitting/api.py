"""`rlm.least_squares`: the public boundary, where arguments are checked."""

from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

from rlm import _checks
from rlm._fitting.boundary import DEFAULT_TOL, checked_start, fitting, warn_unless_converged
from rlm._fitting.damping import METHODS
from rlm._fitting.functions import Functions
from rlm._fitting.problem import Problem
from rlm._fitting.result import LeastSquaresResult
from rlm._fitting.solve import fitted
from rlm._manifolds.base import Manifold
from rlm._solvers.losses import checked_loss
from rlm._solvers.monitor import Session
from rlm._solvers.settings import Callback, checked_settings
from rlm._typing import Seed

_INSTEAD = {
    "ftol": "use tol, which is relative, or cost_target",
    "xtol": "use tol, which is relative",
    "gtol": "use tol, or grad_target for an absolute bound on the gradient",
    "bounds": "fit a transformed parameter, such as its logarithm, or use a manifold",
    "max_nfev": "use max_iter or max_time",
    "verbose": "use progress=True, or a callback",
    "x_scale": "leave it out, for the parameters are scaled automatically",
    "diff_step": "leave it out, for the steps are chosen automatically",
    "tr_solver": "leave it out, for the solver follows from the form of the Jacobian",
    "tr_options": "leave it out, for the solver follows from the form of the Jacobian",
    "workers": "use threads",
}


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | str | None = None,
    *,
    manifold: Manifold | None = None,
    jac_sparsity: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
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
    **unsupported: Any,
) -> LeastSquaresResult:
    """Minimises ½ Σ f_scale² ρ((fun(x)_i / f_scale)²) over the points x of a manifold.

    Parameters
    ----------
    fun
        `fun(x, *args, **kwargs)` returns the residuals. Where they are not finite, the step is
        rejected.
    x0, manifold
        The start, and a manifold from `rlm.manifolds`. Without one, x is any array of x0's shape.
    jac
        Returns the ordinary Jacobian with respect to the point flattened in C order, parts in turn:
        an array, a sparse array or a `LinearOperator`. Without it, derivatives are numerical.
    jac_sparsity
        Where that Jacobian can be non-zero, which makes numerical derivatives cheap.
    loss
        ρ: "linear", "soft_l1", "huber", "cauchy", "arctan", or a function, as in SciPy.
    tol
        The run ends when a full step would gain less than this share of the cost, or when the
        residual is this share of the terms that it is made of.

    The other arguments are those of `rlm.complete`.
    """
    began = perf_counter()
    for name in unsupported:
        remedy = _INSTEAD.get(name, "check its spelling")
        raise TypeError(f"least_squares has no argument {name!r}; {remedy}")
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
    if isinstance(jac, str):
        _checks.choice("jac, if it is not a function,", jac, ("2-point", "3-point"))
        jac = None
    if jac is not None and jac_sparsity is not None:
        raise ValueError("jac_sparsity is for numerical derivatives; leave out either it or jac")
    rho, rng, as_scipy = checked_loss(loss, f_scale), _checks.generator(seed), manifold is None
    point, manifold = checked_start("x0", x0, manifold)
    functions = Functions(fun, jac, manifold, args, kwargs, as_scipy and point.ndim == 1)

    with fitting(threads), Session(settings, began) as session:
        residual = functions.first_residual("x0", point)
        entropy = int(rng.integers(1 << 63))
        problem = Problem(
            functions, manifold, len(residual), jac_sparsity, rho, entropy, session.deadline
        )
        result = fitted(problem, point, residual, session)
    warn_unless_converged(result.report)
    return result
