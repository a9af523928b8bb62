"""Parquet files, through pyarrow. Their first rows tell the layout, and ids keep their types."""

import io
import itertools
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.arrow import typed_cells, with_index_first
from rlm._data.ids import id_list, is_null, label_array
from rlm._data.labels import Labels
from rlm._io.joining import joined
from rlm._io.limits import require_few_cells, require_modest_expansion
from rlm._io.options import Options
from rlm._io.tables.cells import cell_text
from rlm._io.tables.entries import Sheet, Table, empty_id, long_table, wide_table
from rlm._io.tables.grid import Grid, build_grid
from rlm._io.tables.layout import Layout, detect
from rlm._io.tables.numbers import Numbers, numbers
from rlm._runtime.optional import require
from rlm._typing import Floats, Integers

_HEAD_CELLS = 200_000
_BATCH_ROWS = 1 << 22


def _arrow(module: str = "pyarrow") -> Any:
    return require(module, "arrow", "reading Parquet")


@contextmanager
def _opened(source: Any, size: int) -> Iterator[Any]:
    parquet, pyarrow = _arrow("pyarrow.parquet"), _arrow()
    try:
        with parquet.ParquetFile(source, buffer_size=1 << 20) as file:
            facts = file.metadata
            require_few_cells(facts.num_rows * facts.num_columns)
            groups = (facts.row_group(x) for x in range(facts.num_row_groups))
            require_modest_expansion(size, sum(x.total_byte_size for x in groups))
            yield file
    except (pyarrow.ArrowException, OSError, KeyError, AttributeError, OverflowError) as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None
    finally:
        pyarrow.default_memory_pool().release_unused()


def parquet_grid(data: bytes) -> Grid:
    with _opened(io.BytesIO(data), len(data)) as file:
        return _grid(*with_index_first(file.read()))


def parquet_table(source: Any, size: int, options: Options) -> Table:
    """`source` is a path or a file, of `size` bytes. A long table is read a batch at a time."""
    with _opened(source, size) as file:
        rows = max(200, _HEAD_CELLS // max(1, file.metadata.num_columns))
        if not (head := next(_batches(file, rows), None)):
            if file.metadata.num_rows:
                raise ValueError("it is damaged: it has fewer lines than it claims")
            return Table.empty()
        layout = detect(_grid(*head[:2]), options)
        if layout.is_long:
            batches = _batches(file, _BATCH_ROWS)
            return joined(_long_part(x, first, layout, options) for x, _, first in batches)
        table = with_index_first(stored := file.read())[0]
        ids = [label_array("the labels", _ids(table, x, 0, layout)) for x in layout.ids]
        values = np.array([_floats(table, x, 0, options) for x in layout.values], np.float64).T
    found = Numbers(values, ".", [("", "")] * len(layout.values), {}, [])
    gapped = {
        layout.names[x]: at for at, x in enumerate(layout.values) if np.isnan(values[:, at]).any()
    }
    sheet = Sheet(
        found, None, lambda x: typed_cells(table.column(x)), partial(_refilled, stored, gapped)
    )
    return replace(wide_table(ids, sheet, layout), doubts=layout.doubts)


def _refilled(table: Any, gapped: dict[str, int], values: Floats) -> Any:
    """pandas' metadata must agree with the columns' new type."""
    notes = table.schema.pandas_metadata
    for position, field in enumerate(table.schema):
        if (column := gapped.get(field.name.strip())) is not None:
            kind = "float32" if field.type == "float32" else "float64"
            table = table.set_column(position, field.name, [values[:, column].astype(kind)])
            for note in (
                x for x in (notes or {}).get("columns", ()) if x.get("field_name") == field.name
            ):
                note |= {"pandas_type": kind, "numpy_type": kind, "metadata": None}
    return table.replace_schema_metadata({"pandas": json.dumps(notes)}) if notes else table


def _batches(file: Any, rows: int) -> Iterator[tuple[Any, int, int]]:
    """Each with its number of index columns, and its first row."""
    first = 0
    for batch in filter(len, file.iter_batches(rows)):
        yield (
            *with_index_first(_arrow().Table.from_batches([batch], file.schema_arrow), first),
            first,
        )
        first += len(batch)


def _grid(table: Any, index_columns: int = 0, first: int = 0) -> Grid:
    rows = zip(*map(_texts, table.columns), strict=True)
    lines = itertools.chain([table.column_names], map(list, rows))
    return replace(build_grid(enumerate(lines, first), typed=True), index_columns=index_columns)


def _texts(column: Any) -> list[str]:
    cells = id_list(typed_cells(column))
    return ["" if is_null(x) else cell_text(x) for x in cells]


def _ids(table: Any, position: int, first: int, layout: Layout) -> Any:
    column = table.column(position)
    storage = column.cast(getattr(column.type, "storage_type", column.type))
    if (nulls := np.asarray(storage.is_null(nan_is_null=True))).any():
        raise empty_id(f"line {first + 1 + int(nulls.argmax())}, column {layout.name(position)}")
    return column


def _long_part(batch: Any, first: int, layout: Layout, options: Options) -> Table:
    sides = [_coded(_ids(batch, x, first, layout)) for x in layout.ids]
    return long_table(sides, [_floats(batch, x, first, options) for x in layout.values], layout)


def _coded(column: Any) -> tuple[Labels, Integers]:
    """Only the distinct ids become Python's objects."""
    plain = getattr(column.type, "storage_type", None) or getattr(column.type, "value_type", None)
    try:
        codes = column.cast(plain or column.type).combine_chunks().dictionary_encode().indices
        codes = codes.to_numpy()
        examples = np.zeros(codes.max() + 1, np.int64)
        examples[codes] = np.arange(len(codes))
    except _arrow().ArrowNotImplementedError:  # structs and lists
        codes = examples = np.arange(len(column))
    labels, positions = Labels.found_in("the ids", label_array("the ids", column.take(examples)))
    return labels, positions.astype(np.int32)[codes]


def _floats(table: Any, position: int, first: int, options: Options) -> Floats:
    column, types = table.column(position), _arrow().types
    if types.is_float32(column.type):
        values: NDArray[Any] = column.to_numpy()
    elif any(
        x(column.type)
        for x in (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    ):
        values = np.asarray(column.cast("float64", safe=False))
    else:
        cells = _grid(table.select([position]), 0, first).below(1)
        found = numbers(cells, [0], replace(options, fits_limits=False))
        if found.doubts:
            warnings.warn(
                f"in the column {table.column_names[position]!r}, {found.doubts[0]}", stacklevel=1
            )
        return found.values[:, 0]
    if not options.missing_values:
        return values
    return np.where(np.isin(values, options.missing_values), np.nan, values)
