"""All of `complete_implicit` after its checks: sort, search, fit, and describe the result."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from rlm._data.labels import BothLabels
from rlm._data.triplets import Triplets
from rlm._lowrank.data.sorting import sort_clicks
from rlm._lowrank.fit.click_fit import ClickFit, Strengths
from rlm._lowrank.fit.findings import FitWarning
from rlm._lowrank.fit.observer import UNDER_WAY
from rlm._lowrank.model.click_export import ClickSolution
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.selection import click_search
from rlm._lowrank.selection.click_holdout import ClickHoldout
from rlm._lowrank.selection.click_search import ClickRequest, ClickSearch, Trial
from rlm._lowrank.selection.policy import CLICK_HOLDOUT, CLICK_SEARCH
from rlm._lowrank.selection.refit import is_of_like_size
from rlm._lowrank.state.space import FactorSpace
from rlm._manifolds.fixed_rank import from_factors
from rlm._optimize.monitor import Halt, Monitor, Session
from rlm._optimize.report import Report, Stop
from rlm._optimize.restarts import Run, Winner
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import threads_for

_BYTES_A_CLICK = 17.0
_NOTHING = 1e-4  # of the cost at zero; a model that gains less has learnt nothing


class Earlier(NamedTuple):
    """A start: the argument `init`, or a checkpoint."""

    estimate: Estimate
    """On this process's lines."""
    model: LowRankModel | None = None
    """If it is a model of clicks."""
    trials: list[Trial] | None = None
    """Those of the search, for a checkpoint."""


def stored_trials(place: dict[str, Any]) -> list[Trial]:
    """From a checkpoint's header."""
    return [
        Trial(int(rank), Strengths(float(ridge), float(weight)), float(ndcg))
        for rank, ridge, weight, ndcg in place["trials"]
    ]


class ClickTask(NamedTuple):
    entries: Triplets
    labels: BothLabels
    asked: ClickRequest
    tol: float | None
    earlier: Earlier | None


class Keeper(Protocol):
    def is_due(self) -> bool: ...

    def save(self, model: LowRankModel, place: dict[str, Any]) -> None: ...


