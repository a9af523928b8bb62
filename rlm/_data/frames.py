"""DataFrames of pandas, polars and Arrow behind one face. None of them is imported here."""

import itertools
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rlm import _checks
from rlm._data.arrow import library_of, typed_cells, with_index_first
from rlm._data.ids import label_array, objects
from rlm._data.labels import BothLabels, Labels
from rlm._data.names import by_role, names_ids
from rlm._typing import Floats

FROM_FRAME = "rlm.Entries.from_frame(frame, row, col, value)"
_WIDEST_UNNAMED_LONG = 5


class Frame(ABC):
    """`names` are of the columns that are not the index."""

    names: list[Any]
    height: int

    @abstractmethod
    def labels(self) -> BothLabels: ...

    @abstractmethod
    def named(self, name: Any) -> Any:
        """A column, or a level of the index, in the library's own type. None if there is none."""

    @abstractmethod
    def cells(self, position: int) -> Any:
        """For `as_numbers`."""

    @abstractmethod
    def replaced(self, columns: Mapping[int, Floats]) -> Any:
        """A copy in the user's type. Whole numbers give way to fractions."""

    def column(self, position: int) -> Floats:
        """NaN where a cell is missing."""
        try:
            return as_numbers(self.names[position], self.cells(position))
        except TypeError as error:
            raise TypeError(
                f"{error}, or leave it out with set_index or select_dtypes('number') in pandas, or "
                f"drop in polars and Arrow. A table with one line an entry goes in {FROM_FRAME}"
            ) from None

    def values(self) -> Floats:
        values = np.empty((self.height, len(self.names)), order="F")
        for position in range(len(self.names)):
            values[:, position] = self.column(position)
        return values


class _PandasFrame(Frame):
    def __init__(self, frame: Any) -> None:
        self._frame, self.names, self.height = frame, frame.columns.tolist(), len(frame)

    def labels(self) -> BothLabels:
        rows = Labels.listed("the table's index", self._frame.index.to_numpy(), may_repeat=True)
        return rows, Labels.listed("the table's header", self._frame.columns.to_numpy())

    def named(self, name: Any) -> Any:
        if name in self.names:
            return self._frame[name]
        index = self._frame.index
        return index.get_level_values(name) if name is not None and name in index.names else None

    def cells(self, position: int) -> Any:
        return self._frame.iloc[:, position]

    def values(self) -> Floats:
        if all(isinstance(x, np.dtype) and x.kind in "biuf" for x in set(self._frame.dtypes)):
            return np.asarray(self._frame.to_numpy(np.float64))
        return super().values()

    def replaced(self, columns: Mapping[int, Floats]) -> Any:
        result = self._frame.copy()
        for position, values in columns.items():
            column = self.cells(position)
            wider = np.float64 if isinstance(column.dtype, np.dtype) else "Float64"
            dtype = column.dtype if column.dtype.kind == "f" else wider
            result.isetitem(position, type(column)(values).astype(dtype).array)
        return result


