"""`rlm.curve_fit`: SciPy's interface for fitting a model function, on our solver."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rlm import _checks
from rlm._least_squares.boundary import (
    DEFAULT_TOL,
    warn_if_most_are_outliers,
    warn_unless_converged,
)
from rlm._least_squares.call import run
from rlm._least_squares.result import LeastSquaresResult
from rlm._optimize.report import ConvergenceWarning, Status, UnderdeterminedWarning, uninterrupted
from rlm._typing import Floats

_OF_MINPACK = ("epsfcn", "factor", "diag")  # we choose the steps and the scales ourselves
_ROUNDING = 1e-10
_FAR_WORSE = 1.5  # times the norm of the residuals
_LIMITS = (Status.MAX_ITER, Status.MAX_TIME, Status.CALLBACK)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit a function's parameters to data, as `scipy.optimize.curve_fit` does.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *params)``.
    xdata : array_like or object
        The independent variable. A list or an array is turned into floats, and anything else is
        passed to `f` as it is.
    ydata : array_like
        The measurements.
    p0 : array_like, optional
        The start. By default each of `f`'s parameters starts at 1, or within its bounds.
    sigma : float or array_like, optional
        The measurements' standard deviations, or their covariance matrix.
    absolute_sigma : bool, default False
        Whether `sigma` gives the true size of the noise. Otherwise only its ratios count, and the
        size is estimated from the residuals.
    check_finite : bool, optional
        Whether to refuse data with NaN or infinity. It is true by default, without `nan_policy`.
    bounds : (low, high) or scipy.optimize.Bounds, optional
        As for `least_squares`. A parameter whose two bounds are equal is fixed.
    method : str, optional
        As for `least_squares`. SciPy's "lm", "trf" and "dogbox" all mean the default.
    jac : callable or str, optional
        ``jac(xdata, *params)`` returns the model's derivatives, with a row for each measurement.
        With "jax", JAX differentiates `f`. By default, differences are taken.
    full_output : bool, default False
        Whether to return three more items.
    nan_policy : {"raise", "omit"}, optional
        With "omit", measurements are left out where `xdata` or `ydata` is NaN.
    **kwargs
        Further arguments of `least_squares`, such as `loss`. ``maxfev`` means its ``max_nfev``.

    Returns
    -------
    popt : ndarray of shape (n,)
        The parameters.
    pcov : ndarray of shape (n, n)
        Their estimated covariance. It is infinite for those that the data does not determine.
    infodict : dict
        With `full_output`: ``nfev``, and the weighted residuals ``fvec``.
    mesg : str
        With `full_output`: why the run stopped.
    ier : int
        With `full_output`: above 0 if the run converged.

    Raises
    ------
    RuntimeError
        If the run reaches a limit, such as ``maxfev``, before it converges.

    Warns
    -----
    ConvergenceWarning
        If the run stalls, stops on a plateau, or has parameters that run off; or if it ends on a
        curve that fits far worse than a constant does.
    UnderdeterminedWarning
        If some parameters have no effect, alone or together.
    OutlierWarning
        If the loss "cauchy" or "arctan" ends by ignoring most of the residuals.
    scipy.optimize.OptimizeWarning
        If some of the covariance is infinite.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> t, y = [0, 1, 2, 3, 4], [2.48, 0.70, 0.17, 0.06, 0.01]
    >>> popt, pcov = rlm.curve_fit(lambda t, size, rate: size * np.exp(-rate * t), t, y)
    >>> popt.round(2), np.sqrt(np.diag(pcov)).round(2)
    (array([2.48, 1.28]), array([0.01, 0.02]))
    """
    if not callable(f):
        raise TypeError(f"f must be the model, a function of xdata and the parameters, not {f!r}")
    settings, by_columns = _checked_keywords(kwargs)
    start = _default_start(f, bounds) if p0 is None else np.ravel(_checks.real_array("p0", p0))
    x, y, sigma = _checked_data(xdata, ydata, sigma, check_finite, nan_policy)
    whiten = _whitening(sigma, y.size)
    targets = y.ravel()

    def residual(parameters: Any) -> Any:
        return whiten(_as_vector(f(x, *parameters), y.shape) - targets)

    def jacobian(parameters: Floats) -> Any:
        assert callable(jac)
        matrix = jac(x, *parameters)
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
        matrix = matrix.T if by_columns else matrix
        if matrix.size != y.size * len(start) or len(matrix) != y.size:
            raise ValueError(
                f"jac must return the shape {(y.size, len(start))}, with a row for each "
                f"measurement, not {matrix.shape}"
            )
        return whiten(matrix.reshape(y.size, -1))

    derivative = jacobian if callable(jac) else jac
    result, doubt = run(
        residual, start, derivative, bounds=bounds, method=method or "rlm", **settings
    )
    uninterrupted(result)
    if result.report.status in _LIMITS:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    if doubt:
        warnings.warn(doubt, UnderdeterminedWarning, stacklevel=2)
    warn_unless_converged(result.report)
    loss = settings.get("loss", "linear")
    if result.report.converged:
        warn_if_most_are_outliers(result.fun, loss, settings.get("f_scale", 1.0))
        if loss == "linear":
            _warn_if_a_constant_is_better(result.fun, whiten(targets), whiten(np.ones(y.size)))

    covariance = _covariance(result, absolute_sigma)
    if not np.isfinite(covariance).all():
        from scipy.optimize import OptimizeWarning

        message = "Covariance of the parameters could not be estimated: the data leaves some open."
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    if not full_output:
        return result.x, covariance
    facts = {"nfev": result.nfev, "fvec": result.fun}
    return result.x, covariance, facts, result.message, result.status


