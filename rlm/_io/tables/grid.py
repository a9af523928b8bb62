"""A table's cells as text. Each distinct text is stored, and later parsed, just once."""

import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rlm._io.limits import require_few_cells, require_few_columns
from rlm._io.tables.cells import all_trimmed, is_word, quantity, trimmed
from rlm._io.tables.margins import Row, notes_start, title_length
from rlm._typing import Integers

SAMPLE_ROWS = 200
_CHUNK_CELLS = 1 << 14


@dataclass(frozen=True)
class Grid:
    codes: Integers
    """Into `texts`, one row a line. Blank lines and titles are gone."""
    texts: NDArray[np.object_]
    lines: Integers
    skipped: tuple[int, ...] = ()
    """The lines taken for a title or comments."""
    notes: tuple[int, ...] = ()
    """The lines taken for notes below the table."""
    has_names: bool = False
    """Whether the format itself says that the first row is a header."""
    index_columns: int = 0
    """How many of the first columns the format itself calls an index."""

    def row(self, position: int) -> list[str]:
        return list(self.texts[self.codes[position]])

    def below(self, header_lines: int) -> "Grid":
        """Files that were joined end to end repeat their header."""
        codes, lines = self.codes[header_lines:], self.lines[header_lines:]
        if header_lines == 1 and not self.has_names:
            again = np.flatnonzero(codes[:, 0] == self.codes[0, 0])
            again = again[(codes[again] == self.codes[0]).all(axis=1)]
            if len(again) and any(map(is_word, self.row(0))):
                codes, lines = np.delete(codes, again, 0), np.delete(lines, again)
        return replace(self, codes=codes, lines=lines)

    def first(self, rows: int) -> "Grid":
        return replace(self, codes=self.codes[:rows], lines=self.lines[:rows])


def usual_width(rows: Iterable[list[str]]) -> int:
    """Lone cells are titles and notes, and do not count."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(widths, key=lambda width: (widths[width], width), default=1)


def build_grid(
    rows: Iterator[Row], skip_lines: int | None = None, ragged: bool = False, typed: bool = False
) -> Grid:
    """`ragged` rows may end early, as a spreadsheet's do; in text that shows a broken line.

    `typed` rows are a header and records, with nothing around them.
    """
    if not typed:
        rows = (row for row in rows if row[0] > (skip_lines or 0) and any(map(trimmed, row[1])))
    head = []
    for line, cells in itertools.islice(rows, SAMPLE_ROWS):
        require_few_columns(line, len(cells))
        head.append((line, cells))
    if not head or not head[0][1]:
        raise ValueError("it is empty")
    sample = [cells for _, cells in head]
    # Lines of titles and notes can outnumber a small table's, but have no numbers.
    records = [x for x in sample if any(map(quantity, all_trimmed(x[1:100])))]
    width = (
        max(map(len, sample)) if ragged else usual_width(records if len(records) > 2 else sample)
    )
    title = 0 if skip_lines is not None or typed else title_length(sample, width, ragged)
    skipped, head = tuple(line for line, _ in head[:title]), head[title:]
    ends_filled = any(trimmed(cells[-1]) for _, cells in head[1:])
    if not ragged and len(head) > 2 and len(head[0][1]) == width - 1 and ends_filled:
        head[0] = head[0][0], ["", *head[0][1]]  # R writes no name above the row labels

    codes: defaultdict[str, int] = defaultdict(itertools.count().__next__)
    blocks, lines, notes, rows = [], [], list[int](), itertools.chain(head, rows)
    if not typed:
        rows = itertools.chain(_without_notes(rows, width, notes))
    short: dict[int, int] = {}
    while chunk := list(itertools.islice(rows, 1 + _CHUNK_CELLS // width)):
        numbers, even = zip(*chunk, strict=True)
        if set(map(len, even)) != {width}:
            even = tuple(_fitted(*row, width, short) for row in chunk)
        flat = map(codes.__getitem__, itertools.chain.from_iterable(even))
        blocks.append(np.fromiter(flat, np.int32, len(even) * width).reshape(-1, width))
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
    edges = slice(None) if typed else edges
    return Grid(matrix[:, edges], texts, np.concatenate(lines), skipped, tuple(notes), typed)


def _without_notes(rows: Iterable[Row], width: int, notes: list[int]) -> Iterator[Row]:
    """Adds their lines to `notes`."""
    last: deque[Row] = deque()
    for row in rows:
        last.append(row)
        if len(last) > SAMPLE_ROWS:
            yield last.popleft()
    start = notes_start(tail := list(last), width)
    notes.extend(line for line, _ in tail[start:])
    yield from tail[:start]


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
    merged = np.fromiter(map(codes.__getitem__, all_trimmed(raw)), np.int32, len(raw))
    return np.fromiter(codes, object, len(codes)), merged
