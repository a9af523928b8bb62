"""The tables of polars and Arrow. They have no index, but a column may label the rows."""

import copy
import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from numpy.typing import NDArray

from rlm._data import arrow
from rlm._data.frames.base import Coding, Frame, Levels, exact_cells
from rlm._data.ids import label_array, objects
from rlm._data.labels import Labels
from rlm._typing import Floats


class ColumnarFrame(Frame):
    """An Arrow table that came from pandas has that index. Otherwise the rows have positions."""

    def __init__(self, table: Any) -> None:
        self._is_batch = type(table).__name__ == "RecordBatch"
        if self._is_batch:
            table = sys.modules["pyarrow"].Table.from_batches([table])
        self._table = table
        self.height = len(table)
        if arrow.library_of(table) == "polars":
            self._stored_names, columns, levels = table.columns, table.get_columns(), 0
            names = self._stored_names
        else:
            self._stored_names = table.column_names
            ranged = arrow.index_of_ranges([arrow.stored_range(table.schema, self.height)])
            table, levels = arrow.with_index_first(table, ranged)
            names, columns = table.column_names, table.columns
        self._index, self._columns = columns[:levels], columns[levels:]
        self.names = list(names[levels:])
        if len(set(self._stored_names)) < len(self._stored_names):
            Labels.listed("the table's header", self._stored_names)  # which names the repeat
        if levels == 1:  # pandas stores an index as a column, or a range as a name alone
            self.label_column = next(iter(self.index_names), names[0]) or None

    @property
    def index_names(self) -> list[str]:
        """Of the table's own columns that hold its index."""
        named = set(self.names)
        return [x for x in self._stored_names if x not in named]

    def may_hold_labels(self, position: int) -> bool:
        """Whether the table has no index, and this column is of a type that labels have."""
        if self._index:
            return False
        dtype = self._dtype(position)
        is_void = str(dtype) == "Unknown" and self.is_empty(position)
        return not (dtype.is_numeric() or dtype.is_nested() or str(dtype) == "Boolean" or is_void)

    def labelled_by(self, position: int) -> Self:
        """With this column in place of any index."""
        frame = copy.copy(self)
        frame._columns, frame.names = list(self._columns), list(self.names)
        frame._index = [frame._columns.pop(position)]
        frame.label_column = frame.names.pop(position)
        return frame

    def row_labels(self) -> Labels:
        name = f"the column {self.label_column!r}" if self.label_column else "the table's index"
        if not (levels := [label_array(name, x) for x in self._index]):
            return Labels(self.height)
        ids = levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))
        return Labels.listed(name, ids, may_repeat=True)

    def column_labels(self) -> Labels:
        return Labels(len(self.names), objects(self.names), numbered=True)

    def named(self, name: Any) -> Any:
        return self._table[name] if name in self._schema else None

    def cells(self, position: int) -> Any:
        return self._columns[position]

    def objects(self, position: int) -> NDArray[Any] | None:
        dtype = self._dtype(position)
        if dtype.is_numeric() or dtype.is_temporal():
            return None
        return arrow.typed_cells(self.cells(position))

    def has_times(self, position: int) -> bool:
        return bool(self._dtype(position).is_temporal())

    def declared_levels(self, position: int) -> Levels | None:
        """polars' Enum has an order, and an Arrow dictionary may."""
        column = self.cells(position)
        if type(getattr(column, "dtype", None)).__name__ == "Enum":
            return Levels(objects(column.dtype.categories.to_list()), True)
        if getattr(getattr(column, "type", None), "ordered", False):
            return Levels(objects(column.combine_chunks().dictionary.to_pylist()), True)
        return None

    def replaced(self, columns: Mapping[int, Floats], coding: Coding | None = None) -> Any:
        new = {}
        for position, values in columns.items():
            old, levels = self.cells(position), (coding or {}).get(position)
            keeps_type = coding is not None and (levels or self._dtype(position).is_integer())
            if keeps_type and (cells := exact_cells(values, levels)) is not None:
                new[self.names[position]] = arrow.like(old, cells.tolist())
            else:
                new[self.names[position]] = arrow.floats_like(old, values)
        result = arrow.with_columns(self._table, new)
        if not self._is_batch:
            return result
        arrays = [x.combine_chunks() for x in result.columns]
        return sys.modules["pyarrow"].RecordBatch.from_arrays(arrays, schema=result.schema)

    def _dtype(self, position: int) -> Any:
        return self._schema[self.names[position]]

    @cached_property
    def _schema(self) -> Any:
        import narwhals.stable.v2 as narwhals

        return narwhals.from_native(self._table, eager_only=True).schema
