"""Gaps that are known to lie under a limit, or over one."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.frames import as_frame
from rlm._data.ids import id_list
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.triplets import Triplets
from rlm._typing import Floats, Integers


class Limits(NamedTuple):
    """Cells, each with a range for its value. Either end may be infinite."""

    rows: Integers
    cols: Integers
    low: Floats
    high: Floats

    @classmethod
    def none(cls) -> Self:
        return cls.unbounded(np.zeros(0, np.int64), np.zeros(0, np.int64))

    @classmethod
    def unbounded(cls, rows: Integers, cols: Integers) -> Self:
        return cls(rows, cols, np.full(len(rows), -np.inf), np.full(len(rows), np.inf))

    @classmethod
    def of_gaps(cls, table: Floats, below: Floats, above: Floats) -> Self:
        """In the order of the cells. The limits broadcast to the table, and NaN is none."""
        low, high = (np.broadcast_to(x, table.shape) for x in (above, below))
        cells = np.nonzero(np.isnan(table) & ~(np.isnan(low) & np.isnan(high)))
        low, high = np.fmax(low[cells], -np.inf), np.fmin(high[cells], np.inf)
        return cls(cells[0], cells[1], low, high)

    @property
    def size(self) -> int:
        return len(self.rows)

    def take(self, which: NDArray[Any]) -> "Limits":
        return Limits(self.rows[which], self.cols[which], self.low[which], self.high[which])

    def counts(self, width: int) -> Integers:
        """For each column, of the cells that have only an upper limit, and only a lower one."""
        ends = self.low, self.high
        return np.column_stack([np.bincount(self.cols[np.isinf(x)], minlength=width) for x in ends])

    def find(self, rows: Integers, cols: Integers, width: int) -> tuple[Integers, Integers]:
        """Which of these cells are ours, and where. Ours must be in the order of the cells."""
        ours, theirs = self.rows * width + self.cols, rows.astype(np.int64) * width + cols
        places = np.searchsorted(ours, theirs).clip(max=self.size - 1)
        found = np.flatnonzero((ours[places] == theirs) & (rows != UNSEEN) & (cols != UNSEEN))
        return found, places[found]

    def added_to(self, entries: Triplets, weight: float | None = None) -> Triplets:
        """As further entries, each at its limit. They get this weight, or else the mean one."""
        if not self.size:
            return entries
        values = np.where(np.isinf(self.high), self.low, self.high)
        weights = entries.weights
        if weights is not None:
            weights = np.r_[weights, np.full(self.size, weight or weights.mean())]
        rows, cols = np.r_[entries.rows, self.rows], np.r_[entries.cols, self.cols]
        values = np.r_[entries.values, values].astype(np.float64)
        return replace(entries, rows=rows, cols=cols, values=values, weights=weights)


def checked_limits(
    below: Any, above: Any, table: Floats, labels: BothLabels, unordered: Collection[int]
) -> tuple[Limits, Floats]:
    """Those of the table's gaps; and `below` and `above` by column, for new rows.

    A limit for the whole table passes over the `unordered` columns, which are not of numbers.
    """
    for name, frame in (("below", as_frame(below)), ("above", as_frame(above))):
        if frame and id_list(frame.labels()[0].array) != id_list(labels[0].array):
            raise ValueError(f"{name} must have the table's index, in the same order")
    both = [
        checked_limit(name, given, table, labels[1], unordered)
        for name, given in (("below", below), ("above", above))
    ]
    limits = Limits.of_gaps(table, *both)
    if len(crossed := np.flatnonzero(limits.low >= limits.high)):
        row, col = labels[0].name(limits.rows[crossed[0]]), labels[1].name(limits.cols[crossed[0]])
        raise ValueError(
            f"the gap in row {row!r}, column {col!r} cannot lie both below "
            f"{limits.high[crossed[0]]:g} and above {limits.low[crossed[0]]:g}; pass arrays of "
            "the table's shape, with NaN where a limit does not hold"
        )
    unknown = np.full(table.shape[1], np.nan)
    return limits, np.array([x if x.ndim == 1 else unknown for x in both])


def checked_limit(
    name: str, given: Any, table: Floats, columns: Labels, unordered: Collection[int]
) -> Floats:
    """One for each column, or one for each cell."""
    (m, n), coded = table.shape, list(unordered)
    if isinstance(given, str):
        _checks.choice(name, given, ("observed",))
        limits = (np.fmin if name == "below" else np.fmax).reduce(table)
        limits[coded] = np.nan
        return np.asarray(limits)
    if not isinstance(given, Mapping) and np.asarray(given).dtype == bool:
        raise TypeError(f"{name} must hold limits, not flags; pass np.where(flags, limit, np.nan)")
    if frame := as_frame(given):
        limits = np.full((frame.height, n), np.nan)
        limits[:, _places(name, frame.names, columns)] = frame.values()
    elif isinstance(given, Mapping) or hasattr(given, "to_dict"):
        limits, named = np.full(n, np.nan), dict(given)
        limits[_places(name, list(named), columns)] = _checks.real_array(name, list(named.values()))
    else:
        limits = _checks.real_array(name, np.nan if given is None else given).astype(np.float64)
    if np.isinf(limits).any():
        raise ValueError(f"{name} has infinite values; put NaN where there is no limit")
    if limits.ndim == 0:
        limits = np.full(n, limits)
        limits[coded] = np.nan
    if limits.shape not in ((n,), (m, n)):
        raise ValueError(
            f"{name} must be a number, 'observed', one number for each of the {n:,} columns, or an "
            f"array of the table's shape {(m, n)}, not of the shape {limits.shape}"
        )
    for column in coded:
        if not np.isnan(limits[..., column]).all():
            raise ValueError(
                f"{name} has a limit for the column {columns.name(column)!r}, which is not of "
                "real numbers; put NaN there"
            )
    return np.asarray(limits)


def _places(name: str, names: list[Any], columns: Labels) -> Integers:
    places = columns.lookup(names)
    if UNSEEN in places:
        raise ValueError(
            f"{name} has {names[int(places.argmin())]!r}, which is none of the columns, such as "
            f"{columns.name(0)!r}"
        )
    return places
