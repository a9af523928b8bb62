"""Rows of cells and arrays, in the format that a file's name asks for."""

import csv
import gzip
import io
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np

from rlm._data.ids import is_null
from rlm._io.limits import LONGEST_SHEET_CELL, MOST_OUTPUT_CELLS, SHEET_SHAPE
from rlm._io.tables.cells import guarded
from rlm._io.tables.entries import Style
from rlm._runtime.memory import require_memory
from rlm._runtime.optional import require
from rlm._storage.files import replacing
from rlm._typing import Floats

TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
MATRICES = (".npy", ".npz", ".mtx", ".mat")
TENSORS = (".npy", ".npz", ".mat", ".tns")
# ECMA-376, part 1, ST_Xstring: what XML cannot hold is written as _xHHHH_, and so is the first
# character of a text that looks like that.
_TO_ESCAPE = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_INSTEAD = "save the model with --model, and ask it for the cells you need, as rlm predict does"
_BYTES_A_CELL = 96.0  # of address space, at the peak of filling and writing in any format

Cells = list[Any]


class Verbatim:
    """A number as the user wrote it."""

    __slots__ = ("text",)

    def __init__(self, text: str) -> None:
        self.text = text


def suffix_of(path: str) -> str:
    return os.path.splitext(path.lower().removesuffix(".gz"))[1]


def checked_format(path: str, formats: tuple[str, ...], shape: tuple[int, ...] = (0,)) -> str:
    """Refuses, before any work is done, what could not be written."""
    if (suffix := suffix_of(path)) not in formats:
        raise ValueError(f"cannot tell the format of {path}; end its name in {', '.join(formats)}")
    if suffix == ".xlsx":
        require("openpyxl", "excel", "writing .xlsx files")
    if suffix == ".parquet":
        require("pyarrow.parquet", "arrow", "writing Parquet")
    size, cells = " × ".join(f"{x:,}" for x in shape), math.prod(shape)
    if cells > MOST_OUTPUT_CELLS * (5 if suffix in (".npy", ".npz") else 1):
        raise ValueError(f"the output, of {size}, would be too large; {_INSTEAD}")
    require_memory(_BYTES_A_CELL * cells, f"an output of {size}", _INSTEAD)
    return suffix


def require_sheet_room(shape: tuple[int, int], cells: Iterable[Any] = ()) -> None:
    if shape[0] > SHEET_SHAPE[0] or shape[1] > SHEET_SHAPE[1]:
        raise ValueError(
            f"a table of {shape[0]:,} × {shape[1]:,} is too large for a spreadsheet, which has "
            f"{SHEET_SHAPE[0]:,} × {SHEET_SHAPE[1]:,} cells; write .csv or .parquet"
        )
    if any(isinstance(x, str) and len(x) > LONGEST_SHEET_CELL for x in cells):
        raise ValueError(
            f"a cell has more than the {LONGEST_SHEET_CELL:,} characters that a spreadsheet "
            "allows; write .csv or .parquet"
        )


@contextmanager
def _created(path: str, seeks: bool) -> Iterator[Any]:
    """A format that `seeks` cannot do so in a pipe or a gzip stream, so it goes through memory."""
    with replacing(path) as file:
        if path.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                yield (buffer := io.BytesIO()) if seeks else packed
                if seeks:
                    packed.write(buffer.getbuffer())
        elif seeks and not file.seekable():
            yield (buffer := io.BytesIO())
            file.write(buffer.getbuffer())
        else:
            yield file


def write_array(path: str, array: Floats) -> None:
    import scipy.io

    suffix = suffix_of(path)
    with _created(path, suffix in (".npz", ".mat")) as file:
        if suffix == ".npy":
            np.lib.format.write_array(file, array)
        elif suffix == ".npz":
            np.savez(file, filled=array)
        elif suffix == ".mat":
            scipy.io.savemat(file, {"filled": array})
        elif suffix == ".mtx":
            scipy.io.mmwrite(file, array, symmetry="general")
        else:
            for index, value in zip(np.ndindex(array.shape), map(float, array.flat), strict=True):
                file.write(f"{' '.join(str(x + 1) for x in index)} {value!r}\n".encode())


