"""Columns of Arrow and polars, with each cell in its exact type."""

import datetime
import importlib.util
import json
import re
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._runtime.optional import require
from rlm._typing import Floats

_FREQUENCY = re.compile(r"(\d{0,18})([A-Za-z]{1,3})(|-[A-Z]{3})")
_RENAMED_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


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


def plain_numbers(column: Any) -> Floats | None:
    """With NaN for a null. None unless its type is one of numbers or booleans."""
    if library_of(column) == "polars":
        polars = sys.modules["polars"]
        if not (column.dtype.is_numeric() or column.dtype == polars.Boolean):
            return None
        floats = column if column.dtype.is_float() else column.cast(polars.Float64)
        return np.asarray(floats.to_numpy(), np.float64)
    types = sys.modules["pyarrow"].types
    if types.is_floating(column.type):
        return np.asarray(column, np.float64)
    if any(x(column.type) for x in (types.is_integer, types.is_decimal, types.is_boolean)):
        return np.asarray(column.cast("float64", safe=False))
    return None


def floats_like(column: Any, values: Floats) -> Any:
    """A column of the same library, and of the same type if that is one of floats."""
    if library_of(column) == "polars":
        new = type(column)(column.name, values)
        return (
            new.cast(column.dtype) if column.dtype.is_float() and column.dtype != new.dtype else new
        )
    pyarrow = sys.modules["pyarrow"]
    if pyarrow.types.is_floating(column.type):
        values = values.astype(f"f{column.type.bit_width // 8}", copy=False)
    return pyarrow.array(values)


def with_columns(table: Any, new: dict[str, Any]) -> Any:
    """A copy with these columns replaced. pandas' metadata must agree with their new types."""
    if library_of(table) == "polars":
        return type(table)([new.get(x.name, x) for x in table.get_columns()])
    pyarrow, fields = sys.modules["pyarrow"], list(table.schema)
    columns = [new.get(x.name, old) for x, old in zip(fields, table.columns, strict=True)]
    changed = {x.name: y.type for x, y in zip(fields, columns, strict=True) if x.type != y.type}
    metadata = table.schema.metadata
    if changed and (notes := table.schema.pandas_metadata):
        for note in (x for x in notes.get("columns", ()) if x.get("field_name") in changed):
            kind = "float64" if changed[note["field_name"]] == "float64" else "object"
            note |= {"pandas_type": kind, "numpy_type": kind, "metadata": None}
        metadata |= {b"pandas": json.dumps(notes)}
    fields = [pyarrow.field(x.name, changed[x.name]) if x.name in changed else x for x in fields]
    return pyarrow.Table.from_arrays(columns, schema=pyarrow.schema(fields, metadata))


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


def stored_range(schema: Any, rows: int) -> tuple[str, range] | None:
    """The name and the numbers of pandas' index, if it is a range that labels so many rows.

    That is kept in the metadata alone, which outlives a slice or a filter. So, as in pyarrow, a
    range of another length is dropped.
    """
    for level in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(level, dict):
            numbers = range(level["start"], level["stop"], level["step"])
            if len(numbers) == rows:
                return str(level["name"] or ""), numbers
    return None


def index_of_ranges(ranges: list[tuple[str, range] | None]) -> tuple[str, NDArray[Any]] | None:
    """Those of a table's parts, joined. None unless they say more than the rows' places do."""
    known = [x for x in ranges if x is not None]
    if not known or len(known) < len(ranges):
        return None
    name, only = known[0]
    if not name and all(x == range(len(x)) for _, x in known):
        return None
    numbers = np.concatenate([np.arange(x.start, x.stop, x.step) for _, x in known])
    if len(numbers) > len(only) and len(np.unique(numbers)) < len(numbers):
        return None
    return name, numbers


def with_index_first(table: Any, ranged: tuple[str, NDArray[Any]] | None) -> tuple[Any, int]:
    """An Arrow table with pandas' index in front, and the number of the index's columns.

    pandas puts them last (its developer guide, "Storing pandas DataFrame objects in Apache Parquet
    format"). `ranged` is an index from `index_of_ranges`. An unnamed one is called "".
    """
    levels = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index = [name for name in levels if isinstance(name, str) and name in table.column_names]
    if index:
        table = table.select(index + [name for name in table.column_names if name not in index])
    elif ranged:
        table, index = table.add_column(0, ranged[0], [ranged[1]]), [ranged[0]]
    for position, field in enumerate(table.schema):
        # Arrow knows pandas' periods only once pandas has had cause to tell it of them.
        if (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
            frequency = period_frequency(
                json.loads(field.metadata[b"ARROW:extension:metadata"])["freq"]
            )
            kind = sys.modules["pyarrow"].array(_pandas().PeriodIndex([], freq=frequency)).type
            table = table.set_column(position, field.name, table.column(position).cast(kind))
    names = ["" if x.startswith("__index_level_") else x for x in table.column_names]
    return table.rename_columns(names) if index else table, len(index)


def period_frequency(stored: str) -> str:
    """In the spelling that every pandas reads. Version 3 has dropped that of 2.1, such as A-DEC."""
    if not (parts := _FREQUENCY.fullmatch(stored)):
        raise ValueError(f"it is damaged: {stored!r:.40} is no frequency")
    return parts[1] + _RENAMED_FREQUENCIES.get(parts[2], parts[2]) + parts[3]
