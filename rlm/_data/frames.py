"""DataFrames of pandas, polars and Arrow behind one face. None of them is imported here."""

import datetime
import itertools
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.arrow import (
    index_of_ranges,
    library_of,
    like,
    stored_range,
    typed_cells,
    with_index_first,
)
from rlm._data.ids import is_null, label_array, objects
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.names import by_role, names_ids
from rlm._typing import Flags, Floats

FROM_FRAME = "rlm.Entries.from_frame(frame, row, col, value)"
_WIDEST_UNNAMED_LONG = 5


class Levels(NamedTuple):
    """What a column that is not numbers can hold. Its cells are coded by their positions here."""

    values: NDArray[np.object_]
    is_ordered: bool

    @property
    def is_boolean(self) -> bool:
        return all(isinstance(x, bool) for x in self.values)


Coding = Mapping[int, Levels]
"""By column."""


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
    def replaced(self, columns: Mapping[int, Floats], coding: Coding | None = None) -> Any:
        """A copy in the user's type. Without a `coding`, whole numbers give way to fractions."""

    @abstractmethod
    def objects(self, position: int) -> NDArray[Any] | None:
        """The cells, unless their type is one of numbers."""

    @abstractmethod
    def declared_levels(self, position: int) -> Levels | None:
        """Those of a categorical type."""

    def has_times(self, position: int) -> bool:
        """Whether a column is of dates, times or durations."""
        cells = self.objects(position)
        first = None
        if cells is not None and not self.declared_levels(position):
            first = next((x for x in cells if is_list(x) or not is_null(x)), None)
        return isinstance(first, datetime.date | datetime.time | datetime.timedelta)

    def gaps(self, position: int) -> Flags:
        cells = self.objects(position)
        if cells is None and not self.has_times(position):
            return np.isnan(self.column(position))
        if cells is None:
            column = self.cells(position)
            cells = (
                column if library_of(column) not in ("polars", "pyarrow") else typed_cells(column)
            )
        return np.array([not is_list(x) and is_null(x) for x in cells], bool)

    def is_empty(self, position: int) -> bool:
        return bool(self.gaps(position).all())

    def levels(self, position: int) -> Levels | None:
        """Of a column of categories, text or booleans."""
        if (cells := self.objects(position)) is None:
            return None
        if declared := self.declared_levels(position):
            return declared
        if set(map(type, cells)) & {list, set, dict, np.ndarray}:
            raise TypeError(
                f"the column {self.names[position]!r} holds lists or the like, which only features "
                "may; drop it, or pass it in row_features"
            )
        distinct = [x for x in dict.fromkeys(cells.tolist()) if not is_null(x)]
        if not any(isinstance(x, str | bytes | bool | np.bool_) for x in distinct):
            return None
        found = Levels(
            Labels.found_in("a column", label_array("a column", distinct))[0].array, False
        )
        return found._replace(is_ordered=found.is_boolean)

    def column(
        self, position: int, levels: NDArray[Any] | None = None, strict: bool = True
    ) -> Floats:
        """NaN where a cell is missing. Given `levels`, positions among them; unless `strict`, a
        cell that is none of them is missing too."""
        if levels is not None:
            return self._coded(position, levels, strict)
        try:
            return as_numbers(self.names[position], self.cells(position))
        except TypeError as error:
            raise TypeError(
                f"{error}, or leave it out with set_index or select_dtypes('number') in pandas, or "
                f"drop in polars and Arrow. Only rlm.posterior takes text, and a table with one "
                f"line an entry goes in {FROM_FRAME}"
            ) from None

    def _coded(self, position: int, levels: NDArray[Any], strict: bool) -> Floats:
        cells = self.objects(position)
        cells = self.column(position).astype(object) if cells is None else cells
        present = np.array([not is_null(x) for x in cells.tolist()], bool)
        codes = np.full(len(cells), np.nan)
        codes[present] = Labels(len(levels), levels).lookup(cells[present])
        if strict and UNSEEN in codes:
            raise ValueError(
                f"the column {self.names[position]!r} has {cells[codes == UNSEEN][0]!r}, which the "
                "fit did not see; make it a gap, or fit again with it"
            )
        return np.where(codes == UNSEEN, np.nan, codes)

    def values(self, coding: Coding | None = None) -> Floats:
        values, coding = np.empty((self.height, len(self.names)), order="F"), coding or {}
        for x in range(len(self.names)):
            values[:, x] = self.column(x, coding[x].values if x in coding else None)
        return values


def is_list(cell: object) -> bool:
    return isinstance(cell, list | set | frozenset | np.ndarray)


