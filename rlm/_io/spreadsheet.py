"""The rows of an .xlsx workbook, through openpyxl."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from rlm._io.grid import Row
from rlm._io.limits import SHEET_SHAPE
from rlm._io.options import Column
from rlm._optional import require


def sheet_rows(data: bytes, sheet: Column | None) -> tuple[list[Row], str]:
    """A sheet's rows as text, and its name. Unless named, it is the only one with a table."""
    openpyxl = require("openpyxl", "excel", "reading .xlsx files")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            sheets = (name for name in archive.namelist() if "worksheets/sheet" in name)
            uncomputed = any(_lacks_results(archive.read(name)) for name in sheets)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _chosen(book.worksheets, sheet)
            if uncomputed:
                _refuse_formulas(
                    openpyxl.load_workbook(io.BytesIO(data), read_only=True)[chosen.title], chosen
                )
            return list(_rows(chosen)), chosen.title
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML parser raises
        raise ValueError(f"the workbook is damaged ({error!r})") from error


def _lacks_results(xml: bytes) -> bool:
    return any(mark in xml for mark in (b"</f><v></v>", b"</f><v/>", b"</f><v />", b"</f></c>"))


def _refuse_formulas(formulas: Any, results: Any) -> None:
    for written, computed in zip(formulas.iter_rows(), results.iter_rows(), strict=False):
        for formula, result in zip(written, computed, strict=False):
            if formula.data_type == "f" and result.value is None and result.data_type == "n":
                raise ValueError(
                    f"the cell {formula.coordinate} has a formula without a stored result; "
                    "open and save the workbook in a spreadsheet program"
                )


def _chosen(sheets: list[Any], wanted: Column | None) -> Any:
    names = [sheet.title for sheet in sheets]
    if isinstance(wanted, str) and wanted in names:
        return sheets[names.index(wanted)]
    if wanted is not None:
        if not str(wanted).isdecimal() or int(wanted) >= len(sheets):
            raise ValueError(f"it has no sheet {wanted!r}; its sheets are {', '.join(names)}")
        return sheets[int(wanted)]
    tables = [
        x for x in sheets if len(sheets) == 1 or (x.sheet_state == "visible" and _has_table(x))
    ]
    if len(tables) > 1:
        listed = ", ".join(repr(sheet.title) for sheet in tables)
        raise ValueError(f"it has tables on the sheets {listed}; choose one with the option sheet")
    return (tables or sheets)[0]


def _has_table(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=50, max_col=100, values_only=True)
    filled = [[x for x in row if x is not None] for row in rows]
    return sum(len(row) > 1 for row in filled) > 1 and any(len(row) > 2 for row in filled)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > SHEET_SHAPE[0]:
            raise ValueError(
                f"the sheet has more than the {SHEET_SHAPE[0]:,} rows that a sheet can"
            )
        if any(cell is not None for cell in row):
            yield number, [cell_text(cell) for cell in row]


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        # A trailing 0 keeps 1.234 from being taken for a number in thousands.
        text = repr(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)
