"""Columns of Arrow and polars, with each cell in its exact type."""

import datetime
import importlib.util
import json
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._runtime.optional import require


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_foreign_column(value: object) -> bool:
    return library_of(value) in ("polars", "pyarrow") and hasattr(value, "is_null")


def typed_cells(column: Any) -> NDArray[Any]:
    """A null is None or NaT. The libraries' own conversions drop zones, nanoseconds or digits."""
    if library_of(column) == "polars":
        zone, has_nulls = getattr(column.dtype, "time_zone", None), column.has_nulls()
        is_plain = column.dtype.is_numeric() and str(column.dtype)[-3:] != "128"
        is_time, as_list = hasattr(column.dtype, "time_unit"), column.to_list
        as_array = column.to_numpy
    else:
        types = sys.modules["pyarrow"].types
        if types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if getattr(column.type, "extension_name", "").startswith("pandas."):
            return np.asarray(column.to_pandas(), object)
        zone, has_nulls = getattr(column.type, "tz", None), column.null_count > 0
        is_plain = types.is_integer(column.type) or types.is_floating(column.type)
        is_time = types.is_timestamp(column.type) or types.is_duration(column.type)
        as_list, as_array = column.to_pylist, lambda: np.asarray(column)
    if is_time or (is_plain and not has_nulls):
        return _zoned(as_array(), zone) if zone else np.asarray(as_array())
    return np.fromiter(map(_hashable, as_list()), object, len(column))


def like(column: Any, cells: list[Any]) -> Any:
    """A column of the same library, and of the same type if that can hold the cells."""
    if library_of(column) == "polars":
        same = type(column)(column.name, cells, column.dtype, strict=False)
        return type(column)(column.name, cells) if same.has_nulls() else same
    pyarrow = sys.modules["pyarrow"]
    try:
        if not pyarrow.types.is_dictionary(column.type):
            return pyarrow.chunked_array([cells], column.type)
        known = column.combine_chunks().dictionary.to_pylist()
        places = {x: at for at, x in enumerate(dict.fromkeys(known + cells))}
        parts = (
            pyarrow.array([*map(places.get, cells)], column.type.index_type),
            pyarrow.array([*places], column.type.value_type),
        )
        return pyarrow.chunked_array(
            [pyarrow.DictionaryArray.from_arrays(*parts, ordered=column.type.ordered)]
        )
    except (pyarrow.ArrowException, OverflowError):
        return pyarrow.chunked_array([cells])


def _hashable(cell: Any) -> Any:
    if isinstance(cell, list | dict):
        return tuple(map(_hashable, cell.values() if isinstance(cell, dict) else cell))
    return cell


def _zoned(instants: NDArray[Any], zone: str) -> NDArray[Any]:
    """Python's own times stay in UTC: in a zone, those of the repeated hour compare as equal."""
    coarse = instants.astype("M8[us]")
    if importlib.util.find_spec("pandas") or not np.array_equal(coarse, instants, equal_nan=True):
        index = _pandas().DatetimeIndex(instants).tz_localize("UTC").tz_convert(zone)
        return np.asarray(index, object)
    times = (x and x.replace(tzinfo=datetime.UTC) for x in coarse.tolist())
    return np.fromiter(times, object, len(coarse))


def _pandas() -> Any:
    return require("pandas", "", "keeping ids of this type")


def with_index_first(table: Any, first_row: int = 0) -> tuple[Any, int]:
    """An Arrow table with pandas' index in front, and the number of the index's columns.

    pandas puts them last, and keeps a range in the metadata alone (its developer guide, "Storing
    pandas DataFrame objects in Apache Parquet format"). An unnamed one is called "".
    """
    levels = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index = [name for name in levels if isinstance(name, str) and name in table.column_names]
    if index:
        table = table.select(index + [name for name in table.column_names if name not in index])
    for span in (x for x in levels if isinstance(x, dict)):
        whole = range(span["start"], span["stop"], span["step"])
        part = whole[first_row : first_row + len(table)]
        if len(part) == len(table) and (span["name"] is not None or whole != range(len(whole))):
            numbers = np.arange(part.start, part.stop, part.step)
            table, index = table.add_column(0, str(span["name"] or ""), [numbers]), [""]
    names = ["" if x.startswith("__index_level_") else x for x in table.column_names]
    for position, field in enumerate(table.schema):
        # Arrow knows pandas' periods only once pandas has had cause to tell it of them.
        if (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
            frequency = json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"]
            kind = sys.modules["pyarrow"].array(_pandas().PeriodIndex([], freq=frequency)).type
            table = table.set_column(position, field.name, table.column(position).cast(kind))
    return table.rename_columns(names), len(index)
