"""Rows and columns with fewer entries than the rank, whose factor the data leaves partly free.

They get the shortest factor that fits, with the factors balanced: the limit of a vanishing ridge.
"""

import numpy as np

from rlm._core.pattern import Pattern
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.state.factors import State
from rlm._lowrank.state.space import FactorSpace
from rlm._typing import Flags, Floats, Integers

_MOST_ROUNDS = 20  # time against the last digits of a choice that the data leaves open
_SETTLED = 1e-7  # relative change in the factors


def with_shortest_lines(space: FactorSpace, state: State) -> State:
    """The fitted entries do not change."""
    dataset, rank = space.dataset, state.factors.rank
    rows, met_cols = _entries_of(dataset.by_row, dataset.by_row.counts < rank)
    cols, met_rows = _entries_of(dataset.by_col, dataset.col_counts < rank)
    cols = dataset.joined(cols)
    if not dataset.anywhere(len(rows) + len(cols)):
        return state
    # Shortening a line changes the balance, and with it what is shortest.
    for _ in range(_MOST_ROUNDS):
        left = state.factors.components(ROWS).copy()
        right = state.factors.components(COLUMNS) * (state.sizes > 0)
        removed = dataset.total(_shorten(left, rows, right[met_cols]))
        removed += dataset.agreed(_shorten(right, cols, dataset.joined(left[met_rows])))
        state = space.state_on_axes(space.principal_axes_by_qr(left, right), state.factors.offsets)
        if removed <= _SETTLED**2 * state.sizes.sum():
            break
    return state


def _entries_of(pattern: Pattern, chosen: Flags) -> tuple[Integers, Integers]:
    """The own and the other index of each entry in the chosen lines."""
    segments = np.flatnonzero(np.resize(chosen, len(pattern.starts) - 1))
    firsts = pattern.starts[segments]
    counts = pattern.starts[segments + 1] - firsts
    entries = np.arange(counts.sum()) + np.repeat(firsts + counts - np.cumsum(counts), counts)
    return np.repeat(segments % max(pattern.lines, 1), counts), pattern.index[entries]


def _shorten(own: Floats, lines: Integers, met: Floats) -> float:
    """Projects each line on the span of the rows that it meets. Returns the squares removed."""
    counts = np.bincount(lines)[lines]
    removed = 0.0
    order = np.lexsort((lines, counts))
    for count in np.unique(counts):
        group = order[counts[order] == count].reshape(-1, count)
        short = lines[group[:, 0]]
        basis = np.linalg.qr(met[group].transpose(0, 2, 1))[0]
        kept = np.einsum("lkc,lc->lk", basis, np.einsum("lkc,lk->lc", basis, own[short]))
        removed += float(np.sum((own[short] - kept) ** 2))
        own[short] = kept
    return removed
