"""Several starts, side by side on the cores, with an answer that does not depend on timing."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from rlm import _checks
from rlm._solvers.monitor import Session
from rlm._solvers.report import Iteration, Report, Status, Stop

MOST_STARTS = 200
_CONVINCING = 10  # starts that agree
_MANY_STARTS = 40
_AGREEMENT = 1e-6
_ENDS_ALL = (Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)
_UNBEATABLE = (Status.EXACT_FIT, Status.COST_TARGET)

Point = TypeVar("Point")
Starts = int | Literal["auto"]


@dataclass(frozen=True)
class Run(Generic[Point]):
    point: Point
    stop: Stop
    cost: float
    grad_norm: float
    history: tuple[Iteration, ...]
    als_steps: int = 0


@dataclass(frozen=True)
class Winner(Generic[Point]):
    run: Run[Point]
    starts: int
    agreeing: int

    def report(self, seconds: float) -> Report:
        run = self.run
        return Report(
            converged=run.stop.converged,
            status=run.stop.status,
            message=run.stop.message,
            cost=run.cost,
            grad_norm=run.grad_norm,
            iterations=len(run.history),
            seconds=seconds,
            starts=self.starts,
            starts_agreeing=self.agreeing,
            history=run.history,
            als_steps=run.als_steps,
        )


def checked_starts(starts: object) -> Starts:
    if isinstance(starts, str):
        if starts != "auto":
            raise ValueError(f"starts must be a count or 'auto', not {starts!r}")
        return "auto"
    return _checks.integer("starts", starts, 1)


def same_cost(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_AGREEMENT)


def _was_rough(run: Run[Point]) -> bool:
    """The last steps may fail by rounding alone."""
    return not all(record.accepted for record in run.history[:-2])


class _Tally(Generic[Point]):
    """Keeps the best run whole, and of the others just the cost."""

    def __init__(self, first: Run[Point]) -> None:
        self.best = first
        self.results = [(first.cost, first.stop.status)]
        self._rough = _was_rough(first)

    def add(self, run: Run[Point]) -> None:
        self.results.append((run.cost, run.stop.status))
        self._rough |= _was_rough(run)
        if run.stop.converged != self.best.stop.converged and same_cost(run.cost, self.best.cost):
            self.best = run if run.stop.converged else self.best
        elif run.cost < self.best.cost:
            self.best = run

    @property
    def agreeing(self) -> int:
        best = self.best
        return sum(
            same_cost(cost, best.cost) or (status is best.stop.status and status in _UNBEATABLE)
            for cost, status in self.results
        )

    @property
    def settled(self) -> bool:
        """In rough country a false minimum is easily reached twice, so more starts are needed."""
        agreeing, starts = self.agreeing, len(self.results)
        smooth = (agreeing == starts and not self._rough) or self.best.stop.status in _UNBEATABLE
        return agreeing >= (2 if smooth or starts >= _MANY_STARTS else _CONVINCING)


def best_of(
    run: Callable[[int], Run[Point]], starts: Starts, workers: int, session: Session
) -> Winner[Point]:
    """`run` takes a start's number. Results count in that order, whichever ends first."""
    if starts == 1:
        return Winner(run(0), 1, 1)
    count = MOST_STARTS if starts == "auto" else starts
    tally: _Tally[Point] | None = None
    pending: deque[Future[Run[Point]]] = deque()
    with ThreadPoolExecutor(workers, "rlm-start") as pool:
        try:
            for number in range(count):
                # A long queue keeps the workers busy while one slow start holds up the count.
                while len(pending) < 4 * workers - 3 and number + len(pending) < count:
                    pending.append(pool.submit(run, number + len(pending)))
                result = _awaited(pending.popleft(), session)
                if tally is None:
                    tally = _Tally(result)
                elif result.history or result.stop.status not in _ENDS_ALL:
                    tally.add(result)
                if starts == "auto" and tally.settled:
                    break
                if result.stop.status in _ENDS_ALL:
                    for later in (_awaited(future, session) for future in pending):
                        if later.history:
                            tally.add(later)
                    break
        finally:
            session.interrupt()
            pool.shutdown(cancel_futures=True)
    assert tally is not None
    return Winner(tally.best, len(tally.results), tally.agreeing)


def _awaited(future: Future[Run[Point]], session: Session) -> Run[Point]:
    """Ctrl-C reaches this thread alone. The starts then halt, each with its best point."""
    try:
        return future.result()
    except KeyboardInterrupt:
        session.interrupt()
        return future.result()
