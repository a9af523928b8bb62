"""Tensors in .npy, .npz, MATLAB and FROSTT files, and in long tables."""

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.labels import Labels
from rlm._io.formats import archive
from rlm._io.formats.delimited import decoded
from rlm._io.formats.frostt import frostt_tensor, is_frostt
from rlm._io.formats.matlab import is_matlab, read_matlab
from rlm._io.options import Options
from rlm._io.reader import ZIP_MARKS, grid_of, is_binary_table
from rlm._io.source import content, source_name
from rlm._io.tables.cells import SPELLINGS, is_missing
from rlm._io.tables.columns import Column
from rlm._io.tables.entries import long_side
from rlm._io.tables.grid import Grid
from rlm._io.tables.header import heads_values
from rlm._io.tables.numbers import numbers
from rlm._io.tables.survey import Survey
from rlm._storage.files import read_npy, read_npz
from rlm._tensors.cells import Cells, checked_cells, require_order, require_values_last
from rlm._typing import Integers

_INDEX_NAME = re.compile(r"|rownames|Unnamed: 0(\.\d+)?")
_FEWEST_MODES = 3
_WITH_DECIMAL_COMMA = re.compile(r"-?\d+(,\d+)?")


def read_tensor(
    source: Any,
    options: Options | None = None,
    shape: tuple[int, ...] | None = None,
    unlisted: str | None = None,
) -> NDArray[Any] | Cells:
    """Of the `options`, all but `variable` are for a long table."""
    options = options or Options()
    has_table_options = replace(options, variable=None) != Options()
    try:
        data = content(source)
        if (arrays := _arrays(data, options.variable)) is not None:
            if shape or unlisted:
                raise ValueError(
                    "--shape and --unlisted are for .tns files; mark missing cells by NaN"
                )
            if has_table_options:
                raise ValueError("it holds arrays, which take no options for tables")
            return _chosen(arrays, options.variable)
        if not has_table_options and (text := as_frostt(data)) is not None:
            return frostt_tensor(text, shape, None if unlisted is None else unlisted == "missing")
        if shape or unlisted == "zero":
            raise ValueError(
                "it is a table, whose unlisted cells are missing and whose ids make its shape"
            )
        return _long_table(grid_of(data, options), options, source_name(source))
    except (ValueError, TypeError) as error:
        raise ValueError(f"cannot read {source_name(source)}: {error}") from None


def as_frostt(data: bytes) -> bytes | None:
    """The text in UTF-8, if it is that of a .tns file."""
    if is_binary_table(data):
        return None
    text = decoded(data, None)[0]
    return text if is_frostt(text) else None


def _arrays(data: bytes, variable: str | None) -> dict[str, NDArray[Any]] | None:
    if data.startswith(b"\x93NUMPY"):
        return {variable or "": read_npy(io.BytesIO(data), len(data))}
    if data.startswith(ZIP_MARKS) and archive.opened(data) == "npz":
        return read_npz(io.BytesIO(data))
    if is_matlab(data) or data.startswith((b"MATLAB", b"\x89HDF")):
        return {x: y for x, y in read_matlab(data).items() if isinstance(y, np.ndarray)}
    return None


def _chosen(arrays: dict[str, NDArray[Any]], variable: str | None) -> NDArray[Any]:
    names = [x for x in arrays if arrays[x].ndim >= 3] if len(arrays) > 1 else list(arrays)
    if variable in arrays or (variable is None and len(names) == 1):
        return arrays[variable or names[0]]
    held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no arrays"
    raise ValueError(f"it holds {held}; name a tensor of order 3 or more with --variable")


def listed_columns(survey: Survey) -> list[Column]:
    """Those that the user chose. Or else all, but for an index that pandas or R wrote."""
    if survey.chosen:
        if len(set(survey.chosen)) < len(survey.chosen):
            raise ValueError("the option columns names a column twice")
        return survey.chosen
    columns = survey.open
    while len(columns) > 1 and _is_index(columns[0], columns[1:]):
        columns = columns[1:]
    return columns


def _is_index(first: Column, others: list[Column]) -> bool:
    """The index of a filtered, shuffled or joined frame no longer counts its lines."""
    if not _INDEX_NAME.fullmatch(first.name):
        return False
    if first.is_counter:
        return True
    if not first.is_whole or not all(x.name for x in others):
        return False
    if not first.repeats:
        return len(others) >= _FEWEST_MODES
    ids = np.column_stack([x.codes for x in others])[:, :-1]
    return ids.shape[1] >= _FEWEST_MODES and len(np.unique(ids, axis=0)) == len(ids)


def _mode(body: Grid, column: int, decimal: str) -> tuple[Labels, Integers]:
    """An id such as 0,5 becomes 0.5, so that a model does not depend on its file's `decimal`."""
    used = np.unique(body.codes[:, column])
    ids = body.texts[used].tolist()
    if decimal != "." and all(map(_WITH_DECIMAL_COMMA.fullmatch, ids)):
        may_be_thousands = all(map(SPELLINGS["."].fullmatch, ids))
        if decimal == "," or not may_be_thousands:
            texts = body.texts.copy()
            texts[used] = [x.replace(",", ".") for x in ids]
            body = replace(body, texts=texts)
    return long_side(body, column)


def _doubt_of_gap(column: Column, labels: Labels) -> str | None:
    """Among numbers, n/a is no id. Among words it may be one, as NA is Namibia's."""
    if column.is_text or labels.ids is None or labels.ids.dtype != object:
        return None
    if (gap := next(filter(is_missing, labels.ids), None)) is None:
        return None
    return f"column {column.position} has {gap!r} as an id; remove its lines if the id is unknown."


def _long_table(grid: Grid, options: Options, name: str) -> Cells:
    """A line is a cell: its id in each mode, and then its value."""
    if options.layout == "wide" or options.row_labels is not None:
        raise ValueError("a tensor's table must be long, with a line for each cell")
    survey = Survey(grid, options)
    columns = listed_columns(survey)
    *id_columns, value_column = (x.position for x in columns)
    require_order(len(id_columns), "columns of ids")
    header_lines = survey.header_lines(heads_values(survey.top, columns[-1]))
    if header_lines and not survey.chosen:
        require_values_last([x.name for x in columns])
    if columns[-1].is_text and not survey.chosen and len(survey.numeric):
        raise ValueError(
            f"its last column, {columns[-1].name!r}, has text and no values; set the option "
            "columns to the ids of each mode, and then the value"
        )

    body = grid.without_copies([value_column], header_lines).below(header_lines)
    found = numbers(body, [value_column], options)
    if found.limits:
        raise ValueError("it has values such as <0.5, which a tensor cannot take; replace them")
    values = found.values[:, 0]
    present = ~np.isnan(values)
    body = body.rows_at(present)
    for column in id_columns:
        if (is_empty := (body.texts == "")[body.codes[:, column]]).any():
            raise ValueError(f"line {body.lines[is_empty.argmax()]} has a value, but lacks an id")
    labels, indices = zip(*(_mode(body, x, found.decimal) for x in id_columns), strict=True)
    doubts = [*found.doubts, *(x.near_twins() for x in labels)]
    doubts += map(_doubt_of_gap, columns[:-1], labels)
    for doubt in filter(None, doubts):
        warnings.warn(f"{name}: {doubt}", stacklevel=3)
    cells = checked_cells(indices, values[present], labels)
    names = [x.name if header_lines else f"column {x.position}" for x in columns]
    return replace(cells, names=tuple(names))
