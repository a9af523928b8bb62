"""A grid of cells and its layout, as entries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.labels import BothLabels, Labels
from rlm._data.triplets import Triplets, checked_triplets
from rlm._io.options import Options
from rlm._io.tables.cells import label_ids
from rlm._io.tables.grid import Grid
from rlm._io.tables.layout import Layout, detect
from rlm._io.tables.numbers import Numbers, numbers
from rlm._typing import Floats, Integers


@dataclass(frozen=True)
class Style:
    """How a text table was written, so that its filled copy can follow."""

    delimiter: str = ","
    decimal: str = "."
    marked: bool = False
    """Whether it needs a byte-order mark to open well."""


@dataclass(frozen=True)
class Sheet:
    """A wide table with all its cells, for writing it again. It has a grid, or typed columns."""

    numbers: Numbers
    grid: Grid | None = None
    typed: Callable[[int], NDArray[Any]] | None = None
    refilled: Callable[[Floats], Any] | None = None
    """Makes the Arrow table that was read, with these values in its gaps."""

    def cells(self, column: int, layout: Layout) -> NDArray[Any]:
        if self.grid is None:
            assert self.typed is not None
            return self.typed(column)
        return self.grid.texts.take(self.grid.below(layout.header_lines).codes[:, column])


@dataclass(frozen=True)
class Table:
    triplets: Triplets
    labels: BothLabels
    description: str
    layout: Layout | None = None
    style: Style = Style()
    sheet: Sheet | None = None
    valueless: int = 0
    """The lines of a long table that have no value."""
    doubts: tuple[str, ...] = ()
    limits: Floats | None = None
    """With the option `fits_limits`: for each cell, what it lies below and above, or NaN."""

    @property
    def is_wide(self) -> bool:
        return self.layout is not None and not self.layout.is_long

    @property
    def has_unnamed_rows(self) -> bool:
        """Whether its rows have numbers only by their order in the file."""
        return self.is_wide and self.labels[0].ids is None

    @classmethod
    def empty(cls) -> "Table":
        return cls(Triplets.empty((0, 0)), (Labels(0), Labels(0)), "a table without rows")


def table_of(grid: Grid, options: Options, delimiter: str = "") -> Table:
    layout = detect(grid, options)
    grid = grid.carried_down(layout.groups, layout.header_lines)
    grid = grid.without_copies(layout.values, layout.header_lines)
    body = grid.below(layout.header_lines)
    found = numbers(body, layout.values, options, delimiter, not layout.is_long)
    for column in layout.ids:
        if (empty := (body.texts == "")[body.codes[:, column]]).any():
            may_be_header = empty[0] and not grid.has_names
            raise empty_id(f"line {body.lines[empty.argmax()]}, cell {column + 1}", may_be_header)
    if layout.is_long:
        sides = [long_side(body, column) for column in layout.ids]
        table = long_table(sides, list(found.values.T), layout)
    else:
        ids = [label_ids(body.texts[body.codes[:, x]].tolist()) for x in layout.ids]
        table = wide_table(ids, Sheet(found, grid), layout)
    if options.fits_limits and found.limits:
        table = _with_limits(table, body, found, [x[1] for x in sides] if layout.is_long else None)
    style = Style(decimal=found.decimal or ("," if delimiter == ";" else "."))
    return replace(table, style=style, doubts=(*layout.doubts, *found.doubts))


def _with_limits(table: Table, body: Grid, found: Numbers, places: list[Integers] | None) -> Table:
    """`places` are the row and the column of each line of a long table."""
    assert table.layout is not None
    by_code = np.full((2, len(body.texts)), np.nan)
    for code, (low, high) in found.limits.items():
        by_code[:, code] = (high, np.nan) if np.isinf(low) else (np.nan, low)
    limits = by_code[:, body.codes[:, table.layout.values]]
    if places is None:
        assert table.sheet is not None
        # A column without any number holds names such as <18, and is written as it came.
        has_no_number = np.isnan(found.values).all(axis=0)
        limits[:, :, has_no_number] = np.nan
        names = body.codes[:, table.layout.values][:, has_no_number]
        kept = {code: ends for code, ends in found.limits.items() if code in names}
        as_gaps = replace(table.sheet, numbers=found._replace(limits=kept))
        return replace(table, sheet=as_gaps, limits=limits)
    by_cell = np.array([Triplets.empty(table.triplets.shape).dense()] * 2)
    by_cell[:, places[0], places[1]] = limits[:, :, 0]
    return replace(table, limits=by_cell)


def empty_id(place: str, may_be_header: bool = False) -> ValueError:
    advice = ". If this line belongs to the header, set header_lines" if may_be_header else ""
    return ValueError(
        f"{place}: the id is empty; name it, remove the line, or correct the options layout and "
        f"row_labels{advice}"
    )


def long_side(body: Grid, column: int) -> tuple[Labels, Integers]:
    codes = body.codes[:, column]
    used = np.bincount(codes, minlength=len(body.texts)) > 0
    labels, positions = Labels.found_in("the ids", label_ids(body.texts[used].tolist()))
    return labels, positions.astype(np.int32).take((np.cumsum(used) - 1)[codes])


def long_table(
    sides: Sequence[tuple[Labels, Integers]], measured: Sequence[Floats], layout: Layout
) -> Table:
    """From the ids, the values and perhaps the weights. There may be no value: it may be a part."""
    rows, cols = sides
    values = measured[0] if len(measured) else np.ones(len(rows[1]), np.float32)
    weights = measured[1] if len(measured) > 1 else None
    labels, listed = (rows[0], cols[0]), (rows[1], cols[1], values)
    if (absent := np.isnan(values)).any():
        listed = rows[1][~absent], cols[1][~absent], values[~absent]
        weights = None if weights is None else weights[~absent]
    shape = (labels[0].size, labels[1].size) if len(values) else None
    triplets = checked_triplets(listed, shape, weights, labels, allow_empty=True)
    valueless = int(np.count_nonzero(absent))
    return Table(triplets, labels, layout.description, layout, valueless=valueless)


def wide_table(ids: Sequence[NDArray[Any]], sheet: Sheet, layout: Layout) -> Table:
    """`ids` are the columns of row labels."""
    values = sheet.numbers.values
    labels = wide_labels(ids, len(values), layout, int(sheet.grid.lines[0]) if sheet.grid else 0)
    triplets = checked_triplets(values, None, None, labels, allow_empty=True)
    return Table(triplets, labels, layout.description, layout, sheet=sheet)


def wide_labels(
    ids: Sequence[NDArray[Any]], height: int, layout: Layout, header_line: int = 0
) -> BothLabels:
    rows, cols = Labels(height), Labels(len(layout.values))
    if ids:
        parts = (x.tolist() if x.dtype.kind == "i" else x for x in ids)
        labels = ids[0] if len(ids) == 1 else list(zip(*parts, strict=True))
        rows = Labels.listed("the column of row labels", labels)
    if layout.header_lines:
        place = f" on line {header_line}" if header_line else ""
        names = label_ids([layout.names[x] for x in layout.values])
        try:
            cols = Labels.listed(f"the header{place}", names)
        except ValueError as error:
            advice = ", or set header_lines if more lines name them" if header_line else ""
            raise ValueError(f"{error}{advice}") from None
    return rows, cols
