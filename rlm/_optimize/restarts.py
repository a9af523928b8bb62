"""Several starts, side by side on the cores, with an answer that does not depend on timing."""

import functools
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, TypeVar

from rlm import _checks
from rlm._optimize.monitor import Session
from rlm._optimize.report import Iteration, Report, Status, Stop, Trace, count_als_steps
from rlm._runtime.blas import passing_on_limits

MOST_STARTS = 200
_CONVINCING = 10  # on a rough problem, this many starts must agree on the best cost
# Two suffice once `_MANY_STARTS` have run, and the last `_FRUITLESS` found no lower cost.
_MANY_STARTS = 40
_FRUITLESS = 20
_AGREEMENT = 1e-6  # the relative difference up to which two costs agree
# Start k knows the best result of the starts up to k - _LAG. A smaller lag makes each start more
# productive, but lets fewer run at once.
_LAG = 4
_AFRESH = 3  # one start in this many is fresh; the others hop, that is, perturb the best point
_POLL = 0.05  # seconds of waiting at a time, since on Windows Ctrl-C does not end a wait
_ENDS_ALL = (Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)
_UNBEATABLE = (Status.EXACT_FIT, Status.COST_TARGET)

Point = TypeVar("Point")
Starts = int | Literal["auto"]


@dataclass(frozen=True)
class Run(Generic[Point]):
    """The outcome of one start."""

    point: Point
    stop: Stop
    cost: float
    grad_norm: float
    history: tuple[Iteration, ...]
    trace: Trace = ()


@dataclass(frozen=True)
class Winner(Generic[Point]):
    """The best run, the number of starts that were compared, and how many agree with the best."""

    run: Run[Point]
    starts: int
    agreeing: int

    def report(self, seconds: float, earlier_steps: Trace = ()) -> Report:
        """`earlier_steps` are those that went into choosing the problem."""
        run = self.run
        trace = earlier_steps + run.trace
        als_steps = count_als_steps(trace)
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
            als_steps=als_steps,
            _trace=trace if als_steps else (),
        )


def checked_starts(starts: object) -> Starts:
    if isinstance(starts, str):
        if starts != "auto":
            raise ValueError(f"starts must be a count or 'auto', not {starts!r}")
        return "auto"
    return _checks.integer("starts", starts, 1)


def same_cost(a: float, b: float, tol: float = 0.0) -> bool:
    """Whether two costs agree. Runs that stop at `tol` need not agree more closely than that."""
    return math.isclose(a, b, rel_tol=max(_AGREEMENT, tol))


def _was_rough(run: Run[Point]) -> bool:
    """Whether a step was rejected. The last two do not count, as rounding alone may fail them."""
    return not all(record.accepted for record in run.history[:-2])


class _Tally(Generic[Point]):
    """Keeps the best run whole, and of the others just the cost."""

    def __init__(self, first: Run[Point], tol: float) -> None:
        self._same = functools.partial(same_cost, tol=tol)
        self.best = first
        self.results = [(first.cost, first.stop.status)]
        self._rough = _was_rough(first)
        self._fallback_costs: list[float] = []
        self._fruitless = 0

    def add(self, run: Run[Point], origin: Run[Point] | None = None) -> None:
        """Counts a run. If it is a hop, `origin` is the run whose point it perturbed."""
        if origin is not None and self._same(run.cost, origin.cost):
            self._fallback_costs.append(run.cost)
        self.results.append((run.cost, run.stop.status))
        self._rough |= _was_rough(run)
        gains = run.cost < self.best.cost and not self._same(run.cost, self.best.cost)
        self._fruitless = 0 if gains else self._fruitless + 1
        if run.stop.converged != self.best.stop.converged and self._same(run.cost, self.best.cost):
            # Of two runs that agree, the one that converged is the better.
            if run.stop.converged:
                self.best = run
        elif run.cost < self.best.cost:
            self.best = run

    @property
    def agreeing(self) -> int:
        """A hop that only falls back to its origin is no independent start, and does not count."""
        best = self.best
        reached = sum(
            self._same(cost, best.cost) or (status is best.stop.status and status in _UNBEATABLE)
            for cost, status in self.results
        )
        return max(1, reached - self._fallbacks)

    @property
    def _fallbacks(self) -> int:
        return sum(self._same(cost, self.best.cost) for cost in self._fallback_costs)

    @property
    def settled(self) -> bool:
        """Whether enough starts agree with the best for the search to end.

        Where steps get rejected, a false minimum is easily reached twice, so more must agree.
        """
        agreeing = self.agreeing
        starts = len(self.results)
        smooth = (agreeing == starts and not self._rough) or self.best.stop.status in _UNBEATABLE
        searched = starts >= _MANY_STARTS and self._fruitless >= _FRUITLESS
        if searched:  # a minimum that only a hop has found may never be found afresh
            return agreeing + self._fallbacks >= 2
        return agreeing >= (2 if smooth else _CONVINCING)


