"""A large table's entries, collected a block of lines at a time and never held as text."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm._core.scan import list_cells, renumber
from rlm._data.labels import Labels
from rlm._data.triplets import checked_triplets
from rlm._io.joining import require_room_to_join
from rlm._io.options import Options
from rlm._io.source import Irregular
from rlm._io.tables import kinds
from rlm._io.tables.cells import CURRENCY, all_trimmed, label_ids
from rlm._io.tables.entries import Style, Table, long_table, wide_labels
from rlm._io.tables.grid import Grid
from rlm._io.tables.layout import Layout, detect
from rlm._io.tables.numbers import numbers
from rlm._runtime.threads import thread_count
from rlm._typing import Flags, Floats, Integers

HEAD_LINES = 4000
HEAD_CELLS = 30_000
FEWEST_HEAD_LINES = 16
"""The layout is told from so many lines or cells, but not from fewer lines than this."""
_SAMPLE_COLUMNS = 20
_SAMPLE_TEXTS = 300


def layout_of_head(head: Grid, options: Options) -> Layout:
    """Raises `Irregular` unless the first lines leave no doubt, since the others may tell more."""
    try:
        layout = detect(head, options)
    except ValueError:
        raise Irregular from None
    body = head.below(layout.header_lines)
    if not len(body.lines) or layout.groups:
        raise Irregular
    if layout.is_long:
        return layout
    if options.needs_cells or layout.doubts:
        raise Irregular
    if (head.texts[body.codes[:, layout.passed_over]] == "").all(axis=0).any():
        raise Irregular
    return layout


class Ids(NamedTuple):
    """A column's distinct ids, and the code of each."""

    distinct: NDArray[Any]
    codes: Integers

    @classmethod
    def of_texts(cls, texts: list[str], codes: Integers) -> "Ids":
        if "" in (texts := all_trimmed(texts)):
            raise Irregular
        return cls(label_ids(texts), codes)

    def side(self, listed: Integers) -> tuple[Labels, Integers]:
        """The sorted labels. The `listed` codes become positions among them."""
        labels, positions = Labels.found_in("the ids", self.distinct)
        by_code = np.empty(len(positions), np.int32)
        by_code[self.codes] = positions
        renumber(listed, by_code, thread_count())
        return labels, listed

    def at(self, listed: Integers) -> NDArray[Any]:
        by_code = np.empty_like(self.distinct)
        by_code[self.codes] = self.distinct
        return by_code[listed]


class _Growing:
    """Arrays of one length. Blocks are written straight into them, since fresh memory is slow."""

    def __init__(self, empties: list[NDArray[Any]]) -> None:
        self._arrays = empties
        self.size = 0

    @property
    def whole(self) -> list[NDArray[Any]]:
        return [x[: self.size] for x in self._arrays]

    def room(self, count: int, blocks: float) -> list[NDArray[Any]]:
        """For `count` more items. About so many `blocks` are expected in all."""
        needed = self.size + count
        require_room_to_join(needed)
        if needed > len(self._arrays[0]):
            length = int(max(1.5 * needed if self.size else needed, 1.2 * count * blocks))
            for position, old in enumerate(self._arrays):
                self._arrays[position] = np.empty((length, *old.shape[1:]), old.dtype)
                self._arrays[position][: self.size] = old[: self.size]
        return [x[self.size : needed] for x in self._arrays]


