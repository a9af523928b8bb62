"""A table or matrix with its gaps filled, as close to the way it came as the format allows."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rlm._data.ids import id_list, objects
from rlm._data.triplets import Triplets
from rlm._io import writer
from rlm._io.tables.cells import is_number, label_ids, unguarded
from rlm._io.tables.entries import Sheet, Table
from rlm._io.tables.layout import Layout
from rlm._io.writer import Cells, Verbatim
from rlm._typing import Floats

_LEAST_DIGITS, _MOST_DIGITS = 8, 12  # significant ones, in a value of an exact fit
_DIGITS_OF_SPREAD = 4


class Further(NamedTuple):
    """Rows to add below a table."""

    labels: Mapping[int, Cells]
    """By the column in which they stand."""
    values: Floats


def require_fillable(path: str, table: Table) -> None:
    """Refuses, before any work is done, what could not be written."""
    (height, width), sheet, layout = table.triplets.shape, table.sheet, table.layout
    if writer.checked_format(path, writer.TABLES + writer.MATRICES, (height, width)) != ".xlsx":
        return
    if sheet and layout:
        shape, texts = (height + layout.header_lines, len(layout.names)), list(layout.names)
        for column in (*layout.ids, *layout.passed_over):
            texts += _unfitted(sheet, layout, column, True)
    else:
        named = table.labels[0].ids is not None
        shape, texts = (
            (height + named, width + named),
            [x for side in table.labels for x in side.array],
        )
    writer.require_sheet_room(shape, texts)


def write_filled(
    path: str,
    table: Table,
    observed: Triplets,
    dense: Floats,
    is_exact: bool,
    categories: Mapping[int, Cells] | None = None,
    further: Further | None = None,
) -> int:
    """Returns how many cells it filled from `dense`, the model's values, which it changes.

    A NaN leaves its cell empty. `categories` take the place of some of the columns that were passed
    over.
    """
    suffix, sheet, layout = writer.suffix_of(path), table.sheet, table.layout
    seen = np.zeros(dense.shape, bool)
    seen[observed.rows, observed.cols] = True
    dense[observed.rows, observed.cols] = observed.values
    gaps, limits = int(np.count_nonzero(~seen & ~np.isnan(dense))), 0
    if sheet and layout and sheet.grid:
        codes = sheet.grid.below(layout.header_lines).codes[:, layout.values]
        for code, allowed in sheet.numbers.limits.items():
            dense[codes == code] = dense[codes == code].clip(*allowed)
            limits += int(np.count_nonzero(codes == code))
    if suffix in writer.MATRICES:
        writer.write_array(path, np.r_[dense, further.values] if further else dense)
        return gaps
    if suffix == ".parquet" and sheet and sheet.refilled and not (categories or further):
        writer.write_arrow(path, sheet.refilled(dense))
        return gaps
    if is_text := suffix not in (".xlsx", ".parquet"):
        for values, is_seen in zip(dense.T, seen.T, strict=True):
            if observed.values.dtype == np.float32:
                values[is_seen] = values[is_seen].astype(np.float32).astype(str).astype(float)
            is_filled = ~is_seen & ~np.isnan(values)
            values[is_filled] = _rounded(values[is_filled], values[is_seen], is_exact)
        if further:
            by_column = zip(further.values.T, dense.T, seen.T, strict=True)
            rounded = [_rounded(x, values[is_seen], False) for x, values, is_seen in by_column]
            further = further._replace(values=np.column_stack(rounded))
    header: list[Cells] = []
    if sheet and layout:
        keeps_text = (
            is_text and writer.style_for(suffix, table.style).decimal == table.style.decimal
        )
        gaps -= limits * keeps_text
        header = [layout.names] * min(1, layout.header_lines)
        if sheet.grid and suffix != ".parquet":
            header = [list(map(unguarded, sheet.grid.row(x))) for x in range(layout.header_lines)]
        rows = _sheet_rows(
            sheet, layout, dense, seen, table.style.decimal * keeps_text, categories or {}
        )
    elif table.labels[0].ids is None:
        rows = (row.tolist() for row in dense)
    else:
        header, labels = [["", *id_list(table.labels[1].array)]], id_list(table.labels[0].array)
        rows = ([label, *row.tolist()] for label, row in zip(labels, dense, strict=True))
    further_rows = _further_rows(further, table) if further else ()
    writer.write_rows(path, header, itertools.chain(rows, further_rows), table.style)
    return gaps


def _further_rows(further: Further, table: Table) -> Iterator[Cells]:
    layout = table.layout if table.sheet else None
    for position, values in enumerate(further.values.tolist()):
        labels = {column: own[position] for column, own in further.labels.items()}
        if layout:
            cells = labels | dict(zip(layout.values, values, strict=True))
            yield [cells.get(x) for x in range(len(layout.names))]
        else:
            yield values if table.labels[0].ids is None else [labels[0], *values]


def _rounded(values: Floats, observed: Floats, is_exact: bool) -> Floats:
    """To two decimals more than the observed values have, or four digits of their spread.

    An exact fit keeps the digits that the solver gets right.
    """
    sample = observed[:1000] if len(observed) else values
    if not len(values) or not 1e-100 < (size := max(abs(values).max(), abs(sample).max())) < 1e100:
        return values
    whole = 1 + int(np.floor(np.log10(size)))
    trials = range(min(0, -whole), _MOST_DIGITS - whole)
    own = next((x for x in trials if np.allclose(sample.round(x), sample, 1e-14, 0)), trials.stop)
    decimals = max(_LEAST_DIGITS - whole, own)
    if not is_exact:
        spread = int(np.floor(np.log10(sample.std() or size)))
        decimals = min(decimals, max(max(own, 0) + 2, _DIGITS_OF_SPREAD - 1 - spread))
    return np.array([round(x, decimals) + 0.0 for x in values.tolist()])


def _sheet_rows(
    sheet: Sheet,
    layout: Layout,
    dense: Floats,
    seen: Any,
    decimal: str,
    categories: Mapping[int, Cells],
) -> Iterator[Cells]:
    """With a `decimal` mark the cells are text, and those that were given stay as written."""
    columns = np.array(layout.values)
    others = {
        x: _unfitted(sheet, layout, x, bool(decimal)) for x in (*layout.ids, *layout.passed_over)
    } | dict(categories)
    body = sheet.grid.below(layout.header_lines) if sheet.grid and decimal else None
    if body:
        verbatim = objects(list(map(Verbatim, body.texts)))
        seen = seen | np.isin(body.codes[:, columns], list(sheet.numbers.limits))
    units = {
        columns[x]: unit for x, unit in enumerate(sheet.numbers.units) if any(unit) and decimal
    }
    for position, values in enumerate(dense):
        cells = np.empty(len(layout.names), object)
        cells[columns] = values.tolist()
        for column, (before, after) in units.items():
            if np.isnan(cells[column]):
                continue
            sign, digits = "-" * (cells[column] < 0), writer.spelt(abs(cells[column]), decimal)
            cells[column] = Verbatim(sign + before + digits + after)
        if body:
            given = columns[seen[position]]
            cells[given] = verbatim[body.codes[position, given]]
        for column, own in others.items():
            cells[column] = own[position]
        yield cells.tolist()


def _unfitted(sheet: Sheet, layout: Layout, column: int, as_text: bool) -> Cells:
    """Where cells have types, numbers get theirs back."""
    texts = id_list(sheet.cells(column, layout))
    if sheet.grid is None:
        return texts
    if as_text:
        return list(map(unguarded, texts))
    if all(
        is_number(x) and "." in x and x.strip("+-.0123456789") == "" == x[15:] for x in texts if x
    ):
        return [float(x) if x else None for x in texts]
    return id_list(label_ids(texts))
