"""Parquet files, through pyarrow."""

import io
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from rlm._data.labels import Labels, label_array
from rlm._io.grid import Grid, Row, build_grid
from rlm._io.layout import Long, detect
from rlm._io.limits import require_few_cells, require_modest_expansion
from rlm._io.options import Options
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


def parquet_grid(data: bytes) -> Grid:
    return build_grid(_rows(_parquet(data)), 0)


def _parquet(data: bytes) -> Any:
    parquet, pyarrow = (
        require(x, "arrow", "reading Parquet") for x in ("pyarrow.parquet", "pyarrow")
    )
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        facts = file.metadata
        require_few_cells(facts.num_rows * facts.num_columns)
        require_modest_expansion(
            len(data), sum(facts.row_group(x).total_byte_size for x in range(facts.num_row_groups))
        )
        return _index_first(file.read())
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None


def parquet_table(data: bytes, options: Options) -> Table:
    table, pyarrow = _parquet(data), require("pyarrow", "arrow", "reading Parquet")
    layout = detect(
        head := build_grid(_rows(table.slice(0, _HEAD_ROWS)), 0), options, typed_header=True
    )
    if not isinstance(layout, Long):
        grid = head if len(table) <= _HEAD_ROWS else build_grid(_rows(table), 0)
        return wide_table(grid, layout, options, ".")
    columns = [table.column(x) for x in layout.columns]
    is_numeric = (
        pyarrow.types.is_integer(x.type) or pyarrow.types.is_floating(x.type) for x in columns[2:]
    )
    if not all(is_numeric) or columns[0].null_count or columns[1].null_count:
        return long_table(build_grid(_rows(table), 0), layout, options, ".")
    measured = [_floats(column, options) for column in columns[2:]]
    triplets, labels, remark = long_entries([_typed_ids(x) for x in columns[:2]], measured)
    return Table(triplets, labels, describe_long(layout, head.row(0)) + remark)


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
    values = np.asarray(column.to_numpy(), np.float64)
    return (
        np.where(np.isin(values, options.missing_values), np.nan, values)
        if options.missing_values
        else values
    )
