"""A table's cells as text. Each distinct text is stored, and later parsed, just once."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rlm._io.cells import is_number
from rlm._io.limits import require_few_cells
from rlm._typing import Integers

Row = tuple[int, list[str]]
"""A line's number and its cells."""

SAMPLE_ROWS = 200
_CHUNK_CELLS = 1 << 14
_INVISIBLE = " \t\r\n\xa0\u2007\u202f\u3000\ufeff\u200b\x1a"
_COMMENT = re.compile(r"%(?!$)|#(?![A-Z/0-9]+[!?]?$)(?!$)")


@dataclass(frozen=True)
class Grid:
    codes: Integers
    """Into `texts`, one row a line. Blank lines and titles are gone."""
    texts: NDArray[np.object_]
    lines: Integers
    skipped: tuple[int, ...]
    """The lines taken for a title or comments."""

    def row(self, position: int) -> list[str]:
        return list(self.texts[self.codes[position]])

    def without_first_row(self) -> "Grid":
        return Grid(self.codes[1:], self.texts, self.lines[1:], self.skipped)


def trimmed(text: str) -> str:
    return text.strip(_INVISIBLE)


def usual_width(rows: Iterable[list[str]]) -> int:
    """Lone cells are titles and notes, and do not count."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def build_grid(rows: Iterator[Row], skip_lines: int | None, ragged: bool = False) -> Grid:
    """`ragged` rows may end early, as a spreadsheet's do; in text that shows a broken line."""
    rows = (row for row in rows if row[0] > (skip_lines or 0) and any(map(trimmed, row[1])))
    head = list(itertools.islice(rows, SAMPLE_ROWS))
    if not head:
        raise ValueError("it is empty")
    width = max(len(x) for _, x in head) if ragged else usual_width(x for _, x in head)
    title = 0 if skip_lines is not None else _title_length([x for _, x in head], width, ragged)
    skipped, head = tuple(line for line, _ in head[:title]), head[title:]
    ends_filled = any(trimmed(cells[-1]) for _, cells in head[1:])
    if not ragged and len(head) > 2 and len(head[0][1]) == width - 1 and ends_filled:
        head[0] = head[0][0], ["", *head[0][1]]  # R writes no name above the row labels

    codes: defaultdict[str, int] = defaultdict(itertools.count().__next__)
    blocks, lines, rows = [], [], itertools.chain(head, rows)
    short: dict[int, int] = {}
    while chunk := list(itertools.islice(rows, 1 + _CHUNK_CELLS // width)):
        numbers, cells = zip(*chunk, strict=True)
        if set(map(len, cells)) != {width}:
            cells = tuple(_fitted(*row, width, short) for row in chunk)
        flat = map(codes.__getitem__, itertools.chain.from_iterable(cells))
        blocks.append(np.fromiter(flat, np.int32, len(cells) * width).reshape(-1, width))
        lines.append(np.array(numbers))
        require_few_cells(len(blocks) * blocks[0].size)

    texts, merged = _trimmed_distinct(list(codes))
    matrix = merged[np.concatenate(blocks)]
    used = (texts != "")[matrix].any(axis=0)
    for length, line in short.items():
        if not ragged and used[length:].any():
            raise ValueError(
                f"line {line} has {length} cells where the others have {width}; "
                "write the missing ones as empty cells, or remove the line"
            )
    first, last = int(used.argmax()), width - int(used[::-1].argmax())
    # Without a header an empty column at the edge is data, unless a trailing delimiter made it.
    edges = slice(first, last) if ragged else slice(0, max(last, width - 1))
    return Grid(matrix[:, edges], texts, np.concatenate(lines), skipped)


def _title_length(head: list[list[str]], width: int, ragged: bool) -> int:
    widest = max(sum(map(bool, map(trimmed, cells))) for cells in head)
    for position, cells in enumerate(head[:-1]):
        filled = [x for x in map(trimmed, cells) if x]
        lone = len(filled) == 1 and widest > 2 and not is_number(filled[0])
        remark = _COMMENT.match(filled[0]) and (len(cells) != width or filled[0][1] == " ")
        words = not is_number(filled[0]) and len(cells) not in (width, width - 1)
        field = len(filled) == 2 < widest and filled[0].endswith(":")
        above_header = len(cells) == width - 1 and not any(
            map(is_number, map(trimmed, head[position + 1]))
        )
        marker = filled[0] in ("#", "%") and len(cells) != width
        if not (lone or remark or field or marker or ((words or above_header) and not ragged)):
            return position
    return len(head) - 1


def _fitted(line: int, cells: list[str], width: int, short: dict[int, int]) -> list[str]:
    if len(cells) < width:
        short.setdefault(len(cells), line)
    elif any(map(trimmed, cells[width:])):
        raise ValueError(
            f"line {line} has {len(cells)} cells where the others have {width}; "
            "put quotes around a cell that contains the delimiter"
        )
    return cells[:width] + [""] * (width - len(cells))


def _trimmed_distinct(raw: list[str]) -> tuple[NDArray[np.object_], Integers]:
    codes: defaultdict[str, int] = defaultdict(itertools.count().__next__)
    merged = np.fromiter(map(codes.__getitem__, map(trimmed, raw)), np.int32, len(raw))
    return np.fromiter(codes, object, len(codes)), merged