def write_rows(path: str, header: list[Cells], rows: Iterable[Cells], style: Style) -> None:
    """Floats are numbers, and strings stay text."""
    suffix = suffix_of(path)
    with _created(path, False) as file:
        if suffix == ".parquet":
            _write_parquet(file, header, rows)
        elif suffix == ".xlsx":
            _write_workbook(file, itertools.chain(header, rows))
        else:
            text = io.TextIOWrapper(file, "utf-8-sig" if style.marked else "utf-8", newline="")
            write_text(text, itertools.chain(header, rows), style_for(suffix, style))
            text.detach()


def write_arrow(path: str, table: Any) -> None:
    with _created(path, False) as file:
        require("pyarrow.parquet", "arrow", "writing Parquet").write_table(table, file)


def style_for(suffix: str, source: Style) -> Style:
    if suffix == ".tsv":
        return Style("\t", source.decimal)
    kept = source.delimiter in ((",", ";") if suffix == ".csv" else (",", ";", "\t", "|"))
    return source if kept else Style("," if suffix == ".csv" else "\t")


def spelt(number: float, decimal: str) -> str:
    text = repr(number).removesuffix(".0")
    # A trailing 0 keeps 1,234 from being taken for a number in thousands.
    return text.replace(".", decimal) + "0" * (
        decimal == "," and text[-4:-3] == "." and "e" not in text
    )


def write_text(file: IO[str], rows: Iterable[Cells], style: Style) -> None:
    def text(cell: Any) -> str:
        if isinstance(cell, float) and cell == cell:
            return spelt(cell, style.decimal)
        return (
            cell.text if isinstance(cell, Verbatim) else "" if is_null(cell) else guarded(str(cell))
        )

    writer = csv.writer(file, delimiter=style.delimiter, lineterminator="\n")
    writer.writerows(map(text, row) for row in rows)
    file.flush()


def _escape(found: re.Match[str]) -> str:
    return f"_x{ord(found[0]):04X}_"


def _write_workbook(file: IO[bytes], rows: Iterable[Cells]) -> None:
    openpyxl = require("openpyxl", "excel", "writing .xlsx files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def kept(value: Any) -> Any:
        if is_null(value) or value == "":
            return None
        # A spreadsheet's numbers have 15 digits, which a long id exceeds.
        if isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, _TO_ESCAPE.sub(_escape, str(value)))
        cell.data_type = "s"
        return cell

    # openpyxl writes the sheet to a temporary file. If the disk fills, it leaves that and its
    # archive open, and they print tracebacks when they are collected.
    try:
        for row in rows:
            sheet.append([kept(value) for value in row])
        sheet.close()
    except BaseException:
        for writer in (sheet._rows, sheet._writer):
            with suppress(Exception):
                writer.close()
        raise
    book.save(packed := io.BytesIO())
    file.write(packed.getbuffer())


def _write_parquet(file: IO[bytes], header: list[Cells], rows: Iterable[Cells]) -> None:
    parquet, pyarrow = (
        require(x, "arrow", "writing Parquet") for x in ("pyarrow.parquet", "pyarrow")
    )

    def typed(column: tuple[Any, ...]) -> Any:
        if hasattr(column[0], "to_numpy") or hasattr(column[0], "freqstr"):  # pandas' times
            return pyarrow.array(require("pandas", "", "writing its ids").Series(column))
        for kind in (None, pyarrow.uint64()):
            try:
                return pyarrow.array(column, kind)
            except (pyarrow.ArrowException, OverflowError, TypeError):
                continue
        return pyarrow.array([None if is_null(x) else str(x) for x in column])

    columns = [typed(column) for column in zip(*rows, strict=True)]
    names = [str(name) for name in (header[0] if header else range(len(columns)))]
    parquet.write_table(pyarrow.Table.from_arrays(columns or [[]] * len(names), names), file)
