"""Any form of a table of series, as a dense one with a row for every time."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rlm import _checks
from rlm._data.duplicates import without_duplicates
from rlm._data.entries import Entries
from rlm._data.frames import FROM_FRAME, Frame, SelectedFrame, as_frame, label_position, plain_frame
from rlm._data.inputs import labelled
from rlm._data.labels import BothLabels, Labels
from rlm._data.triplets import Triplets, checked_triplets, is_sparse
from rlm._runtime.memory import require_memory
from rlm._series.grid import Grid
from rlm._series.notation import are_dates
from rlm._series.timeline import Timeline
from rlm._typing import Floats

_BYTES_A_CELL = 48  # at a fit's peak
_NARROWEST = 16  # a narrower table costs as much, for its bundles' padding


class SeriesTable(NamedTuple):
    values: Floats
    """With NaN in the gaps. It may be the caller's array."""
    timeline: Timeline
    columns: Labels


def as_columns(table: Any, fitted: Labels | None = None) -> tuple[Any, Callable[[Any], Any]]:
    """A table in which each series is a column, and the way back from a filled copy of it.

    A single series becomes a column. A frame's column of times becomes its rows' labels.
    Given a model's `fitted` columns, that is the one which had the times in the fit.
    """
    if "pandas" in sys.modules and isinstance(table, sys.modules["pandas"].Series):
        return table.to_frame(), lambda filled: filled.iloc[:, 0].rename(table.name)
    if fitted and fitted.label_column is not None and (frame := plain_frame(table)):
        if frame.label_column == fitted.label_column:
            return frame, lambda filled: filled
        if (position := label_position(frame, fitted)) is not None:
            return _with_times_from(frame, position), lambda filled: filled
    if frame := as_frame(table):
        return _by_its_times(frame), lambda filled: filled
    if not (isinstance(table, Entries | tuple) or is_sparse(table)):
        array = table if np.ma.isMaskedArray(table) else _checks.real_array("table", table)
        if array.ndim == 1:
            return array[:, None], lambda filled: filled[:, 0]
    return table, lambda filled: filled


def _by_its_times(frame: Frame) -> Frame:
    positions = range(len(frame.names))
    dated = [x for x in positions if frame.has_times(x) or _has_dates_as_text(frame, x)]
    return _with_times_from(frame, dated[0]) if len(dated) == 1 else frame


def _with_times_from(frame: Frame, position: int) -> Frame:
    others = [x for x in range(len(frame.names)) if x != position]
    times = Labels.listed("the table's times", frame.cells(position), may_repeat=True)
    if any(frame.levels(x) for x in others) and len(set(times.array.tolist())) < times.size:
        raise TypeError(
            f"the table looks like a long one, with a line for each time and series; pass "
            f"{FROM_FRAME}, with {frame.names[position]!r} as the row"
        )
    return SelectedFrame(frame, others, times, frame.names[position])


def _has_dates_as_text(frame: Frame, position: int) -> bool:
    cells = frame.objects(position)
    return cells is not None and are_dates(cells[:3])


def series_table(table: Any, duplicates: str, grid: Grid | None = None) -> SeriesTable:
    """`table` is from `as_columns`. Without a `grid`, the times decide it."""
    values, (given, columns) = _cells(table)
    if not (given.size and columns.size):
        raise ValueError(f"the table is empty, of shape {(given.size, columns.size)}")
    timeline, rows = Timeline.of(given, grid)
    shape = timeline.labels.size, columns.size
    require_memory(
        _BYTES_A_CELL * shape[0] * float(max(shape[1], _NARROWEST)),
        f"{shape[1]:,} series of {shape[0]:,} times",
        "fit a part of the times, and use fold_in for the others",
    )
    is_repeated = np.bincount(rows)[rows] > 1
    if is_repeated.any() and duplicates == "error":
        raise ValueError(
            f"the time {given.name(is_repeated.argmax())} is repeated; drop one of its rows, or "
            "set duplicates to 'mean' or 'last'. If the clocks went back then, give the times "
            "their zone, as frame.tz_localize(zone, ambiguous='infer') does"
        )
    if isinstance(values, np.ndarray) and is_repeated.any():
        values = checked_triplets(values, allow_empty=True)
    if isinstance(values, Triplets):
        listed = replace(values, rows=rows[values.rows], shape=shape)
        dense = listed.dense()
        if np.count_nonzero(~np.isnan(dense)) < len(listed.values):
            dense = without_duplicates(listed, duplicates, (timeline.labels, columns)).dense()
        return SeriesTable(dense, timeline, columns)
    if not np.array_equal(rows, np.arange(shape[0])):
        ordered = np.full(shape, np.nan)
        ordered[rows] = values
        values = ordered
    return SeriesTable(values, timeline, columns)


def _cells(table: Any) -> tuple[Floats | Triplets, BothLabels]:
    """A dense table stays so, since listing its entries would treble its size."""
    if isinstance(table, Entries | tuple) or is_sparse(table):
        entries, labels = labelled(table, allow_empty=True)
        if entries.weights is not None:
            raise ValueError("series take no weights; make the Entries without them")
        return entries, labels
    if frame := as_frame(table):
        values, labels = frame.values(), frame.labels()
    else:
        values = _checks.real_array("table", table).astype(np.float64, copy=False)
        if values.ndim != 2:
            raise ValueError(
                f"the table must have a row for each time and a column for each series, not the "
                f"shape {values.shape}"
            )
        if np.ma.is_masked(table):
            values = np.where(np.ma.getmaskarray(table), np.nan, values)
        labels = Labels(values.shape[0]), Labels(values.shape[1])
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"the table has an infinite value at row {labels[0].name(row)!r}, column "
            f"{labels[1].name(column)!r}; make it NaN, so that it is filled"
        )
    return values, labels
