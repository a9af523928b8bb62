"""Entries that the early ALS steps do not see, and what their errors tell."""

import math

import numpy as np

from rlm._core.sampling import residual_gradient
from rlm._data.hashing import lowest_hashes
from rlm._data.moments import Columns, total_weight
from rlm._data.triplets import Triplets
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS, other_side
from rlm._lowrank.diagnostics.columns import barely_seen
from rlm._lowrank.engines.als import als_step
from rlm._lowrank.fit.findings import Findings, FitWarning
from rlm._lowrank.fit.initial import with_offsets_for
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.priors import pooling
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection.gaps import borrowed_gaps
from rlm._lowrank.selection.policy import HOLDOUT, TABLE
from rlm._lowrank.state.factors import Factors, State
from rlm._typing import Flags, Floats

_OWN_WORD = 4
_BATCH = 2048  # entries, whose rows of the factors stay in cache


def validation_rmse(estimate: Estimate, held: Triplets, threads: int) -> float:
    squares = (estimate.at(held.rows, held.cols, threads) - held.values) ** 2
    total = float(squares.sum() if held.weights is None else squares @ held.weights)
    return math.sqrt(held.comm.sum(total) / total_weight(held))


class Holdout:
    """Of the dataset's entries, unless the user has `given` others. `training` is the rest."""

    def __init__(self, dataset: Dataset, given: Triplets | None, salt: int) -> None:
        entries = dataset.entries
        self._dataset = dataset
        self._borrowed = None
        groups = np.ones((1, 0 if given is None else len(given.values)), bool)
        if (held := given) is None:
            count = min(HOLDOUT.most, math.ceil(HOLDOUT.share * entries.whole_size))
            self._borrowed = borrowed_gaps(entries, salt)
            lost = self._borrowed.places if self._borrowed else ()
            lists = [lowest_hashes(entries, count // 2 if lost else count, salt), *lost]
            marks = np.zeros(len(entries.values), np.uint8)
            for group, places in enumerate(lists):
                marks[places] |= 1 << group
            self._is_held = marks > 0
            places = np.flatnonzero(self._is_held)
            held, bits = entries.take(places), 1 << np.arange(len(lists))
            groups = marks[places] & bits[:, None] > 0
        covered, inside = dataset.inward(held)
        self._held, self.inside, self._groups = held.take(covered), inside, groups[:, covered]
        self._units = dataset.units.column_scales[self._held.cols]
        assert inside.weights is not None
        self._weights, self.values = inside.weights, self._held.values
        self.spread = math.sqrt(self._total(inside.values**2) / (self._total(1.0) or 1.0))
        """The RMSE of the mean, in the solver's units."""

        without = dataset.holding_out(inside)
        assert without.held_out is not None
        self._pattern = without.held_out[ROWS]
        self.training = without if given is None else dataset

    def rest(self) -> Dataset:
        """`training` as a dataset of its own. That takes a sort, and serves every kernel."""
        dataset = self._dataset
        return dataset.restricted_to(dataset.inward(dataset.entries.take(~self._is_held))[1])

    def rmse(self, at: Factors) -> float:
        """Over all of them, in the solver's units."""
        squares = abs(residual_gradient(self._pattern, at.left, at.right)[0])
        return math.sqrt(squares / (self._total(1.0) or 1.0))

    def errors_by_rank(self, at: Factors) -> Floats:
        """Each entry's, with 0, 1, … components kept."""
        is_kept = np.tri(at.rank + 1, at.left.shape[1], -1)
        is_kept[:, at.rank :] = 1  # the offsets
        errors = np.empty((at.rank + 1, len(self.values)))
        for first in range(0, len(self.values), _BATCH):
            batch = slice(first, first + _BATCH)
            some = self.inside.take(batch)
            terms = at.left.take(some.rows, axis=0) * at.right.take(some.cols, axis=0)
            errors[:, batch] = is_kept @ terms.T - some.values
        return errors

    def best_rank(self, errors: Floats, expected: int) -> int:
        """`expected`, unless the best is clearly better. Then the lowest that comes near it."""
        gains = (errors[expected] ** 2 - errors**2) * self._weights
        total, squares = self._dataset.total(
            np.array([gains.sum(axis=1), np.sum(gains**2, axis=1)])
        )
        count = max(1, self._dataset.total(errors.shape[1]))
        doubt = np.sqrt(np.maximum(squares - total**2 / count, 0) + squares / count)
        slight = HOLDOUT.least_gain * self._total(errors[expected] ** 2)
        if not np.any(total > np.maximum(HOLDOUT.sureness * doubt, slight)):
            return expected
        return int(np.argmax(total >= total.max() - slight / 2))

    def beats_the_mean(self, errors: Floats) -> bool:
        return self.best_rank(np.array([self.inside.values, errors]), 0) == 1

    def errors_follow_spreads(self, errors: Floats, moments: Columns) -> bool:
        """Whether noise in proportion to each column's spread is likelier than one level."""
        cols = self._held.cols
        known = (moments.counts >= TABLE.fewest_entries) & (moments.deviations > 0)
        counts, spreads = moments.counts[cols], moments.spreads[cols]
        total = self._total(1.0, known[cols])
        if 2 * known.sum() < np.count_nonzero(moments.counts) or not total:
            return False
        # Each variance is taken without the entry itself, which would otherwise vouch for it.
        own = ((self._held.values - moments.means[cols]) / spreads) ** 2
        others = np.maximum(counts - own, counts / 4) / np.maximum(counts - 2, 1)
        variances = (spreads / self._units) ** 2 * others
        terms = errors**2, errors**2 / variances, np.log(variances)
        level, scaled, logarithm = (self._total(x, known[cols]) / total for x in terms)
        return scaled * math.exp(logarithm + TABLE.margin) < level

    @property
    def count(self) -> int:
        return self._dataset.total(len(self.values))

    def findings(self, errors: Floats) -> Findings:
        """For a model that expects the same error everywhere, in the solver's units.

        Each column's figure is its own held-out error, pooled with the other columns'.
        """
        dataset = self._dataset
        side = dataset.layout.turned(ROWS, COLUMNS)[COLUMNS]
        lines, size = (self.inside.rows, self.inside.cols)[side], dataset.own_shape[side]
        sums = [np.bincount(lines, x, size) for x in (None, self._weights * errors**2)]
        counts, squares = dataset.totals_by_line(side, np.array(sums, float))
        if not squares.any():
            return Findings()
        variances = pooling.pool(squares, counts, 1.0, lambda sums: sums).shrink(squares, counts)
        gaps = dataset.shape[other_side(side)] - dataset.counts[side]
        # In sparse data, the cells of interest are those like the observed ones.
        weights = gaps if self._is_dense else dataset.counts[side]
        usual = dataset.total(float(variances[lines].sum())) / self.count
        return self.calibrated(errors, usual / self._weights, variances, weights)

    @property
    def _is_dense(self) -> bool:
        return self._dataset.size >= (1 - HOLDOUT.densest_gaps) * math.prod(self._dataset.shape)

    def calibrated(
        self, errors: Floats, expected: Floats, variances: Floats, gaps: Floats
    ) -> Findings:
        """A model's own idea of its error, times what the held-out `errors` show it to be off by.

        It `expected` so much of their squares, and `variances` in the `gaps` of each column that
        the solver has.
        """
        dataset = self._dataset
        # No entry counts for much because its error is expected to be large, or to be tiny.
        usual = (dataset.total(float(np.sqrt(expected).sum())) / max(self.count, 1)) ** 2
        found, foreseen = errors**2 / (expected + usual), expected / (expected + usual)
        # The model's word counts for a few entries, which matters in a tiny table.
        scattered, *by_side = (
            (dataset.total(float(found[group].sum())) + _OWN_WORD / 2)
            / (dataset.total(float(foreseen[group].sum())) + _OWN_WORD / 2)
            for group in self._groups
        )
        factor = scattered
        warnings: tuple[FitWarning, ...] = ()
        if self._borrowed is not None:
            (rows, cols), in_blocks = self._borrowed.gapped, max(by_side)
            factor = max(scattered, in_blocks)
            hardest = (rows, cols)[by_side.index(in_blocks)]
            if (hardest if in_blocks > 2 * scattered else max(rows, cols)) < TABLE.fewest_entries:
                message = (
                    f"The gaps form a block, in {rows:,} of the rows and {cols:,} of the columns. "
                    "So few lines may differ from all others, and validation_rmse may be far from "
                    "the error there. To check, hide a like block where you know the values."
                )
                warnings = (FitWarning(message),)

        layout = dataset.layout
        by_column = layout.with_empty_lines(COLUMNS, np.sqrt(factor * variances))
        by_column = by_column * dataset.units.column_scales
        weights = layout.with_empty_lines(COLUMNS, gaps if gaps.any() else gaps + 1)
        if self._is_dense:
            by_column, weights = self._with_empty_rows(by_column, weights)
        largest = float(by_column.max()) or 1.0
        rmse = largest * math.sqrt(np.average((by_column / largest) ** 2, weights=weights))
        is_empty = layout.with_empty_lines(COLUMNS, np.ones(len(gaps))) == 0
        by_column[(is_empty & ~dataset.units.columns.constant) | barely_seen(dataset)] = np.nan
        return Findings(rmse, None, warnings, by_column)

    def _with_empty_rows(self, by_column: Floats, gaps: Floats) -> tuple[Floats, Floats]:
        """A row without entries gets about the columns' means, and errs by their deviations."""
        dataset = self._dataset
        assert dataset.moments is not None
        empty = dataset.entries.whole_shape[0] - dataset.layout.turned(*dataset.shape)[ROWS]
        share = empty / np.maximum(gaps + empty, 1)
        errors = np.sqrt(1 - share) * by_column, np.sqrt(share) * dataset.moments.deviations
        return np.hypot(*errors), gaps + empty

    def _total(self, terms: Floats | float, among: Flags | bool = True) -> float:
        return self._dataset.total(float(np.sum(terms * self._weights * among)))


def refitted_error(problem: Problem, start: State, salt: int) -> Findings:
    """The error to expect of `problem`, from a fit without the held-out entries."""
    holdout = Holdout(problem.dataset, None, salt)
    factors = with_offsets_for(problem, start.leading(problem.rank).factors)
    objective = problem.objective(factors.rank)._replace(dataset=holdout.training)
    spectrum = problem.space.spectrum(factors)
    for _ in range(HOLDOUT.refit_steps if factors.width else 0):
        factors, spectrum, _ = als_step(objective, factors, spectrum, 1e-10)
    return holdout.findings(holdout.errors_by_rank(factors)[-1])
