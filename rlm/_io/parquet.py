"""Parquet files, through pyarrow."""

import io
import itertools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from rlm._data.labels import Labels, label_array
from rlm._io.grid import Grid, Row, build_grid
from rlm._io.joining import joined
from rlm._io.layout import Long, detect
from rlm._io.limits import require_few_cells, require_modest_expansion
from rlm._io.options import Options
from rlm._io.source import Irregular
from rlm._io.spreadsheet import cell_text
from rlm._io.tables import (
    Table,
    describe_long,
    long_entries,
    long_table,
    wide_table,
)
from rlm._optional import require
from rlm._typing import Floats, Integers

_HEAD_ROWS = 20_000
_BATCH_ROWS = 1 << 22


def parquet_grid(data: bytes) -> Grid:
    with _opened(io.BytesIO(data), len(data)) as file:
        return build_grid(_rows(_whole(file)), 0)


@contextmanager
def _opened(source: Any, size: int) -> Iterator[Any]:
    parquet, pyarrow = (
        require(x, "arrow", "reading Parquet") for x in ("pyarrow.parquet", "pyarrow")
    )
    try:
        with parquet.ParquetFile(source, buffer_size=1 << 20) as file:
            facts = file.metadata
            require_few_cells(facts.num_rows * facts.num_columns)
            groups = (facts.row_group(x) for x in range(facts.num_row_groups))
            require_modest_expansion(size, sum(x.total_byte_size for x in groups))
            yield file
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None
    finally:
        pyarrow.default_memory_pool().release_unused()


def _whole(file: Any) -> Any:
    return _index_first(file.read())


def _batches(file: Any, rows: int) -> Iterator[Any]:
    table = require("pyarrow", "arrow", "reading Parquet").Table
    return (
        _index_first(table.from_batches([x], file.schema_arrow)) for x in file.iter_batches(rows)
    )


def parquet_table(source: Any, size: int, options: Options) -> Table:
    """`source` is a path or a file, of `size` bytes. A long table is read a batch at a time."""
    with _opened(source, size) as file:
        lines = file.metadata.num_rows
        head = build_grid(_rows(_whole(file) if lines <= _HEAD_ROWS else _head(file)), 0)
        layout = detect(head, options, typed_header=True)
        if isinstance(layout, Long):
            with suppress(Irregular):
                description = describe_long(layout, head.row(0))
                batches = _batches(file, _BATCH_ROWS)
                return joined(_part(x, layout, options, description) for x in batches)
        grid = head if lines <= _HEAD_ROWS else build_grid(_rows(_whole(file)), 0)
    if isinstance(layout, Long):
        return long_table(grid, layout, options, ".")
    return wide_table(grid, layout, options, ".")


def _head(file: Any) -> Any:
    if (first := next(_batches(file, _HEAD_ROWS), None)) is None:
        raise ValueError("it is damaged: it has fewer lines than it claims")
    return first


def _part(batch: Any, layout: Long, options: Options, description: str) -> Table:
    types = require("pyarrow.types", "arrow", "reading Parquet")
    columns = [batch.column(x) for x in layout.columns]
    is_numeric = (types.is_integer(x.type) or types.is_floating(x.type) for x in columns[2:])
    if not all(is_numeric) or columns[0].null_count or columns[1].null_count:
        raise Irregular
    measured = [_floats(column, options) for column in columns[2:]]
    return long_entries([_typed_ids(x) for x in columns[:2]], measured, description, is_part=True)


def _index_first(table: Any) -> Any:
    """pandas keeps its index in the last columns."""
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index = [name for name in stored if name in table.column_names]
    table = table.select(index + [name for name in table.column_names if name not in index])
    return table.rename_columns(
        ["" if x.startswith("__index_level_") else x for x in table.column_names]
    )


def _rows(table: Any) -> Iterator[Row]:
    batches = (
        zip(*(x.to_pylist() for x in batch.columns), strict=True)
        for batch in table.to_batches(1000)
    )
    # A text where nothing is keeps an empty row from passing for a blank line.
    cells = (
        [cell_text(x) or "NA" * (position > 0) for position, x in enumerate(row)]
        for row in itertools.chain.from_iterable(batches)
    )
    return enumerate(itertools.chain([list(table.column_names)], cells), 1)


def _typed_ids(column: Any) -> tuple[Labels, Integers]:
    encoded = column.dictionary_encode().combine_chunks()
    labels, positions = Labels.found_in(
        "the ids", label_array("the ids", encoded.dictionary.to_pylist())
    )
    return labels, positions.astype(np.int32)[encoded.indices.to_numpy()]


def _floats(column: Any, options: Options) -> Floats:
    values = column.to_numpy()
    values = np.array(values, np.float32 if values.dtype == np.float32 else np.float64)
    return (
        np.where(np.isin(values, options.missing_values), np.nan, values)
        if options.missing_values
        else values
    )
