"""A table with its holes filled, in its own type."""

from typing import Any

import numpy as np

from rlm import _checks
from rlm._completion.model.estimate import Estimate
from rlm._data.frames import column_values, is_frame
from rlm._data.inputs import BothLabels
from rlm._data.labels import UNSEEN
from rlm._data.triplets import is_sparse
from rlm._threads import thread_count


def filled(estimate: Estimate, labels: BothLabels, table: Any) -> tuple[Any, int]:
    """The filled copy, and how many of its rows the model does not know."""
    if is_frame(table):
        return _filled_frame(estimate, labels, table)
    if is_sparse(table) or np.ndim(table) != 2:
        raise TypeError(
            f"fill takes a two-dimensional array or a DataFrame, not {type(table).__name__}; "
            "to_dense gives every prediction"
        )
    array = _checks.real_array("table", table)
    if array.shape != (shape := (labels[0].size, labels[1].size)):
        raise ValueError(
            f"the table must have the model's shape {shape}, not {array.shape}; "
            "for new rows, use model.fold_in(table).fill(table)"
        )
    result = array.astype(array.dtype if array.dtype.kind == "f" else np.float64)
    holes = np.isnan(result) | np.ma.getmaskarray(table)
    rows, cols = np.nonzero(holes)
    result[holes] = estimate.at(rows, cols, thread_count())
    return (np.ma.MaskedArray(result) if np.ma.isMaskedArray(table) else result), 0


def _filled_frame(estimate: Estimate, labels: BothLabels, table: Any) -> tuple[Any, int]:
    rows = labels[0].positions("the table's index", table.index.to_numpy())
    cols = labels[1].lookup(table.columns.to_numpy())
    if (cols == UNSEEN).all():
        raise ValueError(
            f"the table has none of the model's columns, such as {labels[1].name(0)!r}"
        )
    result = table.copy()
    for position in np.flatnonzero((cols != UNSEEN) & table.isna().any().to_numpy()).tolist():
        column = table.iloc[:, position]
        values = np.array(column_values(column.name, column))
        holes = np.isnan(values)
        values[holes] = estimate.at(rows[holes], np.full(holes.sum(), cols[position]), 1)
        # Whole numbers give way to fractions, and a nullable type stays nullable.
        wider = np.float64 if isinstance(column.dtype, np.dtype) else "Float64"
        result.isetitem(
            position,
            type(column)(values, table.index)
            .astype(column.dtype if column.dtype.kind == "f" else wider)
            .array,
        )
    return result, int(np.count_nonzero(rows == UNSEEN))
