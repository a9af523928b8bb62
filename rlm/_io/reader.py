"""`rlm.read`: tells a file's format by its content, and hands it to that format's reader."""

import codecs
import io
import itertools
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

from rlm import _checks
from rlm._data.duplicates import POLICIES, without_duplicates
from rlm._data.entries import Entries
from rlm._data.labels import Labels
from rlm._io.formats import archive, arrays, mapped, parquet, parquet_folder
from rlm._io.formats.delimited import DELIMITERS, Text, as_text, decoded
from rlm._io.formats.json_lines import json_lines_table
from rlm._io.formats.json_records import is_json, json_grid
from rlm._io.formats.matlab import is_matlab, read_matlab
from rlm._io.formats.matrix_market import is_matrix_market, matrix_market
from rlm._io.formats.scanned import scanned_table
from rlm._io.formats.workbook import read_sheet
from rlm._io.options import ColumnName, Options, checked_options
from rlm._io.source import Irregular, content, is_plain_file, line_blocks, source_name
from rlm._io.tables.doubts import doubts_of
from rlm._io.tables.entries import Style, Table, table_of
from rlm._io.tables.grid import Grid, Margins, grid_of_sheet, grid_of_text

_LARGE = 1 << 19  # bytes
_MAPPED = "triplets, mapped from .npy"
ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_OTHER_FORMATS = {
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it, or pack it with gzip",
    b"\x89HDF": "an HDF5 file; save the matrix as .npy or .npz",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
}


def read(
    path: Any,
    *,
    layout: str = "auto",
    columns: Iterable[ColumnName] | None = None,
    skip_columns: ColumnName | Iterable[ColumnName] | None = None,
    header: bool | None = None,
    header_lines: int | None = None,
    row_labels: bool | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    duplicates: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: ColumnName | None = None,
    skip_lines: int | None = None,
    variable: str | None = None,
) -> Entries:
    """Read the observed entries of a matrix from a file.

    It reads delimited text, JSON lines, workbooks, Parquet, Matrix Market, .mat, .npz and .npy,
    each perhaps packed with zip, gzip, bzip2 or xz. It also reads a folder of Parquet parts, or of
    rows.npy, cols.npy and values.npy. The content tells the format. An option left out is worked
    out from the file, and the result's `source` says how. Matrix Market, MATLAB and NumPy files
    are not tables, so only `duplicates`, `encoding`, `variable` and a numeric `missing` may be set
    for them.

    Parameters
    ----------
    path : str, os.PathLike or file object
        The file or folder, or "-" for standard input.
    layout : {"auto", "long", "wide"}, default "auto"
        "long" has a line an entry; "wide" has a line a row.
    columns : iterable of str or int, optional
        Columns by name, or by position from 0. Long: the row, column, value and perhaps weight;
        with `layout` "long" and no value, each line counts 1. Wide: the columns to fit.
    skip_columns : str, int or iterable of them, optional
        Columns not to fit.
    header : bool, optional
        Whether the first line names the columns.
    header_lines : int, optional
        How many lines name the columns, with those of groups or units.
    row_labels : bool, optional
        Whether the first column names the rows.
    missing : float, str or iterable of them, optional
        Numbers or texts that mean "missing", besides empty cells, NA, n/a, #N/A and their like.
    duplicates : {"error", "mean", "last"}, optional
        What to do with a pair that is listed more than once. By default that is left to `complete`.
    delimiter : str, optional
        The one or two characters between cells. " " stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The text's encoding, such as "cp1252".
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0. By default, the only one with a table.
    skip_lines : int, optional
        The number of lines above the table.
    variable : str, optional
        The matrix to read, where a .mat or .npz file has several.

    Returns
    -------
    Entries
        With a table's labels, or with positions from 0 where the file has none.

    Raises
    ------
    ValueError
        If the file is broken or ambiguous. The message gives the cause, and any option to set.

    Examples
    --------
    >>> import rlm
    >>> with open("ratings.csv", "w") as file:
    ...     for line in ["user,film,score", "ann,A,3.5", "ann,B,99", "bo,B,4"]:
    ...         print(line, file=file)
    >>> entries = rlm.read("ratings.csv", missing=99)
    >>> entries.rows.tolist(), entries.cols.tolist(), entries.values.tolist()
    (['ann', 'bo'], ['A', 'B'], [3.5, 4.0])
    """
    options = checked_options(
        layout=layout,
        columns=columns,
        skip_columns=skip_columns,
        header=header,
        header_lines=header_lines,
        row_labels=row_labels,
        missing=missing,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        skip_lines=skip_lines,
        variable=variable,
    )
    policy = None if duplicates is None else _checks.choice("duplicates", duplicates, POLICIES)
    table = read_table(path, replace(options, needs_cells=False))
    triplets = (
        without_duplicates(table.triplets, policy, table.labels) if policy else table.triplets
    )
    return Entries._of(triplets, table.labels, table.description)


