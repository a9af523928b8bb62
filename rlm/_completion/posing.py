"""One set of choices: its problem, its checkpoints and its model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rlm._completion.checkpoint import Checkpoint, Place
from rlm._completion.choices import Choices, column_spreads
from rlm._completion.estimate import Estimate
from rlm._completion.fold_in import column_factor
from rlm._completion.footprint import require_room
from rlm._completion.model import LowRankModel
from rlm._completion.observed import observe, observe_plainly
from rlm._completion.problem import Ridges
from rlm._completion.share import Share
from rlm._completion.solve import Fit, Task
from rlm._core.dispatch import padded_rank
from rlm._data.triplets import Triplets
from rlm._manifolds import fixed_rank
from rlm._solvers.monitor import Session
from rlm._solvers.restarts import Run, Starts, Winner, best_of
from rlm._threads import threads_for
from rlm._typing import Floats

_LARGEST_SIDE_BY_SIDE = 20_000_000  # entries × rank; beyond, one start keeps all the cores busy


@dataclass
class Setting:
    """What all fits of one call share."""

    triplets: Triplets
    share: Share
    starts: Starts
    threads: int
    session: Session
    rng: np.random.Generator
    checkpoint: Checkpoint | None

    def kernel_threads(self, width: int) -> int:
        return threads_for(len(self.triplets.values) * padded_rank(width), self.threads)


class Posed:
    """`settled` says that no other choices will follow. `held_out` is an error and its curve."""

    def __init__(
        self,
        setting: Setting,
        choices: Choices,
        start: Estimate | None,
        settled: bool,
        held_out: tuple[float | None, Floats | None] = (None, None),
    ) -> None:
        self._setting, self.choices, self._settled = setting, choices, settled
        self.held_out, self._kept_cost = held_out, math.inf
        triplets, session, checkpoint = setting.triplets, setting.session, setting.checkpoint
        width = choices.rank + 2 * choices.biases
        in_turn = (
            setting.starts == 1
            or triplets.whole_size * padded_rank(width) > _LARGEST_SIDE_BY_SIDE
            or session.settings.callback is not None
            or checkpoint is not None
            or session.comm.size > 1
        )
        self._workers, threads = (
            (1, setting.kernel_threads(width)) if in_turn else (setting.threads, 1)
        )
        require_room(triplets, choices, self._workers)
        session.tell("sorting")
        self._scales = (
            column_spreads(triplets) if choices.standardize else np.ones(triplets.shape[1])
        )
        if session.settings.method == "rlm":
            scaled = triplets.divided(self._scales) if choices.standardize else triplets
            observed = observe(
                scaled, width, threads, centre=choices.biases, by_count=choices.by_count
            )
        else:
            observed = observe_plainly(triplets, width, threads)

        frame, entropy, level = observed.frame, int(setting.rng.integers(1 << 63)), None
        if checkpoint and checkpoint.saved and checkpoint.saved[0]._choices == choices:
            (model, (_, entropy, level)), checkpoint.saved = checkpoint.saved, None
            start = setting.share.start(model)
        init = Fit(*start.inward(frame, self._scales, choices.biases), level) if start else None
        bias_ridge = choices.bias_ridge / frame.weight_unit if choices.biases else None
        ridges = Ridges(choices.ridge / frame.ridge_unit, bias_ridge)
        self.observed, self._task = (
            observed,
            Task(observed, choices.rank, ridges, init, session, entropy),
        )

    def run(self, number: int, exact_only: bool = False) -> Run[Fit]:
        checkpoint = self._setting.checkpoint
        # A checkpoint from later in the search must not give way to one from here.
        keeper = self._keep if checkpoint and not checkpoint.saved else None
        return replace(self._task, exact_only=exact_only, keeper=keeper).run(number)

    def best(self, first: Run[Fit] | None = None) -> Winner[Fit]:
        def run(number: int) -> Run[Fit]:
            return first if first and number == 0 else self.run(number)

        return best_of(run, self._setting.starts, self._workers, self._setting.session)

    def model(self, winner: Winner[Fit], choices: Choices | None = None) -> LowRankModel:
        setting, fit, choices = self._setting, winner.run.point, choices or self.choices
        estimate = Estimate.outward(self.observed.frame, fit.point, fit.offsets, self._scales)
        right = column_factor(estimate.point, setting.triplets) if choices.by_count else None
        point = fixed_rank.extended(estimate.point, choices.rank, self.observed.comm)
        report = winner.report(setting.session.seconds)
        parts = setting.share.labels, choices, report, *self.held_out, right
        return LowRankModel(replace(estimate, point=point), *parts)

    def save(self, winner: Winner[Fit]) -> None:
        if (checkpoint := self._setting.checkpoint) and (self._settled or not checkpoint.saved):
            place = Place(self._settled, self._task.entropy, winner.run.point.level)
            checkpoint.write(self.model(winner), place)

    def _keep(self, cost: float, run: Callable[[], Run[Fit]]) -> None:
        assert self._setting.checkpoint is not None
        if cost < self._kept_cost and self._setting.checkpoint.is_due():
            self._kept_cost = cost
            self.save(Winner(run(), 1, 1))
