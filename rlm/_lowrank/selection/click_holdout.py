"""Clicks that are held out to judge a fit by. They stay in the sorted data, with the weight 0."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rlm._data.hashing import mixed, row_hashes
from rlm._data.row_lists import RowLists
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.model.click_side import LIST_LENGTH
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.ranking import Catalogue, Restrictions
from rlm._lowrank.model.ranking_metrics import find_hits, ndcg
from rlm._lowrank.selection.policy import CLICK_HOLDOUT
from rlm._lowrank.state.factors import Factors
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Floats


class ClickHoldout:
    """A share of some rows' clicks. Hashes choose them, so any division among processes agrees."""

    def __init__(self, dataset: Dataset, salt: int) -> None:
        self._dataset = dataset
        by_row, kept = dataset.by_row, dataset.layout.kept[ROWS]
        hashes = row_hashes(dataset.entries, salt)
        hashes = hashes if kept is None else hashes[kept]
        able = np.flatnonzero(by_row.counts > 1)
        lowest = np.sort(dataset.joined(np.sort(hashes[able])[: CLICK_HOLDOUT.rows]))
        rows = able[hashes[able] <= lowest[: CLICK_HOLDOUT.rows].max(initial=0)]

        owners, places = RowLists.of_pattern(by_row).spans(rows).places()
        cols = by_row.index[places].astype(np.int64)
        order = np.lexsort((mixed(hashes[rows][owners] + cols.astype(np.uint64)), owners))
        counts = by_row.counts[rows]
        turns = np.empty(len(order))
        turns[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[owners]
        is_held = turns < np.maximum(1, np.round(CLICK_HOLDOUT.share * counts))[owners]

        shape, numbers = (len(rows), by_row.others), np.arange(len(rows))
        self._rows = rows
        self._wanted = RowLists.of_pairs(owners[is_held], cols[is_held], shape).spans(numbers)
        self._seen = RowLists.of_pairs(owners[~is_held], cols[~is_held], shape).spans(numbers)
        self._held_cols = cols[is_held]
        in_columns = dataset.by_col.places_of(self._held_cols, rows[owners[is_held]])
        self._places = places[is_held], in_columns
        self.row_count = dataset.total(len(rows))

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Within the block, the dataset lacks them."""
        patterns = self._dataset.patterns
        weights = patterns[ROWS].values[self._places[ROWS]]
        for pattern, places in zip(patterns, self._places, strict=True):
            pattern.values[places] = 0
        try:
            yield
        finally:
            for pattern, places in zip(patterns, self._places, strict=True):
                pattern.values[places] = weights

    def ndcg(self, at: Factors) -> float:
        return self._ndcg(at.components(ROWS)[self._rows], at.components(COLUMNS))

    def best_seller_ndcg(self) -> float:
        """Of listing the columns that most rows have."""
        dataset = self._dataset
        held = dataset.total(np.bincount(self._held_cols, minlength=dataset.by_col.lines))
        return self._ndcg(np.ones((len(self._rows), 1)), 1.0 * (dataset.col_counts - held)[:, None])

    def _ndcg(self, left: Floats, right: Floats) -> float:
        dataset, total = self._dataset, 0.0
        if len(left):
            estimate = Estimate.plain(Point(left, np.ones(left.shape[1]), right))
            lists = Catalogue(estimate, has_offsets=False).largest(
                estimate,
                np.arange(len(left)),
                min(LIST_LENGTH, len(right)),
                Restrictions(lists=[self._seen]),
                None,
                dataset.threads,
            )
            wanted = self._wanted
            total = float(ndcg(find_hits(*lists, wanted), wanted.ends - wanted.begins).sum())
        # The order of the processes' sums must not settle a tie.
        return round(dataset.total(total) / self.row_count, 10)
