"""Large long tables, through the compiled scanner. The layout comes from their first lines."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._core.scan import renumber, scan
from rlm._core.vocabulary import Vocabulary
from rlm._data.labels import Labels
from rlm._io.formats.delimited import Text
from rlm._io.joining import require_room_to_join
from rlm._io.options import Options
from rlm._io.source import Irregular
from rlm._io.tables.cells import CURRENCY, all_trimmed, label_ids
from rlm._io.tables.entries import Style, Table, long_table
from rlm._io.tables.grid import Grid, build_grid
from rlm._io.tables.layout import detect
from rlm._io.tables.numbers import numbers
from rlm._runtime.threads import thread_count
from rlm._typing import Integers

_HEAD_BYTES = 1 << 16


def scanned_table(
    text: Text, later: Iterable[bytes], size: int, options: Options
) -> tuple[Table, Grid]:
    """`text` is the file's first block of whole lines, and `later` the others, in UTF-8.

    `size` is a guess at all their bytes. Also returns the first lines. Raises `Irregular` at
    anything that needs care.
    """
    lines = text.data.count(b"\n", 0, _HEAD_BYTES) + 1
    lines = min(max(lines, 1000), text.data.count(b"\n", 0, 16 * _HEAD_BYTES))
    if lines <= 200 or len(set(text.delimiter)) > 1 or not text.delimiter.isascii():
        raise Irregular
    try:
        head = build_grid(itertools.islice(text.rows(), lines), options.skip_lines)
        layout = detect(head, options)
    except ValueError:
        raise Irregular from None  # the whole file may tell more
    body, columns = head.below(layout.header_lines), layout.ids + layout.values
    width = len(next(cells for line, cells in text.rows() if line == body.lines[0]))
    if not layout.is_long or width <= max(columns):
        raise Irregular
    above = re.match(rb"(?:[^\r\n]*(?:\r\n?|\n)){%d}" % (body.lines[0] - 1), text.data)
    assert above is not None
    meanings = _Meanings(body, layout.values, options, text.delimiter)
    listed, ids = _Lines(len(layout.values), size / len(text.data)), [Vocabulary(), Vocabulary()]
    for data, start in itertools.chain([(text.data, above.end())], ((x, 0) for x in later)):
        others = [Vocabulary() for _ in layout.values]
        form = text.delimiter, meanings.decimal, width, columns
        if (odd := scan(data, start, *form, ids + others, listed.room, thread_count())) is None:
            raise Irregular
        meanings.fill_in(listed.block[2:], odd, others)
        listed.keep_block()
    rows, cols, *measured = listed.whole
    table = long_table([_side(ids[0], rows), _side(ids[1], cols)], measured, layout)
    style = Style(decimal=meanings.decimal or ("," if text.delimiter == ";" else "."))
    return replace(table, style=style, valueless=listed.valueless), head


class _Lines:
    """The columns read so far. The scanner writes into them, since fresh memory is slow."""

    def __init__(self, measured: int, blocks: float) -> None:
        self._arrays = [np.empty(0, x) for x in ("i4", "i4", *["f8"] * measured)]
        self._blocks, self._size, self.valueless = blocks, 0, 0
        self.block: list[NDArray[Any]] = []

    @property
    def whole(self) -> list[NDArray[Any]]:
        return [x[: self._size] for x in self._arrays]

    def room(self, lines: int) -> list[NDArray[Any]]:
        require_room_to_join(needed := self._size + lines)
        if needed > len(self._arrays[0]):
            length = int(1.5 * max(needed, lines * self._blocks))  # what stays untouched is free
            for position, old in enumerate(self._arrays):
                self._arrays[position] = np.empty(length, old.dtype)
                self._arrays[position][: self._size] = old[: self._size]
        self.block = [x[self._size : needed] for x in self._arrays]
        return self.block

    def keep_block(self) -> None:
        absent = np.isnan(self.block[2]) if len(self.block) > 2 else self.block[0] < 0
        kept = len(absent) - int(np.count_nonzero(absent))
        if kept < len(absent):
            self.valueless += int(np.count_nonzero(self.block[0][absent] >= 0))
            for column in self.block:
                column[:kept] = column[~absent]
        self._size += kept


class _Meanings:
    """Of the values that are not plain numbers, which are read beside the file's first ones."""

    def __init__(
        self, head: Grid, columns: tuple[int, ...], options: Options, delimiter: str
    ) -> None:
        self._options, self._delimiter = options, delimiter
        self._samples = [head.texts[np.unique(head.codes[:, x])].tolist() for x in columns]
        self.decimal = options.decimal or ""
        for sample in self._samples:
            self._read(sample)

    def fill_in(
        self, columns: list[NDArray[Any]], odd: list[Integers], texts: list[Vocabulary]
    ) -> None:
        for values, lines, vocabulary, sample in zip(
            columns, odd, texts, self._samples, strict=True
        ):
            if len(lines):
                meanings = self._read(all_trimmed(vocabulary.texts()) + sample)
                values[lines] = meanings[values[lines].astype(np.int64)]
            if len(lines) < len(values) and self._needs_unit:
                raise Irregular
            if self._options.missing_values:
                values[np.isin(values, self._options.missing_values)] = np.nan

    def _read(self, cells: list[str]) -> NDArray[Any]:
        codes = np.arange(len(cells))
        grid = Grid(codes[:, None], np.array(cells, object), codes)
        try:
            found = numbers(
                grid, [0], replace(self._options, decimal=self.decimal or None), self._delimiter
            )
        except ValueError:
            raise Irregular from None
        if found.doubts or found.limits:
            raise Irregular
        unit = "".join(found.units[0]).strip()
        self.decimal, self._needs_unit = found.decimal, bool(unit) and not CURRENCY.fullmatch(unit)
        return found.values[:, 0]


def _side(vocabulary: Vocabulary, codes: Integers) -> tuple[Labels, Integers]:
    if (integers := vocabulary.integers()) is not None:
        labels, places = Labels.found_in("the ids", integers)
    else:
        texts, order = vocabulary.roughly_sorted()
        if "" in (texts := all_trimmed(texts)):
            raise Irregular
        labels, ordered = Labels.found_in("the ids", label_ids(texts))
        places = np.empty_like(ordered)
        places[order] = ordered
    renumber(codes, places.astype(np.int32), thread_count())
    return labels, codes
