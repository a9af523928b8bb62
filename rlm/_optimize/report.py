"""What a solver tells of its run."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from rlm._pickles import Picklable, State


class ConvergenceWarning(UserWarning):
    """A solver returned a point that met no stopping test.

    The result is still returned. Its report's `status` and `message` say why the run stopped.

    Examples
    --------
    >>> import warnings
    >>> import rlm
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = rlm.least_squares(lambda x: x**2 - 2, [10.0], max_iter=1)
    >>> caught[0].category is rlm.ConvergenceWarning
    True
    >>> print(fit.report.status)
    max_iter
    """


class UnderdeterminedWarning(UserWarning):
    """The observed entries do not determine all of the answer.

    `complete` gives it for empty rows or columns, for entries that fall into disconnected blocks
    and, without a ridge, for too few entries at the rank. `cp` gives it where cells are missing
    and too few are left, in a slice or in all. `least_squares` gives it for parameters that have no
    effect, alone or together. The message says which.

    Examples
    --------
    Nothing is known of the last row:

    >>> import warnings
    >>> import numpy as np
    >>> import rlm
    >>> table = np.array([[1, 2], [2, 4], [np.nan, np.nan]])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = rlm.complete(table, 1, ridge=0, biases=False)
    >>> caught[0].category is rlm.UnderdeterminedWarning
    True
    """


class OutlierWarning(UnderdeterminedWarning):
    """A least-squares completion met gross errors, which a robust `loss` would set aside.

    A few entries then determine the fit. This is a subclass of `UnderdeterminedWarning`.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import rlm
    >>> table = np.outer(np.arange(1.0, 31), np.arange(1.0, 31))
    >>> table[3, 4] = 999
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = rlm.complete(table, 1, ridge=0, biases=False)
    >>> caught[0].category is rlm.OutlierWarning
    True
    """


class Status(Picklable, enum.StrEnum):
    """Why a run stopped.

    The first four members mean that it converged. Each is a string: its name in lower case.

    Attributes
    ----------
    EXACT_FIT
        The residual is within `tol` of zero, relative to the data.
    STATIONARY
        The cost can fall no further here, to within `tol` or rounding; or the draws have settled.
    COST_TARGET
        The cost met `cost_target`.
    GRAD_TARGET
        The gradient's norm met `grad_target`.
    MAX_ITER
        The run reached `max_iter`.
    MAX_TIME
        The run reached `max_time`.
    CALLBACK
        The callback returned true.
    INTERRUPTED
        The run was interrupted, as by Ctrl-C.
    STALLED
        No step lowers the cost, yet no stopping test is met.
    DIVERGED
        Parameters or terms grow without bound, so there may be no best fit.

    Examples
    --------
    >>> import rlm
    >>> status = rlm.least_squares(lambda x: x**2 - 2, [1.0], cost_target=1e-6).report.status
    >>> status is rlm.Status.COST_TARGET, status == "cost_target"
    (True, True)
    """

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


class TracedStep(NamedTuple):
    """A step of a run that mixes alternating least squares (ALS) with iterations."""

    misfit: float
    """The residual's norm after it, over the data's. While the noise is being learnt, it is the
    estimate of that noise."""
    stage: str
    """What the step was for, in words for a plot's legend."""


ITERATING = "iterations"
"""The stage of every step that is not one of ALS."""

Trace = tuple[TracedStep, ...]


