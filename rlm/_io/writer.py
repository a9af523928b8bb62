"""Tables and filled matrices, in the format that a file's name asks for."""

import csv
import gzip
import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from rlm._completion.model.low_rank_model import LowRankModel
from rlm._data.triplets import Triplets
from rlm._files import replacing
from rlm._io.cells import guarded, label_ids, unguarded
from rlm._io.limits import MOST_OUTPUT_CELLS, SHEET_SHAPE
from rlm._io.tables import Sheet, Style, Table
from rlm._memory import require_memory
from rlm._optional import require
from rlm._typing import Floats

TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
MATRICES = (".npy", ".npz", ".mtx")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

Cells = list[Any]


def checked_format(path: str, formats: tuple[str, ...], shape: tuple[int, int]) -> str:
    """Refuses, before any work is done, what could not be written."""
    suffix = os.path.splitext(path.lower().removesuffix(".gz"))[1]
    if suffix not in formats:
        raise ValueError(f"cannot tell the format of {path}; end its name in {', '.join(formats)}")
    size = f"{shape[0]:,} × {shape[1]:,}"
    instead = "save the model with --model, and ask rlm predict for the cells you need"
    if suffix == ".xlsx":
        require("openpyxl", "excel", "writing .xlsx files")
        if shape[0] >= SHEET_SHAPE[0] or shape[1] >= SHEET_SHAPE[1]:
            raise ValueError(f"a table of {size} is too large for a spreadsheet; {instead}")
    if suffix == ".parquet":
        require("pyarrow.parquet", "arrow", "writing Parquet")
    if shape[0] * shape[1] > MOST_OUTPUT_CELLS * (5 if suffix in (".npy", ".npz") else 1):
        raise ValueError(f"the output, of {size}, would be too large; {instead}")
    require_memory(
        (64.0 if suffix == ".parquet" else 16.0) * shape[0] * shape[1],
        f"an output of {size}",
        instead,
    )
    return suffix


def write_filled(path: str, table: Table, observed: Triplets, model: LowRankModel) -> None:
    """The observed values stay as they were read."""
    suffix, filled = checked_format(path, TABLES + MATRICES, model.shape), model.to_dense()
    filled[observed.rows, observed.cols] = observed.values
    if suffix in MATRICES:
        with ExitStack() as stack:
            _write_matrix(_opened(stack, path), suffix, filled)
    elif table.sheet is not None:
        as_text = (
            suffix not in (".xlsx", ".parquet")
            and _style(suffix, table.style).decimal == table.style.decimal
        )
        write_rows(path, table.sheet.header, _sheet_rows(table.sheet, filled, as_text), table.style)
    elif table.labels[0].ids is None:
        write_rows(path, None, (row.tolist() for row in filled), table.style)
    else:
        rows = (
            [label, *row.tolist()]
            for label, row in zip(model.row_ids.tolist(), filled, strict=True)
        )
        write_rows(path, ["", *model.col_ids.tolist()], rows, table.style)


def write_rows(path: str, header: Cells | None, rows: Iterable[Cells], style: Style) -> None:
    """Floats are numbers, and strings stay text."""
    suffix = checked_format(path, TABLES, (0, 0))
    with ExitStack() as stack:
        file = _opened(stack, path)
        if suffix == ".parquet":
            _write_parquet(file, header, rows)
        elif suffix == ".xlsx":
            _write_workbook(file, itertools.chain([header] if header else [], rows))
        else:
            text = io.TextIOWrapper(file, "utf-8-sig" if style.marked else "utf-8", newline="")
            write_text(text, header, rows, _style(suffix, style))
            text.detach()


def write_text(file: IO[str], header: Cells | None, rows: Iterable[Cells], style: Style) -> None:
    def spelt(cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).replace(".", style.decimal)
        return cell.text if isinstance(cell, _Verbatim) else guarded(str(cell))

    writer = csv.writer(file, delimiter=style.delimiter, lineterminator="\n")
    writer.writerows(map(spelt, row) for row in itertools.chain([header] if header else [], rows))
    file.flush()


class _Verbatim:
    """A number as the user wrote it."""

    __slots__ = ("text",)

    def __init__(self, text: str) -> None:
        self.text = text


def _style(suffix: str, source: Style) -> Style:
    if suffix == ".tsv":
        return Style("\t", source.decimal)
    kept = source.delimiter in ((",", ";") if suffix == ".csv" else (",", ";", "\t", "|"))
    return source if kept else Style("," if suffix == ".csv" else "\t")


def _opened(stack: ExitStack, path: str) -> Any:
    file = stack.enter_context(replacing(path))
    if path.lower().endswith(".gz"):
        return stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
    return file


def _sheet_rows(sheet: Sheet, filled: Floats, as_text: bool) -> Iterator[Cells]:
    body, columns = sheet.body, list(sheet.value_columns)
    others = {
        column: _unfitted(body.texts[body.codes[:, column]].tolist(), as_text)
        for column in set(range(body.codes.shape[1])) - set(columns)
    }
    verbatim = np.array([_Verbatim(text) for text in body.texts] if as_text else [], object)
    for position, values in enumerate(filled):
        cells = np.empty(body.codes.shape[1], object)
        cells[columns] = values.tolist()
        if as_text:
            seen = np.array(columns)[~np.isnan(sheet.values[position])]
            cells[seen] = verbatim[body.codes[position, seen]]
        for column, texts in others.items():
            cells[column] = texts[position]
        yield cells.tolist()


def _unfitted(texts: list[str], as_text: bool) -> Cells:
    """Where cells have types, whole numbers get theirs back."""
    return list(map(unguarded, texts)) if as_text else list(label_ids(texts).tolist())


def _write_matrix(file: IO[bytes], suffix: str, matrix: Floats) -> None:
    if suffix == ".npy":
        np.lib.format.write_array(file, matrix)
    elif suffix == ".npz":
        np.savez(file, filled=matrix)
    else:
        import scipy.io

        scipy.io.mmwrite(file, matrix, symmetry="general")


def _write_workbook(file: IO[bytes], rows: Iterable[Cells]) -> None:
    openpyxl = require("openpyxl", "excel", "writing .xlsx files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")

    def kept(value: Any) -> Any:
        # A spreadsheet's numbers have 15 digits, which a long id exceeds.
        if isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", str(value)) or None)
        if cell.value is not None:
            cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([kept(value) for value in row])
    book.save(file)


def _write_parquet(file: IO[bytes], header: Cells | None, rows: Iterable[Cells]) -> None:
    parquet, pyarrow = (
        require(x, "arrow", "writing Parquet") for x in ("pyarrow.parquet", "pyarrow")
    )
    columns = [pyarrow.array(column) for column in zip(*rows, strict=True)]
    names = [str(name) for name in header or range(len(columns))]
    parquet.write_table(pyarrow.Table.from_arrays(columns or [[]] * len(names), names), file)
