"""Each row's largest predictions, a block of rows at a time."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rlm._data.triplets import Triplets
from rlm._lowrank.model.clipping import Bounds
from rlm._lowrank.model.estimate import Estimate
from rlm._typing import Floats, Integers

_BLOCK_CELLS = 1 << 19
_TIE_BREAK = (
    1e-9  # this share of what clipping cuts off still counts, so that ties keep their order
)


def largest(
    estimate: Estimate,
    width: int,
    rows: Integers,
    count: int,
    excluded: Triplets | None,
    bounds: Bounds | None,
    threads: int,
) -> tuple[Integers, Floats]:
    """Columns and values, best first. Where too few columns are left, the values end in −∞."""
    columns, values = np.empty((len(rows), count), np.int64), np.empty((len(rows), count))
    if excluded is not None:
        excluded = excluded.take(np.isin(excluded.rows, rows))
        excluded = excluded.take(np.argsort(excluded.rows, kind="stable"))

    def rank_block(block: slice) -> None:
        scores = estimate.of_rows(rows[block])
        if bounds:
            clipped = bounds.applied(scores, np.arange(width))
            scores = clipped + _TIE_BREAK * (scores - clipped)
        if excluded is not None:
            first, last = (
                np.searchsorted(excluded.rows, rows[block], side) for side in ("left", "right")
            )
            counts = last - first
            entries = np.repeat(last - np.cumsum(counts), counts) + np.arange(counts.sum())
            scores[np.repeat(np.arange(len(scores)), counts), excluded.cols[entries]] = -np.inf
        best = np.sort(np.argpartition(scores, width - count)[:, width - count :])
        chosen = np.take_along_axis(scores, best, axis=1)
        order = np.argsort(-chosen, kind="stable")
        columns[block] = np.take_along_axis(best, order, axis=1)
        values[block] = np.take_along_axis(chosen, order, axis=1)

    step = max(8, _BLOCK_CELLS // width)
    blocks = [slice(first, first + step) for first in range(0, len(rows), step)]
    if len(blocks) == 1:
        rank_block(blocks[0])
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(rank_block, blocks))
    if bounds:
        values = np.where(values > -np.inf, bounds.applied(values, columns), values)
    return columns, values
