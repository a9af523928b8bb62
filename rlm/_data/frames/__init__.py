"""DataFrames of pandas, polars and Arrow behind one face. None of them is imported here.

Whether the first column of a polars or Arrow table labels its rows is told from its cells only
when a model is fitted. Later tables are read by what that model knows, so that a row means the
same in any batch.
"""

import sys
from typing import Any

import numpy as np

from rlm._data.arrow import library_of
from rlm._data.frames.base import FROM_FRAME, Coding, Frame, Levels, as_numbers, is_list
from rlm._data.frames.columnar import ColumnarFrame
from rlm._data.frames.doubts import doubt_about
from rlm._data.frames.of_pandas import PandasFrame
from rlm._data.frames.selected import SelectedFrame
from rlm._data.ids import label_array
from rlm._data.labels import UNSEEN, Labels

__all__ = [
    "FROM_FRAME",
    "Coding",
    "Frame",
    "Levels",
    "SelectedFrame",
    "as_numbers",
    "doubt_about",
    "is_list",
]


def plain_frame(data: object) -> Frame | None:
    """Only a true index labels its rows. A `Frame` stays as it is, here and below."""
    if isinstance(data, Frame):
        return data
    if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
        return PandasFrame(data)
    if library_of(data) not in ("polars", "pyarrow"):
        return None
    if (kind := type(data).__name__) == "LazyFrame":
        raise TypeError("a LazyFrame has no values yet; pass frame.collect()")
    return ColumnarFrame(data) if kind in ("DataFrame", "Table", "RecordBatch") else None


def as_frame(data: object) -> Frame | None:
    """For a fit: where there is no index, a first column of distinct texts or times is one."""
    if (frame := _undecided(data)) is None:
        return plain_frame(data)
    if frame.may_start_with_labels() and has_distinct_cells(frame, 0):
        return frame.labelled_by_first_column()
    return frame


def has_distinct_cells(frame: Frame, position: int) -> bool:
    if frame.gaps(position).any():
        return False
    return len(set(label_array("a column", frame.cells(position)).tolist())) == frame.height


def as_new_rows(data: Any, columns: Labels) -> Any:
    """Rows of a model's `columns`. A first column that it does not know may label them."""
    if (frame := _undecided(data)) is None:
        return data
    if _starts_with_stranger(frame, columns) and not frame.gaps(0).any():
        return frame.labelled_by_first_column()
    return frame


def as_known_rows(data: Any, rows: Labels, columns: Labels | None) -> Any:
    """Some of a model's `rows`. If those have labels, a first column that it lacks has them."""
    if (frame := _undecided(data)) is None:
        return data
    ids = rows.ids
    are_positions = ids is None or (ids.dtype.kind == "i" and (ids == np.arange(rows.size)).all())
    if not are_positions and _starts_with_stranger(frame, columns):
        return frame.labelled_by_first_column()
    return frame


def _undecided(data: object) -> ColumnarFrame | None:
    if library_of(data) not in ("polars", "pyarrow"):
        return None
    frame = plain_frame(data)
    return frame if isinstance(frame, ColumnarFrame) else None


def _starts_with_stranger(frame: ColumnarFrame, columns: Labels | None) -> bool:
    if not frame.may_start_with_labels():
        return False
    return columns is None or columns.lookup(frame.names[:1])[0] == UNSEEN
