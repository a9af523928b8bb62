"""The rows of a workbook (.xlsx, .xlsb, .xls or .ods), through calamine."""

import io
import itertools
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from rlm._io.formats import sheet_xml
from rlm._io.formats.sheet_xml import Merged, Places
from rlm._io.options import ColumnName
from rlm._io.tables.block import Row
from rlm._io.tables.cells import cell_text

_LINES_SEARCHED = 50  # that are not blank, for a table


class SheetRows(NamedTuple):
    name: str
    rows: list[Row]
    copies: list[tuple[int, int]]
    """The line and the column of each cell that only repeats one with which it is merged."""


def read_sheet(data: bytes, wanted: ColumnName | None) -> SheetRows:
    """Unless it is named, it is the only visible sheet with a table."""
    try:
        book = _Book(data)
        return book.sheet(_chosen(book, wanted))
    except (ValueError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        if "limit" in str(error):
            raise ValueError(
                f"its sheet is too large; delete any stray far cell ({error})"
            ) from None
        raise ValueError(
            f"the workbook is damaged or encrypted; save it again, without a password ({error})"
        ) from None


class _Book:
    def __init__(self, data: bytes) -> None:
        from python_calamine import CalamineWorkbook

        self._xml = None
        if data.startswith(b"PK"):
            self._xml = sheet_xml.opened(zipfile.ZipFile(io.BytesIO(data)))
        compact = self._xml.without_wide_gaps() if self._xml else None
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(compact or data))
        sheets = [x for x in self._book.sheets_metadata if x.typ == type(x.typ).WorkSheet]
        self.names = [x.name for x in sheets]
        self.visible = [x.name for x in sheets if x.visible == type(x.visible).Visible]

    def count_columns(self, name: str) -> int:
        """The most cells that two of its first lines both have."""
        rows = itertools.islice(_filled(self._loaded(name)[0]), _LINES_SEARCHED)
        counts = sorted((len(x) - x.count("") for _, x in rows), reverse=True)
        return counts[1] if len(counts) > 1 else 0

    def sheet(self, name: str) -> SheetRows:
        sheet, merged = self._loaded(name)
        position, places = self._book.sheet_names.index(name), Places()
        if self._xml:
            self._xml.require_results(position)
            merged, places = merged or self._xml.merged(position), self._xml.places(position)
        rows = {places.row(x): list(map(cell_text, cells)) for x, cells in _filled(sheet)}
        left = sheet.start[1] if sheet.start else 0
        columns = {places.column(left + x): x for x in range(sheet.width)}
        copies = [x for cells in merged for x in _copies_in(cells, rows, columns)]
        return SheetRows(name, [(x + 1, cells) for x, cells in rows.items()], copies)

    def _loaded(self, name: str) -> tuple[Any, list[Merged]]:
        """A sheet and its merged cells, for which calamine must be asked from its version 0.12."""
        import python_calamine

        load: Any = self._book.get_sheet_by_name
        if (unsupported := getattr(python_calamine, "MergedCellsNotSupported", None)) is None:
            sheet = load(name)
        else:
            try:
                sheet = load(name, load_merged_cells=True)
            except unsupported:  # in .ods, whose own XML tells them
                return load(name, load_merged_cells=False), []
        return sheet, sheet.merged_cell_ranges or []


def _filled(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    """The rows that have a cell, counted from 0."""
    if sheet.start is None:
        return
    for number, cells in enumerate(sheet.iter_rows()):
        if cells.count("") < len(cells):
            yield number, cells


def _copies_in(
    merged: Merged, rows: dict[int, list[str]], columns: dict[int, int]
) -> list[tuple[int, int]]:
    """Copies its text down, since a label that is merged over several rows belongs to each.

    Some programs keep the text in all of its cells, and pandas makes it too tall in .ods. So it
    ends where another text stands.
    """
    (top, left), (bottom, right) = merged
    if top not in rows or left not in columns:
        return []
    first, copies = columns[left], []
    text = rows[top][first]
    places = [
        columns[x]
        for x in itertools.takewhile(columns.__contains__, range(left, max(left, right) + 1))
    ]
    for row in itertools.takewhile(rows.__contains__, range(top, max(top, bottom) + 1)):
        if rows[row][first] not in ("", text):
            break
        rows[row][first] = text
        copies += [(row + 1, x) for x in places if rows[row][x] == text]
    return copies[1:]


def _chosen(book: _Book, wanted: ColumnName | None) -> str:
    names = book.names
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if wanted is not None:
        if not str(wanted).isdecimal() or int(wanted) >= len(names):
            raise ValueError(f"it has no sheet {wanted!r}; its sheets are {', '.join(names)}")
        return names[int(wanted)]
    if len(book.visible) == 1 or len(names) == 1:
        return (book.visible or names)[0]
    # Two columns may be a table, but beside a wider one they are more likely a key to its codes.
    counts = {x: book.count_columns(x) for x in book.visible}
    tables = [x for x in counts if counts[x] > 2] or [x for x in counts if counts[x] == 2]
    if len(tables) != 1:
        listed = ", ".join(map(repr, tables or names))
        what = "tables on the sheets" if tables else "no table on a visible sheet, among"
        raise ValueError(f"it has {what} {listed}; choose one with the option sheet")
    return tables[0]
