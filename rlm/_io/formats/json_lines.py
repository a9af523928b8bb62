"""Large files with one JSON object a line, read a few thousand lines at a time."""

import itertools
import json
import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rlm._io.formats import streamed
from rlm._io.formats.json_records import grid_of_objects, with_distinct_names
from rlm._io.formats.streamed import Collector, Ids, Meanings
from rlm._io.options import Options
from rlm._io.source import Irregular
from rlm._io.tables.cells import cell_text
from rlm._io.tables.entries import Table
from rlm._typing import Floats, Integers

_PIECE = 1 << 18  # bytes; as Python's objects they take ten times as many
_NUMBERS = {int, float, type(None)}

_Record = dict[str, Any]


def json_lines_table(blocks: Iterable[bytes], size: int, options: Options) -> Table:
    """`blocks` are of whole lines, and `size` is a guess at all their bytes.

    Raises `Irregular` at anything that needs care.
    """
    pieces = map(_records, _pieces(blocks))
    first = next(pieces)
    while len(first) < streamed.FEWEST_HEAD_LINES and (more := next(pieces, None)):
        first += more
    try:
        head = grid_of_objects(list(enumerate(first[: streamed.HEAD_LINES], 1)), options)
    except ValueError:
        raise Irregular from None
    layout = streamed.layout_of_head(head, options)
    if not set(layout.names) <= set().union(*first):
        raise Irregular  # a name has spaces around it
    meanings = Meanings(head.below(1), layout, options)
    collector = Collector(layout, size / _PIECE)
    coders = [_Coder() for _ in layout.ids]
    for records in filter(None, itertools.chain([first], pieces)):
        if not layout.is_long and not set().union(*records) <= set(layout.names):
            raise Irregular  # a further column
        codes, values = collector.room(len(records))
        for own, coder, column in zip(codes, coders, layout.ids, strict=True):
            own[:] = coder.codes(_cells(records, [layout.names[column]]))
        _read_numbers(_cells(records, [layout.names[x] for x in layout.values]), values, meanings)
        collector.keep(np.zeros(len(records), bool))
    return collector.table([x.ids() for x in coders], meanings.style)


def _pieces(blocks: Iterable[bytes]) -> Iterator[bytes]:
    for block in blocks:
        start = 0
        while start < len(block):
            end = block.find(b"\n", start + _PIECE) + 1 or len(block)
            yield block[start:end]
            start = end


def _records(piece: bytes) -> list[_Record]:
    lines = list(filter(bytes.strip, piece.split(b"\n")))
    as_array = b"[%b]" % b",\n".join(lines)
    try:
        records = json.loads(as_array)
        if len(records) != len(lines) or set(map(type, records)) - {dict}:
            raise Irregular
        # Each name is followed by a colon. If there are more colons, a name may have come twice.
        if piece.count(b'":') + piece.count(b" :") > sum(map(len, records)):
            json.loads(as_array, object_pairs_hook=with_distinct_names)
    except (ValueError, RecursionError):
        raise Irregular from None
    return list(records)


def _cells(records: list[_Record], names: list[str]) -> list[Any]:
    """Line by line."""
    if len(names) == 1:
        return list(map(dict.get, records, itertools.repeat(names[0])))
    try:
        rows: Iterable[Iterable[Any]] = (
            list(map(operator.itemgetter(*names), records)) if names else []
        )
    except KeyError:
        rows = (map(x.get, names) for x in records)
    return list(itertools.chain.from_iterable(rows))


def _read_numbers(cells: list[Any], values: Floats, meanings: Meanings) -> None:
    """Writes them to `values`."""
    odd: list[int] = []
    texts: dict[str, int] = {}
    if not set(map(type, cells)) <= _NUMBERS:
        odd = [at for at, x in enumerate(cells) if type(x) not in _NUMBERS]
        for at in odd:
            cells[at] = texts.setdefault(cell_text(cells[at]), len(texts))
    try:
        values[:] = np.array(cells, np.float64).reshape(values.shape)
    except OverflowError:
        raise Irregular from None
    if np.isinf(values).any():
        raise Irregular
    meanings.fill_in(values, np.array(odd, np.int64), list(texts))


class _Coder:
    """Numbers a column's ids in their order of appearance."""

    def __init__(self) -> None:
        self._codes: defaultdict[Any, int] = defaultdict(itertools.count().__next__)

    def codes(self, cells: list[Any]) -> Integers:
        if not set(map(type, cells)) <= {int, float, str}:
            raise Irregular
        return np.fromiter(map(self._codes.__getitem__, cells), np.int32, len(cells))

    def ids(self) -> Ids:
        return Ids.of_texts(list(map(cell_text, self._codes)), np.arange(len(self._codes)))
