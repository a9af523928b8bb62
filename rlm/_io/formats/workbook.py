"""The rows of a workbook (.xlsx, .xlsb, .xls or .ods), through calamine."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from rlm._io.options import Column
from rlm._io.tables.cells import cell_text
from rlm._io.tables.margins import Row

_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>)\s*(?:<(?:\w+:)?v>([^<]+))?"
)


def sheet_rows(data: bytes, wanted: Column | None) -> tuple[list[Row], str]:
    """A sheet's rows as text, and its name. Unless named, it is the only one with a table."""
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        name = _chosen(book, wanted)
        rows = list(_rows(book.get_sheet_by_name(name)))
        if data.startswith(b"PK"):
            _require_results(zipfile.ZipFile(io.BytesIO(data)), book.sheet_names.index(name))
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
    return rows, name


def _chosen(book: Any, wanted: Column | None) -> str:
    sheets = [x for x in book.sheets_metadata if x.typ == type(x.typ).WorkSheet]
    names: list[str] = [x.name for x in sheets]
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if wanted is not None:
        if not str(wanted).isdecimal() or int(wanted) >= len(names):
            raise ValueError(f"it has no sheet {wanted!r}; its sheets are {', '.join(names)}")
        return names[int(wanted)]
    visible = [x.name for x in sheets if x.visible == type(x.visible).Visible]
    tables = [x for x in visible if len(names) == 1 or _has_table(book.get_sheet_by_name(x))]
    if len(tables) > 1:
        listed = ", ".join(map(repr, tables))
        raise ValueError(f"it has tables on the sheets {listed}; choose one with the option sheet")
    return str((tables or names)[0])


def _has_table(sheet: Any) -> bool:
    filled = [sum(x != "" for x in row) for row in sheet.to_python(nrows=50)]
    return sum(x > 1 for x in filled) > 1 and max(filled) > 2


def _rows(sheet: Any) -> Iterator[Row]:
    cells, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    for (first, column), (last, right) in sheet.merged_cell_ranges or ():
        # A label that is merged over several rows belongs to each.
        if column == right and 0 <= first - top < len(cells) and 0 <= column - left < len(cells[0]):
            for row in cells[first - top : last - top + 1]:
                row[column - left] = cells[first - top][column - left]
    for number, row in enumerate(cells, top + 1):
        yield number, list(map(cell_text, row))


def _require_results(archive: zipfile.ZipFile, position: int) -> None:
    """Libraries that write formulas store no result, or 0 and a request to compute on opening.

    The request is `fullCalcOnLoad` (ECMA-376, part 1), which is cleared once it is met.
    """
    if "xl/workbook.xml" not in archive.namelist():
        return
    book = archive.read("xl/workbook.xml")
    link = re.findall(rb"<(?:\w+:)?sheet\b[^>]*?:id=[\"']([^\"']+)", book)[position]
    links = re.findall(rb"<[^>]*>", archive.read("xl/_rels/workbook.xml.rels"))
    tag = next(x for x in links if re.search(rb"\bId=[\"']%s[\"']" % re.escape(link), x))
    path = re.findall(rb"Target=[\"']/?(?:xl/)?([^\"']+)", tag)[0].decode()
    formulas = [x for x in _FORMULA.findall(archive.read(f"xl/{path}")) if b'"str"' not in x[0]]
    lacking = [cell for cell, result in formulas if not result]
    zeros = [cell for cell, result in formulas if result == b"0"]
    if re.search(rb"fullCalcOnLoad=[\"'](1|true)", book) and len(zeros) == len(formulas):
        lacking = zeros
    if lacking:
        name = b"".join(re.findall(rb"\br=[\"'](\w+)", lacking[0])).decode()
        raise ValueError(
            f"the cell {name} has a formula that no spreadsheet program has computed; open the "
            "workbook in one, recalculate it (Ctrl+Shift+F9 in LibreOffice), and save it"
        )
