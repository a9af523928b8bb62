"""DataFrames of pandas, polars and Arrow behind one face. None of them is imported here.

Whether the first column of a polars or Arrow table labels its rows is told from its cells only
when a model is fitted. The model keeps that column's name, and finds it by name in later tables, so
that a row means the same in any batch and in any order of the columns. The cells of a later table
are consulted only if it has no column of that name, or the model knows no name.
"""

import sys
import warnings
from typing import Any

import numpy as np

from rlm._data.arrow import library_of
from rlm._data.frames.base import FROM_FRAME, Coding, Frame, Levels, as_numbers, is_list
from rlm._data.frames.columnar import ColumnarFrame
from rlm._data.frames.doubts import doubt_about
from rlm._data.frames.of_pandas import PandasFrame
from rlm._data.frames.selected import SelectedFrame
from rlm._data.ids import label_array
from rlm._data.labels import UNSEEN, BothLabels, Labels

__all__ = [
    "FROM_FRAME",
    "Coding",
    "Frame",
    "Levels",
    "PandasFrame",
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
    if frame.names and frame.may_hold_labels(0) and has_distinct_cells(frame, 0):
        return frame.labelled_by(0)
    return frame


def has_distinct_cells(frame: Frame, position: int) -> bool:
    if frame.gaps(position).any():
        return False
    return len(set(label_array("a column", frame.cells(position)).tolist())) == frame.height


def by_label_column(data: Any, columns: Labels) -> Any:
    """Labelled by the column that labelled the table of these `columns`, if `data` has it."""
    frame = _undecided(data)
    if frame is None or (position := label_position(frame, columns)) is None:
        return data
    return frame.labelled_by(position)


def label_position(frame: Frame, columns: Labels) -> int | None:
    """Where `frame` has the column that labelled the table of these `columns`."""
    name = columns.label_column
    if name is None or name not in frame.names or columns.lookup([name])[0] != UNSEEN:
        return None
    return frame.names.index(name)


def as_new_rows(data: Any, labels: BothLabels) -> Any:
    """Rows of the columns of a model with these `labels`. A column that it lacks may label them."""
    rows, columns = labels
    if (frame := _undecided(data)) is None:
        return data
    if (position := label_position(frame, columns)) is not None:
        return frame.labelled_by(position)
    candidates = [x for x in _possible_labels(frame, columns) if not frame.gaps(x).any()]
    lacks_the_name = columns.label_column is None and not rows.are_positions
    if 0 in candidates or (lacks_the_name and len(candidates) == 1):
        return frame.labelled_by(candidates[0])
    return frame


def as_known_rows(data: Any, labels: BothLabels) -> Any:
    """Some rows of a model with these `labels`. A column that it lacks may have their ids."""
    rows, columns = labels
    if (frame := _undecided(data)) is None:
        return data
    if rows.ids is not None and (position := label_position(frame, columns)) is not None:
        return frame.labelled_by(position)
    if rows.are_positions:
        return frame
    candidates = _possible_labels(frame, columns)
    with_ids = [x for x in candidates if _has_ids_of(rows, frame, x)]
    if len(with_ids) > 1:
        first, second = (frame.names[x] for x in with_ids[:2])
        warnings.warn(
            f"the columns {first!r} and {second!r} both hold ids of the model's rows, and "
            f"{first!r} is taken for the labels. If that is wrong, drop it.",
            stacklevel=4,
        )
    if with_ids:
        return frame.labelled_by(with_ids[0])
    return frame.labelled_by(0) if 0 in candidates else frame


def _undecided(data: object) -> ColumnarFrame | None:
    if library_of(data) not in ("polars", "pyarrow"):
        return None
    frame = plain_frame(data)
    return frame if isinstance(frame, ColumnarFrame) else None


def _possible_labels(frame: ColumnarFrame, columns: Labels) -> list[int]:
    """The columns of texts or times that are not among the model's."""
    unknown = np.flatnonzero(columns.lookup(frame.names) == UNSEEN).tolist()
    return [x for x in unknown if frame.may_hold_labels(x)]


def _has_ids_of(rows: Labels, frame: Frame, position: int) -> bool:
    cells = label_array("a column", frame.cells(position))[~frame.gaps(position)]
    # Turned round, since the model's ids may repeat, and then they cannot be looked up.
    return bool((Labels.found_in("a column", cells)[0].lookup(rows.array) != UNSEEN).any())
