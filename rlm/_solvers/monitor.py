"""A run's clock, limits, history, callback and best point, over all its stages."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

from rlm._solvers.iterate import Iterate, Step
from rlm._solvers.progress import ProgressBar
from rlm._solvers.report import Iteration, Status, Stop
from rlm._solvers.settings import Settings

_INTERRUPTED = Stop(Status.INTERRUPTED, "Interrupted; this is the best point so far.")


class Halt(Exception):
    """Unwinds a run, from however deep a stage, when it reaches a limit."""

    def __init__(self, status: Status, message: str) -> None:
        self.stop = Stop(status, message)


class Monitor:
    def __init__(self, settings: Settings, began: float) -> None:
        self.history: list[Iteration] = []
        self.deadline = began + settings.max_time
        self._settings = settings
        self._began = began
        self._bar = ProgressBar(settings.progress)
        self._best: tuple[float, Any] = (math.inf, None)
        self._asked_to_stop = False

    def run(self, solver: Callable[[], tuple[Iterate, Stop]]) -> tuple[Any, Stop]:
        """The point at which `solver` ends or, after a limit or Ctrl-C, the best that it saw."""
        try:
            last, stop = solver()
            return last.point, stop
        except Halt as halt:
            return self._best[1], halt.stop
        except KeyboardInterrupt:
            if self._best[1] is None:
                raise
            return self._best[1], _INTERRUPTED
        finally:
            self._bar.close()

    def out_of_time(self) -> bool:
        return perf_counter() >= self.deadline

    def offer(self, iterate: Iterate) -> None:
        if self._best[1] is None or iterate.stated_cost <= self._best[0]:
            self._best = iterate.stated_cost, iterate.point

    def check_limits(self) -> None:
        if self._asked_to_stop:
            raise Halt(Status.CALLBACK, "The callback stopped the run.")
        if len(self.history) >= self._settings.max_iter:
            raise Halt(
                Status.MAX_ITER,
                f"Stopped at the limit of {self._settings.max_iter} iterations. Raise max_iter, "
                "or pass this result as init to go on.",
            )
        if self.out_of_time():
            raise Halt(
                Status.MAX_TIME,
                f"Stopped at the limit of {self._settings.max_time:g} s. Raise max_time, "
                "or pass this result as init to go on.",
            )

    def record(
        self, current: Iterate, step: Step | None, damping: float, ratio: float, accepted: bool
    ) -> None:
        self.offer(current)
        record = Iteration(
            cost=current.stated_cost,
            grad_norm=current.stated_grad_norm,
            damping=damping,
            gain_ratio=ratio,
            step_norm=current.stated_norm(step) if step else 0.0,
            accepted=accepted,
            inner_iterations=step.inner_iterations if step else 0,
            seconds=perf_counter() - self._began,
        )
        self.history.append(record)
        self._bar.update(record, len(self.history))
        if self._settings.callback is not None and self._settings.callback(record):
            self._asked_to_stop = True
