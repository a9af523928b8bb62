"""The arguments of `least_squares`, checked, and the run that they ask for."""

import warnings
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

from rlm import _checks
from rlm._least_squares import scipy_arguments
from rlm._least_squares.boundary import checked_start, fitting
from rlm._least_squares.bounds import checked_box
from rlm._least_squares.functions import Functions, with_arguments
from rlm._least_squares.jacobians.automatic import Automatic, UndefinedDerivative
from rlm._least_squares.problem import Problem
from rlm._least_squares.result import LeastSquaresResult
from rlm._least_squares.solve import fitted
from rlm._least_squares.steps.damping import METHODS
from rlm._manifolds.base import Manifold
from rlm._optimize.losses import checked_loss
from rlm._optimize.monitor import Session
from rlm._optimize.settings import DAMPING_RULES, checked_settings
from rlm._typing import Seed

_SETTINGS = (
    "options",
    "tol",
    "cost_target",
    "grad_target",
    "max_iter",
    "max_time",
    "callback",
    "progress",
)


def run(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | str | None,
    *,
    bounds: Any = None,
    manifold: Manifold | None = None,
    jac_sparsity: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: str = "rlm",
    seed: Seed = 0,
    threads: int | None = None,
    **further: Any,
) -> tuple[LeastSquaresResult, str | None]:
    """The result, and any doubt of its parameters. The caller gives the warnings.

    `further` has the arguments that all solvers share, and those that only SciPy has.
    """
    began = perf_counter()
    shared = {name: further.pop(name) for name in _SETTINGS if name in further}
    own_method = "rlm" if method in scipy_arguments.METHODS else method
    settings = checked_settings(METHODS, method=own_method, **shared)
    if isinstance(jac, str):
        _checks.choice("jac, if it is not a function,", jac, ("jax", "2-point", "3-point", "cs"))
    residual_at = with_arguments("fun", fun, args, kwargs)
    jacobian_at = None
    if jac is not None and not isinstance(jac, str):
        jacobian_at = with_arguments("jac", jac, args, kwargs)
    rho = checked_loss(loss, f_scale)
    rng = _checks.generator(seed)
    as_scipy = manifold is None
    point, space = checked_start("x0", x0, manifold)
    scipy = scipy_arguments.translate(further, settings, space.dim)
    if (box := checked_box(bounds, space, point)) and settings.method not in DAMPING_RULES:
        raise ValueError(f"method {method!r} cannot keep to bounds; use method='rlm'")

    def solve(
        residual_at: Any, jacobian_at: Any, sparsity: Any = None
    ) -> tuple[LeastSquaresResult, str | None]:
        vector_only = as_scipy and point.ndim == 1
        functions = Functions(residual_at, jacobian_at, space, vector_only=vector_only, box=box)
        start = functions.defined_start(point)
        residual = functions.first_residual("x0", start)
        problem = Problem(
            functions,
            space,
            residuals=len(residual),
            sparsity=None if jacobian_at else functions.sparsity(sparsity),
            loss=rho,
            seed=int(rng.integers(1 << 63)),
            deadline=session.deadline,
            box=box,
            relative_steps=scipy.relative_steps,
        )
        return fitted(problem, start, residual, session, scipy.observer)

    with fitting(threads), Session(scipy.settings, began) as session:
        if jac != "jax":
            result, doubt = solve(residual_at, jacobian_at, jac_sparsity)
        else:
            automatic = Automatic(residual_at, point, space, jac_sparsity, box)
            try:
                result, doubt = solve(automatic.residual, automatic.jacobian)
            except UndefinedDerivative as reason:
                warnings.warn(str(reason), RuntimeWarning, stacklevel=3)
                result, doubt = solve(automatic.residual, None, automatic.pattern)
    if scipy.verbose:
        print(result.report)
    return result, doubt