class ClickRun:
    def __init__(
        self,
        task: ClickTask,
        session: Session,
        rng: np.random.Generator,
        threads: int,
        keeper: Keeper | None,
    ) -> None:
        self._task, self._keeper = task, keeper
        entries, remedy = task.entries, "use more machines by comm"
        need = _BYTES_A_CLICK * len(entries.values) + 100.0 * sum(entries.shape)
        require_memory(need, "sorting these clicks", remedy, entries.comm.neighbours)
        session.tell("sorting")
        width = task.asked.rank or CLICK_SEARCH.first_rank
        threads = threads_for(entries.whole_size // entries.comm.size * width, threads)
        self._dataset = dataset = sort_clicks(entries, threads)
        self._salt = int(rng.integers(1 << 63))
        strengths = task.asked.strengths(click_search.usual_strengths(dataset))
        space, monitor = FactorSpace.for_clicks(dataset), Monitor(session)
        self._fit = ClickFit(space, strengths, monitor, int(rng.integers(1 << 63)))
        self._trials: list[Trial] = []
        self._scores: tuple[float | None, float | None] = None, None
        """The held-out NDCG, and that of the best sellers."""
        self._learnt_on: int | None = None
        self.warnings: list[FitWarning] = []

    def run(self) -> LowRankModel:
        """It ends the run."""
        report = self._report(self._minimise(), *self._fit.measure())
        if report.cost > (1 - _NOTHING) * self._dataset.data_norm**2 / 2:
            self.warnings.append(_ALL_ZERO)
        solution, comm = self._solution(), self._dataset.comm
        del self._fit, self._dataset
        model = solution.model(self._task.labels, report, self._scores, self._learnt_on)
        self._save(model)
        if comm.size == 1:
            return model
        left, _, right = (x.astype(np.float64) for x in model._estimate.point)
        return replace(model, _whole_svd=from_factors(left, right, comm))

    def _minimise(self) -> Stop:
        fit, tol = self._fit, self._task.tol
        try:
            if not self._inherits():
                self._search()
            fit.after_sweep = self._save_if_due
            if tol is None or tol >= CLICK_SEARCH.handover:
                return fit.settle(tol or CLICK_SEARCH.tol)
            fit.settle(CLICK_SEARCH.handover)
            return fit.minimise()
        except Halt as halt:
            return halt.stop

    def _inherits(self) -> bool:
        """Starts from an earlier model with its choices, if it has made them on much this data.

        Held-out clicks could not judge such a start, since it has seen them.
        """
        asked, earlier = self._task.asked, self._task.earlier
        if earlier is None or earlier.model is None:
            return False
        model, clicks = earlier.model, earlier.model._clicks
        assert clicks is not None
        learnt_on, size = model._learnt_on, self._dataset.size
        if learnt_on is None or not is_of_like_size(size, learnt_on):
            return False
        usual, theirs = self._fit.strengths, Strengths(model.ridge, clicks.unobserved_weight)
        rank = asked.rank or min(len(earlier.estimate.point.s), *self._task.entries.whole_shape)
        self._fit.strengths = asked.strengths(theirs)
        self._fit.start_from(earlier.estimate, rank)
        if (rank, self._fit.strengths) == (model.rank, theirs):
            count = len(clicks.seen.columns)
            if model._whole_svd:  # it has only this process's rows
                count = self._dataset.total(count)
            change = self._fit.cost / size * count / model.report.cost - 1
            if self._dataset.anywhere(not abs(change) < CLICK_SEARCH.same_cost):
                self._fit.strengths = usual  # the values have another unit, or another meaning
                return False
            self._scores = clicks.ndcg, clicks.best_seller_ndcg
        self._learnt_on = learnt_on
        return True

    def _search(self) -> None:
        fit, dataset, (_, _, asked, _, earlier) = self._fit, self._dataset, self._task
        if earlier is not None and earlier.trials:
            assert earlier.model is not None
            self._trials = earlier.trials
            fit.strengths = Strengths(earlier.model.ridge, earlier.model.unobserved_weight)
        elif earlier is not None and None not in asked:
            fit.start_from(earlier.estimate, asked.rank or 1)
            self._learnt_on = dataset.size
            return

        holdout = ClickHoldout(dataset, self._salt)
        if holdout.row_count < CLICK_HOLDOUT.fewest_rows:
            fit.restart(asked.rank or click_search.first_rank(asked, dataset), fit.strengths)
            if None in asked:
                self.warnings.append(_TOO_FEW)
            return
        with holdout.hidden():
            if earlier is not None and earlier.trials:
                fit.start_from(earlier.estimate, len(earlier.estimate.point.s))
            search = ClickSearch(fit, holdout, asked, self._trials)
            search.after_trial = self._save_if_due
            fit.strengths = search.run()
        self._learnt_on = dataset.size
        self._scores = ndcg, of_best_sellers = search.best.ndcg, holdout.best_seller_ndcg()
        if ndcg < of_best_sellers and None in asked:
            self.warnings.append(_no_better(ndcg, of_best_sellers))

    def _save_if_due(self) -> None:
        if self._keeper and self._keeper.is_due():
            report, labels = self._report(UNDER_WAY, self._fit.cost, 0.0), self._task.labels
            self._save(self._solution().model(labels, report, self._scores, self._learnt_on))

    def _save(self, model: LowRankModel) -> None:
        if self._keeper:
            self._keeper.save(
                model, {"trials": [[x.rank, *x.strengths, x.ndcg] for x in self._trials]}
            )

    def _report(self, stop: Stop, cost: float, grad_norm: float) -> Report:
        monitor = self._fit.monitor
        run = Run(
            point=None, stop=stop, cost=cost, grad_norm=grad_norm, history=tuple(monitor.history)
        )
        return Winner(run, starts=1, agreeing=1).report(monitor.session.seconds)

    def _solution(self) -> ClickSolution:
        return ClickSolution.of(self._dataset, self._fit.factors, *self._fit.strengths)


_TOO_FEW = FitWarning(
    f"Fewer than {CLICK_HOLDOUT.fewest_rows} rows have two clicks or more. That is too few to "
    "choose the rank and the weights by, so they have their usual values."
)


_ALL_ZERO = FitWarning(
    "Every score is next to 0, so the lists mean little. Lower the ridge or the unobserved weight, "
    "or leave them out."
)


def _no_better(ndcg: float, of_best_sellers: float) -> FitWarning:
    return FitWarning(
        f"The model ranks held-out clicks no better than a list of the best sellers does: their "
        f"NDCG is {ndcg:.3f} and {of_best_sellers:.3f}. These clicks may show no tastes. If you "
        "have set the rank, the ridge or the unobserved weight, try leaving them out."
    )
