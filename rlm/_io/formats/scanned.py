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
from rlm._io.tables.grid import SAMPLE_ROWS, Grid, Margins, filled_rows, grid_of_text
from rlm._io.tables.layout import Layout
from rlm._runtime.threads import thread_count

_TAIL_BYTES = 1 << 14  # in which notes are sought
_ALIGNED_LINES = 1000
_TITLE_LINES = 8  # that are allowed for above a very wide table


def scanned_table(
    text: Text, later: Iterator[bytes], size: int, options: Options
) -> tuple[Table, Margins]:
    """`text` is the file's first block of whole lines, and `later` the others, in UTF-8.

    `size` is a guess at all their bytes. Raises `Irregular` at anything that needs care.
    """
    if len(set(text.delimiter)) > 1 or not text.delimiter.isascii():
        raise Irregular
    text = _with_enough_lines(text, later)
    plan = _Plan(text, _head(text, options), options)
    collector = Collector(plan.layout, size / len(text.data))
    ids, notes = _scan(itertools.chain([text.data], later), text, plan, collector)
    return collector.table(ids, plan.meanings.style), Margins(plan.title, notes)


class _Plan:
    """What the first lines tell. They are not kept, since a wide table's take much memory."""

    def __init__(self, text: Text, head: Grid, options: Options) -> None:
        assert head.block is not None
        self.block = head.block
        self.missing = head.missing
        self.title = head.margins.title
        self.layout = streamed.layout_of_head(head, options)
        body = head.below(self.layout.header_lines)
        self.meanings = Meanings(body, self.layout, options, text.delimiter)
        self.header = _repeatable_header(text.data, head, self.layout)
        self.lines_above = int(body.lines[0]) - 1


def _scan(
    blocks: Iterator[bytes], text: Text, plan: _Plan, collector: Collector
) -> tuple[list[Ids], tuple[int, ...]]:
    """Gives the entries to the `collector`. Returns their ids, and the line where notes begin."""
    layout = plan.layout
    try:
        scanner = Scanner(
            text.delimiter, len(layout.names), layout.ids, layout.values, thread_count()
        )
    except ValueError:
        raise Irregular from None
    lines_read, notes = plan.lines_above, tuple[int, ...]()
    for number, (data, is_last) in enumerate(_with_last_marked(blocks)):
        start = _past_lines(data, 0, plan.lines_above) if number == 0 else 0
        stop = _notes_offset(replace(text, data=data), start, plan) if is_last else len(data)
        found = scanner.read(data, start, stop, plan.meanings.decimal, collector.room)
        if found is None or (plan.header and data.find(plan.header, start) >= 0):
            raise Irregular
        is_blank, odd_places, odd_texts = found
        plan.meanings.fill_in(collector.values, odd_places, odd_texts)
        collector.keep(is_blank)
        lines_read += len(is_blank)
        if stop < len(data):
            notes = (lines_read + 1,)
    return [_ids(x, layout.is_long) for x in scanner.vocabularies], notes


def _repeatable_header(data: bytes, head: Grid, layout: Layout) -> bytes:
    """Its line, if it would pass for data where files were joined end to end."""
    names = head.line(0).kinds[list(layout.values)]
    if layout.header_lines != 1 or kinds.count(names, kinds.NAME):
        return b""
    start = _past_lines(data, 0, int(head.lines[0]) - 1)
    return data[start : _past_lines(data, start, 1)]


def _with_enough_lines(text: Text, later: Iterator[bytes]) -> Text:
    """A very wide table has few in a block."""
    blocks, lines = [text.data], text.data.count(b"\n")
    while lines < streamed.FEWEST_HEAD_LINES + _TITLE_LINES and (block := next(later, b"")):
        blocks.append(block)
        lines += block.count(b"\n")
    return replace(text, data=b"".join(blocks))


def _head(text: Text, options: Options) -> Grid:
    data = text.data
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


def _notes_offset(text: Text, start: int, plan: _Plan) -> int:
    """Where the notes begin in the file's last block, whose table begins at `start`."""
    data, first = text.data, max(0, len(text.data) - _TAIL_BYTES)
    for _ in range(4):  # very long lines leave no whole one among those bytes
        first = max(0, data.rfind(b"\n", 0, first))
    first = max(start, first + 1 if first else 0)
    try:
        tail = list(filled_rows(replace(text, data=data[first:]).rows()))[-SAMPLE_ROWS:]
    except ValueError:
        raise Irregular from None
    position = plan.block.notes_start(tail, plan.missing)
    return len(data) if position == len(tail) else _past_lines(data, first, tail[position][0] - 1)


def _ids(vocabulary: Vocabulary, will_be_sorted: bool) -> Ids:
    if (integers := vocabulary.integers()) is not None:
        return Ids(integers, np.arange(len(integers)))
    if will_be_sorted:
        return Ids.of_texts(*vocabulary.roughly_sorted())
    texts = vocabulary.texts()
    return Ids.of_texts(texts, np.arange(len(texts)))
