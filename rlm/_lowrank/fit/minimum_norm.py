"""Rows and columns with fewer entries than the rank, whose factor the data leaves partly free.

They get the shortest factor that fits, with the factors balanced: the limit of a vanishing ridge.
"""

import numpy as np

from rlm._core.pattern import Pattern
from rlm._lowrank.problem.observed import Observed
from rlm._manifolds.fixed_rank import Point, from_factors
from rlm._typing import Flags, Floats, Integers

_MOST_ROUNDS = 20  # time against the last digits of a choice that the data leaves open
_SETTLED = 1e-7  # relative change in the factors


def shortest(observed: Observed, point: Point) -> Point:
    """The fitted entries do not change."""
    rank, comm = len(point.s), observed.comm
    rows, met_cols = _entries_of(observed.by_row, observed.by_row.counts < rank)
    cols, met_rows = _entries_of(observed.by_col, observed.col_counts < rank)
    cols = comm.joined(cols)
    # Shortening a line changes the balance, and with it what is shortest.
    for _ in range(_MOST_ROUNDS if comm.any(len(rows) + len(cols)) else 0):
        left, right = point.U * np.sqrt(point.s), point.V * np.sqrt(point.s)
        removed = comm.sum(_shorten(left, rows, right[met_cols]))
        removed += comm.agreed(_shorten(right, cols, comm.joined(left[met_rows])))
        point = from_factors(left, right, comm)
        if removed <= _SETTLED**2 * point.s.sum():
            break
    return point


def _entries_of(pattern: Pattern, chosen: Flags) -> tuple[Integers, Integers]:
    """The own and the other index of each entry in the chosen lines."""
    segments = np.flatnonzero(np.resize(chosen, len(pattern.starts) - 1))
    firsts = pattern.starts[segments]
    counts = pattern.starts[segments + 1] - firsts
    entries = np.arange(counts.sum()) + np.repeat(firsts + counts - np.cumsum(counts), counts)
    return np.repeat(segments % max(pattern.lines, 1), counts), pattern.index[entries]


def _shorten(own: Floats, lines: Integers, met: Floats) -> float:
    """Projects each line on the span of the rows that it meets. Returns the squares removed."""
    counts, removed = np.bincount(lines)[lines], 0.0
    order = np.lexsort((lines, counts))
    for count in np.unique(counts):
        group = order[counts[order] == count].reshape(-1, count)
        basis, short = np.linalg.qr(met[group].transpose(0, 2, 1))[0], lines[group[:, 0]]
        kept = np.einsum("lkc,lc->lk", basis, np.einsum("lkc,lk->lc", basis, own[short]))
        removed += float(np.sum((own[short] - kept) ** 2))
        own[short] = kept
    return removed
