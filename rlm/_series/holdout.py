"""Hides observed cells in gaps that are shaped like the table's own.

Each is a copy of a real gap at another time and in another series. The gaps that make up an outage
of all series are moved together. A gap at either end stays there, since it has no far side.
"""

from typing import NamedTuple

import numpy as np

from rlm._series.policy import SEARCH
from rlm._typing import Flags, Integers

_OUTAGE = 0.9  # of the series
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
    runs, groups = _shapes(is_gap)
    observed = length - is_gap.sum(axis=0)
    # Some of the copies will fall into real gaps.
    picks = _picked(np.bincount(groups, runs.lengths), SEARCH.held_out_share * is_gap.size, rng)
    counts = np.bincount(groups)
    firsts = np.cumsum(counts) - counts
    copy = np.repeat(np.arange(len(picks)), counts[picks])
    within = np.arange(len(copy)) - (np.cumsum(counts[picks]) - counts[picks])[copy]
    series, starts, lengths = (x[firsts[picks][copy] + within] for x in runs)

    anchors = runs.starts[firsts[picks]]
    room = np.maximum(length - runs.lengths[firsts[picks]], 2)
    shifts = rng.integers(1, room) - anchors
    is_at_end = (starts == 0) | (starts + lengths == length)
    stays = is_at_end & (counts[picks][copy] == 1) & (width > 2)
    starts = np.where(stays, starts, starts + shifts[copy])
    series = (series + rng.integers(width, size=len(picks))[copy]) % width

    edges = np.zeros((length + 1, width), np.int32)
    np.add.at(edges, (starts.clip(0, length), series), 1)
    np.add.at(edges, ((starts + lengths).clip(0, length), series), -1)
    hidden: Flags = (np.cumsum(edges[:-1], axis=0, dtype=np.int32) > 0) & ~is_gap
    hidden[:, 2 * hidden.sum(axis=0) >= observed] = False
    return hidden


def kinds_of(is_gap: Flags) -> Integers:
    """A number for each cell of a gap, which tells its rough length, and whether it is an outage."""
    lengths = runs_of(is_gap).lengths
    kinds = np.zeros(is_gap.shape, np.int8)
    kinds.T[is_gap.T] = np.repeat(2 * (np.log2(lengths) // 2).astype(np.int8), lengths)
    return kinds + _outages(is_gap)


def _outages(is_gap: Flags) -> Flags:
    """As a column."""
    return np.asarray(is_gap.sum(axis=1, keepdims=True) >= _OUTAGE * is_gap.shape[1])


def _shapes(is_gap: Flags) -> tuple[Runs, Integers]:
    """The real gaps, cut to a length that a series can spare, in the order of their groups."""
    length = len(is_gap)
    series, starts, lengths = runs_of(is_gap)
    longest = max(int(_LONGEST * length), 1)
    if not len(series):
        lengths = np.minimum(_TYPICAL_LENGTHS, max(longest // 3, 1))
        return Runs(0 * lengths, 0 * lengths + 1, lengths), np.arange(len(lengths))
    outages = runs_of(_outages(is_gap))
    following = np.searchsorted(outages.starts + outages.lengths, starts, side="right")
    has_outage = np.append(outages.starts, length)[following] < starts + lengths
    keys = np.where(has_outage, following, len(outages.starts) + np.arange(len(starts)))
    excess = np.maximum(lengths - longest, 0)
    starts = np.where(starts + lengths == length, starts + excess, starts)
    order = np.lexsort((lengths, keys))  # a group begins with its shortest gap
    groups = np.cumsum(np.diff(keys[order], prepend=-1) > 0) - 1
    return Runs(series[order], starts[order], (lengths - excess)[order]), groups


def _picked(sizes: Integers, cells: float, rng: np.random.Generator) -> Integers:
    """Groups with about so many cells in all. None is taken twice before each has been taken."""
    rounds = int(cells // sizes.sum()) + 1
    order = np.tile(rng.permutation(len(sizes)), rounds)
    return order[: max(1, np.searchsorted(np.cumsum(sizes[order]), cells))]
