"""One run of a solver that is not ours, under the same tests and limits as ours.

The solver runs on a thread of its own, so that the race can go on if it never returns.
"""

import ctypes
import math
import sys
import threading
import traceback
from collections.abc import Callable
from time import perf_counter
from typing import Any

from threadpoolctl import threadpool_limits

from rlm._bench.plan import Plan
from rlm._bench.problems import Problem
from rlm._bench.results import Run
from rlm._bench.task import Gauge, Measurement, Task
from rlm._optimize.report import Status
from rlm._optimize.settings import checked_settings
from rlm._optimize.stopping import Convergence
from rlm._runtime.blas import passing_on_limits

Solver = Callable[[Task, Any], object]

_POLL = 0.02  # seconds between two looks at the solver's clock
_GRACE = 0.5  # seconds that a solver has to return, once its run has ended
_MOST_FRUITLESS = 1000  # iterates in a row without a lower cost
# The test for a minimum costs a step of ours, so it is made only after an iterate that changed the
# cost by under this multiple of `tol`, and then ever more seldom.
_SMALL_CHANGE = 10.0
_TEST_SPACING = 1.1
_SUCCESSES = (Status.EXACT_FIT, Status.STATIONARY, Status.COST_TARGET, Status.GRAD_TARGET)


class _Over(BaseException):
    """Unwinds a solver whose run has ended. Its own `except Exception` does not catch this."""


