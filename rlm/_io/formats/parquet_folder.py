"""A folder of Parquet parts, as Spark, Dask and pandas write it.

pyarrow's datasets define it: subfolders count, a folder `key=value` adds a column, and names that
start with `_` or `.` are passed over.
"""

import os
from collections.abc import Iterator
from typing import Any

from rlm._data.arrow import index_of_ranges, stored_range
from rlm._io.formats import parquet
from rlm._io.formats.parquet import Rows, arrow
from rlm._io.joining import joined
from rlm._io.limits import require_few_cells
from rlm._io.options import Options
from rlm._io.tables.entries import Table
from rlm._storage.files import PathLike


def parts_in(folder: PathLike) -> list[str]:
    """Other files, such as a README, may lie beside them."""
    if os.path.exists(os.path.join(folder, "values.npy")):  # which needs no pyarrow
        return []
    with parquet.reading():
        found = arrow("pyarrow.dataset").dataset(os.path.abspath(folder), arrow().schema([]))
    return [x for x in found.files if _is_parquet(x)]


def _is_parquet(path: str) -> bool:
    """One that is named so counts even if it is damaged, and so is not lost in silence."""
    if path.lower().endswith((".parquet", ".parq", ".pq")):
        return True
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def folder_table(folder: PathLike, parts: list[str], options: Options) -> Table:
    with parquet.reading():
        dataset = arrow("pyarrow.dataset").dataset(
            parts, partitioning="hive", partition_base_dir=os.path.abspath(folder)
        )
        fragments = list(dataset.get_fragments())
        for fragment in fragments:
            parquet.require_modest_size(fragment.metadata, os.path.getsize(fragment.path))
        stored = fragments[0].physical_schema.names
        keys = [x for x in dataset.schema if x.name not in stored]
        if (rows := _rows(fragments, keys)) is not None:
            return parquet.table_of_rows(rows, options)
        # Parts with other columns or other types are tables of their own, matched by label.
        return joined(parquet.table_of_rows(_rows_of(x, keys), options) for x in fragments)


def _rows(fragments: list[Any], keys: list[Any]) -> Rows | None:
    """Of all the parts, if they are the rows of one table."""
    pyarrow, schemas = arrow(), [x.physical_schema for x in fragments]
    if any(set(x.names) != set(schemas[0].names) for x in schemas):
        return None
    try:
        schema = pyarrow.unify_schemas(
            [*schemas, pyarrow.schema(keys)], promote_options="permissive"
        )
    except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError):
        return None

    def batches(size: int) -> Iterator[Any]:
        for fragment in fragments:
            yield from fragment.to_batches(schema=schema, batch_size=size, batch_readahead=1)

    counts = [x.metadata.num_rows for x in fragments]
    require_few_cells(sum(counts) * len(schema))
    ranges = [stored_range(*x) for x in zip(schemas, counts, strict=True) if x[1]]
    return Rows(schema, sum(counts), batches, index_of_ranges(ranges), tuple(x.name for x in keys))


def _rows_of(fragment: Any, keys: list[Any]) -> Rows:
    if (rows := _rows([fragment], keys)) is None:
        raise ValueError(f"{fragment.path} has a column twice, or in another type than its folder")
    return rows
