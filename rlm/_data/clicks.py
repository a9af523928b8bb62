"""Any form of `data`, as clicks: the entries whose values are above 0."""

import warnings
from typing import Any

import numpy as np

from rlm._data.entries import Entries
from rlm._data.inputs import labelled
from rlm._data.labels import BothLabels
from rlm._data.triplets import Triplets

_WIDEST_LOG = 5  # columns of a table that may be a log of clicks


def with_ones(data: Any) -> Any:
    """A tuple `(rows, cols)` gets the value 1 for each pair. It takes no memory."""
    if not (isinstance(data, tuple) and len(data) == 2):
        return data
    return (*data, np.broadcast_to(np.float32(1), np.shape(data[0])[:1] or 1))


def labelled_clicks(
    data: Any, shape: Any = None, allow_empty: bool = False
) -> tuple[Triplets, BothLabels]:
    entries, labels = labelled(with_ones(data), shape, None, allow_empty)
    clicks, (m, n) = checked_clicks(entries, labels), entries.shape
    is_full = 2 <= n <= _WIDEST_LOG < m and len(clicks.values) > 0.8 * m * n
    if is_full and clicks.values.max() > _WIDEST_LOG and not isinstance(data, tuple | Entries):
        warnings.warn(
            f"The data is taken as a matrix of {m:,} × {n}, in which nearly every cell is a click. "
            "If it has a line for each click, pass rlm.Entries.from_frame(frame, row, col), or a "
            "tuple (rows, cols).",
            stacklevel=3,
        )
    if not (len(clicks.values) or allow_empty):
        raise ValueError("the data has no clicks: all of its values are 0")
    return clicks, labels


def checked_clicks(entries: Triplets, labels: BothLabels) -> Triplets:
    if entries.weights is not None:
        raise ValueError(
            "clicks take no weights, since their values are their strengths; multiply the values "
            "by the weights, and leave those out"
        )
    least = entries.values.min(initial=1)
    if least < 0:
        negative = np.flatnonzero(entries.values < 0)
        first = negative[0]
        raise ValueError(
            f"{len(negative):,} of the values are negative, the first {entries.values[first]:g} at "
            f"row {labels[0].name(entries.rows[first])!r}, column "
            f"{labels[1].name(entries.cols[first])!r}. A click's value is a count or a strength, "
            "so remove such entries, as for returned goods; for ratings, use rlm.complete"
        )
    return entries.take(entries.values > 0) if least == 0 else entries
