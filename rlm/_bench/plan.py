"""All that must be equal for two runs to be compared."""

from dataclasses import dataclass, field, fields
from typing import Any

from rlm import _checks
from rlm._lowrank.fit import starts as completion
from rlm._optimize.settings import DEFAULT_TOL, Methods, checked_settings
from rlm._tensors.fit import solve as tensors

STARTS = ("own", "random", "refined")
_PLANTED_MATRIX = ("oversampling", "condition", "power_law", "min_entries")
_PLANTED_TENSOR = ("difficulty", "missing")
_PLANTED = ("shape", "noise", *_PLANTED_MATRIX, *_PLANTED_TENSOR)
_FILE = ("held_out", "reading", "tensor")


@dataclass(frozen=True)
class Plan:
    """Without a `source`, the problem is planted: a matrix, or a tensor if it has more sides."""

    rank: int = 5
    shape: tuple[int, ...] = (300, 300)
    noise: float = 0.0
    oversampling: float = 3.0
    condition: float | None = None
    power_law: float = 0.0
    min_entries: int | None = None
    difficulty: float | None = None
    missing: float = 0.0

    source: str | None = None
    tensor: bool = False
    held_out: float = 0.1
    reading: dict[str, Any] = field(default_factory=dict)
    """Arguments of the file's reader."""

    start: str = "own"
    start_scale: float = 1.0
    """Of a random matrix start, beside a product of standard normal factors."""
    seeds_a_problem: int = 1
    """So many seeds in a row share their problem, and differ in the start alone."""
    tol: float = DEFAULT_TOL
    cost_target: float | None = None
    grad_target: float | None = None
    max_iter: int = 1_000_000
    max_time: float = 10.0
    threads: int = 1

    def __post_init__(self) -> None:
        for name in ("rank", "seeds_a_problem", "threads"):
            _checks.integer(name, getattr(self, name), 1)
        _checks.choice("start", self.start, STARTS)
        _checks.number("max_time", self.max_time, positive=True)
        _checks.number("start_scale", self.start_scale, positive=True)
        if self.start_scale != 1 and (self.is_tensor or self.start == "own"):
            raise ValueError("start_scale is for a matrix with a random or refined start")
        checked_settings(**self.limits)
        if len(self.shape) < 2:
            raise ValueError(f"shape needs two or more sides, such as 100,50, not {self.shape}")
        if _checks.number("held_out", self.held_out) >= 1:
            raise ValueError(f"held_out is a share, so it must be below 1, not {self.held_out}")
        if self.is_tensor and self.start == "refined":
            raise ValueError("the refined start is for matrices; use own or random")
        other = _PLANTED_MATRIX if self.is_tensor else _PLANTED_TENSOR
        for name in _PLANTED if self.source else (*other, *_FILE):
            if name in self.differences(None):
                raise ValueError(f"{name} does not apply to {self._kind}; leave it out")

    @property
    def is_tensor(self) -> bool:
        return self.tensor if self.source else len(self.shape) > 2

    @property
    def methods(self) -> Methods:
        return tensors.METHODS if self.is_tensor else completion.METHODS

    @property
    def limits(self) -> dict[str, Any]:
        names = "tol", "cost_target", "grad_target", "max_iter", "max_time"
        return {name: getattr(self, name) for name in names}

    def differences(self, other: "Plan | None") -> list[str]:
        """The fields that differ from another plan's, or from the defaults."""
        return [
            x.name
            for x in fields(self)
            if getattr(self, x.name) != (getattr(other, x.name) if other else _default(x))
        ]

    @property
    def _kind(self) -> str:
        return "a file" if self.source else f"a planted {'tensor' if self.is_tensor else 'matrix'}"

    def __str__(self) -> str:
        what = self.source or f"{self._kind} of {' × '.join(map(str, self.shape))}"
        shown = self.differences(None) + ["oversampling"] * (not (self.source or self.is_tensor))
        facts = [f"{x} {getattr(self, x):g}".replace("_", " ") for x in _PLANTED[1:] if x in shown]
        return ", ".join([what, f"rank {self.rank}", *facts, f"{self.start} starts"])


def _default(entry: Any) -> Any:
    return entry.default_factory() if callable(entry.default_factory) else entry.default
