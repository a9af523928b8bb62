"""What all the fits of one call share."""

from dataclasses import dataclass, field

import numpy as np

from rlm._core.dispatch import padded_rank
from rlm._lowrank.fit.observer import Observer, Resumption
from rlm._lowrank.fit.policy import START
from rlm._optimize.monitor import Session
from rlm._optimize.restarts import Starts
from rlm._runtime.threads import threads_for


@dataclass(frozen=True)
class Context:
    session: Session
    """It has the limits and the progress bar."""
    rng: np.random.Generator
    threads: int
    starts: Starts = 1
    in_turn: bool = True
    """Whether the starts must run one after another."""
    observer: Observer = field(default_factory=Observer)
    resumption: Resumption = field(default_factory=Resumption)

    def workers_and_threads(self, entries: int, width: int) -> tuple[int, int]:
        """How many starts run side by side, and the threads of each one's kernels."""
        stride = padded_rank(width)
        if self.in_turn or entries * stride > START.largest_side_by_side:
            return 1, threads_for(entries // self.session.comm.size * stride, self.threads)
        return self.threads, 1

    def draw_seed(self) -> int:
        return int(self.rng.integers(1 << 63))
