"""What a fit is given beside its problem, and what it leaves."""

from typing import NamedTuple

import numpy as np

from rlm._core.dispatch import padded_rank
from rlm._lowrank.fit.policy import START
from rlm._lowrank.problem.factors import LineOffsets
from rlm._manifolds.fixed_rank import Point
from rlm._optimize.monitor import Session
from rlm._optimize.restarts import Starts
from rlm._runtime.threads import threads_for
from rlm._typing import Floats


class FitState(NamedTuple):
    """In the solver's scaling."""

    point: Point
    offsets: LineOffsets | None = None
    level: float | None = None
    """Of an unfinished run from the spectrum: the continuation's α, or 0 past its end."""
    near: bool = False
    """Whether it is known to lie so near a minimum that the first step needs no damping."""


class Findings(NamedTuple):
    """What was learnt beside the hyperparameters, and goes with the model."""

    rmse: float | None = None
    curve: Floats | None = None
    """On held-out entries: at the end, and after each ALS step."""
    doubts: tuple[str, ...] = ()


class Context(NamedTuple):
    """What all fits of one call share. The session has the limits and the progress bar."""

    session: Session
    rng: np.random.Generator
    threads: int
    starts: Starts
    in_turn: bool
    """Whether the starts must run one after another."""

    def workers_and_threads(self, entries: int, width: int) -> tuple[int, int]:
        """How many starts run side by side, and the threads of each one's kernels."""
        if self.in_turn or entries * padded_rank(width) > START.largest_side_by_side:
            return 1, threads_for(
                entries // self.session.comm.size * padded_rank(width), self.threads
            )
        return self.threads, 1
