"""Hides observed cells in gaps that are shaped like the table's own.

Each is a copy of a real gap at another time and in another series. The gaps that make up an outage
of all series are moved together. A gap at either end stays there, since it has no far side.
"""

from typing import NamedTuple

import numpy as np

from rlm._series.fields import column_blocks
from rlm._series.policy import SEARCH
from rlm._typing import Flags, Integers

_OUTAGE = 0.9  # of the series
_PLACES = 6
_FEWEST_GROUPS = 20
_NEVER_CUT = 24  # rows, for the sake of those
_LONGEST = 1 / 3  # of the table
_TYPICAL_LENGTHS = np.array([1] * 8 + [2, 2, 4, 8, 24])  # for a table without gaps


class Runs(NamedTuple):
    series: Integers
    starts: Integers
    lengths: Integers


def runs_of(flags: Flags) -> Runs:
    """Of consecutive true cells in the columns of a table."""
    length, width = flags.shape
    padded = np.zeros((width, length + 2), bool)
    padded[:, 1:-1] = flags.T
    edges = np.flatnonzero(padded[:, 1:] != padded[:, :-1])
    series, starts = np.divmod(edges[::2], length + 1)
    return Runs(series, starts, edges[1::2] - edges[::2])


def held_out(is_gap: Flags, rng: np.random.Generator) -> Flags:
    length, width = is_gap.shape
    observed = length - is_gap.sum(axis=0)
    cells = SEARCH.held_out_share * observed.sum()
    runs, groups = _shapes(is_gap, cells)
    picks = _picked(np.bincount(groups, runs.lengths), cells, rng)
    sizes = np.bincount(groups)
    firsts, sizes = (np.cumsum(sizes) - sizes)[picks], sizes[picks]
    leaders = Runs(*(x[firsts] for x in runs))
    is_at_end = (leaders.starts == 0) | (leaders.starts + leaders.lengths == length)
    turns, shifts = _moves(leaders, is_at_end & (sizes == 1) & (width > 2), is_gap, rng)

    copy = np.repeat(np.arange(len(picks)), sizes)
    members = firsts[copy] + np.arange(len(copy)) - (np.cumsum(sizes) - sizes)[copy]
    series, starts = (
        (runs.series[members] + turns[copy]) % width,
        runs.starts[members] + shifts[copy],
    )
    edges = np.zeros((length + 1, width), np.int32)
    np.add.at(edges, (starts.clip(0, length), series), 1)
    np.add.at(edges, ((starts + runs.lengths[members]).clip(0, length), series), -1)
    hidden: Flags = (np.cumsum(edges[:-1], axis=0, dtype=np.int32) > 0) & ~is_gap
    hidden[:, 2 * hidden.sum(axis=0) >= observed] = False
    return hidden


def _moves(
    runs: Runs, stays: Flags, is_gap: Flags, rng: np.random.Generator
) -> tuple[Integers, Integers]:
    """By how many series and rows to move each run.

    A copy that touched a real gap would make a longer one, so it gets the freest of a few places.
    """
    length, width = is_gap.shape
    shape = (_PLACES, len(stays))
    turns = rng.integers(width, size=shape)
    starts = rng.integers(1, np.maximum(length - runs.lengths, 2), shape)
    starts = np.where(stays, runs.starts, starts)
    gaps_before = np.zeros((length + 1, width), np.int32)
    np.cumsum(is_gap, axis=0, out=gaps_before[1:])
    series = (runs.series + turns) % width
    first, last = np.maximum(starts - 1, 0), np.minimum(starts + runs.lengths + 1, length)
    best = (
        (gaps_before[last, series] - gaps_before[first, series]).argmin(axis=0),
        np.arange(shape[1]),
    )
    return turns[best], starts[best] - runs.starts


def gap_lengths(is_gap: Flags) -> Integers:
    """For each cell, the length of its gap, or 0."""
    result = np.zeros(is_gap.shape, np.int32)
    for block in column_blocks(*is_gap.shape):
        lengths = runs_of(is_gap[:, block]).lengths
        result[:, block].T[is_gap[:, block].T] = np.repeat(lengths, lengths)
    return result


def are_mostly_longer(is_gap: Flags, length: float) -> bool:
    """Whether most of the blank cells are in gaps of more than this length."""
    lengths = runs_of(is_gap).lengths
    return bool(2 * lengths[lengths > length].sum() > lengths.sum())


def kinds_of(is_gap: Flags, rows: Integers, cols: Integers) -> Integers:
    """For these cells, a number for their gap's rough length, and whether it is an outage."""
    powers_of_four = np.log2(gap_lengths(is_gap)[rows, cols]).astype(np.int64) // 2
    return np.asarray(2 * powers_of_four + _outages(is_gap)[rows, 0])


def _outages(is_gap: Flags) -> Flags:
    """As a column."""
    return np.asarray(is_gap.sum(axis=1, keepdims=True) >= _OUTAGE * is_gap.shape[1])


def _shapes(is_gap: Flags, cells: float) -> tuple[Runs, Integers]:
    """The real gaps, in the order of their groups, for so many held-out `cells`.

    They are cut to a length that a series can spare, and that lets no single one rule the error.
    """
    length, width = is_gap.shape
    series, starts, lengths = runs_of(is_gap)
    longest = max(int(_LONGEST * length), 1)
    if not len(series):
        lengths = np.minimum(_TYPICAL_LENGTHS, max(longest // 3, 1))
        return Runs(0 * lengths, 0 * lengths + 1, lengths), np.arange(len(lengths))
    outages = runs_of(_outages(is_gap))
    following = np.searchsorted(outages.starts + outages.lengths, starts, side="right")
    has_outage = np.append(outages.starts, length)[following] < starts + lengths
    keys = np.where(has_outage, following, len(outages.starts) + np.arange(len(starts)))
    room = np.where(
        has_outage, cells / _FEWEST_GROUPS / width, max(cells, 2 * length) / _FEWEST_GROUPS
    )
    excess = np.maximum(lengths - np.minimum(np.maximum(room, _NEVER_CUT), longest).astype(int), 0)
    starts = np.where(starts + lengths == length, starts + excess, starts)
    order = np.lexsort((lengths, keys))  # a group begins with its shortest gap
    groups = np.cumsum(np.diff(keys[order], prepend=-1) > 0) - 1
    return Runs(series[order], starts[order], (lengths - excess)[order]), groups


def _picked(sizes: Integers, cells: float, rng: np.random.Generator) -> Integers:
    """Groups with about so many cells in all. None is taken twice before each has been taken."""
    rounds = int(cells // sizes.sum()) + 1
    order = np.tile(rng.permutation(len(sizes)), rounds)
    return order[: max(1, np.searchsorted(np.cumsum(sizes[order]), cells))]