def count_als_steps(trace: Sequence[TracedStep]) -> int:
    return sum(step.stage != ITERATING for step in trace)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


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
    """The record of one iteration, as a callback gets it and `Report.history` keeps it.

    Attributes
    ----------
    cost : float
        The cost at the point where the iteration ended. After a rejected step, that is where it
        began.
    grad_norm : float
        The norm of the gradient at that point.
    damping : float
        The λ with which the step was made, in the solver's own scaling; 0 for a method without one.
    gain_ratio : float
        The decrease in the cost over the predicted decrease; −∞ if no step was found, or the cost
        at its end was not finite.
    step_norm : float
        The length of the step that was tried.
    accepted : bool
        Whether the step was taken.
    inner_iterations : int
        The iterations of the inner solver, such as conjugate gradients, that made the step.
    seconds : float
        The time since the call began.

    Examples
    --------
    >>> import rlm
    >>> seen = []
    >>> fit = rlm.least_squares(lambda x: x**2 - 2, [1.0], callback=seen.append)
    >>> tuple(seen) == fit.report.history
    True
    >>> print(seen[0].accepted, seen[-1].cost < seen[0].cost)
    True True
    """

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
    """Whether a run converged, why it stopped, and what it took.

    Every result has one as its `report`. Printed, it gives a summary and the message.

    Attributes
    ----------
    converged : bool
        Whether a stopping test was met.
    status : Status
        Why the run stopped.
    message : str
        The same in words.
    cost : float
        The cost at the result.
    grad_norm : float
        The norm of the Riemannian gradient there.
    iterations : int
        The iterations of the best start, those with a rejected step too.
    als_steps : int
        The steps of alternating least squares that a completion took. They are not counted among
        `iterations`.
    seconds : float
        The time of the whole solve, with all its starts.
    starts : int
        The number of starts that were compared.
    starts_agreeing : int
        How many of them, with the best, came within a relative 1e-6 of its cost or, like it, fitted
        exactly or met `cost_target`.
    history : tuple of Iteration
        A record of each iteration of the best start.
    effective_draws : float or None
        Of `posterior`: how many independent draws its predictions are worth.
    r_hat : float or None
        Of `posterior`: the rank-normalised split R-hat of its predictions, over its `starts`
        chains. It is near 1 where they agree, and a run has not converged above 1.1.

    Examples
    --------
    >>> import rlm
    >>> report = rlm.least_squares(lambda x: [x[0] - 1, x[0] - 3], [0.0]).report
    >>> print(report.converged, report.status, f"{report.cost:.4f}")
    True stationary 1.0000
    >>> report.iterations == len(report.history)
    True
    """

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
    effective_draws: float | None = None
    r_hat: float | None = None
    _trace: Trace = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        if self.effective_draws is not None:
            return (
                f"{verdict} after {self.iterations} sweeps in {self.seconds:.3g} s\n{self.message}"
            )
        starts = ""
        if self.starts > 1:
            starts = f", {self.starts_agreeing} of {self.starts} starts agree"
        steps = _counted(self.iterations, "iteration")
        if self.als_steps > 0:
            steps += f" and {_counted(self.als_steps, 'ALS step')}"
        return (
            f"{verdict} after {steps} in {self.seconds:.3g} s: "
            f"cost {self.cost:.6g}, gradient norm {self.grad_norm:.2g}{starts}\n{self.message}"
        )

    def _state(self) -> State:
        facts = {key: kind(getattr(self, key)) for key, kind in _REPORT_SCHEMA.items()}
        if self.effective_draws is not None:
            facts["effective_draws"] = self.effective_draws
        if self.r_hat is not None:
            facts["r_hat"] = self.r_hat
        if self._trace:
            facts["trace"] = [list(step) for step in self._trace]
        return facts | {"history": [record._state() for record in self.history]}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        state = {"als_steps": 0} | state  # older files lack it
        facts = {key: kind(state[key]) for key, kind in _REPORT_SCHEMA.items()}
        facts["status"] = Status(facts["status"])
        facts |= {key: float(state[key]) for key in ("effective_draws", "r_hat") if key in state}
        history = tuple(map(Iteration._from_state, state["history"]))
        trace = [TracedStep(float(x), str(stage)) for x, stage in state.get("trace", ())]
        return cls(**facts, history=history, _trace=tuple(trace))


class _Reported(Protocol):
    @property
    def report(self) -> Report: ...


_Result = TypeVar("_Result", bound=_Reported)


def uninterrupted(result: _Result) -> _Result:
    """Solvers answer Ctrl-C with their best point. Within a longer job, it must end that job."""
    if result.report.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result
