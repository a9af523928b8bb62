"""pandas DataFrames, without importing pandas."""

import sys
from typing import Any

import numpy as np

from rlm import _checks
from rlm._data.labels import Labels
from rlm._typing import Floats


def is_frame(data: object) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def frame_labels(frame: Any) -> tuple[Labels, Labels]:
    rows = Labels.listed("the table's index", frame.index.to_numpy())
    return rows, Labels.listed("the table's header", frame.columns.to_numpy())


def frame_values(frame: Any) -> Floats:
    """NaN where a cell is missing."""
    if all(isinstance(x, np.dtype) and x.kind in "biuf" for x in set(frame.dtypes)):
        return np.asarray(frame.to_numpy(np.float64))
    values = np.empty(frame.shape, order="F")
    for position, (name, column) in enumerate(frame.items()):
        values[:, position] = column_values(name, column)
    return values


def column_values(name: object, column: Any) -> Floats:
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    try:
        cells = column.astype(object).where(column.notna(), np.nan).to_numpy()
        return _checks.real_array(f"the column {name!r}", cells).astype(np.float64)
    except TypeError as error:
        raise TypeError(
            f"{error}, or leave it out with set_index or select_dtypes('number'). "
            "A table with one line an entry goes in rlm.Entries(rows, cols, values)"
        ) from None
