"""Several files as the parts of one matrix."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.ids import id_list, label_array
from rlm._data.labels import Labels
from rlm._data.triplets import Shape, checked_triplets
from rlm._io.tables.entries import Table
from rlm._runtime.memory import require_memory
from rlm._typing import Integers


def joined(tables: Iterable[Table], shape: Shape | None = None) -> Table:
    """Lines are matched by label. Given a `shape`, integer labels are positions.

    Wide tables without row labels have each their own rows, which follow one another.

    Parts are taken one at a time, and only their 32-bit positions and their values are kept.
    """
    sides = [_Side(shape and shape[side]) for side in (0, 1)]
    values, weights, first, size, valueless = [], [], None, 0, 0
    for table in _stacked(x for x in tables if x.labels[0].size):
        part, first = table.triplets, first or table
        for side, labels, index in zip(sides, table.labels, (part.rows, part.cols), strict=True):
            side.add(labels, index)
        valueless += table.valueless
        values.append(part.values)
        weights.append(part.weights)
        require_room_to_join(size := size + len(part.values))
    if first is None:
        return Table.empty()
    if len(values) == 1 and shape is None:
        return first
    all_weights = None
    if any(x is not None for x in weights):
        pairs = zip(values, weights, strict=True)
        all_weights = np.concatenate([np.ones(len(v)) if w is None else w for v, w in pairs])
    (row_labels, rows), (col_labels, cols) = (side.finished() for side in sides)
    listed, both = (rows, cols, drained(values)), (row_labels, col_labels)
    triplets = checked_triplets(
        listed, (row_labels.size, col_labels.size), all_weights, allow_empty=True
    )
    return replace(first, triplets=triplets, labels=both, sheet=None, valueless=valueless)


def _stacked(tables: Iterable[Table]) -> Iterator[Table]:
    height = 0
    for table in tables:
        if table.has_unnamed_rows:
            table = moved_down(table, height)
            height = table.labels[0].size
        yield table


def moved_down(table: Table, rows: int) -> Table:
    if not rows:
        return table
    listed, height = table.triplets, rows + table.labels[0].size
    listed = replace(listed, rows=listed.rows + rows, shape=(height, listed.shape[1]))
    return replace(table, triplets=listed, labels=(Labels(height), table.labels[1]), sheet=None)


def require_room_to_join(entries: int) -> None:
    require_memory(8.0 * entries, "its entries", "use --mpi")


def kind_of(labels: Labels) -> bool | None:
    """Whether the ids are text, or None for positions."""
    return None if labels.ids is None else isinstance(labels.name(0), str)


def as_text(labels: Labels) -> Labels:
    return Labels(labels.size, np.array([str(x) for x in id_list(labels.array)], object))


def drained(parts: list[NDArray[Any]], mapping: Integers | None = None) -> NDArray[Any]:
    """Concatenates, and frees each part once it is copied."""
    dtype = np.result_type(*{x.dtype for x in parts})
    whole, first = np.empty(sum(map(len, parts)), dtype), 0
    while parts:
        part = parts.pop(0)
        whole[first : (first := first + len(part))] = part if mapping is None else mapping[part]
    return whole


class _Side:
    def __init__(self, size: int | None) -> None:
        self._size, self._longest = size, 0
        self._parts: list[Integers] = []
        self._kinds: set[Any] = set()
        self._waiting: list[tuple[Labels, Integers]] = []
        self._codes: dict[Any, int] = {}

    def add(self, labels: Labels, index: Integers) -> None:
        """A lone part needs no coding, so each waits for the next."""
        self._code_waiting()
        self._waiting.append((labels, index))

    def _code_waiting(self) -> None:
        for labels, index in self._waiting:
            self._kinds.add(kind_of(labels))
            self._longest = max(self._longest, labels.size)
            self._parts.append(index if labels.ids is None else self._coded(labels.ids)[index])
        self._waiting.clear()

    def _coded(self, ids: NDArray[Any]) -> Integers:
        if self._size is None:
            codes = (
                self._codes.setdefault(x, len(self._codes))
                for x in (ids if ids.dtype.kind in "Mm" else ids.tolist())
            )
            return np.fromiter(codes, np.int32, len(ids))
        if ids.dtype.kind != "i":
            raise ValueError("--shape takes the ids as positions, so they must all be integers")
        return ids.astype(np.int32) if np.abs(ids).max(initial=0) < 2**31 else ids

    def finished(self) -> tuple[Labels, Integers]:
        self._code_waiting()
        if self._size is not None or self._kinds == {None}:
            return Labels(self._size or self._longest), drained(self._parts)
        if None in self._kinds:
            raise ValueError(
                "some of the inputs have labels and some have none; give them all one form"
            )
        ids = label_array("the ids", list(self._codes))
        if len(self._kinds) > 1:  # one part's ids happened to be all digits
            ids = as_text(Labels(len(ids), ids)).array
        labels, places = Labels.found_in("the ids", ids)
        return labels, drained(self._parts, places)
