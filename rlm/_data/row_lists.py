"""Which columns each row has, stored so that one row's are found without a search."""

from typing import NamedTuple, Self

import numpy as np

from rlm._core.pattern import ONE_PANEL, Pattern
from rlm._data.labels import UNSEEN
from rlm._data.triplets import Shape
from rlm._typing import Factor, Integers

_FEW_PAIRS = 1000  # NumPy sorts so many before our own sort has started


class Spans(NamedTuple):
    """Some rows' columns: those of row i are `columns[begins[i]:ends[i]]`, in ascending order."""

    begins: Integers
    ends: Integers
    columns: Integers

    def take(self, which: Integers | slice) -> "Spans":
        return Spans(self.begins[which], self.ends[which], self.columns)

    def places(self) -> tuple[Integers, Integers]:
        """For each of their entries: its row among these, and its place in `columns`."""
        counts = self.ends - self.begins
        rows = np.repeat(np.arange(len(counts)), counts)
        return rows, np.arange(len(rows)) + (self.ends - np.cumsum(counts))[rows]

    def keys(self) -> Integers:
        """Ascending, one for each entry: its row among these times 2³², plus its column."""
        rows, places = self.places()
        return np.asarray((rows << 32) + self.columns[places])


class RowLists(NamedTuple):
    """As in a CSR matrix without values. `starts` is int64, and `columns` is int32."""

    starts: Integers
    columns: Integers

    @classmethod
    def of_pairs(cls, rows: Integers, cols: Integers, shape: Shape) -> Self:
        """A pair that is repeated is listed once."""
        if len(rows) < _FEW_PAIRS:
            keys = np.unique((rows.astype(np.int64) << 32) + cols)
            starts = np.searchsorted(keys, np.arange(shape[0] + 1) << 32)
            return cls(starts.astype(np.int64), keys.astype(np.int32))
        ones: Factor = np.broadcast_to(np.float32(1), len(rows))
        pattern = Pattern(rows, cols, ones, None, shape, ONE_PANEL, 1)
        pattern.add_up_repeats()
        return cls.of_pattern(pattern)

    @classmethod
    def of_pattern(cls, pattern: Pattern) -> Self:
        """It must have one panel. Nothing is copied."""
        return cls(pattern.starts, pattern.index[: pattern.size])

    @property
    def counts(self) -> Integers:
        return np.diff(self.starts)

    def spans(self, rows: Integers) -> Spans:
        """An UNSEEN row has no columns."""
        ends = self.starts[rows + 1]
        return Spans(np.where(rows == UNSEEN, ends, self.starts[rows]), ends, self.columns)
