"""Text whose columns are aligned by spaces, as weather services and statistics programs print it.

A line may leave a cell blank, or add a remark. Its cells are then told by where they stand.
"""

import bisect
import io
import itertools
import re
import statistics
from collections.abc import Iterator

import numpy as np

from rlm._io.formats.spaced_labels import GLUE, PHRASE, labelling_of
from rlm._io.tables.block import Row

_WORD = re.compile(r"[^ ]+")
_VALUE = re.compile(r"(?<![^ ])(?:[-+<>(]?\.?\d[^ ]*|[-.]+|NA|NaN)(?![^ ])")
_HEAD_LINES = 300
_HEAD_CHARACTERS = 1 << 18


def aligned_rows(data: bytes) -> Iterator[Row] | None:
    """None if each word is a cell anyway, or if nothing tells which words belong together."""
    if b"\t" in data or b'"' in data:
        return None
    head = _head(data)
    labelling = labelling_of(head, _records(head))
    if labelling is None and b"  " not in data:
        return None
    lines = [x.decode() for x in data.splitlines()]
    if labelling is None:
        return _placed_rows(lines)
    lines = labelling.glued(lines)
    rows = _placed_rows(lines) or enumerate(map(str.split, lines), 1)
    return ((number, [x.replace(GLUE, " ") for x in cells]) for number, cells in rows)


def _head(data: bytes) -> list[str]:
    text = io.StringIO(data[:_HEAD_CHARACTERS].decode(errors="ignore"), newline=None)
    lines = [x.rstrip("\n") for x in itertools.islice(text, _HEAD_LINES)]
    return lines[:-1] if len(data) > _HEAD_CHARACTERS else lines


def _placed_rows(lines: list[str]) -> Iterator[Row] | None:
    """None if the columns are not aligned, or if all the lines have equally many words."""
    if len({len(x.split()) for x in lines} - {0}) < 2:
        return None
    records = _records(lines)
    if len(records) < 3 or 2 * sum("  " in lines[x] for x in records) < len(records):
        return None
    # The first may be a header of years, which need not be aligned as the values are.
    is_body = {x for x in range(records[1], records[-1] + 1) if _VALUE.search(lines[x])}
    body = [lines[x] for x in sorted(is_body)]
    columns = _Columns(body)
    if not columns.keep_values_apart(body):
        return None
    nearest = max((x for x in range(records[0]) if lines[x].strip()), default=0)
    return (
        (at + 1, columns.cells(line) if at in is_body else columns.heading(line, at >= nearest))
        for at, line in enumerate(lines)
    )


def _records(lines: list[str]) -> list[int]:
    """The places of the lines that have as many values as is usual, or are mostly values."""
    values = [len(_VALUE.findall(x)) for x in lines]
    usual = statistics.median([x for x in values if x] or [1])
    return [
        at
        for at, count in enumerate(values)
        if count >= usual or 2 * count > max(usual, len(lines[at].split()))
    ]


class _Columns:
    """The stretches of a line in which any record has a character."""

    def __init__(self, records: list[str]) -> None:
        is_used = np.zeros(max(map(len, records)) + 1, bool)
        for line in records:
            is_used[: len(line)] |= np.frombuffer(line.encode("utf-32-le"), "<u4") != ord(" ")
        edges = np.flatnonzero(np.diff(is_used, prepend=False))
        self._starts: list[int] = edges[::2].tolist()
        self._ends: list[int] = edges[1::2].tolist()
        for column in reversed(range(1, len(self._starts))):
            if self._continues(column, records):
                del self._starts[column], self._ends[column - 1]
        self.count = len(self._starts)
        self._usual_words = statistics.mode(len(x.split()) for x in records)

    def _continues(self, column: int, records: list[str]) -> bool:
        """Whether this stretch and the one before hold one text, which some lines have in words."""
        start, gap, end = self._starts[column - 1], self._ends[column - 1], self._ends[column]
        if self._starts[column] > gap + 1 or any(_VALUE.search(x[start:end]) for x in records):
            return False
        return any(bool(x[start:gap].strip()) != bool(x[gap:end].strip()) for x in records)

    def cells(self, record: str) -> list[str]:
        return [record[x:y].strip() for x, y in zip(self._starts, self._ends, strict=True)]

    def keep_values_apart(self, records: list[str]) -> bool:
        """Whether no two values share a cell, and most have one to themselves."""
        values = alone = 0
        for record in records:
            places = [bisect.bisect(self._starts, x.start()) - 1 for x in _VALUE.finditer(record)]
            if len(set(places)) < len(places):
                return False
            cells = self.cells(record)
            values += len(places)
            alone += sum(" " not in cells[x] for x in places)
        return 2 * alone > values

    def heading(self, line: str, is_near: bool) -> list[str]:
        """The cells of a line that is no usual record. One that fits no columns is a lone cell.

        A title may have a word for each column by chance. So such a line is cut into its words only
        if it `is_near` the records, or is spaced out itself.
        """
        words = line.split()
        if (cells := self._placed(line, PHRASE)) is not None:
            return cells
        if len(words) + 1 >= self._usual_words and (cells := self._placed(line, _WORD)):
            return cells
        if len(words) == self._usual_words and (is_near or "  " in line.strip()):
            return words + [""] * (self.count - len(words))
        return [line.strip()]

    def _placed(self, line: str, cell: re.Pattern[str]) -> list[str] | None:
        cells = [""] * self.count
        for found in cell.finditer(line):
            first = bisect.bisect_right(self._ends, found.start())
            last = bisect.bisect_left(self._starts, found.end()) - 1
            if first != last or cells[first]:  # it touches no column, or several
                return None
            cells[first] = found[0]
        return cells
