"""Chooses the rank and the ridge by the error on held-out cells.

The rank climbs a ladder, and at each rung the ridge moves up or down for as long as that helps.
Each trial is a short run of ALS from the one before.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rlm._core.cells import values_at
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.monitor import Halt, Monitor
from rlm._tensors.algebra.iterate import Problem
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.ridge import Ridge
from rlm._tensors.cells import Cells
from rlm._tensors.fit.listed_als import ListedAls, ridge_against_noise, strongest
from rlm._tensors.fit.listed_search import SPARE_TERMS
from rlm._tensors.fit.non_negative import make_feasible
from rlm._tensors.fit.spectral import mixed_terms, spectral_terms
from rlm._tensors.fit.start import random_terms
from rlm._typing import Precision

FEWEST_CELLS = 20
MOST_RANK = 200
_HELD_SHARE = 0.1  # of the cells, in one fold
_ENOUGH_HELD = 20_000  # folds are added until so many cells are held out in all
_MOST_HELD = 300_000
_MOST_FOLDS = 5
_TRIAL_TOL = 1e-3  # ALS ends when a sweep gains less than this share of the cost
_WORTHWHILE = 4e-3  # a further term or another ridge must lower the error by this share
_RUNG = 1.3  # the ratio of two ranks on the ladder
# The ladder ends at this multiple of the best rank so far, plus so many terms.
_REACH, _FURTHER_TERMS = 1.5, 3
_SPECTRAL_VECTORS = 10  # up to this rank, new terms start in the spectral start's space
# Trials run in float32, which is twice as quick, while their misfit is at least this share of the
# data's squares, and their sums of products of unit vectors are far from underflow.
_LEAST_FOR_SINGLES, _LEAST_DENSITY = 2e-3, 1e-15
_EXACT = 1e-5  # of the data's size; ALS cannot tell a smaller error from zero


class Trial(NamedTuple):
    """All is in the solver's units."""

    rank: int
    ridge: float
    error: float
    """The mean absolute error on the held-out cells. It guides the choice, since a few outlying
    cells sway their root mean square."""
    rmse: float
    fits: tuple[Terms, ...]
    """One for each fold."""
    misfit_share: float = 1.0
    """What the fits leave of their own cells' squares."""

    def beats(self, other: "Trial") -> bool:
        return self.error < (1 - _WORTHWHILE) * other.error


class _Fold(NamedTuple):
    training: ListedTarget
    held: Cells
    space: Terms
    """The spectral start."""


