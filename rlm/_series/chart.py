"""Draws one series: what was observed, its fills and its forecasts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._series.notation import TICKS, times_of
from rlm._typing import Flags

_ROWS_SHOWN = 300
_MOST_SERIES = 4


def shown_part(model: Any, cols: Any, is_forecast: bool) -> tuple[slice, list[int]]:
    """The rows before a forecast, or else those with the most gaps; and the series."""
    is_gap, count = model._belief.unknown, min(_ROWS_SHOWN, model.shape[0])
    if cols is None:
        candidates = model._belief.learnt.modelled.tolist() or [0]
    else:
        candidates = model._pairs(model.row_ids[0], cols)[1].tolist()
        if not candidates:
            raise ValueError("cols is empty; list at least one series")
    first = model.shape[0] - count
    if not is_forecast:
        # A third of the cells in gaps shows both the fills and what they continue.
        totals = np.cumsum(np.r_[0, is_gap[:, candidates].mean(axis=1)])
        first = int(np.abs((totals[count:] - totals[:-count]) / count - 1 / 3).argmin())
    rows = slice(first, first + count)
    if cols is None:
        misfits = np.abs(is_gap[rows][:, candidates].mean(axis=0) - 1 / 3)
        candidates = sorted(candidates[x] for x in np.argsort(misfits)[:_MOST_SERIES])
    return rows, candidates


def axis_of(ids: NDArray[Any]) -> NDArray[Any]:
    """Times as matplotlib takes them: by the local clock, or else as numbers."""
    times = times_of(ids)
    if times is None:
        return np.arange(len(ids))
    return times.elapsed if times.clock is None else times.clock.astype(TICKS)


def draw_series(
    ax: Any, times: NDArray[Any], lines: NDArray[Any], is_gap: Flags, known: int, level: float
) -> None:
    """`lines` are the values and their interval's ends. Rows after the `known` are forecasts."""
    values, low, high = lines
    is_past = np.arange(len(times)) < known
    ax.plot(times, np.where(is_gap, np.nan, values), "k.-", lw=0.9, ms=1.5, label="observed")
    filled, forecast = _with_neighbours(is_gap & is_past) & is_past, _with_neighbours(~is_past)
    for cells, colour, label in ((filled, "C0", "filled"), (forecast, "C1", "forecast")):
        if cells.any():
            ax.plot(times, np.where(cells, values, np.nan), color=colour, lw=1.2, label=label)
            band = f"{label}: {100 * level:g}% interval"
            ax.fill_between(times, low, high, cells, color=colour, alpha=0.2, lw=0, label=band)
    ax.margins(x=0.005)


def _with_neighbours(cells: Flags) -> Flags:
    """So that a line joins up with the one that it continues."""
    padded = np.pad(cells, 1)
    return padded[:-2] | cells | padded[2:]