class _ColumnarFrame(Frame):
    """It has no index, so a first column of distinct texts or times labels the rows."""

    def __init__(self, table: Any) -> None:
        import narwhals

        self._is_batch = type(table).__name__ == "RecordBatch"
        if self._is_batch:
            table = sys.modules["pyarrow"].Table.from_batches([table])
        self._frame = narwhals.from_native(table, eager_only=True)
        self.names, self.height, self._index = self._frame.columns, len(self._frame), []
        if library_of(table) == "pyarrow":
            table, levels = with_index_first(table)
            self._index, self.names = table.columns[:levels], table.column_names[levels:]
        if not self._index and self.names and self._labels_rows(self._frame[self.names[0]]):
            self._index, self.names = [self.named(self.names[0])], self.names[1:]

    def _labels_rows(self, column: Any) -> bool:
        if column.dtype.is_numeric() or str(column.dtype) == "Boolean" or column.null_count():
            return False
        return len(set(typed_cells(column.to_native()).tolist())) == self.height

    def labels(self) -> BothLabels:
        cols = Labels(len(self.names), objects(self.names), numbered=True)
        if not (levels := [label_array("the table's index", x) for x in self._index]):
            return Labels(self.height), cols
        ids = levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))
        return Labels.listed("the table's index", ids, may_repeat=True), cols

    def named(self, name: Any) -> Any:
        return self._frame[name].to_native() if name in self._schema else None

    def cells(self, position: int) -> Any:
        return self.named(self.names[position])

    def replaced(self, columns: Mapping[int, Floats]) -> Any:
        import narwhals

        def series(name: str, values: Floats) -> Any:
            dtype = self._schema[name] if self._schema[name].is_float() else narwhals.Float64
            return narwhals.new_series(name, values, dtype, backend=self._frame.implementation)

        new = [series(self.names[position], values) for position, values in columns.items()]
        result = (self._frame.with_columns(new) if new else self._frame.clone()).to_native()
        return result.combine_chunks().to_batches()[0] if self._is_batch else result

    @cached_property
    def _schema(self) -> Any:
        return self._frame.schema


def as_frame(data: object) -> Frame | None:
    if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
        return _PandasFrame(data)
    if library_of(data) not in ("polars", "pyarrow"):
        return None
    if (kind := type(data).__name__) == "LazyFrame":
        raise TypeError("a LazyFrame has no values yet; pass frame.collect()")
    return _ColumnarFrame(data) if kind in ("DataFrame", "Table", "RecordBatch") else None


def as_numbers(name: object, column: Any) -> Floats:
    """A column of any of the libraries, with NaN where it is missing."""
    if library_of(column) in ("polars", "pyarrow"):
        import narwhals

        series = narwhals.from_native(_chunked(column), series_only=True)
        if series.dtype.is_numeric() or series.dtype == narwhals.Boolean:
            return np.asarray(series.cast(narwhals.Float64).to_numpy(), np.float64)
        cells = typed_cells(column)
    elif column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    else:
        cells = column.astype(object).where(column.notna(), np.nan).to_numpy()
    return _checks.real_array(f"the column {name!r}", cells).astype(np.float64)


def _chunked(column: Any) -> Any:
    is_bare = library_of(column) == "pyarrow" and not hasattr(column, "chunks")
    return sys.modules["pyarrow"].chunked_array([column]) if is_bare else column


def doubt_about(names: list[Any], values: Floats) -> str | None:
    """A warning's text, if a frame that is fitted as a wide table has columns of ids."""
    texts = {x: name for x, name in enumerate(names) if isinstance(name, str)}
    width = len(names)

    def is_whole(column: int) -> bool:
        return bool((values[:, column] == np.round(values[:, column])).all())

    def is_key(pair: tuple[int, ...]) -> bool:
        if not all(map(is_whole, pair)):
            return False
        distinct = [len(np.unique(values[:, x])) for x in pair]
        pairs = len(np.unique(values[:, pair[0]] + 1j * values[:, pair[1]]))
        repeats = (min if width == 3 else max)(distinct) <= 0.8 * len(values)
        return repeats and pairs > 0.9 * len(values) and pairs > max(distinct) * (width > 3)

    ids = [x for x, name in texts.items() if names_ids(name) and is_whole(x)]
    roles = by_role(texts, 2)
    pairs = itertools.combinations(range(3), 2) if width == 3 else [(0, 1)]
    is_small = 3 <= width <= _WIDEST_UNNAMED_LONG and np.isnan(values).any(axis=0).sum() < 2
    if (width > 2 and roles and all(map(is_whole, roles))) or (
        is_small and any(map(is_key, pairs))
    ):
        return (
            f"the table is fitted as {len(values):,} rows by {width} columns, but it looks like a "
            f"list of entries. If it has one line an entry, pass {FROM_FRAME}."
        )
    if ids:
        return (
            f"the column {names[ids[0]]!r} is fitted as data, but it looks like ids. Make it the "
            f"index or drop it; a table with one line an entry goes in {FROM_FRAME}."
        )
    return None
