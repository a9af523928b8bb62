"""What a solver tells of its run."""

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from rlm._pickles import Picklable, State


class ConvergenceWarning(UserWarning):
    """A solver returned a point that met no stopping test."""


class UnderdeterminedWarning(UserWarning):
    """The data does not determine all of the answer."""


class Status(Picklable, enum.StrEnum):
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

    __reduce_ex__: Any = Picklable.__reduce_ex__  # or else Enum puts in its own

    def _state(self) -> State:
        return {"value": self.value}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(state["value"])


_CONVERGED = {Status.EXACT_FIT, Status.STATIONARY, Status.COST_TARGET, Status.GRAD_TARGET}


class Stop(NamedTuple):
    status: Status
    message: str

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED


# What files and pickles store: each key, which is also a public attribute, and its type.
_ITERATION_SCHEMA: dict[str, Any] = {
    "cost": float,
    "grad_norm": float,
    "damping": float,
    "gain_ratio": float,
    "step_norm": float,
    "accepted": bool,
    "inner_iterations": int,
    "seconds": float,
}
_REPORT_SCHEMA: dict[str, Any] = {
    "converged": bool,
    "status": str,
    "message": str,
    "cost": float,
    "grad_norm": float,
    "iterations": int,
    "seconds": float,
    "starts": int,
    "starts_agreeing": int,
    "als_steps": int,
}


@dataclass(frozen=True, slots=True)
class Iteration(Picklable):
    """One iteration. `cost` and `grad_norm` belong to the point at which it ended."""

    cost: float
    grad_norm: float
    damping: float
    gain_ratio: float
    step_norm: float
    accepted: bool
    inner_iterations: int
    seconds: float

    def _state(self) -> State:
        return {key: kind(getattr(self, key)) for key, kind in _ITERATION_SCHEMA.items()}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(**{key: kind(state[key]) for key, kind in _ITERATION_SCHEMA.items()})


@dataclass(frozen=True)
class Report(Picklable):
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
    als_steps: int = 0

    def __str__(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        starts = f", {self.starts_agreeing} of {self.starts} starts agree" * (self.starts > 1)
        als = f" and {self.als_steps} ALS steps" * (self.als_steps > 0)
        return (
            f"{verdict} after {self.iterations} iterations{als} in {self.seconds:.3g} s: "
            f"cost {self.cost:.6g}, gradient norm {self.grad_norm:.2g}{starts}\n{self.message}"
        )

    def _state(self) -> State:
        facts = {key: kind(getattr(self, key)) for key, kind in _REPORT_SCHEMA.items()}
        return facts | {"history": [record._state() for record in self.history]}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        state = {"als_steps": 0} | state  # older files lack it
        facts = {key: kind(state[key]) for key, kind in _REPORT_SCHEMA.items()}
        facts["status"] = Status(facts["status"])
        return cls(**facts, history=tuple(map(Iteration._from_state, state["history"])))
