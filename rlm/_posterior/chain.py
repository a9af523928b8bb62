"""Running a sampler's chains: their warm-up, the draws that are kept, the end, and the report."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from rlm._optimize.monitor import Halt, Session
from rlm._optimize.report import Iteration, Report, Status, Stop
from rlm._posterior.kept import KeptDraws, Snapshot
from rlm._posterior.mixing import effective_draws, r_hats
from rlm._posterior.policy import CHAIN
from rlm._posterior.watch import Watch
from rlm._typing import Floats


class Chain(Protocol):
    def sweep(self, counts: bool) -> float:
        """Draws every unknown once, and returns the cost. If it `counts`, it joins the means."""

    @property
    def log_noise(self) -> float:
        """The logarithm of a typical cell's variance about its mean."""

    def watched(self, watch: Watch) -> Floats:
        """The draw's predictions at those cells."""

    def snapshot(self) -> Snapshot:
        """The arrays of the draw. They need not be copies."""


class Sampler(Protocol):
    warm_up: int
    draw_bytes: int
    work: int
    """Multiply-adds in one chain's sweep, roughly."""

    def new_chain(self, rng: np.random.Generator) -> Chain: ...

    def belief(self, kept: KeptDraws) -> Any:
        """From the chains' snapshots."""


class Mixing(NamedTuple):
    worth: float
    r_hat: float


class Chains:
    """A sweep advances each of them."""

    def __init__(
        self,
        sampler: Sampler,
        count: int | None,
        sweeps: int | None,
        watch: Watch | None,
        session: Session,
        rng: np.random.Generator,
    ) -> None:
        is_large = sampler.work > CHAIN.most_work
        if count is None:
            count = 2 if is_large else CHAIN.chains
            if sweeps is not None:  # very short chains cannot be compared
                count = int(np.clip(sweeps // (2 * CHAIN.first_look), 1, count))
        seeds = rng.integers(1 << 63, size=count)
        self._chains = [sampler.new_chain(np.random.default_rng(x)) for x in seeds]
        self._sweeps = sweeps
        self._watch = watch
        self._session = session
        self._least_warm_up, self._most_warm_up = sampler.warm_up, CHAIN.most // 4
        if sweeps is not None:
            self._least_warm_up = max(min(sampler.warm_up, sweeps // 4), sweeps // 10)
            self._most_warm_up = max(self._least_warm_up, sweeps // 2 * (sweeps > sampler.warm_up))
        room = np.clip(CHAIN.kept_bytes // max(1, sampler.draw_bytes), *CHAIN.kept)
        kept_sweeps = max(3, int(room) // count)
        step = max(1, CHAIN.first_look // kept_sweeps) if sweeps is None else 1
        self.kept = KeptDraws(count, kept_sweeps, step)
        self._goal = CHAIN.enough if is_large else CHAIN.settled
        self._next_look = float(CHAIN.first_look)
        """The number of counted sweeps at which the mixing is next measured."""
        self._counted = 0
        self._noises: list[float] = []
        self._trace: list[Floats] = []
        self._trace_step = 1
        self._history: list[Iteration] = []

    def run(self) -> Report:
        stop = None
        try:
            while not self._is_done():
                self._session.check()
                self._sweep(self._is_warm())
        except Halt as halt:
            stop = halt.stop
        while self.kept.count < 2 or self._counted < 2:  # even at a limit, there must be a spread
            self._sweep(True)
        mixing = self._mixing()
        status, message = self._verdict(stop, mixing)
        return Report(
            converged=status is Status.STATIONARY,
            status=status,
            message=message,
            cost=self._history[-1].cost,
            grad_norm=0.0,
            iterations=len(self._history),
            seconds=self._session.seconds,
            starts=len(self._chains),
            starts_agreeing=len(self._chains) if mixing.r_hat <= CHAIN.r_hat else 1,
            history=tuple(self._history),
            effective_draws=mixing.worth,
            r_hat=mixing.r_hat,
        )

    def _is_warm(self) -> bool:
        """The warm-up goes on for as long as the noise still falls."""
        sweeps, noises = len(self._history), self._noises
        if self._counted or sweeps >= self._most_warm_up:
            return True
        if sweeps < max(1, self._least_warm_up):
            return False
        return noises[-1] > noises[sweeps * 3 // 4 - 1] - CHAIN.falling

    def _sweep(self, counts: bool) -> None:
        chains = self._chains
        cost = sum(x.sweep(counts) for x in chains) / len(chains)
        if not math.isfinite(cost):
            raise FloatingPointError(
                "a chain has overflowed, which is a fault in rlm; rlm.complete may serve instead"
            )
        if counts:
            self.kept.offer(self._counted, [x.snapshot for x in chains])
            self._follow()
            self._counted += 1
        else:
            self._noises.append(sum(x.log_noise for x in chains) / len(chains))
        record = Iteration(cost, 0.0, 0.0, 1.0, 0.0, True, 0, self._session.seconds)
        self._history.append(record)
        stage = "sampling" if counts else "warming up"
        self._session.publish_sweep(record, stage, f"draw {len(self._history)}")

    def _follow(self) -> None:
        """Adds to the trace, which is thinned as it grows."""
        if self._watch is None or self._counted % self._trace_step:
            return
        self._trace.append(np.array([x.watched(self._watch) for x in self._chains]))
        if len(self._trace) > CHAIN.longest_trace:
            self._trace, self._trace_step = self._trace[::2], 2 * self._trace_step

    def _is_done(self) -> bool:
        if len(self._history) >= (self._sweeps or CHAIN.most):
            return True
        if self._sweeps is not None or self._counted < self._next_look:
            return False
        worth, r_hat = self._mixing()
        lack = max(self._goal / worth, (r_hat - 1) / (CHAIN.r_hat - 1))
        self._next_look = self._counted * float(np.clip(lack**0.5, 1.1, 1.5))
        return lack <= 1

    def _mixing(self) -> Mixing:
        """Of so many single cells some stand out by chance, so there a quantile is taken."""
        if self._watch is None:
            return Mixing(0.0, math.inf)
        trace = np.array(self._trace)
        of_cells = np.quantile(r_hats(trace), CHAIN.agreeing, method="higher")
        of_sums = r_hats(trace @ self._watch.sums) if self._watch.sums.size else of_cells
        return Mixing(effective_draws(trace), float(max(of_cells, np.max(of_sums))))

    def _verdict(self, stop: Stop | None, mixing: Mixing) -> Stop:
        count = len(self._chains)
        facts = (
            f"The {self._counted * count:,} draws of {count} chain{'s' * (count > 1)} are worth "
            f"about {math.floor(mixing.worth):,} independent ones, and R-hat is {mixing.r_hat:.2f}."
        )
        if stop is not None:
            cause = {Status.MAX_TIME: "at max_time", Status.CALLBACK: "by the callback"}
            return Stop(
                stop.status, f"Stopped {cause.get(stop.status, 'by an interrupt')}. {facts}"
            )
        if mixing.r_hat > CHAIN.r_hat:
            who = "The chains" if count > 1 else "Its two halves"
            doubt = f"{who} disagree, so the intervals may be too narrow."
        elif mixing.worth < CHAIN.enough:
            doubt = "That is too few to trust the intervals."
        else:
            return Stop(Status.STATIONARY, facts)
        return Stop(Status.MAX_ITER, f"{facts} {doubt} Raise draws.")