def read_table(source: Any, options: Options, is_part: bool = False) -> Table:
    """One of several parts may be empty."""
    name = source_name(source)
    try:
        table = _streamed(source, options) or _by_format(content(source), options)
        if not (is_part or len(table.triplets.values)):
            raise ValueError(f"it has no observed entries; it was read as {table.description}")
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot read {name}: {error}") from None
    for doubt in doubts_of(table, options):
        warnings.warn(f"{name}: {doubt}", stacklevel=3)
    return table


def read_grid(source: Any, options: Options) -> Grid:
    """The cells alone, of any kind of table."""
    try:
        return grid_of(content(source), options)
    except ValueError as error:
        raise ValueError(f"cannot read {source_name(source)}: {error}") from None


def grid_of(packed: bytes, options: Options) -> Grid:
    data, kind, _ = _unzipped(packed)
    if data.startswith(b"PAR1"):
        return parquet.parquet_grid(data, options)
    if kind == "workbook":
        return _sheet(data, options)[0]
    if is_json(data):
        return json_grid(decoded(data, options.encoding)[0], options)
    return grid_of_text(as_text(data, options).table_rows(), options)


def is_binary_table(data: bytes) -> bool:
    return data.startswith((*ZIP_MARKS, _OLD_EXCEL, b"PAR1"))


def read_vectors(paths: list[str], options: Options) -> Table | None:
    """The rows, columns, values and perhaps weights, if `paths` are so many .npy vectors."""
    try:
        vectors = [mapped.mapped_vector(x) for x in paths] if len(paths) in (3, 4) else [None]
        if any(x is None or x.dtype.names for x in vectors):
            return None
        return _matrix(mapped.of_vectors(vectors), _MAPPED, options)
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot read {', '.join(paths)}: {error}") from None


