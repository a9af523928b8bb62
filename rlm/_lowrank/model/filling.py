"""A table's holes, and the table with values in them, in its own type."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rlm import _checks
from rlm._data.duplicates import without_duplicates
from rlm._data.entries import Entries
from rlm._data.frames import Coding, Frame, as_frame, as_known_rows
from rlm._data.inputs import matched
from rlm._data.labels import UNSEEN, BothLabels
from rlm._data.triplets import Triplets, is_sparse
from rlm._runtime.memory import require_memory
from rlm._typing import Floats, Integers

_SAMPLE = 300  # rows, and columns
_BYTES_AN_OBJECT = 200


class Sample(NamedTuple):
    """Some cells of a table, with NaN in its holes, and the model's positions of their lines."""

    values: Floats
    rows: Integers
    cols: Integers

    @classmethod
    def of(cls, values: Floats, rows: Integers, cols: Integers) -> "Sample":
        i, j = (np.flatnonzero(x != UNSEEN)[:: 1 + len(x) // _SAMPLE] for x in (rows, cols))
        return cls(values[np.ix_(i, j)].astype(np.float64), rows[i], cols[j])


class Holes(NamedTuple):
    """`rows` and `cols` are the model's positions, or UNSEEN."""

    rows: Integers
    cols: Integers
    filled: Callable[[Floats], Any]
    """Makes a copy of the table, from a value for each hole."""
    copy_bytes: float
    """The size of that copy."""
    sample: Sample | None = None
    """Of a table whose rows may have been matched by mere position."""

    def require_room(self, copies: int) -> None:
        needed = copies * (self.copy_bytes + _BYTES_AN_OBJECT)
        require_memory(needed, f"{copies:,} copies of the table", "ask for fewer at a time")


def holes_of(table: Any, labels: BothLabels, coding: Coding | None = None) -> Holes:
    """With a `coding`, by the model's columns, a frame's columns keep their types."""
    if isinstance(table, Entries):
        return _of_entries(table, labels)
    if frame := as_frame(as_known_rows(table, labels)):
        return _of_frame(frame, labels, coding)
    if coding and not all(x.is_boolean for x in coding.values()):
        raise TypeError("the table has columns of categories, so pass it as a DataFrame")
    if is_sparse(table) or np.ndim(table) != 2:
        raise TypeError(
            "fill takes a two-dimensional array, a DataFrame or Entries, not "
            f"{type(table).__name__}; to_dense gives every prediction"
        )
    array = _checks.real_array("table", table)
    if array.shape != (shape := (labels[0].size, labels[1].size)):
        raise ValueError(
            f"the table must have the model's shape {shape}, not {array.shape}; "
            "for new rows, use model.fold_in(table).fill(table)"
        )
    rows, cols = np.nonzero(np.isnan(array) | np.ma.getmaskarray(table))

    def filled(values: Floats) -> Any:
        result = array.astype(array.dtype if array.dtype.kind == "f" else np.float64)
        result[rows, cols] = values
        return np.ma.MaskedArray(result) if np.ma.isMaskedArray(table) else result

    if np.ma.isMaskedArray(table):
        return Holes(rows, cols, filled, 9.0 * array.size)
    return Holes(
        rows,
        cols,
        filled,
        8.0 * array.size,
        Sample.of(array, np.arange(shape[0]), np.arange(shape[1])),
    )


def _of_entries(entries: Entries, labels: BothLabels) -> Holes:
    m, n = entries.shape
    require_memory(100.0 * m * n, f"all {m:,} × {n:,} cells", "use predict for those you need")
    dense = without_duplicates(entries._triplets, "error", entries._labels).dense()
    holes = np.nonzero(np.isnan(dense))
    rows, cols = (
        matched("the entries", x, entries._labels[x], labels[x], False)[holes[x]] for x in (0, 1)
    )

    def filled(values: Floats) -> Entries:
        result = dense.copy()
        result[holes] = values
        every = np.divmod(np.arange(m * n), n)
        return Entries._of(Triplets(*every, result.ravel(), None, (m, n)), entries._labels)

    return Holes(rows, cols, filled, 24.0 * m * n)


def _of_frame(frame: Frame, labels: BothLabels, coding: Coding | None) -> Holes:
    """Its columns that the model lacks stay as they are."""
    own_rows, own_cols = frame.labels()
    rows, cols = matched("the table", 0, own_rows, labels[0], True), labels[1].lookup(frame.names)
    if (cols == UNSEEN).all() and own_cols.numbered and not isinstance(labels[1].name(0), str):
        cols = matched("the table", 1, own_cols, labels[1], True)
    if (cols == UNSEEN).all():
        raise ValueError(
            f"the table has none of the model's columns, such as {labels[1].name(0)!r}"
        )
    known = np.flatnonzero(cols != UNSEEN)
    own = coding and {x: coding[y] for x, y in enumerate(cols.tolist()) if y in coding}
    dense = frame.values(own, None if len(known) == len(cols) else known.tolist()).T
    at_cols, at_rows = np.nonzero(np.isnan(dense))

    def filled(values: Floats) -> Any:
        result = dense.copy()
        result[at_cols, at_rows] = values
        gapped = np.bincount(at_cols, minlength=len(known)) > 0
        return frame.replaced(dict(zip(known[gapped].tolist(), result[gapped], strict=True)), own)

    sample = Sample.of(dense.T, rows, cols[known])
    return Holes(
        rows[at_rows], cols[known[at_cols]], filled, 8.0 * frame.height * len(cols), sample
    )