class Recorder:
    """The `record` of a user's solver. The clock stands still while it is called."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem = problem
        self._plan = plan
        self._gauge = Gauge(problem.cells(), plan.rank)
        self._test = Convergence(checked_settings(**plan.limits))
        self._lock = threading.Lock()
        self._spent = 0.0
        self._running_since: float | None = None
        self._lowest = math.inf
        self._fruitless = 0
        self._small_changes = 0
        self._next_test = 0.0
        self.ended = threading.Event()
        self.status = ""
        self.message = ""
        self.iterations = 0
        self.last: Measurement | None = None
        self.curve: list[list[float]] = []

    def __call__(self, *factors: Any) -> bool:
        self.stop_clock()
        if self.ended.is_set():
            raise _Over
        earlier = self.last
        self.last = last = self._gauge.measure(factors)
        self.iterations += 1
        self.curve.append([self.iterations, self._spent, last.cost])
        self._judge(last, earlier)
        if not self.ended.is_set():
            self.start_clock()
        return self.ended.is_set()

    def begin_again(self, unrecorded: int) -> None:
        """For a library that shows only its last iterate, and so is run afresh for longer."""
        with self._lock:
            self._spent = 0.0
            self._running_since = perf_counter()
        self.iterations = unrecorded

    def start_clock(self) -> None:
        with self._lock:
            self._running_since = perf_counter()

    def stop_clock(self) -> None:
        with self._lock:
            if self._running_since is not None:
                self._spent += perf_counter() - self._running_since
            self._running_since = None

    @property
    def seconds(self) -> float:
        with self._lock:
            since = self._running_since
            return self._spent + (0.0 if since is None else perf_counter() - since)

    def end(self, status: str, message: str) -> None:
        """The first reason stands."""
        self.stop_clock()
        with self._lock:
            if not self.ended.is_set():
                self.status = status
                self.message = message
                self.ended.set()

    def end_if_late(self) -> None:
        if self.seconds > self._plan.max_time:
            self.end(Status.MAX_TIME, f"Stopped at the limit of {self._plan.max_time:g} s.")

    def end_at_return(self) -> None:
        self.stop_clock()
        if self.last is None:
            self.end("error", "It returned without calling record.")
        elif not self.ended.is_set():
            self._test_for_minimum(self.last)
            self.end("returned", "It returned before it met a test.")

    def _judge(self, last: Measurement, earlier: Measurement | None) -> None:
        plan = self._plan
        self.end_if_late()
        if not math.isfinite(last.cost):
            self.end(Status.DIVERGED, "The cost is not finite.")
            return
        if stop := self._test.at(last):
            self.end(*stop)
        change = math.inf if earlier is None else abs(earlier.cost - last.cost)
        if not self.ended.is_set() and change <= _SMALL_CHANGE * self._tol * last.cost:
            self._small_changes += 1
            if self._small_changes >= self._next_test:
                self._next_test = _TEST_SPACING * self._small_changes
                self._test_for_minimum(last)

        self._fruitless = 0 if last.cost < self._lowest else self._fruitless + 1
        self._lowest = min(self._lowest, last.cost)
        if self._fruitless == _MOST_FRUITLESS:
            self.end(Status.STALLED, f"{_MOST_FRUITLESS:,} iterates brought no lower cost.")
        if self.iterations >= plan.max_iter:
            self.end(Status.MAX_ITER, f"Stopped at the limit of {plan.max_iter} iterations.")

    @property
    def _tol(self) -> float:
        return max(self._plan.tol, 64 * sys.float_info.epsilon)

    def _test_for_minimum(self, last: Measurement) -> None:
        """Our own solver goes on from the iterate, and must find next to nothing to gain."""
        if self._plan.cost_target is not None or self._plan.grad_target is not None:
            return
        report = self._problem.go_on(last.factors, self._plan.tol)
        if report.status is Status.STATIONARY and last.cost - report.cost <= self._tol * last.cost:
            self.end(Status.STATIONARY, "A full step would lower the cost by less than tol.")


def run_outsider(name: str, solver: Solver, problem: Problem, plan: Plan, seed: int) -> Run:
    import scipy.sparse  # noqa: F401  # the start needs it, and the solver should not pay for that

    task = Task(problem.cells(), plan.rank, problem.start, seed, plan.threads)
    record = Recorder(problem, plan)
    with threadpool_limits(plan.threads):
        take_limits = passing_on_limits()

        def attempt() -> None:
            take_limits()
            _attempt(solver, task, record)

        thread = threading.Thread(target=attempt, daemon=True)
        try:
            thread.start()
            while not record.ended.wait(_POLL):
                record.end_if_late()
        finally:
            record.end(Status.INTERRUPTED, "Interrupted.")
            _stop(thread)
    if record.status == Status.INTERRUPTED:
        raise KeyboardInterrupt

    last = record.last
    is_finite = last is not None and math.isfinite(last.cost)
    return Run(
        method=name,
        seed=seed,
        converged=record.status in _SUCCESSES,
        status=str(record.status),
        iterations=record.iterations,
        seconds=record.seconds,
        cost=last.cost if last and is_finite else None,
        grad_norm=last.stated_grad_norm if last and is_finite else None,
        error=problem.error_of(last.factors) if last and is_finite else None,
        curve=record.curve,
        message=record.message,
    ).tidied()


def _attempt(solver: Solver, task: Task, record: Recorder) -> None:
    try:
        with threadpool_limits(task.threads, "openmp"):  # this limit is each thread's own
            record.start_clock()
            try:
                solver(task, record)
                record.end_at_return()
            except (Exception, SystemExit) as error:
                record.end("error", _describe(error))
            except KeyboardInterrupt:
                record.end(Status.INTERRUPTED, "Interrupted.")
    except _Over:
        pass


def _describe(error: BaseException) -> str:
    """With the last line of the solver's own code that the error passed through."""
    text = f"{type(error).__name__}: {error}".partition("\n")[0][:300]
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [x for x in frames if x.filename == frames[0].filename]
    return f"{text} (in {own[-1].name}, line {own[-1].lineno})" if own else text


def _stop(thread: threading.Thread) -> None:
    """Unwinds the thread at its next line of Python. One that waits in C is left behind."""
    if not thread.is_alive():
        return
    thread.join(_GRACE)
    if thread.is_alive():
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_Over)
        )
        thread.join(_GRACE)
