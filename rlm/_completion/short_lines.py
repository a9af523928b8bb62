"""Rows and columns with fewer entries than the rank, whose factor the data leaves partly free.

They get the shortest factor that fits, with the factors balanced: the limit of a vanishing ridge.
"""

import numpy as np

from rlm._completion.observed import Observed
from rlm._core.pattern import Pattern
from rlm._manifolds.fixed_rank import Point, from_factors
from rlm._typing import Floats, Integers

_MOST_ROUNDS = 20
_SETTLED = 1e-7


def shortest(observed: Observed, point: Point) -> Point:
    """The fitted entries do not change."""
    rank = len(point.s)
    rows, cols = _short_lines(observed.by_row, rank), _short_lines(observed.by_col, rank)
    # Shortening a line changes the balance, and with it what is shortest.
    for _ in range(_MOST_ROUNDS if rows or cols else 0):
        left, right = point.U * np.sqrt(point.s), point.V * np.sqrt(point.s)
        removed = _shorten(left, right, rows) + _shorten(right, left, cols)
        point = from_factors(left, right)
        if removed <= _SETTLED**2 * point.s.sum():
            break
    return point


def _short_lines(pattern: Pattern, rank: int) -> list[tuple[Integers, Integers]]:
    """For each count below the rank: the lines that have it, and their entries' other indices."""
    short = pattern.counts < rank
    if not short.any():
        return []
    own = pattern.own_index()
    entries = np.flatnonzero(short[own])
    entries = entries[np.lexsort((own[entries], pattern.counts[own[entries]]))]
    counts, firsts = np.unique(pattern.counts[own[entries]], return_index=True)
    return [
        (own[group[::count]], pattern.index[group].reshape(-1, count))
        for count, group in zip(counts, np.split(entries, firsts[1:]), strict=True)
    ]


def _shorten(own: Floats, other: Floats, groups: list[tuple[Integers, Integers]]) -> float:
    """Projects each line on the span of the rows that it meets. Returns the squares removed."""
    removed = 0.0
    for lines, met in groups:
        basis = np.linalg.qr(other[met].transpose(0, 2, 1))[0]
        kept = np.einsum("lkc,lc->lk", basis, np.einsum("lkc,lk->lc", basis, own[lines]))
        removed += float(np.sum((own[lines] - kept) ** 2))
        own[lines] = kept
    return removed
