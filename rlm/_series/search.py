"""Chooses the transform, the periods and the rank, by the errors in held-out gaps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlm._optimize.monitor import Halt, Session
from rlm._optimize.report import Iteration, Status, Stop
from rlm._series import learning
from rlm._series.fields import joined
from rlm._series.growth import grown
from rlm._series.holdout import held_out, kinds_of
from rlm._series.lags import Lags
from rlm._series.policy import SEARCH, SOLVING
from rlm._series.scales import Scales
from rlm._series.stretch import Effort, Stretch
from rlm._typing import Flags, Floats, Integers

_EXACT = 1e-12  # of a standard deviation


class Sweeps:
    """Runs and records the sweeps of one call."""

    def __init__(self, session: Session, effort: Effort) -> None:
        self.session = session
        self.effort = effort
        self.history: list[Iteration] = []

    def run(self, stretch: Stretch, count: int, stage: str) -> None:
        for _ in range(count):
            self.session.check()
            if len(self.history) >= (most := self.session.settings.max_iter):
                message = f"Stopped at the limit of {most} sweeps. Raise max_iter."
                raise Halt(Stop(Status.MAX_ITER, message))
            steps = learning.sweep(stretch, self.effort)
            cost = stretch.dynamics.unexplained
            record = Iteration(cost, 0.0, 0.0, 1.0, 0.0, True, steps, self.session.seconds)
            self.history.append(record)
            self.session.publish_sweep(record, stage, f"sweep {len(self.history)}")


class Fold(NamedTuple):
    """A copy of the table in which these cells are hidden."""

    table: Floats
    rows: Integers
    cols: Integers
    truth: Floats
    kinds: Integers
    """Of their gaps."""


def folds_of(table: Floats, rng: np.random.Generator) -> list[Fold]:
    is_gap = np.isnan(table)
    folds: list[Fold] = []
    while len(folds) < SEARCH.most_folds:
        hidden = held_out(is_gap, rng)
        rows, cols = np.nonzero(hidden)
        kinds = kinds_of(is_gap | hidden, rows, cols)
        folds.append(Fold(np.where(hidden, np.nan, table), rows, cols, table[rows, cols], kinds))
        if sum(len(x.truth) for x in folds) >= SEARCH.enough_held_out:
            break
    return folds


def window_of(is_gap: Flags, periods: tuple[int, ...]) -> slice:
    """The rows on which to search: all, or of a large table the stretch with the fewest gaps."""
    length, width = is_gap.shape
    rows = max(SEARCH.most_cells // width, SEARCH.fewest_rows, 8 * max(periods, default=0))
    if rows >= length:
        return slice(0, length)
    gaps = np.cumsum(np.r_[0, np.count_nonzero(is_gap, axis=1)])
    first = int(np.argmin(gaps[rows:] - gaps[:-rows]))
    return slice(first, first + rows)


def _typical_size(errors: Floats, kinds: Integers) -> float:
    """A geometric mean over the kinds of gap, so that a few hard gaps cannot rule it.

    Within a kind it lies between the root mean square and the mean size, for the same reason.
    """
    if not len(errors):
        return _EXACT
    counts = np.bincount(kinds)
    squares, sizes = (
        np.bincount(kinds, x) / np.maximum(counts, 1) for x in (errors**2, np.abs(errors))
    )
    return math.exp(np.average(np.log(np.sqrt(squares) * sizes + _EXACT**2) / 2, weights=counts))


@dataclass(frozen=True)
class Trial:
    """One candidate, learnt on each fold."""

    scales: Scales
    stretches: list[Stretch]
    predictions: Floats
    """Of the held-out cells of all folds, in the user's units."""
    error: float

    @property
    def rank(self) -> int:
        return self.stretches[0].dynamics.rank

    @property
    def periods(self) -> tuple[int, ...]:
        return self.stretches[0].dynamics.lags.periods


