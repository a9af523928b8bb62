"""The arguments that every solver shares, checked once."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rlm import _checks
from rlm._optimize.report import Iteration
from rlm._optimize.rules.base import Rule
from rlm._optimize.rules.damping import PaperDamping, ScaleFreeDamping

DEFAULT_TOL = 1e-10
DEFAULT_MAX_ITER = 2000
Methods = Mapping[str, type[Rule]]
DAMPING_RULES: Methods = {"rlm": ScaleFreeDamping, "rlm-paper": PaperDamping}

Callback = Callable[[Iteration], object]


@dataclass(frozen=True)
class Settings:
    method: str
    rule: type[Rule]
    constants: Any
    tol: float
    cost_target: float | None
    grad_target: float | None
    max_iter: int
    max_time: float
    callback: Callback | None
    progress: bool | None
    exact_tol: float
    """The share of the data at which a fit is exact. It stays where a solver loosens `tol`."""

    @property
    def has_target(self) -> bool:
        return self.cost_target is not None or self.grad_target is not None

    def new_rule(self) -> Rule:
        return self.rule(self.constants)


def checked_settings(
    methods: Methods = DAMPING_RULES,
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
    _checks.choice("method", method, methods)
    if _checks.number("tol", tol) >= 1:
        raise ValueError(f"tol is a relative tolerance, so it must be below 1, not {tol}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one iteration's record, not {callback!r}")
    return Settings(
        method,
        methods[method],
        _checked_constants(method, methods[method].defaults, {} if options is None else options),
        float(tol),
        None if cost_target is None else _checks.number("cost_target", cost_target),
        None if grad_target is None else _checks.number("grad_target", grad_target),
        DEFAULT_MAX_ITER if max_iter is None else _checks.integer("max_iter", max_iter, 0),
        math.inf if max_time is None else _checks.number("max_time", max_time, finite=False),
        callback,
        None if progress is None else _checks.flag("progress", progress),
        float(tol),
    )


def _checked_constants(method: str, defaults: Any, options: object) -> Any:
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {options!r}")
    values = dataclasses.asdict(defaults)
    for key, value in options.items():
        if key not in values:
            raise ValueError(f"unknown option {key!r}; method {method!r} takes {', '.join(values)}")
        if isinstance(values[key], bool):
            values[key] = _checks.flag(f"option {key}", value)
        elif isinstance(values[key], int):
            values[key] = _checks.integer(f"option {key}", value, 0)
        else:
            values[key] = _checks.number(f"option {key}", value, positive=True)
    return type(defaults)(**values)
