"""One call of `complete`, after its arguments are checked: which fits to make, in which order."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rlm._completion.choices import Choices, Request
from rlm._completion.diagnosis import doubts
from rlm._completion.estimate import Estimate
from rlm._completion.footprint import require_room
from rlm._completion.holdout import Split, random_splits, squared_errors
from rlm._completion.model import LowRankModel
from rlm._completion.observed import observe
from rlm._completion.posing import Posed, Setting
from rlm._completion.selection import FIRST_RANK, Selection, Selector, is_narrow_table
from rlm._core.pattern import occupied
from rlm._data.duplicates import Repeated, without_duplicates
from rlm._data.moments import total_weight
from rlm._data.triplets import Triplets
from rlm._solvers.report import Status
from rlm._typing import Floats

_FEWEST_TO_SPLIT = 8
_TINY = 500  # entries
_PREDICTABLE = 0.25  # a held-out error below this share of the spread may hide an exact fit
_EVIDENCE = 1.1  # entries a degree of freedom at which an exact fit is no accident
_INEXACT = (Status.STATIONARY, Status.STALLED, Status.DIVERGED, Status.GRAD_TARGET)

Answer = tuple[LowRankModel, str | None]
"""The model, and what the data leaves open, if anything."""


@dataclass
class Job:
    setting: Setting
    duplicates: str
    request: Request
    validation: Triplets | None
    init: Estimate | None
    _known_distinct: bool = False

    @property
    def triplets(self) -> Triplets:
        return self.setting.triplets

    def run(self) -> Answer:
        require_room(self.triplets, self._first_choices)
        try:
            return self._run()
        except Repeated:
            pass  # leaving the handler frees the half-built patterns
        distinct = without_duplicates(self.triplets, self.duplicates, self.setting.share.labels)
        self.setting.triplets = replace(distinct)  # every process counts its entries anew
        return self._run()

    def _run(self) -> Answer:
        request, checkpoint = self.request, self.setting.checkpoint
        if checkpoint and checkpoint.saved and checkpoint.saved[1].settled:
            saved = checkpoint.saved[0]
            return self._fit(saved._choices, None, (saved.validation_rmse, saved._curve))
        if not request.is_open and self.validation is None:
            return self._fit(request.plainest(1), self.init)
        may_be_exact, tried = request.is_open and not request.ridge, 0
        if may_be_exact and not self._is_narrow_table():
            tried = request.rank or max(1, min(FIRST_RANK, self._highest_evident_rank()))
            if exact := self._exact_fit(tried):
                return exact
        if self.validation is None and self.triplets.whole_size < _FEWEST_TO_SPLIT:
            return self._fit(request.plainest(1), self.init)

        selection = self._select()
        if may_be_exact and selection.relative_error < _PREDICTABLE:
            rank = request.rank or min(selection.choices.rank + 2, self._highest_evident_rank())
            if rank > tried and (exact := self._exact_fit(rank)):
                return exact
        held_out = selection.rmse, selection.curve
        return self._fit(selection.choices, self.init or selection.start, held_out, selection.whole)

    def _select(self) -> Selection:
        triplets, setting = self.triplets, self.setting
        require_room(triplets, self._first_choices, selecting=True)
        threads = setting.kernel_threads(self.request.rank or FIRST_RANK)
        setting.session.tell("choosing on held-out entries")
        if not self._known_distinct:
            observe(triplets, 1, threads)  # a repeated pair must not land on both sides of a split
        if self.validation is None:
            splits = random_splits(triplets, setting.rng)
        else:
            splits = [Split(triplets, self.validation)]
        return Selector(
            triplets, splits, self.request, threads, setting.session, setting.rng
        ).select()

    def _exact_fit(self, rank: int) -> Answer | None:
        """Data of exactly low rank needs no ridge, and no entry held out to show that."""
        posed = Posed(self.setting, self.request.plainest(rank), self.init, settled=False)
        first, self._known_distinct = posed.run(0, exact_only=True), True
        found = max(1, int(np.count_nonzero(first.point.point.s)))
        posed_so = self.request.rank is not None and self.request.ridge is not None
        if first.stop.status in _INEXACT or (
            first.stop.converged and found > self._highest_evident_rank(1.0) and not posed_so
        ):
            return None
        posed.save(winner := posed.best(first))
        rank = self.request.rank or max(1, len(winner.run.point.point.s))
        model = posed.model(winner, posed.choices._replace(rank=rank))
        if (held := self.validation) is not None:
            squares = squared_errors(model._estimate, held, self.setting.threads)
            model = replace(model, validation_rmse=math.sqrt(squares / total_weight(held)))
        return model, doubts(posed.observed, rank, model.ridge)

    def _fit(
        self,
        choices: Choices,
        start: Estimate | None,
        held_out: tuple[float | None, Floats | None] = (None, None),
        settled: bool = True,
    ) -> Answer:
        posed = Posed(self.setting, choices, start, settled, held_out)
        posed.save(winner := posed.best())
        return posed.model(winner), doubts(posed.observed, choices.rank, choices.ridge)

    @property
    def _first_choices(self) -> Choices:
        return self.request.plainest(min(FIRST_RANK, *self.triplets.whole_shape))

    def _is_narrow_table(self) -> bool:
        """Its spectrum seldom has a gap, which makes an exact fit slow to rule out."""
        posed = self.request.rank is not None and self.request.ridge is not None
        return not posed and self.triplets.whole_size > _TINY and is_narrow_table(self.triplets)

    def _highest_evident_rank(self, evidence: float = _EVIDENCE) -> int:
        """The highest whose degrees of freedom the entries outnumber by the factor `evidence`."""
        triplets, comm, threads = self.triplets, self.triplets.comm, self.setting.threads
        m = comm.sum(int(occupied(triplets.rows, triplets.shape[0], threads).sum()))
        n = int(np.count_nonzero(comm.sum(occupied(triplets.cols, triplets.shape[1], threads) * 1)))
        ranks = np.arange(1, min(m, n) + 1)
        return int(np.count_nonzero(evidence * ranks * (m + n - ranks) < triplets.whole_size))