class Search:
    """`best` is the best candidate so far, also after a limit has stopped the search."""

    def __init__(self, table: Floats, window: slice, sweeps: Sweeps) -> None:
        self._table = table
        self._sweeps = sweeps
        self._effort = sweeps.effort
        self.plain = Scales.learnt(table, "none")
        self.folds = folds_of(table[window], sweeps.effort.rng)
        self.cols = np.concatenate([x.cols for x in self.folds])
        self.truth = np.concatenate([x.truth for x in self.folds])
        self._kinds = np.concatenate([x.kinds for x in self.folds])
        rows = np.concatenate([x.rows for x in self.folds])
        self._clusters = rows * SEARCH.clusters // len(self.folds[0].table)
        affordable = SEARCH.sweep_cells // sum(x.table.size for x in self.folds)
        self.sweep_count = int(np.clip(affordable, *SEARCH.sweeps))
        self.best: Trial | None = None
        # Rivals get the same random numbers, so that chance decides less between them.
        self._seed = sweeps.effort.key()

    def standard_errors(self, predictions: Floats) -> Floats:
        """Of the held-out cells, each over its series' standard deviation."""
        return np.asarray((predictions - self.truth) / self.plain.deviations[self.cols])

    def error_of(self, predictions: Floats, among: Flags | slice = slice(None)) -> float:
        return _typical_size(self.standard_errors(predictions)[among], self._kinds[among])

    def run(self, rank: int | None, periods: tuple[int, ...], may_drop_periods: bool) -> None:
        length, width = self.folds[0].table.shape
        most = min(width - 1, length // 3) if rank is None else min(rank, width, length)
        ranks = sorted({min(x, most) for x in (*SEARCH.ranks, rank or 0)})
        # Spare factors at the start would each take one series for itself, and be slow to leave it.
        first = min(SEARCH.first_rank, most, max(width // SEARCH.series_a_factor, 1))
        first = max(x for x in ranks if x <= first)
        self.best = self._tried(self.plain, periods, first)
        if self.plain.never_negative.any() and len(self.truth):
            self._choose_transform()
        if may_drop_periods:
            self._choose_periods()
        if rank is not None:
            for larger in ranks[ranks.index(first) + 1 :]:
                self.best = self._advanced(self.best, larger)
        elif self._choose_rank(ranks):
            return
        for _ in range(SEARCH.most_rounds):
            earlier, self.best = self.best, self._advanced(self.best, self.best.rank)
            if self.best.error > earlier.error * (1 - SEARCH.round_gain):
                return

    def _choose_transform(self) -> None:
        assert self.best is not None
        plain = self.best
        root = self._tried(Scales.learnt(self._table, "square root"), plain.periods, plain.rank)
        # If it evens out the errors' sizes, it gives better intervals, and so wins a close race.
        is_more_even = self._likelihood_scale(root) < self._likelihood_scale(plain) * (
            1 - SEARCH.chance
        )
        if root.error >= plain.error * (1 + SEARCH.gain if is_more_even else 1 - SEARCH.chance):
            return
        if self._falls_short(root, plain):
            return
        self.best = root
        if not self._surely_beats(root, plain):
            return
        logarithm = self._tried(Scales.learnt(self._table, "logarithm"), plain.periods, plain.rank)
        if self._surely_beats(logarithm, root) and not self._falls_short(logarithm, plain):
            self.best = logarithm

    def _surely_beats(self, rival: Trial, other: Trial) -> bool:
        """By the gain, and not by the luck of a few gaps. Cells near in time count as one."""
        own, theirs = (self.standard_errors(x.predictions) for x in (rival, other))
        gains = np.bincount(self._clusters, theirs**2 - own**2)
        is_sure = gains.sum() > SEARCH.sureness * np.linalg.norm(gains)
        return bool(is_sure and rival.error < other.error * (1 - SEARCH.gain))

    def _falls_short(self, trial: Trial, plain: Trial) -> bool:
        """A transform's fills are medians. Of counts that are mostly 0, totals would be far off."""
        is_bent = self.plain.never_negative[self.cols]
        own, usual = (
            np.sum((x / self.plain.units[self.cols])[is_bent])
            for x in (trial.predictions, plain.predictions)
        )
        return bool(own < (1 - SEARCH.shortfall) * usual)

    def _likelihood_scale(self, trial: Trial) -> float:
        """The error of z, times the transform's mean slope. Box and Cox (1964) minimise this."""
        truth, predictions = (
            trial.scales.inward(x, self.cols) for x in (self.truth, trial.predictions)
        )
        step = self.error_of(trial.predictions) * self.plain.deviations[self.cols]
        slopes = (trial.scales.inward(self.truth + step, self.cols) - truth) / step
        return _typical_size(predictions - truth, self._kinds) / math.exp(np.log(slopes).mean())

    def _choose_periods(self) -> None:
        """With many cycles a needless period does no harm, so only those with few are tested."""
        assert self.best is not None
        length = len(self.folds[0].table)
        while self.best.periods and length < SEARCH.many_cycles * self.best.periods[-1]:
            rival = self._tried(self.best.scales, self.best.periods[:-1], self.best.rank)
            if not self._surely_beats(rival, self.best):
                return
            self.best = rival

    def _choose_rank(self, ranks: list[int]) -> bool:
        """Goes up while that clearly helps, or else down.

        Returns whether it went up until the error settled. More sweeps would then not help either.
        """
        assert self.best is not None
        first, has_settled = self.best, False
        for rank in ranks[ranks.index(first.rank) + 1 :]:
            earlier, rival = self.best, self._advanced(self.best, rank)
            if rival.error < earlier.error * (1 - SEARCH.chance):
                self.best = rival
            # While the series far outnumber the factors, more of those cost little and do no harm.
            gain = (
                SEARCH.chance
                if SEARCH.series_a_factor * rank <= len(self.plain.units)
                else SEARCH.gain
            )
            if has_settled := rival.error > earlier.error * (1 - gain):
                break
        if self.best is not first:
            return has_settled
        for rank in reversed(ranks[: ranks.index(first.rank)]):
            rival = self._tried(first.scales, first.periods, rank)
            if rival.error >= self.best.error * (1 - SEARCH.chance):
                break
            self.best = rival
        return False

    def _tried(self, scales: Scales, periods: tuple[int, ...], rank: int) -> Trial:
        self._effort.rng.bit_generator.state = np.random.PCG64(self._seed).state
        length, width = self.folds[0].table.shape
        lags = Lags.for_table(length, periods)
        stretches = [
            learning.started(scales.field(x.table), width, lags, self._effort) for x in self.folds
        ]
        return self._judged(scales, stretches, rank)

    def _advanced(self, trial: Trial, rank: int) -> Trial:
        return self._judged(trial.scales, trial.stretches, rank)

    def _judged(self, scales: Scales, starts: list[Stretch], rank: int) -> Trial:
        """Copies of the starts, after some sweeps at this rank."""
        stretches, predictions = [], []
        for fold, earlier in zip(self.folds, starts, strict=True):
            grows = rank > earlier.dynamics.rank
            stretch = grown(earlier, rank, self._effort) if grows else earlier.copy()
            self._sweeps.run(stretch, self.sweep_count, "searching")
            mean = joined(stretch.state)
            stretch.mean(SOLVING.judging, self._effort, mean)
            z = stretch.dynamics.z_of(mean)[fold.rows, fold.cols]
            values = scales.outward(z, fold.cols)
            is_bounded = scales.never_negative[fold.cols]
            predictions.append(np.where(is_bounded, np.maximum(values, 0), values))
            stretches.append(stretch)
        together = np.concatenate(predictions)
        error = self.error_of(together)
        return Trial(scales, stretches, together, error)
