"""What a solver tells of its run."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple


class ConvergenceWarning(UserWarning):
    """A solver returned a point that met no stopping test."""


class UnderdeterminedWarning(UserWarning):
    """The data does not determine all of the answer."""


class Status(enum.StrEnum):
    """Why a run stopped. The first four mean that it converged."""

    EXACT_FIT = "exact_fit"
    STATIONARY = "stationary"
    COST_TARGET = "cost_target"
    GRAD_TARGET = "grad_target"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    DIVERGED = "diverged"


_CONVERGED = {Status.EXACT_FIT, Status.STATIONARY, Status.COST_TARGET, Status.GRAD_TARGET}


class Stop(NamedTuple):
    status: Status
    message: str

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED


@dataclass(frozen=True, slots=True)
class Iteration:
    """One iteration. `cost` and `grad_norm` belong to the point at which it ended."""

    cost: float
    grad_norm: float
    damping: float
    gain_ratio: float
    step_norm: float
    accepted: bool
    inner_iterations: int
    seconds: float


@dataclass(frozen=True)
class Report:
    """Whether a run converged, why it stopped, and what it took."""

    converged: bool
    status: Status
    message: str
    cost: float
    grad_norm: float
    iterations: int
    seconds: float
    starts: int
    starts_agreeing: int
    history: tuple[Iteration, ...] = field(repr=False)

    def __str__(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        starts = f", {self.starts_agreeing} of {self.starts} starts agree" * (self.starts > 1)
        return (
            f"{verdict} after {self.iterations} iterations in {self.seconds:.3g} s: "
            f"cost {self.cost:.6g}, gradient norm {self.grad_norm:.2g}{starts}\n{self.message}"
        )
