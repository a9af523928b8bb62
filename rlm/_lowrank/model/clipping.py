"""Bounds on filled values: those that the user sets, and those that the data suggests."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from rlm._data.labels import UNSEEN, Labels
from rlm._typing import Floats, Integers

_FALSE_ALARMS = 0.01  # in one table


class Bounds(NamedTuple):
    """For each column, and last for a column that the model has not seen."""

    low: Floats
    high: Floats

    def applied(self, values: Floats, cols: Integers) -> Floats:
        return np.clip(values, self.low[cols], self.high[cols])


def require_valid_clip(clip: Any, columns: Labels) -> None:
    """Refuses a bad `clip` before the fit, when the columns' ranges are not yet known."""
    checked_bounds(clip, np.zeros((2, columns.size)), columns)


def checked_bounds(clip: Any, ranges: Floats | None, columns: Labels) -> Bounds | None:
    """`ranges` is from `column_ranges`."""
    if clip is None:
        return None
    if isinstance(clip, str) and clip == "observed":
        if ranges is None:
            raise ValueError(
                "this model is from a release that did not keep the columns' ranges; fit it "
                "again, or give clip as (lowest, highest)"
            )
        return _observed(ranges)
    try:
        low, high = [clip] if isinstance(clip, str) else clip
        sides = _side(low, -np.inf, columns), _side(high, np.inf, columns)
    except KeyError as error:
        raise ValueError(f"clip has a bound for {error}, which is none of the columns") from None
    except (TypeError, ValueError):
        raise TypeError(
            f"clip must be a pair (lowest, highest) or 'observed', not {clip!r:.80}"
        ) from None
    for side in sides:
        if side.shape not in ((), (columns.size,)):
            raise ValueError(
                f"each side of clip must be None, a number, or one for each of the {columns.size} "
                f"columns, not of shape {side.shape}"
            )
    low, high = (np.broadcast_to(x, columns.size) for x in sides)
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"clip must be (lowest, highest) in that order, not {clip!r:.80}")
    return Bounds(np.r_[low, low.min()], np.r_[high, high.max()])


def _side(bound: Any, otherwise: float, columns: Labels) -> Floats:
    if hasattr(bound, "items") and columns.ids is not None:  # such as frame.min(), by label
        names, values = zip(*bound.items(), strict=True)
        if (places := columns.lookup(names))[places != UNSEEN].size:
            side = np.full(columns.size + 1, None)
            side[places] = values
            bound = side[:-1]
        elif isinstance(bound, dict):
            raise KeyError(names[0])
    cells = np.asarray(bound, object)
    return np.array([otherwise if x is None else float(x) for x in cells.flat]).reshape(cells.shape)


def _observed(ranges: Floats) -> Bounds:
    """A column without entries gets the range of all."""
    low, high = np.c_[ranges[:2], [np.nan, np.nan]]
    return Bounds(
        np.where(np.isnan(low), np.nanmin(low), low),
        np.where(np.isnan(high), np.nanmax(high), high),
    )


def warn_of_far_fills(
    values: Floats, cols: Integers, ranges: Floats | None, columns: Labels
) -> None:
    """Far is further from a column's range than that is wide.

    A few values may lie close by chance: another falls k widths away with a risk of about
    (2k)^(1 - count), so there it takes more.
    """
    if ranges is None or not len(values):
        return
    low, high, counts = ranges
    chance = (len(values) / _FALSE_ALARMS) ** (1 / np.maximum(counts - 1, 1)) / 2
    margins = np.where(high > low, (high - low) * np.maximum(chance, 1), np.nan)
    excess = np.maximum(low[cols] - values, values - high[cols]) / margins[cols]
    if count := np.count_nonzero(excess > 1):
        column = cols[worst := int(np.nanargmax(excess))]
        warnings.warn(
            f"{count:,} of the {len(values):,} filled values are far outside their column's "
            f"observed range, such as {values[worst]:.4g} in column {columns.name(column)!r}, "
            f"which runs from {low[column]:.4g} to {high[column]:.4g}. To bound them, set clip to "
            "'observed' or to (lowest, highest).",
            stacklevel=3,
        )
