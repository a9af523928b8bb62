"""Running a sampler: its warm-up, the draws that it keeps, when it stops, and its report."""

import math
from typing import Any, Protocol

import numpy as np

from rlm._optimize.monitor import Halt, Session
from rlm._optimize.report import Iteration, Report, Status, Stop
from rlm._posterior.mixing import effective_draws
from rlm._posterior.policy import CHAIN
from rlm._typing import Floats


class Sampler(Protocol):
    warm_up: int
    draw_bytes: int

    def sweep(self, counts: bool) -> float:
        """Draws every unknown once, and returns the cost. If it `counts`, it joins the means."""

    def probed(self) -> Floats:
        """The draw's predictions at some fixed cells."""

    def snapshot(self) -> Any:
        """A copy of the draw."""


class Chain:
    """`kept` are draws at even steps, whose number is bounded however long the run."""

    def __init__(self, sampler: Sampler, draws: int | None, session: Session) -> None:
        self._sampler = sampler
        self._draws = draws
        self._session = session
        self._warm_up = sampler.warm_up
        if draws is not None:
            self._warm_up = max(min(sampler.warm_up, draws // 4), draws // 10)
        self._room = int(np.clip(CHAIN.kept_bytes // max(1, sampler.draw_bytes), *CHAIN.kept))
        self.kept: list[Any] = []
        self._step = 1
        """One draw in so many is kept."""
        self._next_look = CHAIN.settled
        """The number of draws at which their worth is next measured."""
        self._trace: list[Floats] = []
        self._history: list[Iteration] = []

    def run(self) -> Report:
        stop = None
        try:
            while not self._is_done():
                self._session.check()
                self._sweep()
        except Halt as halt:
            stop = halt.stop
        while len(self._trace) < 2:  # even at a limit, there must be a mean and a spread
            self._warm_up = 0
            self._sweep()
        worth = effective_draws(np.array(self._trace))
        status, message = self._verdict(stop, worth)
        return Report(
            converged=status is Status.STATIONARY,
            status=status,
            message=message,
            cost=self._history[-1].cost,
            grad_norm=0.0,
            iterations=len(self._history),
            seconds=self._session.seconds,
            starts=1,
            starts_agreeing=1,
            history=tuple(self._history),
            effective_draws=worth,
        )

    def _sweep(self) -> None:
        counts = len(self._history) >= self._warm_up
        cost = self._sampler.sweep(counts)
        if counts:
            if len(self._trace) % self._step == 0:
                self.kept.append(self._sampler.snapshot())
            if len(self.kept) > self._room:
                self.kept, self._step = self.kept[::2], 2 * self._step
            self._trace.append(self._sampler.probed())
        record = Iteration(cost, 0.0, 0.0, 1.0, 0.0, True, 0, self._session.seconds)
        self._history.append(record)
        self._session.publish_draw(
            record, len(self._history), "sampling" if counts else "warming up"
        )

    def _is_done(self) -> bool:
        if len(self._history) >= (self._draws or CHAIN.most):
            return True
        if self._draws is not None or len(self._trace) < self._next_look:
            return False
        worth = effective_draws(np.array(self._trace))
        self._next_look = len(self._trace) * np.clip(CHAIN.settled / worth, 1.1, 2)
        return worth >= CHAIN.settled

    def _verdict(self, stop: Stop | None, worth: float) -> Stop:
        facts = (
            f"The {len(self._trace):,} draws are worth about {math.floor(worth):,} independent ones"
        )
        if stop is not None:
            cause = {Status.MAX_TIME: "at max_time", Status.CALLBACK: "by the callback"}
            return Stop(
                stop.status, f"Stopped {cause.get(stop.status, 'by an interrupt')}. {facts}."
            )
        if worth >= CHAIN.enough:
            return Stop(Status.STATIONARY, f"{facts}.")
        return Stop(Status.MAX_ITER, f"{facts}, too few to trust the intervals. Raise draws.")
