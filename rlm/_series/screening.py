"""What the dynamic model is not shown: series that never change, and wild spikes."""

import numpy as np

from rlm._series.fields import column_blocks
from rlm._series.holdout import runs_of
from rlm._typing import Flags, Floats

_BULK = (0.1, 0.9)  # the quantiles between which a series' usual values lie
_WILD = 10.0  # times the width of that range
_FEWEST = 20  # values, to know the usual ones
_LONGEST = 3  # values of a spike, unless they are equal
_FEW, _RARE = 5, 0.002  # spikes, and a share of the values; any more are part of the series


def ranges_of(table: Floats) -> Floats:
    """In three rows: each series' least and greatest value, or NaN, and its count."""
    counts = np.concatenate(
        [np.count_nonzero(~np.isnan(table[:, x]), axis=0) for x in column_blocks(*table.shape)]
    )
    return np.array([np.fmin.reduce(table), np.fmax.reduce(table), counts])


def spikes_of(table: Floats) -> Flags:
    """Values far outside their series' usual range, which come and go with as far a jump.

    The volatility takes care of lesser ones. A peak that builds up is no spike, nor is a new level,
    nor are peaks that keep coming; unless they all have one value, as a stuck sensor's do.
    """
    spikes = np.zeros(table.shape, bool)
    for block in column_blocks(*table.shape):
        ordered = np.sort(table[:, block].T, axis=1)
        counts = np.count_nonzero(~np.isnan(ordered), axis=1)
        lines, last = np.arange(len(ordered)), np.maximum(counts - 1, 0)
        least, low, high, most = (ordered[lines, (x * last).astype(int)] for x in (0, *_BULK, 1))
        margins = _WILD * (high - low)
        is_wild = (least < low - margins) | (most > high + margins)
        for line in np.flatnonzero(is_wild & (counts >= _FEWEST) & (margins > 0)):
            series = block.start + line
            times = np.flatnonzero(~np.isnan(table[:, series]))
            found = _jumps(table[times, series], low[line], high[line], margins[line])
            spikes[times[found], series] = True
    return spikes


def _jumps(values: Floats, low: float, high: float, margin: float) -> Flags:
    is_wild = (values < low - margin) | (values > high + margin)
    _, starts, lengths = runs_of(is_wild[:, None])
    is_jump = np.r_[True, np.abs(np.diff(values)) > margin, True]  # into each value
    is_spike = is_jump[starts] & is_jump[starts + lengths]
    changes = np.r_[0, np.cumsum(np.diff(values) != 0)]
    is_spike &= (lengths <= _LONGEST) | (changes[starts] == changes[starts + lengths - 1])
    if np.count_nonzero(is_spike) > _FEW + _RARE * len(values):
        kinds, counts = np.unique(values[starts[is_spike]], return_counts=True)
        is_spike &= np.isin(values[starts], kinds[2 * counts > counts.sum()])
    edges = np.zeros(len(values) + 1, np.int8)
    edges[starts[is_spike]], edges[(starts + lengths)[is_spike]] = 1, -1
    return np.cumsum(edges[:-1]) > 0
