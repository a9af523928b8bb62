"""What we ask of a DataFrame, whichever library it is from."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.arrow import is_foreign_column, plain_numbers, typed_cells
from rlm._data.ids import is_null, label_array
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._typing import Flags, Floats

FROM_FRAME = "rlm.Entries.from_frame(frame, row, col, value)"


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
    label_column: str | None = None
    """The name of the column or index that labels the rows, if there is one and it is a text."""

    @abstractmethod
    def row_labels(self) -> Labels: ...

    @abstractmethod
    def column_labels(self) -> Labels: ...

    def labels(self) -> BothLabels:
        rows, columns = self.row_labels(), self.column_labels()
        return rows, Labels(columns.size, columns.ids, columns.numbered, self.label_column)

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
            cells = typed_cells(column) if is_foreign_column(column) else column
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

    def values(self, coding: Coding | None = None, positions: list[int] | None = None) -> Floats:
        """Of the columns at these `positions`, or else of all."""
        every = range(len(self.names)) if positions is None else positions
        values = np.empty((self.height, len(every)), order="F")
        for place, x in enumerate(every):
            values[:, place] = self.column(x, coding[x].values if coding and x in coding else None)
        return values


def is_list(cell: object) -> bool:
    return isinstance(cell, list | set | frozenset | np.ndarray)


def exact_cells(values: Floats, levels: Levels | None) -> NDArray[Any] | None:
    """Levels or integers, which a column can take without a change of type."""
    if levels:
        return levels.values[values.astype(np.int64)]
    return values.astype(np.int64) if (values == values.round()).all() else None


def as_numbers(name: object, column: Any) -> Floats:
    """A column of any of the libraries, with NaN where it is missing."""
    if is_foreign_column(column):
        if (numbers := plain_numbers(column)) is not None:
            return numbers
        cells = typed_cells(column)
    elif isinstance(column, np.ndarray):
        cells = column
    elif column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    else:
        cells = column.astype(object).where(column.notna(), np.nan).to_numpy()
    return _checks.real_array(f"the column {name!r}", cells).astype(np.float64)
