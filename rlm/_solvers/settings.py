"""The arguments that every solver shares, checked once."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rlm import _checks
from rlm._solvers.damping import Constants, PaperDamping, ScaleFreeDamping
from rlm._solvers.report import Iteration

DEFAULT_TOL = 1e-10
DEFAULT_MAX_ITER = 2000
DAMPING_RULES: dict[str, type[PaperDamping]] = {"rlm": ScaleFreeDamping, "rlm-paper": PaperDamping}

Callback = Callable[[Iteration], object]


@dataclass(frozen=True)
class Settings:
    method: str
    constants: Constants
    tol: float
    cost_target: float | None
    grad_target: float | None
    max_iter: int
    max_time: float
    callback: Callback | None
    progress: bool | None

    @property
    def has_target(self) -> bool:
        return self.cost_target is not None or self.grad_target is not None

    def new_damping(self) -> PaperDamping:
        return DAMPING_RULES[self.method](self.constants)


def checked_settings(
    *,
    method: str = "rlm",
    options: Mapping[str, Any] | None = None,
    tol: float = DEFAULT_TOL,
    cost_target: float | None = None,
    grad_target: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Settings:
    _checks.choice("method", method, DAMPING_RULES)
    if _checks.number("tol", tol) >= 1:
        raise ValueError(f"tol is a relative tolerance, so it must be below 1, not {tol}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one iteration's record, not {callback!r}")
    return Settings(
        method,
        _checked_constants(method, {} if options is None else options),
        float(tol),
        None if cost_target is None else _checks.number("cost_target", cost_target),
        None if grad_target is None else _checks.number("grad_target", grad_target),
        DEFAULT_MAX_ITER if max_iter is None else _checks.integer("max_iter", max_iter, 0),
        math.inf if max_time is None else _checks.number("max_time", max_time, finite=False),
        callback,
        None if progress is None else _checks.flag("progress", progress),
    )


def _checked_constants(method: str, options: object) -> Constants:
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {options!r}")
    values = dataclasses.asdict(DAMPING_RULES[method].defaults)
    for key, value in options.items():
        if key not in values:
            raise ValueError(f"unknown option {key!r}; method {method!r} takes {', '.join(values)}")
        if isinstance(values[key], bool):
            values[key] = _checks.flag(f"option {key}", value)
        else:
            values[key] = _checks.number(f"option {key}", value, positive=True)
    constants = Constants(**values)
    if constants.eta >= 1:
        raise ValueError(f"option eta must lie between 0 and 1, not {constants.eta}")
    if constants.beta <= 1:
        raise ValueError(f"option beta must be above 1, not {constants.beta}")
    return constants
