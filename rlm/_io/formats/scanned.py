"""Large tables of text, through the compiled scanner. The layout comes from their first lines."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rlm._core.scan import Scanner
from rlm._core.vocabulary import Vocabulary
from rlm._io.formats import streamed
from rlm._io.formats.delimited import Text
from rlm._io.formats.streamed import Collector, Ids, Meanings
from rlm._io.options import Options
from rlm._io.source import Irregular
from rlm._io.tables import kinds
from rlm._io.tables.block import Row
from rlm._io.tables.entries import Table
from rlm._io.tables.grid import SAMPLE_ROWS, Grid, filled_rows, grid_of_text
from rlm._io.tables.layout import Layout
from rlm._runtime.threads import thread_count

_TAIL_BYTES = 1 << 14  # in which notes are sought
_ALIGNED_LINES = 1000


def scanned_table(
    text: Text, later: Iterator[bytes], size: int, options: Options
) -> tuple[Table, Grid]:
    """`text` is the file's first block of whole lines, and `later` the others, in UTF-8.

    `size` is a guess at all their bytes. Also returns the first lines, which know of the title and
    the notes. Raises `Irregular` at anything that needs care.
    """
    if len(set(text.delimiter)) > 1 or not text.delimiter.isascii():
        raise Irregular
    first_blocks = [text.data]
    while not _has_lines(first_blocks, 2 * streamed.FEWEST_HEAD_LINES) and (
        block := next(later, b"")
    ):
        first_blocks.append(block)
    head = _head(text, first_blocks, options)
    layout = streamed.layout_of_head(head, options)
    body = head.below(layout.header_lines)
    meanings = Meanings(body, layout, options, text.delimiter)
    collector = Collector(layout, size / len(text.data))
    try:
        scanner = Scanner(
            text.delimiter, len(layout.names), layout.ids, layout.values, thread_count()
        )
    except ValueError:
        raise Irregular from None

    lines_read = int(body.lines[0]) - 1
    if (start := _past_lines(text.data, 0, lines_read)) == len(text.data):
        raise Irregular
    header = _repeatable_header(text.data, head, layout)
    has_notes = False
    for data, is_last in _with_last_marked(itertools.chain(_drained(first_blocks), later)):
        stop = _notes_offset(replace(text, data=data), start, head) if is_last else len(data)
        found = scanner.read(data, start, stop, meanings.decimal, collector.room)
        if found is None or (header and data.find(header, start) >= 0):
            raise Irregular
        is_blank, odd_places, odd_texts = found
        meanings.fill_in(collector.values, odd_places, odd_texts)
        collector.keep(is_blank)
        lines_read += len(is_blank)
        start, has_notes = 0, stop < len(data)
    table = collector.table([_ids(x, layout.is_long) for x in scanner.vocabularies], meanings.style)
    return table, replace(head, notes=(lines_read + 1,) if has_notes else ())


def _repeatable_header(data: bytes, head: Grid, layout: Layout) -> bytes:
    """Its line, if it would pass for data where files were joined end to end."""
    names = head.line(0).kinds[list(layout.values)]
    if layout.header_lines != 1 or kinds.count(names, kinds.NAME):
        return b""
    start = _past_lines(data, 0, int(head.lines[0]) - 1)
    return data[start : _past_lines(data, start, 1)]


def _has_lines(blocks: list[bytes], count: int) -> bool:
    return sum(x.count(b"\n") for x in blocks) >= count


def _drained(blocks: list[bytes]) -> Iterator[bytes]:
    while blocks:
        yield blocks.pop(0)


def _head(text: Text, blocks: list[bytes], options: Options) -> Grid:
    data = b"".join(blocks)
    if text.delimiter == " ":  # aligning reads all the lines that it is given
        data = data[: _past_lines(data, 0, _ALIGNED_LINES)]
    try:
        return grid_of_text(_enough(replace(text, data=data).table_rows()), options, has_end=False)
    except ValueError:
        raise Irregular from None  # the whole file may tell more


def _enough(rows: Iterable[Row]) -> Iterator[Row]:
    """The first of them. Lines of a title do not count, and are narrower than the table's."""
    cells = widest = as_wide = 0
    for row in itertools.islice(rows, streamed.HEAD_LINES):
        yield row
        cells += len(row[1])
        if len(row[1]) > 2 * widest:
            widest, as_wide = len(row[1]), 0
        as_wide += 1
        if cells >= streamed.HEAD_CELLS and as_wide >= streamed.FEWEST_HEAD_LINES:
            return


def _past_lines(data: bytes, start: int, count: int) -> int:
    """The offset after so many lines, or after all the whole ones."""
    found = re.compile(rb"(?:[^\r\n]*+(?:\r\n?|\n)){0,%d}" % count).match(data, start)
    assert found is not None
    return found.end()


def _with_last_marked(blocks: Iterator[bytes]) -> Iterator[tuple[bytes, bool]]:
    """The last is long enough to hold the notes."""
    waiting = next(blocks)
    for block in blocks:
        if len(block) < _TAIL_BYTES < len(waiting):
            waiting += block
        else:
            yield waiting, False
            waiting = block
    yield waiting, True


def _notes_offset(text: Text, start: int, head: Grid) -> int:
    """Where the notes begin in the file's last block, whose table begins at `start`."""
    data, first = text.data, max(0, len(text.data) - _TAIL_BYTES)
    for _ in range(4):  # very long lines leave no whole one among those bytes
        first = max(0, data.rfind(b"\n", 0, first))
    first = max(start, first + 1 if first else 0)
    try:
        tail = list(filled_rows(replace(text, data=data[first:]).rows()))[-SAMPLE_ROWS:]
    except ValueError:
        raise Irregular from None
    assert head.block is not None
    position = head.block.notes_start(tail, head.missing)
    return len(data) if position == len(tail) else _past_lines(data, first, tail[position][0] - 1)


def _ids(vocabulary: Vocabulary, will_be_sorted: bool) -> Ids:
    if (integers := vocabulary.integers()) is not None:
        return Ids(integers, np.arange(len(integers)))
    if will_be_sorted:
        return Ids.of_texts(*vocabulary.roughly_sorted())
    texts = vocabulary.texts()
    return Ids.of_texts(texts, np.arange(len(texts)))
