"""How well lists of columns find what each row really has.

NDCG is that of Järvelin and Kekäläinen (2002) with gains of 0 and 1, and recall is over all of a
row's wanted columns, both as in He and others' LightGCN (2020). Average precision is cut at the
list's length, as in McFee and others' Million Song Dataset Challenge (2012).
"""

from typing import NamedTuple

import numpy as np

from rlm._data.row_lists import Spans
from rlm._typing import Flags, Floats, Integers


class RowScores(NamedTuple):
    recall: Floats
    ndcg: Floats
    precision: Floats
    average_precision: Floats


def find_hits(columns: Integers, values: Floats, wanted: Spans) -> Flags:
    """Which places of each row's list hold a wanted column. A value of −∞ marks an empty place."""
    keys = np.append(wanted.keys(), np.iinfo(np.int64).max)
    listed = (np.arange(len(columns))[:, None] << 32) + columns
    return np.asarray((keys[np.searchsorted(keys, listed)] == listed) & (values > -np.inf))


def ndcg(hits: Flags, wanted: Integers) -> Floats:
    """`wanted` counts each row's wanted columns. Every row must have one."""
    discounts = 1 / np.log2(np.arange(hits.shape[1]) + 2)
    ideal = np.cumsum(discounts)[np.minimum(wanted, len(discounts)) - 1]
    return np.asarray(np.sum(hits * discounts, axis=1) / ideal)


def row_scores(hits: Flags, wanted: Integers, length: int) -> RowScores:
    """The lists have this `length`. `hits` may be narrower, if nothing is found beyond it."""
    found = np.cumsum(hits, axis=1)
    precisions = np.sum(hits * found / np.arange(1, hits.shape[1] + 1), axis=1)
    widest = max(hits.shape[1], min(length, int(wanted.max())))
    return RowScores(
        recall=found[:, -1] / wanted,
        ndcg=ndcg(np.pad(hits, ((0, 0), (0, widest - hits.shape[1]))), wanted),
        precision=found[:, -1] / length,
        average_precision=precisions / np.minimum(wanted, length),
    )