def exact_cells(values: Floats, levels: Levels | None) -> NDArray[Any] | None:
    """Levels or integers, which a column can take without a change of type."""
    if levels:
        return levels.values[values.astype(np.int64)]
    return values.astype(np.int64) if (values == values.round()).all() else None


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

    def objects(self, position: int) -> NDArray[Any] | None:
        column = self.cells(position)
        return None if column.dtype.kind in "iufcmM" else np.asarray(column.astype(object))

    def has_times(self, position: int) -> bool:
        dtype = self.cells(position).dtype
        return dtype.kind in "mM" or dtype.name.startswith("period") or super().has_times(position)

    def declared_levels(self, position: int) -> Levels | None:
        dtype = self.cells(position).dtype
        return (
            Levels(objects(dtype.categories.tolist()), bool(dtype.ordered))
            if dtype.name == "category"
            else None
        )

    def values(self, coding: Coding | None = None) -> Floats:
        is_plain = all(
            isinstance(x, np.dtype) and x.kind in "biuf" for x in set(self._frame.dtypes)
        )
        if is_plain and not coding:
            return np.asarray(self._frame.to_numpy(np.float64))
        return super().values(coding)

    def replaced(self, columns: Mapping[int, Floats], coding: Coding | None = None) -> Any:
        result = self._frame.copy()
        for position, values in columns.items():
            column, levels = self.cells(position), (coding or {}).get(position)
            wider = np.float64 if isinstance(column.dtype, np.dtype) else "Float64"
            new = type(column)(values).astype(column.dtype if column.dtype.kind == "f" else wider)
            keeps_type = coding is not None and (levels or column.dtype.kind in "iu")
            if keeps_type and (cells := exact_cells(values, levels)) is not None:
                # A column of gaps alone may be float, and a categorical may lack a level.
                fits = column.dtype.kind != "f" and set(cells) <= set(
                    getattr(column.dtype, "categories", cells)
                )
                with suppress(TypeError, OverflowError):
                    new = type(column)(cells, dtype=column.dtype if fits else object)
            result.isetitem(position, new.set_axis(result.index))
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
            table, levels = with_index_first(
                table, index_of_ranges([stored_range(table.schema, len(table))])
            )
            self._index, self.names = table.columns[:levels], table.column_names[levels:]
        if not self._index and self.names and self._labels_rows(self._frame[self.names[0]]):
            self._index, self.names = [self.named(self.names[0])], self.names[1:]

    def _labels_rows(self, column: Any) -> bool:
        dtype = column.dtype
        if (
            dtype.is_numeric()
            or dtype.is_nested()
            or str(dtype) == "Boolean"
            or column.null_count()
        ):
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

    def objects(self, position: int) -> NDArray[Any] | None:
        dtype = self._schema[self.names[position]]
        return (
            None if dtype.is_numeric() or dtype.is_temporal() else typed_cells(self.cells(position))
        )

    def has_times(self, position: int) -> bool:
        return bool(self._schema[self.names[position]].is_temporal())

    def declared_levels(self, position: int) -> Levels | None:
        """polars' Enum has an order, and an Arrow dictionary may."""
        column = self.cells(position)
        if type(getattr(column, "dtype", None)).__name__ == "Enum":
            return Levels(objects(column.dtype.categories.to_list()), True)
        if getattr(getattr(column, "type", None), "ordered", False):
            return Levels(objects(column.combine_chunks().dictionary.to_pylist()), True)
        return None

    def replaced(self, columns: Mapping[int, Floats], coding: Coding | None = None) -> Any:
        import narwhals

        def series(position: int, values: Floats) -> Any:
            name, levels = self.names[position], (coding or {}).get(position)
            dtype, old = self._schema[name], self.cells(position)
            keeps_type = coding is not None and (levels or dtype.is_integer())
            if keeps_type and (cells := exact_cells(values, levels)) is not None:
                return narwhals.from_native(like(old, cells.tolist()), series_only=True).alias(name)
            dtype = dtype if dtype.is_float() else narwhals.Float64
            return narwhals.new_series(name, values, dtype, backend=self._frame.implementation)

        new = list(itertools.starmap(series, columns.items()))
        result = (self._frame.with_columns(new) if new else self._frame.clone()).to_native()
        return result.combine_chunks().to_batches()[0] if self._is_batch else result

    @cached_property
    def _schema(self) -> Any:
        return self._frame.schema


def as_frame(data: object) -> Frame | None:
    if isinstance(data, Frame):
        return data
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
    elif isinstance(column, np.ndarray):
        cells = column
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
