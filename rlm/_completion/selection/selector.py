"""Settles every "auto" on held-out entries: first the kind of model, then its constants."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from rlm._communicator import SERIAL
from rlm._completion.fit.context import Context
from rlm._completion.model.estimate import Estimate
from rlm._completion.problem.hyperparameters import (
    Hyperparameters,
    PartialHyperparameters,
    column_spreads,
)
from rlm._completion.problem.memory import require_room
from rlm._completion.problem.objective import COLUMNS, ROWS
from rlm._completion.problem.observed import observe
from rlm._completion.selection.holdout import Fold, Split, random_splits, squared_errors
from rlm._completion.selection.search import Search
from rlm._data.moments import mean, root_mean_square, total_weight
from rlm._data.triplets import Triplets
from rlm._solvers.monitor import Halt, Session
from rlm._typing import Floats

FIRST_RANK = 14  # with the offsets, a whole number of vectors
_MOST_RANK = 254
_FIRST_BIAS_RIDGE = 4.0
_TABLE_DENSITY = 0.2  # a sparser matrix is taken to have one unit throughout
_NARROW = 64
_SPREADS_DIFFER = 2.5
_UNITS_DIFFER = 100.0
_COUNTS_DIFFER = 0.3  # their coefficient of variation, beyond that of chance
_PLAINER_WINS = 1.002  # within this factor in error


@dataclass(frozen=True)
class Kind:
    biases: bool
    by_count: bool
    standardize: bool


@dataclass(frozen=True)
class Selection:
    hyperparameters: Hyperparameters
    start: Estimate
    validation: tuple[float, Floats]
    """The held-out error, and ridges with their errors in two columns."""
    relative_error: float
    """The held-out error over the spread, on standardised columns where those were in question."""
    whole: bool = True
    """False if a limit or Ctrl-C has cut the search short."""


def selected(
    entries: Triplets, held: Triplets | None, asked: PartialHyperparameters, context: Context
) -> Selection:
    require_room(entries, asked.plainest(min(FIRST_RANK, *entries.whole_shape)), selecting=True)
    _, threads = context._replace(in_turn=True).workers_and_threads(
        entries, asked.rank or FIRST_RANK
    )
    context.session.tell("choosing on held-out entries")
    splits = random_splits(entries, context.rng) if held is None else [Split(entries, held)]
    return Selector(entries, splits, asked, threads, context.session, context.rng).select()


def is_narrow_table(triplets: Triplets) -> bool:
    return min(triplets.whole_shape) <= _NARROW and _is_table(triplets)


def _is_table(triplets: Triplets) -> bool:
    return triplets.whole_size >= _TABLE_DENSITY * math.prod(triplets.whole_shape)


def _line_sums(triplets: Triplets, side: int, terms: Floats | None = None) -> Floats:
    """Of ones, by default."""
    index = (triplets.rows, triplets.cols)[side]
    sums = np.bincount(index, terms, triplets.shape[side]).astype(np.float64)
    return sums if side == ROWS else triplets.comm.sum(sums)


def next_rank(rank: int, shape: tuple[int, int]) -> int:
    return min(2 * rank + 2, _MOST_RANK, *shape)


class Selector:
    def __init__(
        self,
        triplets: Triplets,
        splits: list[Split],
        request: PartialHyperparameters,
        threads: int,
        session: Session,
        rng: np.random.Generator,
    ) -> None:
        self._triplets, self._splits, self._request = triplets, splits, request
        self._threads, self._session, self._rng = threads, session, rng
        self._spreads = np.ones(triplets.shape[1])
        self._scalings = self._column_scalings()
        self._leader: tuple[Kind, Search] | None = None

    def select(self) -> Selection:
        whole = False
        try:
            self._compete()
            whole = True
        except Halt:
            pass  # the final fit meets the same limit, and reports it
        except KeyboardInterrupt:
            if self._leader is None:
                raise
            self._session.interrupt()
        assert self._leader is not None
        return replace(self._selection(*self._leader), whole=whole)

    def _compete(self) -> None:
        request, shape = self._request, self._triplets.whole_shape
        narrow = is_narrow_table(self._triplets)
        rank = request.rank or (min(*shape, 2 * FIRST_RANK + 2) if narrow else FIRST_RANK)
        for kind in self._kinds():
            self._challenge(kind, self._folds(kind, rank), rank, _PLAINER_WINS)
        assert self._leader is not None
        kind, search = self._leader
        while (
            request.rank is None and rank < next_rank(rank, shape) and search.needs_more_than(rank)
        ):
            rank = next_rank(rank, shape)
            self._challenge(kind, search.folds, rank, 1.0)
            if self._leader[1] is search:
                break
            search = self._leader[1]
        if narrow and request.rank is None and search.best.rank > FIRST_RANK + 1:
            # Half the rank wants a ridge of its own, so cutting the best fit short cannot find it.
            self._challenge(kind, search.folds, search.best.rank // 2, _PLAINER_WINS)
            search = self._leader[1]
        # A narrow table wants a high rank, and has too few entries to show small gains from less.
        held = sum(split.held.whole_size for split in self._splits)
        search.refine(least_gain=1 / math.sqrt(held) if narrow else None)

    def _challenge(self, kind: Kind, folds: list[Fold], rank: int, margin: float) -> None:
        bias_ridge = self._request.bias_ridge if kind.biases else None
        if kind.biases and bias_ridge is None:
            bias_ridge = _FIRST_BIAS_RIDGE * folds[0].observed.scaling.weight_unit
        search = Search(folds, self._request, rank, bias_ridge, self._session, self._rng)
        self._leader = self._leader or (kind, search)
        search.descend()
        if margin * search.best.error < self._leader[1].best.error:
            self._leader = kind, search

    def _kinds(self) -> list[Kind]:
        """The plainest first. A kind that the data gives no reason to try is left out."""
        request = self._request
        biases = [request.biases] if request.biases is not None else self._offset_choices()
        by_count = [request.by_count] if request.by_count is not None else self._count_choices()
        return [Kind(*kind) for kind in itertools.product(biases, by_count, self._scalings)]

    def _column_scalings(self) -> list[bool]:
        triplets, asked = self._triplets, self._request.standardize
        if asked is False or (asked is None and not _is_table(triplets)):
            return [False]
        spreads = column_spreads(triplets)
        ratio = spreads.max() / spreads.min()
        if asked is None and ratio < _SPREADS_DIFFER:
            return [False]
        self._spreads = spreads
        return [True] if asked or ratio > _UNITS_DIFFER else [False, True]

    def _offset_choices(self) -> list[bool]:
        triplets = self._triplets
        comm, values = triplets.comm, triplets.values / self._spreads[triplets.cols]
        values /= max(comm.allgather(max(values.max(initial=0), -values.min(initial=0)))) or 1.0
        total, explained = comm.sum(float(values @ values)) or 1.0, 0.0
        for side in (ROWS, COLUMNS):
            counts, sums = _line_sums(triplets, side), _line_sums(triplets, side, values)
            over_lines = comm if side == ROWS else SERIAL
            by_means = over_lines.sum(float(np.sum(sums**2 / np.maximum(counts, 1))))
            by_chance = over_lines.sum(int(np.count_nonzero(counts))) / triplets.whole_size
            explained = max(explained, by_means / total - by_chance)
        return (
            [True]
            if explained > 0.1 and self._request.ridge is None and self._scalings == [False]
            else [False, True]
        )

    def _count_choices(self) -> list[bool]:
        for side, comm in ((ROWS, self._triplets.comm), (COLUMNS, SERIAL)):
            counts = _line_sums(self._triplets, side)
            lines, total, squares = comm.sum(
                np.array([np.sum(counts > 0), counts.sum(), counts @ counts])
            )
            usual = total / lines
            if squares / lines - usual**2 - usual > (_COUNTS_DIFFER * usual) ** 2:
                return [False, True]
        return [False]

    def _spread(self) -> float:
        plain = replace(self._triplets, weights=None)
        return 1.0 if True in self._scalings else root_mean_square(plain, mean(plain))

    def _folds(self, kind: Kind, rank: int) -> list[Fold]:
        """Where columns may be standardised, every kind is scored on standardised ones."""
        folds = []
        for training, held in self._splits:
            weight = total_weight(held)
            if kind.standardize:
                training, held = training.divided(self._spreads), held.divided(self._spreads)
            elif True in self._scalings:
                weights = 1.0 if held.weights is None else held.weights
                held = replace(held, weights=weights / self._spreads[held.cols] ** 2)
            observed = observe(
                training, rank + 2, self._threads, centre=kind.biases, by_count=kind.by_count
            )
            folds.append(Fold(observed, held, weight))
        return folds

    def _selection(self, kind: Kind, search: Search) -> Selection:
        best, request = search.best, self._request
        scales = self._spreads if kind.standardize else np.ones(len(self._spreads))
        squares = weight = 0.0
        for fold, sketch, (_, held) in zip(search.folds, best.sketches, self._splits, strict=True):
            factors, scaling = fold.observed.in_double(sketch.factors), fold.observed.scaling
            estimate = Estimate.outward(
                scaling, fold.observed.thin_svd(factors), factors.offsets, scales
            )
            squares += squared_errors(estimate, held, self._threads)
            weight += total_weight(held)

        # The noise's spectral norm, which the ridge must match, grows as the root of the entries.
        growth = math.sqrt(self._triplets.whole_size / self._splits[0].training.whole_size)
        ridge = best.ridge / growth if kind.by_count else best.ridge * growth
        choices = Hyperparameters(
            request.rank or best.sketches[0].factors.rank,
            ridge if request.ridge is None else request.ridge,
            kind.biases,
            best.bias_ridge or 0.0,
            kind.by_count,
            kind.standardize,
        )
        spread = self._spread() or 1.0
        curve = np.array(sorted(search.curve.items())).reshape(-1, 2)
        return Selection(
            choices, estimate, (math.sqrt(squares / weight), curve), best.error / spread
        )
