"""One call of `complete`, after its arguments are checked: choose, fit, and build the model."""

from dataclasses import dataclass, replace

import numpy as np

from rlm._completion.choices import Choices, Request, column_spreads
from rlm._completion.diagnosis import doubts
from rlm._completion.estimate import Estimate
from rlm._completion.fold_in import column_factor
from rlm._completion.holdout import Split, random_splits
from rlm._completion.model import LowRankModel
from rlm._completion.observed import Observed, observe, observe_plainly
from rlm._completion.problem import Ridges
from rlm._completion.selection import FIRST_RANK, Selection, Selector, is_narrow_table
from rlm._completion.solve import Fit, Task
from rlm._core.dispatch import padded_rank
from rlm._core.pattern import occupied
from rlm._data.duplicates import Repeated, without_duplicates
from rlm._data.inputs import BothLabels
from rlm._data.triplets import Triplets
from rlm._manifolds import fixed_rank
from rlm._memory import require_memory
from rlm._solvers.monitor import Session
from rlm._solvers.report import Status
from rlm._solvers.restarts import Starts, Winner, best_of
from rlm._threads import threads_for
from rlm._typing import Floats

_LARGEST_SIDE_BY_SIDE = 20_000_000  # entries × rank; beyond, one start keeps all the cores busy
_LONGEST_SIDE = 2**31 - 1
_FEWEST_TO_SPLIT = 8
_TINY = 500  # entries
_PREDICTABLE = 0.25  # a held-out error below this share of the spread may hide an exact fit
_EVIDENCE = 1.1  # entries a degree of freedom at which an exact fit is no accident
_INEXACT = (Status.STATIONARY, Status.STALLED, Status.DIVERGED, Status.GRAD_TARGET)


