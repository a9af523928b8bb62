"""The files of `rlm complete --series`: their table, and the time of each of its rows."""

import itertools
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import rlm
from rlm import _checks
from rlm._cli.inputs import read_share
from rlm._data.ids import id_list
from rlm._data.labels import Labels
from rlm._data.triplets import checked_triplets
from rlm._io.options import Options
from rlm._io.tables.entries import Table
from rlm._io.tensors import read_tensor
from rlm._runtime.communicator import SERIAL
from rlm._series.notation import times_of
from rlm._typing import Integers

_ARRAYS = (".npy", ".npz", ".mat")


class SeriesFile(NamedTuple):
    table: Table
    rows: Integers
    """Those of the table that are times. Blank lines at its end are not."""
    times: Labels
    """Of those rows. They may repeat."""
    time_columns: tuple[int, ...] = ()
    """Of a wide table: one, or a date and a time of day."""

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
    every, layout = np.arange(table.triplets.shape[0]), table.layout
    if not (table.sheet and layout):
        return SeriesFile(table, every, table.labels[0])
    # The reader takes no column for labels if it repeats, as a date does beside a time of day.
    others = sorted([*layout.ids, *layout.passed_over])[:4]
    has_values = np.bincount(table.triplets.rows, minlength=len(every)) > 0
    for columns in [*itertools.pairwise(others), *((x,) for x in others)]:
        if columns == layout.ids and len(columns) == 1:
            break
        cells = zip(*(id_list(table.sheet.cells(x, layout)) for x in columns), strict=True)
        texts = np.array([" ".join(map(str, x)).strip() for x in cells], object)
        rows = np.flatnonzero(has_values | (texts != ""))
        if times_of(texts[rows]) is not None:
            names = " and ".join(map(layout.name, columns))
            print(f"rlm: the times are in {names}", file=sys.stderr)
            return SeriesFile(table, rows, Labels(len(rows), texts[rows]), columns)
        if dated := _dated(texts[rows]):
            raise ValueError(
                f"a row has the time {dated!r}, which is not written as the others are; correct it"
            )
    return SeriesFile(table, every, table.labels[0], layout.ids[:1])


def _with_times_as_rows(table: Table) -> Table:
    """A long table may name the series before the time."""
    rows, cols = (times_of(x.array) for x in table.labels)
    if cols is None or (rows is not None and (rows.clock is not None or cols.clock is None)):
        return table
    print("rlm: the times are the columns' ids, so those are taken as rows", file=sys.stderr)
    return replace(table, triplets=table.triplets.transposed(), labels=table.labels[::-1])


def _dated(texts: NDArray[Any]) -> str | None:
    """The first of them that is no time, if some before it are dates."""
    if times_of(texts[:3]) is None or len(texts[0]) <= len("2000"):
        return None
    low, high = 3, len(texts)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if times_of(texts[:middle]) is None else (middle, high)
    return str(texts[low]) or " "


def _of_cycles(paths: list[str], options: Options) -> Table | None:
    """An array of series × cycles × times of a cycle, as traffic data comes."""
    if len(paths) > 1 or not paths[0].lower().endswith(_ARRAYS):
        return None
    try:
        array = read_tensor(paths[0], options.variable)
    except ValueError:
        return None  # it may be a matrix, and if not, that reader names the fault
    if array.ndim != 3:
        return None
    values = _checks.real_array("the array", array).reshape(len(array), -1).T.astype(np.float64)
    values[np.isin(values, options.missing_values)] = np.nan
    description = "{:,} series of {:,} cycles of {:,} times".format(*array.shape)
    print(f"rlm: read {paths[0]} as {description}", file=sys.stderr)
    return Table(checked_triplets(values), (Labels(len(values)), Labels(len(array))), description)
