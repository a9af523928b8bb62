"""Parquet files, through pyarrow. Their first rows tell the layout, and ids keep their types."""

import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.arrow import (
    floats_like,
    index_of_ranges,
    stored_range,
    typed_cells,
    with_columns,
    with_index_first,
)
from rlm._data.ids import id_list, is_null, label_array
from rlm._data.labels import Labels
from rlm._io.joining import joined
from rlm._io.limits import require_few_cells, require_modest_expansion
from rlm._io.options import Options
from rlm._io.tables.cells import cell_text
from rlm._io.tables.entries import Sheet, Table, empty_id, long_table, wide_table
from rlm._io.tables.grid import Grid, grid_of_records
from rlm._io.tables.layout import Layout, detect
from rlm._io.tables.numbers import Numbers, numbers
from rlm._runtime.optional import require
from rlm._typing import Floats, Integers

_HEAD_CELLS = 200_000
_FEWEST_HEAD_ROWS = 200
_BATCH_ROWS = 1 << 22


def arrow(module: str = "pyarrow") -> Any:
    return require(module, "arrow", "reading Parquet")


@dataclass(frozen=True)
class Rows:
    """Those of a file, or of a folder of parts."""

    schema: Any
    count: int
    batches: Callable[[int], Iterable[Any]]
    """Reads them all, up to so many at a time."""
    ranged: tuple[str, NDArray[Any]] | None
    """pandas' index, where it is stored as a range."""
    keys: tuple[str, ...] = ()
    """The columns that come from the names of folders."""

    def stored(self) -> Any:
        return arrow().Table.from_batches(list(self.batches(_BATCH_ROWS)), self.schema)

    def parts(self, size: int) -> Iterator[tuple[Any, int, int]]:
        """Tables of about `size` rows, each with its number of index columns and its first row."""
        first = 0
        waiting: list[Any] = []
        for batch in itertools.chain(self.batches(size), [None]):
            if batch is not None:
                waiting.append(batch)
            count = sum(map(len, waiting))
            if count >= size or (count and batch is None):
                ranged = self.ranged and (self.ranged[0], self.ranged[1][first : first + count])
                table = arrow().Table.from_batches(waiting, self.schema)
                yield *with_index_first(table, ranged), first
                first += count
                waiting = []


@contextmanager
def reading() -> Iterator[None]:
    """Turns pyarrow's errors into ours."""
    pyarrow = arrow()
    try:
        yield
    except MemoryError:  # pyarrow's is an ArrowException too, but the file is sound
        raise
    except (pyarrow.ArrowException, OSError, KeyError, AttributeError, OverflowError) as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None
    finally:
        pyarrow.default_memory_pool().release_unused()


def require_modest_size(metadata: Any, size: int) -> None:
    """Of a file of `size` bytes."""
    require_few_cells(metadata.num_rows * metadata.num_columns)
    groups = (metadata.row_group(x) for x in range(metadata.num_row_groups))
    require_modest_expansion(size, sum(x.total_byte_size for x in groups))


@contextmanager
def _opened(source: Any, size: int) -> Iterator[Rows]:
    parquet = arrow("pyarrow.parquet")
    with reading(), parquet.ParquetFile(source, buffer_size=1 << 20) as file:
        require_modest_size(file.metadata, size)
        schema, count = file.schema_arrow, file.metadata.num_rows
        yield Rows(schema, count, file.iter_batches, index_of_ranges([stored_range(schema, count)]))


def parquet_grid(data: bytes, options: Options) -> Grid:
    with _opened(io.BytesIO(data), len(data)) as rows:
        return _grid(*with_index_first(rows.stored(), rows.ranged), 0, options)


def parquet_table(source: Any, size: int, options: Options) -> Table:
    """`source` is a path or a file, of `size` bytes."""
    with _opened(source, size) as rows:
        return table_of_rows(rows, options)


def table_of_rows(rows: Rows, options: Options) -> Table:
    """A long table is read a batch at a time."""
    head_rows = max(_FEWEST_HEAD_ROWS, _HEAD_CELLS // max(1, len(rows.schema)))
    if not (head := next(rows.parts(head_rows), None)):
        if rows.count:
            raise ValueError("it is damaged: it has fewer lines than it claims")
        return Table.empty()
    layout = detect(replace(_grid(*head, options), key_columns=rows.keys), options)
    if layout.is_long:
        parts = rows.parts(_BATCH_ROWS)
        table = joined(_long_part(x, first, layout, options) for x, _, first in parts)
    else:
        table = _wide_table(rows, layout, options)
    return replace(table, doubts=layout.doubts)


def _wide_table(rows: Rows, layout: Layout, options: Options) -> Table:
    stored = rows.stored()
    table = with_index_first(stored, rows.ranged)[0]
    ids = [label_array("the labels", _ids(table, x, 0, layout)) for x in layout.ids]
    values = np.empty((len(table), len(layout.values)), order="F")
    for place, column in enumerate(layout.values):
        values[:, place] = _floats(table, column, 0, options)
    found = Numbers(values, ".", [("", "")] * len(layout.values), {}, [])
    has_gaps = np.count_nonzero(np.isnan(values), axis=0)
    gapped = {layout.names[x]: at for at, x in enumerate(layout.values) if has_gaps[at]}
    refilled: Callable[[Floats], Any] | None = partial(_refilled, stored, gapped)
    if rows.ranged and not stored_range(rows.schema, rows.count):
        refilled = None  # the first part's metadata does not hold the others' labels
    return wide_table(
        ids, Sheet(found, None, lambda x: typed_cells(table.column(x)), refilled), layout
    )


def _refilled(table: Any, gapped: dict[str, int], values: Floats) -> Any:
    """`gapped` has the place in `values` of each column to replace."""
    new = {
        name: floats_like(column, values[:, gapped[name.strip()]])
        for name, column in zip(table.column_names, table.columns, strict=True)
        if name.strip() in gapped
    }
    return with_columns(table, new)


def _grid(table: Any, index_columns: int, first: int, options: Options) -> Grid:
    rows = map(list, zip(*map(_texts, table.columns), strict=True))
    grid = grid_of_records(table.column_names, enumerate(rows, first + 1), options)
    return replace(grid, index_columns=index_columns)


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
    except arrow().ArrowNotImplementedError:  # structs and lists
        codes = examples = np.arange(len(column))
    labels, positions = Labels.found_in("the ids", label_array("the ids", column.take(examples)))
    return labels, positions.astype(np.int32)[codes]


def _floats(table: Any, position: int, first: int, options: Options) -> Floats:
    column, types = table.column(position), arrow().types
    if types.is_float32(column.type):
        values: NDArray[Any] = column.to_numpy()
    elif any(
        x(column.type)
        for x in (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    ):
        values = np.asarray(column.cast("float64", safe=False))
    else:
        cells = _grid(table.select([position]), 0, first, options).below(1)
        found = numbers(cells, [0], replace(options, fits_limits=False))
        if found.doubts:
            warnings.warn(
                f"in the column {table.column_names[position]!r}, {found.doubts[0]}", stacklevel=1
            )
        return found.values[:, 0]
    if not options.missing_values:
        return values
    return np.where(np.isin(values, options.missing_values), np.nan, values)