@dataclass
class Job:
    triplets: Triplets
    labels: BothLabels
    duplicates: str
    request: Request
    validation: Triplets | None
    init: Estimate | None
    starts: Starts
    threads: int
    session: Session
    rng: np.random.Generator
    _known_distinct: bool = False

    def run(self) -> tuple[LowRankModel, str | None]:
        """The model, and what the data leaves open, if anything."""
        self._check_size(self.request.rank or min(FIRST_RANK, *self.triplets.shape))
        try:
            return self._run()
        except Repeated:
            pass  # leaving the handler frees the half-built patterns
        self.triplets = without_duplicates(self.triplets, self.duplicates, self.labels)
        return self._run()

    def _run(self) -> tuple[LowRankModel, str | None]:
        request = self.request
        if not request.is_open and self.validation is None:
            return self._fit(request.plainest(1), self.init)
        may_be_exact, tried = request.is_open and not request.ridge, 0
        if may_be_exact and not self._is_narrow_table():
            tried = request.rank or max(1, min(FIRST_RANK, self._highest_evident_rank()))
            if exact := self._exact_fit(tried):
                return exact
        if self.validation is None and len(self.triplets.values) < _FEWEST_TO_SPLIT:
            return self._fit(request.plainest(1), self.init)

        selection = self._select()
        if may_be_exact and selection.relative_error < _PREDICTABLE:
            rank = request.rank or min(selection.choices.rank + 2, self._highest_evident_rank())
            if rank > tried and (exact := self._exact_fit(rank)):
                return exact
        model, doubt = self._fit(selection.choices, self.init or selection.start)
        return replace(model, validation_rmse=selection.rmse, _curve=selection.curve), doubt

    def _select(self) -> Selection:
        triplets, threads = self.triplets, self._kernel_threads(self.request.rank or FIRST_RANK)
        if not self._known_distinct:
            observe(triplets, 1, threads)  # a repeated pair must not land on both sides of a split
        if self.validation is None:
            splits = random_splits(triplets, self.rng)
        else:
            splits = [Split(triplets, self.validation)]
        return Selector(triplets, splits, self.request, threads, self.session, self.rng).select()

    def _exact_fit(self, rank: int) -> tuple[LowRankModel, str | None] | None:
        """Data of exactly low rank needs no ridge, and no entry held out to show that."""
        choices = self.request.plainest(rank)
        task, scales, workers = self._task(choices, self.init)
        first = replace(task, exact_only=True).run(0)
        found = max(1, int(np.count_nonzero(first.point.point.s)))
        posed_so = self.request.rank is not None and self.request.ridge is not None
        if first.stop.status in _INEXACT or (
            first.stop.converged and found > self._highest_evident_rank(1.0) and not posed_so
        ):
            return None
        winner = best_of(lambda n: task.run(n) if n else first, self.starts, workers, self.session)
        choices = choices._replace(rank=self.request.rank or max(1, len(winner.run.point.point.s)))
        model, doubt = self._model(task.observed, choices, scales, winner)
        if self.validation is not None:
            held = self.validation
            errors = model._estimate.at(held.rows, held.cols, self.threads) - held.values
            rmse = float(np.sqrt(np.average(errors**2, weights=held.weights)))
            model = replace(model, validation_rmse=rmse)
        return model, doubt

    def _fit(self, choices: Choices, start: Estimate | None) -> tuple[LowRankModel, str | None]:
        task, scales, workers = self._task(choices, start)
        winner = best_of(task.run, self.starts, workers, self.session)
        return self._model(task.observed, choices, scales, winner)

    def _task(self, choices: Choices, start: Estimate | None) -> tuple[Task, Floats, int]:
        """Also the columns' scales, and how many starts to run side by side."""
        triplets, width = self.triplets, choices.rank + 2 * choices.biases
        small = len(triplets.values) * padded_rank(width) <= _LARGEST_SIDE_BY_SIDE
        in_turn = self.starts == 1 or self.session.settings.callback is not None or not small
        workers, threads = (1, self._kernel_threads(width)) if in_turn else (self.threads, 1)
        self._check_size(width, workers)
        scales = column_spreads(triplets) if choices.standardize else np.ones(triplets.shape[1])
        if self.session.settings.method == "rlm":
            scaled = triplets.divided(scales) if choices.standardize else triplets
            observed = observe(
                scaled, width, threads, centre=choices.biases, by_count=choices.by_count
            )
        else:
            observed = observe_plainly(triplets, width, threads)
        frame, self._known_distinct = observed.frame, True
        bias_ridge = choices.bias_ridge / frame.weight_unit if choices.biases else None
        ridges = Ridges(choices.ridge / frame.ridge_unit, bias_ridge)
        init = None if start is None else Fit(*start.inward(frame, scales, choices.biases))
        entropy = int(self.rng.integers(1 << 63))
        return (
            Task(observed, choices.rank, ridges, init, self.session, entropy),
            scales,
            workers,
        )

    def _model(
        self, observed: Observed, choices: Choices, scales: Floats, winner: Winner[Fit]
    ) -> tuple[LowRankModel, str | None]:
        estimate = Estimate.outward(observed.frame, *winner.run.point, scales)
        right = column_factor(estimate.point, self.triplets) if choices.by_count else None
        estimate = replace(estimate, point=fixed_rank.extended(estimate.point, choices.rank))
        doubt = doubts(observed, choices.rank, choices.ridge)
        report = winner.report(self.session.seconds)
        return LowRankModel(estimate, self.labels, choices, report, _column_factor=right), doubt

    def _is_narrow_table(self) -> bool:
        """Its spectrum seldom has a gap, which makes an exact fit slow to rule out."""
        posed = self.request.rank is not None and self.request.ridge is not None
        return not posed and len(self.triplets.values) > _TINY and is_narrow_table(self.triplets)

    def _kernel_threads(self, width: int) -> int:
        return threads_for(len(self.triplets.values) * padded_rank(width), self.threads)

    def _highest_evident_rank(self, evidence: float = _EVIDENCE) -> int:
        """The highest whose degrees of freedom the entries outnumber by the factor `evidence`."""
        m, n = (
            int(occupied(x, size, self.threads).sum())
            for x, size in zip(
                (self.triplets.rows, self.triplets.cols), self.triplets.shape, strict=True
            )
        )
        ranks = np.arange(1, min(m, n) + 1)
        return int(np.count_nonzero(evidence * ranks * (m + n - ranks) < len(self.triplets.values)))

    def _check_size(self, rank: int, workers: int = 1) -> None:
        (m, n), entries = self.triplets.shape, len(self.triplets.values)
        in_use = min(m, entries) + min(n, entries)
        a_start = 8.0 * in_use * (rank * (rank + 1) / 2 + 8 * padded_rank(rank))
        needed = 32.0 * entries + 8.0 * (m + n) * (3 * rank + 4) + workers * a_start
        what = f"completing a {m:,} × {n:,} matrix at rank {rank}"
        require_memory(needed, what, "lower the rank, or give ids with gaps as rlm.Entries")
        if max(m, n) > _LONGEST_SIDE:
            raise ValueError(f"a side may be at most {_LONGEST_SIDE:,} long, not {max(m, n):,}")