class Leader(NamedTuple, Generic[Point]):
    """The best run that a start knows of. The start may give up once it cannot catch up."""

    run: Run[Point]
    hop: bool
    """Whether to start from its point, disturbed (Wales and Doye's basin hopping, 1997)."""


def best_of(
    run: Callable[[int], Run[Point]],
    starts: Starts,
    workers: int,
    session: Session,
    chase: Callable[[int, Leader[Point]], Run[Point]] | None = None,
) -> Winner[Point]:
    """Runs the starts on `workers` threads, or with 0 in this one, and picks the best.

    `run` takes a start's number. Results are counted in that order, whichever ends first. With
    `starts="auto"`, `chase` takes the place of `run` for all but the first few starts, and is also
    given the best run so far.
    """
    if starts == 1:
        return Winner(run(0), 1, 1)
    if starts == "auto":
        count = MOST_STARTS
    else:
        count = starts
        chase = None
    # A long queue keeps the workers busy while one slow start holds up the count.
    queue = min(max(1, 4 * workers - 3), _LAG if chase else count)
    tally: _Tally[Point] | None = None
    pending: deque[tuple[Future[Run[Point]], Run[Point] | None]] = deque()
    leaders: deque[Run[Point]] = deque()

    def submit_start(number: int) -> tuple[Future[Run[Point]], Run[Point] | None]:
        if chase is None or number < _LAG:
            return pool.submit(run, number), None
        leader = Leader(leaders.popleft(), hop=number % _AFRESH != 0)
        origin = leader.run if leader.hop else None
        return pool.submit(chase, number, leader), origin

    with _executor(workers) as pool:
        try:
            for number in range(count):
                while len(pending) < queue and number + len(pending) < count:
                    pending.append(submit_start(number + len(pending)))
                future, origin = pending.popleft()
                result = _wait_for(future, session)
                if tally is None:
                    tally = _Tally(result, session.settings.tol)
                elif result.history or result.stop.status not in _ENDS_ALL:
                    tally.add(result, origin)
                if chase:
                    leaders.append(tally.best)
                if starts == "auto" and tally.settled:
                    break
                if result.stop.status in _ENDS_ALL:
                    for future, _ in pending:
                        later = _wait_for(future, session)
                        if later.history:
                            tally.add(later)
                    break
        finally:
            with session.winding_down():
                pool.shutdown(cancel_futures=True)
    assert tally is not None
    return Winner(tally.best, len(tally.results), tally.agreeing)


class _InThisThread(Executor):
    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **named))
        return future


def _executor(workers: int) -> Executor:
    if workers == 0:
        return _InThisThread()
    return ThreadPoolExecutor(workers, "rlm-start", passing_on_limits())


def _wait_for(future: Future[Run[Point]], session: Session) -> Run[Point]:
    """Waits for a start's result.

    Ctrl-C reaches only this thread, so it is passed on to the starts. They then halt, each with its
    best point.
    """
    try:
        while not future.done():
            wait([future], _POLL)
        return future.result()
    except KeyboardInterrupt:
        session.interrupt()
        return future.result()
