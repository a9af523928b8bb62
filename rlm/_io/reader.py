"""`rlm.read`: tells a file's format by its content, and hands it to that format's reader."""

import codecs
import io
import itertools
import os
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from rlm import _checks
from rlm._data.duplicates import POLICIES, without_duplicates
from rlm._data.entries import Entries
from rlm._data.labels import Labels
from rlm._files import DAMAGE
from rlm._io import mapped, matrices, parquet
from rlm._io.grid import Grid, build_grid
from rlm._io.layout import Long, Wide, detect
from rlm._io.limits import require_modest_expansion
from rlm._io.options import Column, Options, checked_options
from rlm._io.quick import quick_long_table
from rlm._io.source import Irregular, content, is_plain_file, line_blocks, source_name
from rlm._io.spreadsheet import sheet_rows
from rlm._io.tables import Style, Table, long_table, warn_of_codes, warn_of_totals, wide_table
from rlm._io.text import DELIMITERS, Text, as_text, decoded

_LARGE = 1 << 19  # bytes
_MAPPED = "triplets, mapped from .npy"
_HEAD_BYTES = 1 << 16
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as plain .xlsx or as CSV",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it, or pack it with gzip",
    b"\x89HDF": "an HDF5 file; save the matrix as .npy or .npz",
    b"MATLAB": "a MATLAB file; save the matrix as Matrix Market or CSV",
}


