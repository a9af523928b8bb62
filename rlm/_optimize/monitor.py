"""A solve's clock, limits and callback, and each start's history and best point."""

import copy
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple, Self

from rlm._optimize.iterate import Iterate, Measured, Step
from rlm._optimize.progress import ProgressBar
from rlm._optimize.report import ITERATING, Iteration, Status, Stop, TracedStep
from rlm._optimize.settings import Settings
from rlm._runtime.communicator import SERIAL, Communicator

_INTERRUPTED = Stop(Status.INTERRUPTED, "Interrupted; this is the best point so far.")
_GO_ON = "or start again from this result."


class Halt(Exception):
    """Unwinds a run, from however deep a stage, when it reaches a limit."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


@dataclass
class _Reasons:
    """Why all starts must halt, if they must."""

    stop: Stop | None = None
    winding_down: bool = False


class Session:
    """What the starts of one solve share. They may run on several threads."""

    def __init__(self, settings: Settings, began: float, comm: Communicator = SERIAL) -> None:
        self._settings = settings
        self.comm = comm
        self.deadline = began + settings.max_time
        self._began = began
        self._bar = ProgressBar(settings.progress if comm.number == 0 else False)
        self._lock = threading.Lock()
        self._reasons = _Reasons()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()

    @property
    def settings(self) -> Settings:
        return self._settings

    def with_settings(self, **changes: Any) -> Self:
        """A session for one stage. It shares this one's clock, bar and reasons to halt."""
        stage = copy.copy(self)
        stage._settings = replace(self._settings, **changes)
        return stage

    @property
    def seconds(self) -> float:
        return perf_counter() - self._began

    def interrupt(self) -> None:
        self._reasons.stop = _INTERRUPTED

    @contextmanager
    def winding_down(self) -> Iterator[None]:
        """Halts the starts that are under way. Later ones may run again."""
        self._reasons.winding_down = True
        yield
        self._reasons.winding_down = False

    def check(self) -> None:
        """Raises `Halt` if any process has a reason to halt."""
        stop = _INTERRUPTED if self._reasons.winding_down else self._reasons.stop
        if stop is None and perf_counter() >= self.deadline:
            limit = f"Stopped at the limit of {self.settings.max_time:g} s."
            stop = Stop(Status.MAX_TIME, f"{limit} Raise max_time, {_GO_ON}")
        if self.comm.any(stop):
            raise Halt(next(filter(None, self.comm.allgather(stop))))

    def tell(self, stage: str, error: float | None = None) -> None:
        """`error` is the residual's norm, as a share of the data's."""
        with self._lock:
            self._bar.stage = stage
            self._bar.show(error, self.seconds)

    def publish(self, record: Iteration, current: Measured) -> None:
        with self._lock:
            error = current.residual_norm / current.data_norm if self._bar.stage else None
            self._bar.update(record, error)
            self._call_back(record)

    def publish_sweep(self, record: Iteration, stage: str, count: str) -> None:
        """For a step that has no gradient to show. `count` is such as "draw 7"."""
        self._bar.show_sweep(stage, count, record.seconds)
        self._call_back(record)

    def _call_back(self, record: Iteration) -> None:
        callback = self.settings.callback
        if callback is None or self._reasons.stop is not None:
            return
        try:
            must_stop = callback(record)
        except StopIteration:  # SciPy's way
            must_stop = True
        if must_stop:
            self._reasons.stop = Stop(Status.CALLBACK, "The callback stopped the run.")


class Best(NamedTuple):
    cost: float
    point: Any
    level: float | None


class Monitor:
    """One start, over all its stages. Its trace has the ALS steps, and the iterations too if it
    `traces_iterations`."""

    def __init__(self, session: Session, traces_iterations: bool = False) -> None:
        self.history: list[Iteration] = []
        self.trace: list[TracedStep] = []
        self._traces_iterations = traces_iterations
        self.session = session
        self.level: float | None = None
        """How far a continuation has come, for a run that is to go on from the best point."""
        self.best = Best(math.inf, None, None)

    def run(self, solver: Callable[[], tuple[Any, Stop]]) -> tuple[Any, Stop]:
        """The point at which `solver` ends or, after a limit or Ctrl-C, the best on offer."""
        try:
            return solver()
        except Halt as halt:
            return self.best.point, halt.stop
        except KeyboardInterrupt:
            if self.best.point is None:
                raise
            return self.best.point, _INTERRUPTED

    def offer(self, stated_cost: float, point: Any) -> None:
        if self.best.point is None or stated_cost <= self.best.cost:
            self.best = Best(stated_cost, point, self.level)

    def check_limits(self) -> None:
        self.session.check()
        if len(self.history) >= (most := self.session.settings.max_iter):
            limit = f"Stopped at the limit of {most} iterations."
            raise Halt(Stop(Status.MAX_ITER, f"{limit} Raise max_iter, {_GO_ON}"))

    def record(
        self, current: Iterate, step: Step | None, damping: float, ratio: float, accepted: bool
    ) -> None:
        self.offer(current.stated_cost, current.point)
        record = Iteration(
            cost=current.stated_cost,
            grad_norm=current.stated_grad_norm,
            damping=damping,
            gain_ratio=ratio,
            step_norm=current.stated_norm(step) if step else 0.0,
            accepted=accepted,
            inner_iterations=step.inner_iterations if step else 0,
            seconds=self.session.seconds,
        )
        self.add_iteration(record, current)

    def add_iteration(self, record: Iteration, current: Measured) -> None:
        self.history.append(record)
        if self._traces_iterations:
            misfit = current.residual_norm / (current.data_norm or 1.0)
            self.trace.append(TracedStep(float(misfit), ITERATING))
        self.session.publish(record, current)

    def add_als_step(self, misfit: float, stage: str) -> None:
        self.trace.append(TracedStep(float(misfit), stage))