def _warn_if_a_constant_is_better(residuals: Floats, targets: Floats, ones: Floats) -> None:
    """All three are whitened. A model that lacks an intercept may be a little worse by chance."""
    from scipy.linalg import norm  # it does not overflow

    direction = ones / norm(ones)
    of_constant = norm(targets - (targets @ direction) * direction, check_finite=False)
    has_spread = of_constant > _ROUNDING * norm(targets, check_finite=False)
    if has_spread and norm(residuals, check_finite=False) > _FAR_WORSE * of_constant:
        message = (
            "The fitted curve is much farther from the data than a constant is. So this is a false "
            "minimum, or the model does not suit the data. Try a p0 nearer the answer, or bounds."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _checked_keywords(given: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """The solver's arguments, and MINPACK's `col_deriv`: whether `jac` returns the transpose."""
    for name in ("args", "kwargs", "manifold"):
        if name in given:
            raise ValueError(f"curve_fit takes no {name!r}; use least_squares, or a lambda as f")
    settings = {"tol": DEFAULT_TOL} | {x: y for x, y in given.items() if x not in _OF_MINPACK}
    if most := settings.pop("maxfev", 0):  # for MINPACK, 0 means the default
        settings.setdefault("max_nfev", most)
    return settings, bool(settings.pop("col_deriv", False))


def _default_start(f: Callable[..., Any], bounds: Any) -> Floats:
    """SciPy's: 1, the middle between two bounds, or 1 away from a single one."""
    try:
        parameters = list(inspect.signature(f).parameters.values())
    except ValueError:
        parameters = []
    count = sum(x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD) for x in parameters) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters from f; pass p0")
    start = np.ones(count)
    if bounds is None:
        return start
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    try:
        low, high = (np.broadcast_to(np.asarray(x, float), count) for x in sides)
    except (TypeError, ValueError):
        return start  # the solver's own check names the fault
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    start[has_low] = low[has_low] + 1
    start[has_high] = high[has_high] - 1
    both = has_low & has_high
    start[both] = (low[both] + high[both]) / 2
    return start


def _checked_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Floats, Floats | None]:
    """Copies, so that `f` cannot change the caller's arrays."""
    if nan_policy is not None:
        _checks.choice("nan_policy", nan_policy, ("raise", "omit"))
    x = xdata
    if isinstance(xdata, list | tuple | np.ndarray):
        x = _floats("xdata", xdata)
    y = np.atleast_1d(_floats("ydata", ydata))
    if y.size == 0:
        raise ValueError("ydata must not be empty")
    sigma = None if sigma is None else _checked_sigma(sigma, y.shape)

    arrays = {"xdata": x, "ydata": y} if isinstance(x, np.ndarray) else {"ydata": y}
    must_be_finite = nan_policy is None if check_finite is None else check_finite
    for name, array in arrays.items():
        if (must_be_finite and not np.isfinite(array).all()) or (
            nan_policy == "raise" and np.isnan(array).any()
        ):
            raise ValueError(
                f"{name} must not contain infs or NaNs; with nan_policy='omit', NaNs are left out"
            )
    return _without_gaps(x, y, sigma) if nan_policy == "omit" else (x, y, sigma)