class Selection:
    """`cells` are those of the problem's target. A `rank` or `ridge` of None is to be chosen."""

    def __init__(
        self,
        problem: Problem,
        cells: Cells,
        rank: int | None,
        ridge: float | None,
        monitor: Monitor,
        rng: np.random.Generator,
    ) -> None:
        self._problem = problem
        self._rank = rank
        self._ridge = ridge
        self._monitor = monitor
        self._rng = rng
        self._folds = list(self._make_folds(cells))
        self._exact = _EXACT * math.sqrt(self._folds[0].training.mean_square)
        self._lowest: Trial | None = None

    def run(self) -> Trial:
        """The best trial. After a limit or Ctrl-C, that is the best so far."""
        training = self._folds[0].training
        ridge = self._ridge
        if ridge is None:
            ridge = ridge_against_noise(training, training.norm**2) / 4
        no_terms = tuple(x.space.take(slice(0)) for x in self._folds)
        start = Trial(self._rank or 1, ridge, math.inf, math.inf, no_terms)
        try:
            best = self._tune_ridge(self._try(start, start.rank, ridge))
            if self._rank is None:
                best = self._tune_rank(best)
            best = self._tune_ridge(best, step=math.sqrt(2))
        except Halt:
            return self._lowest or start
        except KeyboardInterrupt:
            self._monitor.session.interrupt()
            return self._lowest or start
        if self._ridge is None and best.error <= self._exact:
            return best._replace(ridge=0.0)
        return best

    @property
    def error_of_the_mean(self) -> float:
        """On the held-out cells, if all were predicted by one number."""
        unit = self._problem.target.unit
        return float(
            np.std(np.concatenate([x.held.values for x in self._folds]).astype(float) / unit)
        )

    def _make_folds(self, cells: Cells) -> Iterator[_Fold]:
        total = len(cells.values)
        size = min(round(_HELD_SHARE * total), _MOST_HELD)
        count = min(math.ceil(_ENOUGH_HELD / size), _MOST_FOLDS)
        target = self._problem.target
        for places in self._rng.choice(total, (count, size), replace=False):
            is_kept = np.ones(total, bool)
            is_kept[places] = False
            kept = cells.take(is_kept)
            training = ListedTarget.sort(
                kept.indices, kept.values, kept.shape, target.unit, target.threads
            )
            space = spectral_terms(training, _SPECTRAL_VECTORS, self._rng)
            yield _Fold(training, cells.take(places), space)

    def _tune_rank(self, best: Trial) -> Trial:
        most = most_rank(self._folds[0].training, has_ridge=self._ridge != 0)
        latest = best
        too_few = 0
        while best.error > self._exact and latest.rank < most:
            if latest.rank >= _REACH * best.rank + _FURTHER_TERMS:
                break
            below = latest.rank
            rank = min(max(below + 1, round(_RUNG * below)), most)
            latest = self._tune_ridge(self._try(latest, rank, latest.ridge))
            if latest.beats(best):
                best = latest
                too_few = below

        # The best rank may lie between two rungs. It may also lie lower, where a trial on the way
        # up had terms that went astray.
        reference = best._replace(error=max(best.error, self._exact))
        while best.rank > 1:
            rank = min((best.rank + too_few) // 2, best.rank - 1)
            fewer = self._try(best, rank, best.ridge)
            if not reference.beats(fewer):
                best = fewer
            elif rank == best.rank - 1:
                break
            else:
                too_few = rank
        return best

    def _tune_ridge(self, start: Trial, step: float = 2.0) -> Trial:
        """Divides the ridge by `step` while that helps or, if it does not, multiplies it."""
        best = start
        if self._ridge is not None:
            return best
        for factor in (1 / step, step):
            pace = 1.0
            while best.error > self._exact:
                trial = self._try(best, best.rank, best.ridge * factor * pace)
                if not trial.beats(best):
                    break
                # As the noise falls, so should the ridge.
                pace = (trial.error / best.error) ** 2 if factor < 1 else 1.0
                best = trial
            if best is not start:
                break
        return best

    def _try(self, earlier: Trial, rank: int, ridge: float) -> Trial:
        self._monitor.session.tell(f"trying rank {rank}")
        fits = []
        errors = []
        misfit_share = 1.0
        for fold, terms in zip(self._folds, earlier.fits, strict=True):
            fit, misfit_share = self._fit(
                fold, terms, earlier.misfit_share, rank, Ridge.centred(ridge, fold.training.counts)
            )
            fits.append(fit)
            found = values_at(fit.weights, fit.vectors, segre.edges(fit.shape), fold.held.indices)
            errors.append(found - fold.held.values / fold.training.unit)
        error = float(np.mean(np.abs(errors)))
        rmse = math.sqrt(np.mean(np.square(errors)))
        trial = Trial(rank, ridge, error, rmse, tuple(fits), misfit_share)
        if self._lowest is None or trial.error < self._lowest.error:
            self._lowest = trial
        return trial

    def _fit(
        self, fold: _Fold, earlier: Terms, misfit_share: float, rank: int, ridge: Ridge
    ) -> tuple[Terms, float]:
        """Goes on from an earlier fit that left `misfit_share`. Returns a fit, and its share."""
        live = strongest(earlier.take(earlier.weights > 0), rank)
        lacking = rank - len(live.weights)
        start = live.joined(make_feasible(self._problem, self._new_terms(fold, lacking, rank)))
        bounded = self._problem.non_negative
        is_rough = _LEAST_FOR_SINGLES < misfit_share < 1 and fold.training.density > _LEAST_DENSITY
        precision: Precision = np.float32 if is_rough and not bounded else np.float64
        als = ListedAls(fold.training, start, bounded, self._monitor, precision)
        squares = fold.training.norm**2
        if lacking:
            als.misfit = misfit_share * squares
            als.fade(_TRIAL_TOL, ridge if ridge.size else None)
            als.keep_strongest(rank)
        als.settle(_TRIAL_TOL, ridge)
        return als.terms, als.misfit / squares if squares else 0.0

    def _new_terms(self, fold: _Fold, lacking: int, rank: int) -> Terms:
        """At a low rank, where each term counts, there are spare ones too."""
        count = lacking + SPARE_TERMS
        space = fold.space.take(slice(rank + SPARE_TERMS))
        if lacking == rank:
            return space.joined(random_terms(space.shape, count - len(space.weights), self._rng))
        if lacking and rank <= _SPECTRAL_VECTORS:
            return mixed_terms(space, count, self._rng)
        return random_terms(space.shape, lacking, self._rng)


def most_rank(target: ListedTarget, has_ridge: bool) -> int:
    """The highest rank worth trying. With a ridge, terms may have more parameters than cells."""
    by_cells = (2 if has_ridge else 1) * target.cells // segre.dimension(target.shape)
    enough_for_any = math.prod(target.shape) // max(target.shape)
    return max(1, min(by_cells, enough_for_any, MOST_RANK))
