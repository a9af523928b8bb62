"""A file's wide table as a frame, so that its columns of text can serve as categories."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.frames import Coding, Frame, Levels
from rlm._data.ids import id_list, is_null, label_array, objects
from rlm._data.labels import Labels
from rlm._data.names import names_ids
from rlm._io.options import Options
from rlm._io.tables.cells import cell_text, is_missing, is_word, label_ids, unguarded
from rlm._io.tables.entries import Table
from rlm._io.tables.grid import Grid
from rlm._io.tables.numbers import numbers
from rlm._io.tables.survey import Survey
from rlm._typing import Floats


class CellFrame(Frame):
    """`columns` are floats with NaN, or objects with None."""

    def __init__(self, rows: Labels, names: list[Any], columns: list[NDArray[Any]]) -> None:
        self._rows, self.names, self.columns, self.height = rows, names, columns, rows.size

    def row_labels(self) -> Labels:
        return self._rows

    def column_labels(self) -> Labels:
        return Labels.listed("the header", self.names)

    def named(self, name: Any) -> Any:
        return self.columns[self.names.index(name)]

    def cells(self, position: int) -> Any:
        return self.columns[position]

    def objects(self, position: int) -> NDArray[Any] | None:
        return self.columns[position] if self.columns[position].dtype == object else None

    def declared_levels(self, position: int) -> Levels | None:
        return None

    def replaced(self, columns: Mapping[int, Floats], coding: Coding | None = None) -> "CellFrame":
        new = list(self.columns)
        for position, values in columns.items():
            levels = (coding or {}).get(position)
            new[position] = levels.values[values.astype(np.int64)] if levels else values
        return CellFrame(self._rows, self.names, new)


def with_categories(table: Table, options: Options) -> tuple[CellFrame, list[int]] | None:
    """The fitted columns, then those of text that repeats; and where the latter are in the file."""
    sheet, layout = table.sheet, table.layout
    if not (sheet and layout and layout.header_lines) or options.columns:
        return None
    skipped, found = set(map(str, options.skip_columns)), {}
    for column in layout.passed_over:
        name = layout.names[column]
        if name and not names_ids(name) and not {name, str(column)} & skipped:
            cells = _words(sheet.cells(column, layout), options)
            present = [x for x in cells if x is not None]
            if any(map(is_word, present)) and len(set(present)) <= len(present) / 2:
                found[column] = cells
    if not found:
        return None
    names = id_list(table.labels[1].array) + [layout.names[x] for x in found]
    return CellFrame(table.labels[0], names, [*table.triplets.dense().T, *found.values()]), list(
        found
    )


def _words(cells: Any, options: Options) -> NDArray[Any]:
    texts = ("" if is_null(x) else unguarded(cell_text(x)) for x in cells)
    # "None" is a common category, unlike the other marks of a gap.
    return objects(
        [None if is_missing(x, options.missing_texts) and x.lower() != "none" else x for x in texts]
    )


def feature_frame(grid: Grid, lines: Labels, options: Options) -> CellFrame:
    """A table with a header, whose first column has ids that take the type of `lines`."""
    grid = replace(grid, missing=options.missing_texts)
    survey = Survey(grid, Options(header=True))
    body, columns = grid.below(survey.lines), []
    for column in survey.columns[1:]:
        if column.is_text or column.has_serial_numbers or column.is_named_id:
            columns.append(_words(body.texts[column.codes], options))
        else:
            columns.append(numbers(body, [column.position], options, wide=True).values[:, 0])
    texts = body.texts[body.codes[:, 0]].tolist()
    spelt = {cell_text(x): x for x in id_list(lines.array)}
    is_numbered = lines.array.dtype.kind == "i"
    ids = (
        label_ids(texts)
        if is_numbered
        else label_array("the ids", [spelt.get(x, x) for x in map(unguarded, texts)])
    )
    return CellFrame(Labels.listed("the first column", ids), survey.names[1:], columns)
