"""`rlm.Entries`: observed entries whose rows and columns have any labels."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rlm._data.frames import as_frame, as_numbers
from rlm._data.ids import id_list, label_array
from rlm._data.labels import UNSEEN, Labels
from rlm._data.row_lists import RowLists
from rlm._data.triplets import Triplets, checked_triplets
from rlm._pickles import Picklable, State
from rlm._typing import Floats, Integers


class Entries(Picklable):
    """Observed entries of a matrix whose rows and columns have labels.

    Entry e has the value ``values[e]`` at ``(rows[e], cols[e])``. `complete` takes this as its
    data, and the model then answers to the same labels. ``len(entries)`` counts the entries.

    Parameters
    ----------
    rows, cols : array_like of shape (n_entries,)
        Each entry's labels: strings, integers with gaps, or anything hashable but None and NaN.
    values : array_like of shape (n_entries,), optional
        Each entry's value, which must be finite. Without them each counts 1, as a click does.
    weights : array_like of shape (n_entries,), optional
        Each entry's weight, 0 or more. An entry of weight 0 is left out.
    row_ids, col_ids : array_like, optional
        All the labels in order, those without entries too. By default they are the ones in `rows`
        and `cols`, sorted if they can be.

    Attributes
    ----------
    rows, cols : ndarray of shape (n_entries,)
        Each entry's labels.
    values : ndarray of shape (n_entries,)
        Each entry's value, in float64.
    weights : ndarray of shape (n_entries,) or None
        Each entry's weight, if any were given.
    row_ids, col_ids : ndarray
        All the labels, in the matrix's order.
    shape : tuple of int
        The numbers of rows and of columns.
    source : str
        For entries from `read`, how the file was understood. Otherwise it is empty.

    Examples
    --------
    >>> import rlm
    >>> entries = rlm.Entries(["bo", "ann", "bo"], [10, 10, 30], [4.0, 3.5, 2.0])
    >>> len(entries), entries.shape
    (3, (2, 2))
    >>> entries.row_ids.tolist(), entries.col_ids.tolist()
    (['ann', 'bo'], [10, 30])
    """

    source = ""
    """For entries from `rlm.read`: how the file was understood."""
    _lists: tuple[tuple[Labels, Labels], bool, RowLists] | None = None
    """For the last model that excluded these: its labels, whether it skips zeros, the lists."""

    def __init__(
        self,
        rows: Any,
        cols: Any,
        values: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        row_ids: Any = None,
        col_ids: Any = None,
    ) -> None:
        row_labels, i = _encoded("rows", rows, "row_ids", row_ids)
        col_labels, j = _encoded("cols", cols, "col_ids", col_ids)
        self._labels = row_labels, col_labels
        shape = (row_labels.size, col_labels.size) if len(i) and len(j) else None
        values = np.ones(len(i)) if values is None else values
        self._triplets = checked_triplets((i, j, values), shape, weights, self._labels)
        for doubt in filter(None, map(Labels.near_twins, self._labels)):
            warnings.warn(doubt, stacklevel=2)

    @classmethod
    def from_frame(
        cls, frame: Any, row: Any, col: Any, value: Any = None, *, weight: Any = None
    ) -> Self:
        """The entries of a long DataFrame, which has one line an entry.

        A line without a value is left out, but its ids still name a row and a column.

        Parameters
        ----------
        frame : DataFrame of pandas or polars, or Arrow table
        row, col : column name
            The columns of ids. A level of a pandas index may be named too.
        value : column name, optional
            Without it each line counts 1, as for `complete_implicit`.
        weight : column name, optional

        Returns
        -------
        Entries

        Examples
        --------
        >>> import pandas as pd
        >>> import rlm
        >>> frame = pd.DataFrame({"user": ["bo", "ann"], "film": [7, 9], "stars": [4, 2]})
        >>> rlm.Entries.from_frame(frame, "user", "film", "stars")
        Entries: 2 of 2 × 2
        """
        if (table := as_frame(frame)) is None:
            raise TypeError(
                f"frame must be a DataFrame or an Arrow table, not {type(frame).__name__}"
            )
        names = [row, col, *(x for x in (value, weight) if x is not None)]
        columns = [table.named(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            if column is None or getattr(column, "ndim", 1) > 1 or names.count(name) > 1:
                raise ValueError(
                    f"{name!r} must name one column, and a different one from the others; the "
                    f"frame's begin {', '.join(map(repr, table.names[:12]))}"
                )
        (rows, i), (cols, j) = (
            _encoded(f"the column {names[x]!r}", columns[x], "", None) for x in (0, 1)
        )
        measured = list(map(as_numbers, names[2:], columns[2:]))
        values, *weights = [np.ones(len(i)), *measured] if value is None else measured
        kept, labels = ~np.isnan(values), (rows, cols)
        for doubt in filter(None, map(Labels.near_twins, labels)):
            warnings.warn(doubt, stacklevel=2)
        shape = (rows.size, cols.size) if kept.any() else None
        listed = i[kept], j[kept], values[kept]
        return cls._of(
            checked_triplets(listed, shape, weights[0][kept] if weights else None, labels), labels
        )

    @classmethod
    def _of(cls, triplets: Triplets, labels: tuple[Labels, Labels], source: str = "") -> Self:
        entries = cls.__new__(cls)
        entries._triplets, entries._labels, entries.source = triplets, labels, source
        return entries

    @property
    def rows(self) -> NDArray[Any]:
        return self._named(0, self._triplets.rows)

    @property
    def cols(self) -> NDArray[Any]:
        return self._named(1, self._triplets.cols)

    @property
    def values(self) -> Floats:
        return self._triplets.values.astype(np.float64, copy=False)

    @property
    def weights(self) -> Floats | None:
        return self._triplets.weights

    @property
    def row_ids(self) -> NDArray[Any]:
        return self._labels[0].array

    @property
    def col_ids(self) -> NDArray[Any]:
        return self._labels[1].array

    @property
    def shape(self) -> tuple[int, int]:
        return self._triplets.shape

    def __len__(self) -> int:
        return len(self._triplets.values)

    def __repr__(self) -> str:
        size = f"Entries: {len(self):,} of {self.shape[0]:,} × {self.shape[1]:,}"
        return f"{size}, read as {self.source}" if self.source else size

    def _state(self) -> State:
        listed = self._triplets
        return {
            "rows": listed.rows,
            "cols": listed.cols,
            "values": listed.values,
            "weights": listed.weights,
            "shape": listed.shape,
            "row_ids": self._labels[0].ids,
            "col_ids": self._labels[1].ids,
            "source": self.source,
        }

    @classmethod
    def _from_state(cls, state: State) -> Self:
        m, n = state["shape"]
        listed = Triplets(state["rows"], state["cols"], state["values"], state["weights"], (m, n))
        labels = Labels(m, state["row_ids"]), Labels(n, state["col_ids"])
        return cls._of(listed, labels, state["source"])

    def _named(self, side: int, positions: Integers) -> NDArray[Any]:
        ids = self._labels[side].ids
        return positions if ids is None else ids[positions]


def _encoded(name: str, labels: Any, ids_name: str, ids: Any) -> tuple[Labels, Integers]:
    array = label_array(name, labels)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, not of shape {array.shape}")
    if ids is None:
        return Labels.found_in(name, array)
    listed = Labels.listed(ids_name, ids)
    positions = listed.positions(name, array) if listed.size else np.full(len(array), UNSEEN)
    if len(unlisted := array[positions == UNSEEN]):
        raise ValueError(f"{name} has the label {id_list(unlisted)[0]!r}, which {ids_name} lacks")
    return listed, positions