def _streamed(source: Any, options: Options) -> Table | None:
    """The forms that can be read without holding the file in memory."""
    if isinstance(source, str | os.PathLike) and source != "-" and os.path.isdir(source):
        if parts := parquet_folder.parts_in(source):
            table = parquet_folder.folder_table(source, parts, options)
            return _from(table, f"{len(parts)} Parquet files")
        return _matrix(mapped.in_folder(source), _MAPPED, options)
    if not is_plain_file(source):
        return None
    if (records := mapped.mapped_vector(source)) is not None and records.dtype.names:
        return _matrix(mapped.of_records(records), _MAPPED, options)
    with open(source, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if file.read(4) == b"PAR1":
            return _from(parquet.parquet_table(file, size, options), "Parquet")
        file.seek(0)
        return _large_text(file, size, options)


def _large_text(file: IO[bytes], size: int, options: Options, encoding: str = "") -> Table | None:
    """None if it is small, or is no regular text in UTF-8. It may have had another `encoding`."""
    if size <= _LARGE:
        return None
    with suppress(Irregular):
        blocks = line_blocks(file)
        first = next(blocks, b"")
        if 0 in first or is_matrix_market(first):
            return None
        text = as_text(first, replace(options, encoding=None) if encoding else options)
        if not text.encoding.lower().startswith("utf-8"):
            return None
        text = replace(text, encoding=encoding or text.encoding)
        if is_json(first):
            every = itertools.chain([text.data], _as_utf8(blocks))
            return _from(json_lines_table(every, size, options), "JSON")
        table, margins = scanned_table(text, _as_utf8(blocks), size, options)
        return _from_text(table, text, margins)
    return None


def _as_utf8(blocks: Iterator[bytes]) -> Iterator[bytes]:
    for block in blocks:
        try:
            yield block if block.isascii() and 0 not in block else decoded(block, "utf-8")[0]
        except ValueError:
            raise Irregular from None


def _unzipped(data: bytes) -> tuple[bytes, str, str]:
    """The content, whether that is a "workbook" or "npz", and its name in an archive."""
    kind, member = archive.opened(data) if data.startswith(ZIP_MARKS) else "", ""
    if isinstance(kind, tuple):
        member, data = kind[0], content(io.BytesIO(kind[1]))
        kind = archive.opened(data) if data.startswith(ZIP_MARKS) else ""
    if isinstance(kind, tuple):
        raise ValueError("it is a zip archive within another; unpack it")
    return data, "workbook" if data.startswith(_OLD_EXCEL) else kind, member


def _by_format(packed: bytes, options: Options) -> Table:
    data, kind, member = _unzipped(packed)
    table = _unpacked_table(data, kind, options)
    return replace(table, description=f"{table.description}, in {member!r}") if member else table


def _unpacked_table(data: bytes, kind: str, options: Options) -> Table:
    if kind == "workbook":
        grid, sheet = _sheet(data, options)
        return _from(table_of(grid, options), f"the sheet {sheet!r}", grid.margins)
    if kind == "npz":
        return _matrix(*arrays.npz(data, options.variable), options)
    if data.startswith(b"PAR1"):
        return _from(parquet.parquet_table(io.BytesIO(data), len(data), options), "Parquet")
    if data.startswith(b"\x93NUMPY"):
        array, description = arrays.npy(data)
        return _matrix(
            mapped.of_records(array) if array.dtype.names else array, description, options
        )
    if is_matlab(data):
        return _matrix(*arrays.chosen_matrix(read_matlab(data), options.variable), options)
    for mark, what in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise ValueError(f"it is {what}")
    if is_matrix_market(data):
        # Only comments can leave ASCII, so any single-byte encoding will do.
        is_marked = 0 in data[:200] or data.startswith(codecs.BOM_UTF8) or data.isascii()
        plain = decoded(data, options.encoding or (None if is_marked else "latin-1"))[0].lstrip()
        return _matrix(
            *matrix_market(plain if b"\n" in plain else plain.replace(b"\r", b"\n")), options
        )
    return _text_table(data, options)


def _text_table(data: bytes, options: Options) -> Table:
    plain, encoding = decoded(data, options.encoding)
    if table := _large_text(io.BytesIO(plain), len(plain), options, encoding):
        return table
    if is_json(plain):
        return _from(table_of(json_grid(plain, options), options), "JSON")
    text = replace(as_text(plain, replace(options, encoding=None)), encoding=encoding)
    grid = grid_of_text(text.table_rows(), options)
    return _from_text(table_of(grid, options, text.delimiter), text, grid.margins)


def _sheet(data: bytes, options: Options) -> tuple[Grid, str]:
    sheet = read_sheet(data, options.sheet)
    return grid_of_sheet(sheet.rows, sheet.copies, options), sheet.name


def _matrix(matrix: Any, description: str, options: Options) -> Table:
    allowed: dict[str, Any] = {"missing_values": (), "encoding": None, "variable": None}
    if (
        replace(options, **allowed, fits_limits=False, of_clicks=False, needs_cells=True)
        != Options()
    ):
        raise ValueError(f"it is {description}, which takes no table options but a numeric missing")
    triplets = arrays.as_triplets(matrix, list(options.missing_values))
    return Table(triplets, (Labels(triplets.shape[0]), Labels(triplets.shape[1])), description)


def _from_text(table: Table, text: Text, margins: Margins) -> Table:
    form = f"text separated by {DELIMITERS.get(text.delimiter, repr(text.delimiter))}"
    if table.style.decimal == ",":
        form += " with decimal commas"
    if not text.encoding.startswith("utf-8"):
        form += f" in {text.encoding}"
    style = Style(text.delimiter, table.style.decimal, text.encoding != "utf-8")
    return _from(replace(table, style=style), form, margins)


def _from(table: Table, form: str, margins: Margins | None = None) -> Table:
    """Ends the table's description with the file's `form`, and what lay around it."""
    if margins and margins.title:
        form += f", below a title on line {margins.title[-1]}"
    if margins and margins.notes:
        form += f", above notes from line {margins.notes[0]}"
    remark = f"; lines without a value: {table.valueless:,}" if table.valueless else ""
    return replace(table, description=f"{table.description}{remark}, from {form}")
