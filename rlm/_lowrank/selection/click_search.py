"""Chooses the rank, the ridge and the weight of all cells, by how they rank held-out clicks.

A *trial* is a short fit, and all trials have the same random start. Going on from an earlier trial
would be cheaper, but its sweeps and its shrinkage would then count for the later one, and the
search would run to ever lower ridges.

The two strengths are searched at a low rank, where trials are cheap. They then drift with the rank
by a rule, since their best values are flat and move slowly. The ridge is searched again at the
highest rank that is still cheap, and at the last one if the drift has done harm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.fit.click_fit import ClickFit, Strengths
from rlm._lowrank.selection.click_holdout import ClickHoldout
from rlm._lowrank.selection.policy import CLICK_SEARCH

_RIDGE, _WEIGHT = 0, 1


class ClickRequest(NamedTuple):
    """None stands for "auto"."""

    rank: int | None = None
    ridge: float | None = None
    unobserved_weight: float | None = None

    def strengths(self, otherwise: Strengths) -> Strengths:
        ridge = otherwise.ridge if self.ridge is None else self.ridge
        return Strengths(ridge, self.unobserved_weight or otherwise.unobserved_weight)


def usual_strengths(dataset: Dataset) -> Strengths:
    mean_weight = dataset.data_norm**2 / dataset.size
    odds = CLICK_SEARCH.first_odds
    return Strengths(CLICK_SEARCH.first_ridge * mean_weight, odds * dataset.density)


def first_rank(asked: ClickRequest, dataset: Dataset) -> int:
    """A rank that is not far above the usual first one is taken at once."""
    last, first = last_rank(asked, dataset), CLICK_SEARCH.first_rank
    if asked.rank is None:
        return min(last, first)
    return last if last < 2 * first or None not in asked else first


def last_rank(asked: ClickRequest, dataset: Dataset) -> int:
    """The highest that the search may reach."""
    return asked.rank or max(1, min(dataset.shape) // 2)


class Trial(NamedTuple):
    rank: int
    strengths: Strengths
    ndcg: float


def _outdoes(later: Trial, earlier: Trial) -> bool:
    """A higher rank makes a larger and slower model, so it must win by a margin."""
    margin = CLICK_SEARCH.least_gain if later.rank > earlier.rank else 0.0
    return later.ndcg > (1 + margin) * earlier.ndcg


class ClickSearch:
    """Between trials, and at the end, the fit has the factors of the best one so far.

    To resume a search, pass its `trials`, and give the fit those factors.
    """

    def __init__(
        self, fit: ClickFit, holdout: ClickHoldout, asked: ClickRequest, trials: list[Trial]
    ) -> None:
        self._fit, self._holdout, self._asked = fit, holdout, asked
        self._dataset = fit.space.dataset
        self.trials = trials
        self.after_trial: Callable[[], None] = lambda: None

    @property
    def best(self) -> Trial:
        """A rank that was asked for goes before any other."""
        best = self.trials[0]
        for trial in self.trials:
            if best.rank != trial.rank == self._asked.rank or _outdoes(trial, best):
                best = trial
        return best

    def run(self) -> Strengths:
        asked, dataset = self._asked, self._dataset
        rank, strengths = first_rank(asked, dataset), asked.strengths(usual_strengths(dataset))
        low = self._search(self._search(self._trial(rank, strengths), _RIDGE), _WEIGHT)
        high = low
        if asked.rank is None:
            high = self._double_while_it_pays(low)
        elif asked.rank > rank:
            high = self._trial(asked.rank, self._drifted(low, asked.rank))
        fits_noise = high.ndcg < low.ndcg
        if high.rank > rank and (fits_noise or self._work(high.rank) < CLICK_SEARCH.cheap_work):
            high = self._search(high, _RIDGE)
        return high.strengths

    def _work(self, rank: int) -> int:
        """A sweep's time, in multiply-adds of BLAS: turns, eigenvectors, and the clicks."""
        dataset = self._dataset
        return rank * (3 * rank * sum(dataset.shape) + 20 * rank**2 + 36 * dataset.size)

    def _double_while_it_pays(self, at: Trial) -> Trial:
        """A doubling is expected to gain half as much as the one before."""
        dataset, expected = self._dataset, math.inf
        while (rank := min(2 * at.rank, last_rank(self._asked, dataset))) > at.rank:
            work = self._work(rank)
            if expected < CLICK_SEARCH.least_gain + work / CLICK_SEARCH.work_a_gain:
                break
            if self._work(at.rank) < CLICK_SEARCH.cheap_work <= work:
                at = self._search(at, _RIDGE)
            higher = self._trial(rank, self._drifted(at, rank))
            if not _outdoes(higher, at):
                break
            expected, at = (1 - at.ndcg / higher.ndcg) / 2, higher
        return at

    def _drifted(self, origin: Trial, rank: int) -> Strengths:
        doublings = math.log2(rank / origin.rank)
        pairs = zip(origin.strengths, CLICK_SEARCH.drifts, strict=True)
        return self._asked.strengths(Strengths(*(x * drift**doublings for x, drift in pairs)))

    def _search(self, origin: Trial, which: int) -> Trial:
        """Strides along one strength until both neighbours are worse. The result is at the top of
        the parabola through those three, and has the best one's NDCG."""
        if self._asked[1 + which] is not None:
            return origin

        def moved(strides: float) -> Strengths:
            both = list(origin.strengths)
            both[which] *= CLICK_SEARCH.strides[which] ** strides
            return Strengths(*both)

        scores, best = {0: origin.ndcg}, 0
        for direction in (-1, 1) if which == _RIDGE else (1, -1):
            while best + direction not in scores and abs(best) < CLICK_SEARCH.most_strides:
                scores[best + direction] = self._trial(origin.rank, moved(best + direction)).ndcg
                if scores[best + direction] > scores[best]:
                    best += direction
        below, above = (scores[best] - scores.get(best + x, scores[best]) for x in (-1, 1))
        shift = (below - above) / (below + above) / 2 if below + above else 0.0
        return Trial(origin.rank, moved(best + shift), scores[best])

    def _trial(self, rank: int, strengths: Strengths) -> Trial:
        for trial in self.trials:
            if trial.rank == rank and np.allclose(trial.strengths, strengths, 1e-9, 0):
                return trial
        fit = self._fit
        is_sure = not self.trials or self.best.rank != rank == self._asked.rank
        before = None if is_sure else (fit.factors, fit.strengths, fit.cost)
        try:
            fit.restart(rank, strengths)
            for _ in range(CLICK_SEARCH.trial_sweeps):
                fit.sweep("tuning")
            self.trials.append(Trial(rank, strengths, self._holdout.ndcg(fit.factors)))
            if self.best is self.trials[-1]:
                before = None
        finally:
            if before is not None:
                fit.factors, fit.strengths, fit.cost = before
        self.after_trial()
        return self.trials[-1]