class Collector:
    """For each block, `room` gives the arrays to write, and `keep` then adds them to the table."""

    def __init__(self, layout: Layout, blocks: float) -> None:
        """About so many `blocks` are expected."""
        self._layout = layout
        self._blocks = blocks
        self._valueless = 0
        codes = [np.empty(0, np.int32) for _ in layout.ids]
        values = np.empty((0, len(layout.values)))
        self._lines = _Growing([*codes, values] if layout.is_long else [*codes, np.empty((0, 0))])
        self._cells = _Growing([np.empty(0, x) for x in (np.int32, np.int32, np.float64)])
        self._scratch = values
        self.codes: list[Integers] = codes
        self.values: Floats = values

    def room(self, lines: int) -> tuple[list[Integers], Floats]:
        """The codes of each column of ids, and the numbers by line."""
        *self.codes, self.values = self._lines.room(lines, self._blocks)
        if not self._layout.is_long:
            if len(self._scratch) < lines:
                self._scratch = np.empty((lines + lines // 8, len(self._layout.values)))
            self.values = self._scratch[:lines]
        return self.codes, self.values

    def keep(self, is_blank: Flags) -> None:
        is_dropped = is_blank
        if self._layout.is_long and self._layout.values:
            is_dropped = np.isnan(self.values[:, 0])
            self._valueless += int(np.count_nonzero(is_dropped) - np.count_nonzero(is_blank))
        kept = len(is_dropped) - int(np.count_nonzero(is_dropped))
        if kept < len(is_dropped):
            for array in (*self.codes, self.values):
                array[:kept] = array[~is_dropped]
        if not self._layout.is_long:
            room = self._cells.room(self.values[:kept].size, self._blocks)
            self._cells.size += list_cells(self.values[:kept], self._lines.size, *room)
        self._lines.size += kept

    def table(self, ids: Sequence[Ids], style: Style) -> Table:
        *codes, values = self._lines.whole
        pairs = list(zip(ids, codes, strict=True))
        if self._layout.is_long:
            measured = list(map(np.ascontiguousarray, values.T))
            table = long_table([x.side(own) for x, own in pairs], measured, self._layout)
        else:
            table = self._wide([x.at(own) for x, own in pairs])
        return replace(table, style=style, valueless=self._valueless, doubts=self._layout.doubts)

    def _wide(self, ids: list[NDArray[Any]]) -> Table:
        try:
            labels = wide_labels(ids, self._lines.size, self._layout)
        except ValueError:  # what seemed to be labels repeats further down
            raise Irregular from None
        shape = labels[0].size, labels[1].size
        triplets = checked_triplets(tuple(self._cells.whole), shape, None, labels, allow_empty=True)
        return Table(triplets, labels, self._layout.description, self._layout)


class Meanings:
    """Of the values that are not plain numbers. They are read beside the file's first ones."""

    def __init__(self, body: Grid, layout: Layout, options: Options, delimiter: str = "") -> None:
        self._layout = layout
        self._options = options
        self._delimiter = delimiter
        self.decimal = options.decimal or ""
        columns = layout.values[:_SAMPLE_COLUMNS]
        self._read(body, columns)
        self._sample = list(body.texts[np.unique(body.codes[:, columns])[:_SAMPLE_TEXTS]])

    @property
    def style(self) -> Style:
        return Style(decimal=self.decimal or ("," if self._delimiter == ";" else "."))

    def fill_in(self, values: Floats, places: Integers, texts: list[str]) -> None:
        """At these flat `places`, the `values` are codes of `texts` so far."""
        if len(places):
            texts = all_trimmed(texts)
            if not self._layout.is_long and kinds.count(kinds.kinds_of(texts), kinds.PADDED):
                raise Irregular  # its column may be one of ids after all
            codes = np.arange(len(texts) + len(self._sample))
            every = np.array(texts + self._sample, object)
            grid = Grid(codes[:, None], every, codes, self._options.missing_texts)
            values.flat[places] = self._read(grid, (0,))[values.flat[places].astype(np.int64), 0]
        if self._needs_unit:
            with_unit = np.count_nonzero(~np.isnan(values.flat[places]))
            if with_unit < np.count_nonzero(~np.isnan(values)):
                raise Irregular
        if self._options.missing_values:
            values[np.isin(values, self._options.missing_values)] = np.nan

    def _read(self, body: Grid, columns: tuple[int, ...]) -> Floats:
        options = replace(self._options, decimal=self.decimal or None)
        try:
            found = numbers(body, columns, options, self._delimiter)
        except ValueError:
            raise Irregular from None
        if found.doubts or found.limits:
            raise Irregular
        units = {"".join(x).strip() for x in found.units}
        self._needs_unit = any(x and not CURRENCY.fullmatch(x) for x in units)
        self.decimal = found.decimal
        return found.values