def _floats(name: str, given: Any) -> Floats:
    """A masked item becomes NaN. SciPy would fit the value behind the mask."""
    array = np.array(_checks.real_array(name, given), np.float64)
    if np.ma.is_masked(given):
        array[np.ma.getmaskarray(given)] = np.nan
    return array


def _checked_sigma(given: Any, shape: tuple[int, ...]) -> Floats:
    """A vector of standard deviations, or a covariance matrix."""
    sigma = _floats("sigma", given)
    size = int(np.prod(shape))
    if sigma.size == 1 or sigma.shape in (shape, (size,)):
        return np.broadcast_to(sigma.ravel(), size)
    if sigma.shape != (size, size):
        raise ValueError(
            f"sigma has an incorrect shape, {sigma.shape}; give one number, {size} of them, or a "
            f"covariance matrix of {size} × {size}"
        )
    return sigma


def _without_gaps(x: Any, y: Floats, sigma: Floats | None) -> tuple[Any, Floats, Floats | None]:
    """A measurement's items in `x` lie along its last axis."""
    x = _floats("xdata", x)
    if y.ndim != 1 or x.shape[-1:] != y.shape:
        raise ValueError(
            f"nan_policy='omit' needs a vector as ydata, as long as xdata's last axis; their "
            f"shapes are {y.shape} and {x.shape}"
        )
    kept = ~(np.isnan(y) | np.isnan(x).reshape(-1, len(y)).any(axis=0))
    if not kept.any():
        raise ValueError("every measurement has a NaN, so none is left to fit")
    if sigma is not None:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    return x[..., kept], y[kept], sigma


def _whitening(sigma: Floats | None, size: int) -> Callable[[Any], Any]:
    """Divides a vector, or each column of a matrix, by the noise. JAX can trace it."""
    if sigma is None:
        return lambda values: values
    if sigma.ndim == 1:
        if not np.all(np.abs(sigma) > 0):
            raise ValueError("sigma has 0 or NaN; give each measurement a deviation above 0")
        return lambda values: (values.T / sigma).T
    from scipy.linalg import cholesky, solve_triangular

    try:
        inverse = solve_triangular(cholesky(sigma, lower=True), np.eye(size), lower=True)
    except ValueError:  # which LinAlgError is too
        raise ValueError("sigma must be positive definite, as a covariance matrix is") from None
    return lambda values: inverse @ values


def _as_vector(model: Any, shape: tuple[int, ...]) -> Any:
    """The model's values, one for each measurement or one for all."""
    if model is None:
        raise TypeError("f returned None; it must return the model's values")
    if not type(model).__module__.startswith("jax"):
        model = np.asarray(model)
    if model.size != 1 and model.shape != shape:
        raise ValueError(
            f"f returned the shape {model.shape}, but ydata has {shape}; make the two alike"
        )
    return model.ravel()


def _covariance(result: LeastSquaresResult, absolute_sigma: bool) -> Floats:
    """SciPy's, from the Jacobian that its `least_squares` returns."""
    spare = len(result.fun) - result._free_count
    if spare <= 0 and not absolute_sigma:
        return np.full((len(result.x),) * 2, np.inf)
    variance = result._unit**-2 if absolute_sigma else 2 * result._cost_in_units / spare
    return result._inverse_gram(lambda rank: variance, as_scipy=True)