def read(
    path: Any,
    *,
    layout: str = "auto",
    columns: Iterable[Column] | None = None,
    skip_columns: Column | Iterable[Column] | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    duplicates: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Column | None = None,
    skip_lines: int | None = None,
) -> Entries:
    """Read the observed entries of a matrix from a file.

    It reads delimited text, .xlsx, Parquet, Matrix Market, .npz and .npy, each perhaps packed with
    gzip, bzip2 or xz, and a folder of rows.npy, cols.npy and values.npy. The content tells the
    format. An option left out is worked out from the file, and the result's `source` says how.
    Matrix Market and NumPy files are not tables, so only `duplicates`, `encoding` and a numeric
    `missing` may be set for them.

    Parameters
    ----------
    path : str, os.PathLike or file object
        The file or folder, or "-" for standard input.
    layout : {"auto", "long", "wide"}, default "auto"
        "long" has a line an entry; "wide" has a line a row.
    columns : iterable of str or int, optional
        Columns by name, or by position from 0. Long: the row, column, value and perhaps weight.
        Wide: the columns to fit.
    skip_columns : str, int or iterable of them, optional
        Columns not to fit.
    header : bool, optional
        Whether the first line names the columns.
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
        row_labels=row_labels,
        missing=missing,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        skip_lines=skip_lines,
    )
    policy = None if duplicates is None else _checks.choice("duplicates", duplicates, POLICIES)
    table = read_table(path, options)
    triplets = (
        without_duplicates(table.triplets, policy, table.labels) if policy else table.triplets
    )
    return Entries._of(triplets, table.labels, table.description)


def read_table(source: Any, options: Options) -> Table:
    name = source_name(source)
    try:
        table = _streamed(source, options) or _by_format(content(source), options)
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot read {name}: {error}") from None
    warn_of_totals(table.labels, name)
    warn_of_codes(table.triplets.values, name)
    return table


def read_grid(source: Any, options: Options) -> Grid:
    """The cells alone, of any kind of table."""
    try:
        data = content(source)
        if data.startswith(b"PAR1"):
            return parquet.parquet_grid(data)
        if data.startswith(b"PK\x03\x04") and _is_workbook(data):
            return build_grid(
                iter(sheet_rows(data, options.sheet)[0]), options.skip_lines, ragged=True
            )
        return build_grid(as_text(data, options).rows(), options.skip_lines)
    except ValueError as error:
        raise ValueError(f"cannot read {source_name(source)}: {error}") from None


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
        return _matrix(mapped.in_folder(source), _MAPPED, options)
    if not is_plain_file(source):
        return None
    if (records := mapped.mapped_vector(source)) is not None and records.dtype.names:
        return _matrix(mapped.of_records(records), _MAPPED, options)
    with open(source, "rb") as file:
        mark, size = file.read(6), os.fstat(file.fileno()).st_size
        if mark.startswith(b"PAR1"):
            return _from(parquet.parquet_table(file, size, options), "Parquet")
        file.seek(0)
        try:
            return _text_in_blocks(line_blocks(file), options) if size > _LARGE else None
        except Irregular:
            return None


def _text_in_blocks(blocks: Iterator[bytes], options: Options) -> Table | None:
    first = next(blocks, b"")
    if first.startswith((b"PAR1", b"\x93NUMPY", b"PK", *_OTHER_FORMATS)) or _is_matrix_market(
        first
    ):
        return None
    if 0 in first or not (text := as_text(first, options)).encoding.lower().startswith("utf-8"):
        return None

    def checked(block: bytes) -> bytes:
        try:
            return block if block.isascii() and 0 not in block else decoded(block, "utf-8")[0]
        except ValueError:
            raise Irregular from None

    return _quickly(text, map(checked, blocks), options)


def _is_matrix_market(data: bytes) -> bool:
    return b"%matrixmarket" in data[:200].replace(b"\0", b"").lower()


def _by_format(data: bytes, options: Options) -> Table:
    if data.startswith(b"PAR1"):
        return _from(parquet.parquet_table(io.BytesIO(data), len(data), options), "Parquet")
    if data.startswith(b"\x93NUMPY"):
        array, description = matrices.npy(data)
        return _matrix(
            mapped.of_records(array) if array.dtype.names else array, description, options
        )
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if not _is_workbook(data):
            return _matrix(*matrices.npz(data), options)
        rows, sheet = sheet_rows(data, options.sheet)
        grid = build_grid(iter(rows), options.skip_lines, ragged=True)
        return _from(
            _table(grid, detect(grid, options), options, "."), f"the sheet {sheet!r}", grid
        )
    for mark, what in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise ValueError(f"it is {what}")
    if _is_matrix_market(data):
        text = decoded(data, options.encoding or _comment_encoding(data))[0].lstrip()
        return _matrix(
            *matrices.matrix_market(text if b"\n" in text else text.replace(b"\r", b"\n")), options
        )
    return _delimited(as_text(data, options), options)


def _comment_encoding(data: bytes) -> str | None:
    """Only comments can leave ASCII, so any single-byte encoding will do."""
    return (
        None if 0 in data[:200] or data.startswith(codecs.BOM_UTF8) or data.isascii() else "latin-1"
    )


def _is_workbook(data: bytes) -> bool:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_modest_expansion(len(data), sum(x.file_size for x in archive.infolist()))
            names = archive.namelist()
    except DAMAGE as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None
    if "[Content_Types].xml" not in names and not any(x.endswith(".npy") for x in names):
        raise ValueError(
            "it is a zip archive, but neither .xlsx nor .npz; unpack it, or save it as CSV"
        )
    return "[Content_Types].xml" in names


def _matrix(matrix: Any, description: str, options: Options) -> Table:
    if replace(options, missing_values=(), encoding=None) != Options():
        raise ValueError(f"it is {description}, which takes no table options but a numeric missing")
    triplets = matrices.as_triplets(matrix, list(options.missing_values))
    return Table(triplets, (Labels(triplets.shape[0]), Labels(triplets.shape[1])), description)


def _delimited(text: Text, options: Options) -> Table:
    if len(text.data) > _LARGE and (table := _quickly(text, (), options)):
        return table
    grid = build_grid(text.rows(), options.skip_lines)
    return _from_text(
        _table(grid, detect(grid, options), options, _usual_decimal(text)), text, grid
    )


def _quickly(text: Text, later: Iterable[bytes], options: Options) -> Table | None:
    if (rows := text.data.count(b"\n", 0, _HEAD_BYTES)) <= 200:
        return None
    grid = build_grid(itertools.islice(text.rows(), rows), options.skip_lines)
    if not isinstance(layout := detect(grid, options), Long):
        return None
    table = quick_long_table(text, later, grid, layout, options, _usual_decimal(text))
    return table and _from_text(table, text, grid)


def _usual_decimal(text: Text) -> str:
    return "," if text.delimiter == ";" else "."


def _from_text(table: Table, text: Text, grid: Grid) -> Table:
    form = f"text separated by {DELIMITERS.get(text.delimiter, repr(text.delimiter))}"
    form += " with decimal commas" * (table.style.decimal == ",")
    form += f" in {text.encoding}" * (not text.encoding.startswith("utf-8"))
    style = Style(text.delimiter, table.style.decimal, text.encoding != "utf-8")
    return _from(replace(table, style=style), form, grid)


def _table(grid: Grid, layout: Long | Wide, options: Options, usual: str) -> Table:
    if isinstance(layout, Long):
        return long_table(grid, layout, options, usual)
    return wide_table(grid, layout, options, usual)


def _from(table: Table, form: str, grid: Grid | None = None) -> Table:
    skipped = f", below a title on line {grid.skipped[-1]}" if grid and grid.skipped else ""
    remark = f"; lines without a value: {table.valueless:,}" * bool(table.valueless)
    return replace(table, description=f"{table.description}{remark}, from {form}{skipped}")
