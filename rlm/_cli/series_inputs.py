"""The files of `rlm complete --series`: their table, and the time of each of its rows."""

import datetime
import itertools
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import rlm
from rlm import _checks
from rlm._cli.inputs import read_share
from rlm._data.ids import id_list, objects
from rlm._data.labels import Labels
from rlm._data.names import PARTS_OF_TIME, parts_of_time
from rlm._data.triplets import checked_triplets
from rlm._io.options import Options
from rlm._io.tables.entries import Table
from rlm._io.tables.layout import Layout
from rlm._io.tensors import read_tensor
from rlm._runtime.communicator import SERIAL
from rlm._series.notation import are_dates, times_of
from rlm._typing import Integers

_ARRAYS = (".npy", ".npz", ".mat")
_MOST_SEARCHED = 4  # of the columns that are not fitted, for the times


class SeriesFile(NamedTuple):
    table: Table
    rows: Integers
    """Those of the table that are times. Blank lines at its end are not."""
    times: Labels
    """Of those rows. They may repeat."""
    time_columns: tuple[int, ...] = ()
    """Of a wide table: one; or a date and a time of day; or a year, a month and so on."""
    is_in_parts: bool = False
    """Whether it is the last of those."""

    def time_cells(self, times: list[Any]) -> dict[int, list[Any]]:
        """Further times, by the column that they go in."""
        if self.table.sheet is None:
            return {0: times}
        if len(self.time_columns) < 2:
            return dict.fromkeys(self.time_columns, times)
        if self.is_in_parts:
            cells = [[getattr(x, y) for y in PARTS_OF_TIME] for x in times]
        else:
            cells = [x.split(" ", 1) for x in times]
        return {column: [x[part] for x in cells] for part, column in enumerate(self.time_columns)}

    @property
    def entries(self) -> rlm.Entries:
        listed = self.table.triplets
        shape = len(self.rows), listed.shape[1]
        own = replace(listed, rows=np.searchsorted(self.rows, listed.rows), shape=shape)
        return rlm.Entries._of(own, (self.times, self.table.labels[1]))


def read_series(paths: list[str], options: Options, shape: tuple[int, int] | None) -> SeriesFile:
    table = _of_cycles(paths, options) or read_share(
        paths, replace(options, of_series=True), shape, SERIAL
    )
    if table.layout and table.layout.is_long:
        table = _with_times_as_rows(table)
    every = np.arange(table.triplets.shape[0])
    if table.sheet is None or table.layout is None:
        return SeriesFile(table, every, table.labels[0])
    found = _of_parts(table, table.layout) or _of_text(table, table.layout)
    if found is None:
        return SeriesFile(table, every, table.labels[0], table.layout.ids[:1])
    if found.time_columns != table.layout.ids:
        names = ", ".join(map(table.layout.name, found.time_columns))
        print(f"rlm: the times are in {names}", file=sys.stderr)
    return found


def _cells(table: Table, columns: tuple[int, ...]) -> tuple[Integers, list[tuple[str, ...]]]:
    """The rows that have a value or a time, and their cells in these columns."""
    assert table.sheet is not None
    assert table.layout is not None
    by_column = (id_list(table.sheet.cells(x, table.layout)) for x in columns)
    lines = [tuple(map(str, x)) for x in zip(*by_column, strict=True)]
    has_values = np.bincount(table.triplets.rows, minlength=len(lines)) > 0
    rows = np.flatnonzero(has_values | [any(x) for x in lines])
    return rows, [lines[x] for x in rows]


def _of_parts(table: Table, layout: Layout) -> SeriesFile | None:
    """Times in columns that are named year, month and so on."""
    unfitted = (*layout.ids, *layout.passed_over)
    columns = tuple(unfitted[x] for x in parts_of_time([layout.names[x] for x in unfitted]))
    if len(columns) < 2:
        return None
    rows, lines = _cells(table, columns)
    times = []
    for line in lines:
        try:
            times.append(datetime.datetime(*map(int, line), *[1] * (len(line) == 2)))  # type: ignore[arg-type]
        except ValueError:
            raise ValueError(f"a row has the time {', '.join(line)}; give it as numbers") from None
    return SeriesFile(table, rows, Labels(len(rows), objects(times)), columns, True)


def _of_text(table: Table, layout: Layout) -> SeriesFile | None:
    """The reader takes no column for labels if it repeats, as a date does beside an hour."""
    others = sorted([*layout.ids, *layout.passed_over])[:_MOST_SEARCHED]
    for columns in [*itertools.pairwise(others), *((x,) for x in others)]:
        rows, lines = _cells(table, columns)
        texts = objects([" ".join(x).strip() for x in lines])
        if not are_dates(texts[:3]):
            continue
        if columns == layout.ids and _has_typed_labels(table):
            return None  # they have a type of their own
        if times_of(texts) is None:
            raise ValueError(
                f"the time {_first_odd(texts)!r} is not written as the others are; correct it"
            )
        return SeriesFile(table, rows, Labels(len(rows), texts), columns)
    return None


def _has_typed_labels(table: Table) -> bool:
    """A year and its quarter in a file of text make a tuple, but are text all the same."""
    first = table.labels[0].name(0)
    is_text = table.sheet is not None and table.sheet.grid is not None
    return not (isinstance(first, str) or (is_text and isinstance(first, tuple)))


def _with_times_as_rows(table: Table) -> Table:
    """A long table may name the series before the time."""
    rows, cols = (times_of(x.array) for x in table.labels)
    if cols is None or (rows is not None and (rows.clock is not None or cols.clock is None)):
        return table
    print("rlm: the times are the columns' ids, so those are taken as rows", file=sys.stderr)
    return replace(table, triplets=table.triplets.transposed(), labels=table.labels[::-1])


def _first_odd(texts: NDArray[Any]) -> str:
    """By bisection: the one from which they are no longer times."""
    low, high = 1, len(texts)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if times_of(texts[:middle]) is None else (middle, high)
    return str(texts[low])


def _of_cycles(paths: list[str], options: Options) -> Table | None:
    """An array of series × cycles × times of a cycle, as traffic data comes."""
    if len(paths) > 1 or not paths[0].lower().endswith(_ARRAYS):
        return None
    try:
        array = read_tensor(paths[0], Options(variable=options.variable))
    except ValueError:
        return None  # it may be a matrix, and if not, that reader names the fault
    if not isinstance(array, np.ndarray) or array.ndim != 3:
        return None
    values = _checks.real_array("the array", array).reshape(len(array), -1).T.astype(np.float64)
    values[np.isin(values, options.missing_values)] = np.nan
    description = "{:,} series of {:,} cycles of {:,} times".format(*array.shape)
    print(f"rlm: read {paths[0]} as {description}", file=sys.stderr)
    return Table(checked_triplets(values), (Labels(len(values)), Labels(len(array))), description)
