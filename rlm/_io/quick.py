"""Large long tables, through the compiled scanner. The layout comes from their first lines."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rlm._core.scan import Vocabulary, scan
from rlm._data.labels import Labels
from rlm._io.cells import CellError, is_missing, parsed
from rlm._io.grid import Grid, trimmed
from rlm._io.joining import drained, require_room_to_join
from rlm._io.layout import Long
from rlm._io.options import Options
from rlm._io.source import Irregular
from rlm._io.tables import Style, Table, describe_long, long_entries, long_labels, numbers
from rlm._io.text import Text
from rlm._threads import thread_count
from rlm._typing import Floats, Integers

_Lines = NDArray[np.bool_] | slice


class _Ids:
    """One column of ids, a block at a time. They are interpreted once all have been seen."""

    def __init__(self) -> None:
        self.vocabulary = Vocabulary()
        self._blocks: list[tuple[Integers, Integers]] = []

    def add(self, codes: Integers, kept: _Lines) -> None:
        """Keeps the block's distinct integers, and gives the one at place p the code ~p."""
        plain: _Lines = codes < 0 if self.vocabulary.texts else slice(None)
        distinct, places = Labels.found_in("the ids", ~codes[plain])
        codes[plain] = np.invert(places, out=places)
        self._blocks.append((distinct.array, codes[kept]))

    def finished(self) -> tuple[Labels, Integers]:
        every = np.concatenate([own for own, _ in self._blocks])
        labels = integers = Labels.found_in("the ids", every)[0]
        texts, places = list(map(trimmed, self.vocabulary.texts)), np.arange(integers.size)
        if "" in texts:
            raise Irregular
        if texts:
            spelt = texts + list(map(str, integers.array.tolist()))
            labels, places = long_labels(spelt, np.arange(len(spelt)))
        of_texts, of_integers = np.split(places.astype(np.int32), [len(texts)])
        whole, first = np.empty(sum(len(codes) for _, codes in self._blocks), np.int32), 0
        while self._blocks:
            own, codes = self._blocks.pop(0)
            from_end = of_integers[np.searchsorted(integers.array, own)[::-1]]
            part = whole[first : (first := first + len(codes))]
            np.concatenate([of_texts, from_end]).take(codes, out=part, mode="wrap")
        return labels, whole


def quick_long_table(
    text: Text, later: Iterable[bytes], head: Grid, layout: Long, options: Options, usual: str
) -> Table | None:
    """`text` is the file's first block of whole lines, and `later` the others, in UTF-8.

    None at anything irregular.
    """
    if len(set(text.delimiter)) > 1 or not text.delimiter.isascii():
        return None
    body = head.without_first_row() if layout.header else head
    decimal = numbers(body, layout.columns[2:], options, usual)[1]
    width = len(next(cells for line, cells in text.rows() if line == body.lines[0]))
    above = re.match(rb"(?:[^\r\n]*(?:\r\n?|\n)){%d}" % (body.lines[0] - 1), text.data)
    assert above is not None
    if width <= max(layout.columns):
        return None

    ids, size, valueless = (_Ids(), _Ids()), 0, 0
    measured: list[list[Floats]] = [[] for _ in layout.columns[2:]]
    form = text.delimiter, decimal, width, layout.columns
    try:
        for data, start in itertools.chain([(text.data, above.end())], ((x, 0) for x in later)):
            words = [*(side.vocabulary for side in ids), *(Vocabulary() for _ in measured)]
            if (columns := scan(data, start, *form, words, thread_count())) is None:
                return None
            for (codes, values), vocabulary in zip(columns[2:], words[2:], strict=True):
                _interpret(values, codes, vocabulary.texts, options, decimal, usual)
            absent = np.isnan(columns[2][1])
            kept: _Lines = ~absent if absent.any() else slice(None)
            for side, (codes, _) in zip(ids, columns, strict=False):
                side.add(codes, kept)
            for parts, (_, values) in zip(measured, columns[2:], strict=True):
                parts.append(values[kept])
            size, valueless = size + len(measured[0][-1]), valueless + int(absent.sum())
            require_room_to_join(size)
        sides = [side.finished() for side in ids]
    except Irregular:
        return None
    table = long_entries(sides, list(map(drained, measured)), describe_long(layout, head.row(0)))
    return replace(table, style=Style(decimal=decimal), valueless=valueless)


def _interpret(
    values: Floats, codes: Integers, texts: list[str], options: Options, decimal: str, usual: str
) -> None:
    """Fills in the values that were not plain numbers."""
    if texts:
        cells = np.array(list(map(trimmed, texts)), object)
        present = np.array([not is_missing(cell, options.missing_texts) for cell in cells])
        meanings = np.full(len(cells), np.nan)
        try:
            meanings[present] = parsed(cells[present].tolist(), decimal, usual)[0]
        except CellError:
            raise Irregular from None
        values[codes > 0] = meanings[codes[codes > 0] - 1]
    if options.missing_values:
        values[np.isin(values, options.missing_values)] = np.nan
