"""Large long tables, through the compiled scanner. The layout comes from their first lines."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rlm._core.scan import scan
from rlm._data.labels import Labels
from rlm._io.cells import CellError, is_missing, parsed
from rlm._io.grid import Grid, trimmed
from rlm._io.joining import joined
from rlm._io.layout import Long
from rlm._io.options import Options
from rlm._io.source import Irregular
from rlm._io.tables import Style, Table, describe_long, long_entries, long_labels, numbers
from rlm._io.text import Text
from rlm._threads import thread_count
from rlm._typing import Floats, Integers


def _ids(texts: list[str], codes: Integers) -> tuple[Labels, Integers]:
    if not texts:
        return Labels.found_in("the ids", np.invert(codes, out=codes))
    if (integers := codes < 0).any():
        distinct, places = Labels.found_in("the ids", ~codes[integers])
        codes[integers] = len(texts) + places
        texts = texts + list(map(str, distinct.array.tolist()))
    return long_labels(texts, codes)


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

    def part(data: bytes, start: int) -> Table:
        columns = scan(data, start, text.delimiter, decimal, width, layout.columns, thread_count())
        if columns is None:
            raise Irregular
        parts = _interpreted(columns, options, decimal, usual)
        return long_entries(*parts, describe_long(layout, head.row(0)), is_part=True)

    blocks = itertools.chain([(text.data, above.end())], ((data, 0) for data in later))
    try:
        return replace(joined(itertools.starmap(part, blocks)), style=Style(decimal=decimal))
    except Irregular:
        return None


def _interpreted(
    columns: Sequence[Any], options: Options, decimal: str, usual: str
) -> tuple[list[tuple[Labels, Integers]], list[Floats]]:
    sides, measured = [], []
    for texts, codes, _ in columns[:2]:
        if "" in (ids := list(map(trimmed, texts))):
            raise Irregular
        sides.append(_ids(ids, codes))
    for texts, codes, values in columns[2:]:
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
        measured.append(values)
    return sides, measured
