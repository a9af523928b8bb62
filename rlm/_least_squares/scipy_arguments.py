"""Translates the arguments that only SciPy's `least_squares` has into our settings."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rlm import _checks
from rlm._least_squares.steps.iterate import FitIterate
from rlm._manifolds import trees
from rlm._optimize.report import Iteration
from rlm._optimize.settings import Settings

METHODS = ("trf", "dogbox", "lm")
# These are accepted and ignored. We choose the scales, the linear solver and the order of the calls
# ourselves, and by default our stopping test is stricter than SciPy's on the step and the gradient.
_IGNORED = ("x_scale", "tr_solver", "tr_options", "workers", "xtol", "gtol")


class Translation(NamedTuple):
    settings: Settings
    relative_steps: Any
    verbose: int
    observer: Callable[[FitIterate], None] | None
    """It must see each iterate before the callback is called."""


class _Intermediate:
    """Calls a callback in SciPy's newer form, which wants the point too."""

    def __init__(self, callback: Callable[..., Any]) -> None:
        self._callback = callback
        self._iterations = 0

    def observe(self, current: FitIterate) -> None:
        self._current = current

    def __call__(self, record: Iteration) -> object:
        from scipy.optimize import OptimizeResult

        self._iterations += 1
        facts = record._state() | {
            "x": trees.mapped(np.copy, self._current.point),
            "fun": self._current.residual.copy(),
            "nit": self._iterations,
            "nfev": self._current.problem.functions.calls,
        }
        return self._callback(intermediate_result=OptimizeResult(**facts))


def _wants_intermediate_result(callback: Any) -> bool:
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except (TypeError, ValueError):
        return False
    return [x.name for x in parameters if x.kind != x.POSITIONAL_ONLY] == ["intermediate_result"]


def translate(given: Mapping[str, Any], settings: Settings, dim: int) -> Translation:
    for name in given:
        if name not in (*_IGNORED, "ftol", "max_nfev", "diff_step", "verbose"):
            raise TypeError(f"least_squares has no argument {name!r}; check its spelling")
    given = {name: value for name, value in given.items() if value is not None}
    if "ftol" in given:
        if (tol := _checks.number("ftol", given["ftol"])) >= 1:
            raise ValueError(f"ftol is a relative tolerance, so it must be below 1, not {tol}")
        settings = replace(settings, tol=max(tol, settings.tol))
    if "max_nfev" in given:  # SciPy leaves out the calls for differences
        most = _checks.number("max_nfev", given["max_nfev"], positive=True, finite=False)
        settings = replace(settings, max_iter=math.ceil(min(most, 2**62)) - 1)
    observer = None
    if settings.callback is not None and _wants_intermediate_result(settings.callback):
        intermediate = _Intermediate(settings.callback)
        settings = replace(settings, callback=intermediate)
        observer = intermediate.observe
    if (verbose := given.get("verbose", 0)) not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    if verbose == 2:
        users_callback = settings.callback

        def print_and_call_back(record: Iteration) -> object:
            print(f"cost {record.cost:.9e}  gradient {record.grad_norm:.2e}")
            return None if users_callback is None else users_callback(record)

        settings = replace(settings, callback=print_and_call_back)
    steps = None
    if "diff_step" in given:
        steps = _checks.real_array("diff_step", given["diff_step"]).ravel()
        if len(steps) not in (1, dim) or not np.all((steps > 0) & (steps < 1)):
            raise ValueError(f"diff_step must be one number or {dim}, each between 0 and 1")
    return Translation(settings, steps, verbose, observer)
