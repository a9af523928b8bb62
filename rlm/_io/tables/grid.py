"""A table's cells as text. Each distinct text is stored, and later parsed, just once."""

import itertools
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rlm._io.limits import require_few_cells, require_few_columns
from rlm._io.options import Options
from rlm._io.tables import kinds
from rlm._io.tables.block import Block, Line, Row
from rlm._io.tables.cells import all_trimmed, trimmed
from rlm._io.tables.preamble import commented_header, signature_of
from rlm._typing import Flags, Integers

SAMPLE_ROWS = 200
_FEWEST_RECORDS = 12
_SAMPLE_CELLS = 20_000
_CHUNK_CELLS = 1 << 14


@dataclass(frozen=True)
class Margins:
    """The numbers of the lines that were taken for a title or comments, and for notes."""

    title: tuple[int, ...] = ()
    notes: tuple[int, ...] = ()


@dataclass(frozen=True)
class Grid:
    codes: Integers
    """Into `texts`, one row a line. Blank lines and titles are gone."""
    texts: NDArray[np.object_]
    lines: Integers
    missing: Collection[str] = ()
    """The user's texts for a gap."""
    block: Block | None = None
    """What its lines look like, if they had to be told from others."""
    margins: Margins = Margins()
    has_names: bool = False
    """Whether the format itself says that the first row is a header."""
    header_lines: int | None = None
    """How many it has, if a format of text fixes that."""
    index_columns: int = 0
    """How many of the first columns the format itself calls an index."""
    key_columns: Collection[str] = ()
    """The names of those that the format itself calls keys, and no measurements."""
    copies: Flags | None = None
    """The cells that only repeat one with which a sheet has merged them."""

    def row(self, position: int) -> list[str]:
        return list(self.texts[self.codes[position]])

    def line(self, position: int) -> Line:
        cells = self.row(position)
        return Line(int(self.lines[position]), cells, kinds.kinds_of(cells, self.missing))

    def kinds_of(self, codes: Integers) -> kinds.Kinds:
        is_used = np.zeros(len(self.texts), bool)
        is_used[codes] = True
        by_code = np.zeros(len(self.texts), np.uint16)
        by_code[is_used] = kinds.kinds_of(self.texts[is_used].tolist(), self.missing)
        return by_code[codes]

    def rows_at(self, which: slice | Flags) -> "Grid":
        copies = None if self.copies is None else self.copies[which]
        return replace(self, codes=self.codes[which], lines=self.lines[which], copies=copies)

    def below(self, header_lines: int) -> "Grid":
        """Files that were joined end to end repeat their header, and those lines go too."""
        body = self.rows_at(slice(header_lines, None))
        if header_lines != 1 or self.has_names:
            return body
        is_header = body.codes[:, 0] == self.codes[0, 0]
        is_header[is_header] = (body.codes[is_header] == self.codes[0]).all(axis=1)
        if is_header.any() and self.line(0).count(kinds.TEXT):
            return body.rows_at(~is_header)
        return body

    def is_copy(self, column: int) -> Flags:
        return np.zeros(len(self.lines), bool) if self.copies is None else self.copies[:, column]

    def carried_down(self, columns: Collection[int], first_line: int) -> "Grid":
        """From that line on, a blank cell in these columns repeats the label above it."""
        if not columns:
            return self
        codes = self.codes.copy()
        for column in columns:
            own = codes[first_line:, column]
            written = np.where(self.texts[own] != "", np.arange(len(own)), 0)
            own[:] = own[np.maximum.accumulate(written)]
        return replace(self, codes=codes)

    def without_copies(self, columns: Iterable[int], header_lines: int) -> "Grid":
        """A label that is merged over several rows belongs to each, but a value is one value."""
        if self.copies is None:
            return self
        codes = self.codes.copy()
        for column in columns:
            codes[header_lines:, column][self.copies[header_lines:, column]] = len(self.texts)
        return replace(self, codes=codes, texts=np.append(self.texts, ""), copies=None)


def filled_rows(rows: Iterable[Row], skip_lines: int | None = None) -> Iterator[Row]:
    return (x for x in rows if x[0] > (skip_lines or 0) and any(map(trimmed, x[1])))


def _first_lines(rows: Iterator[Row], options: Options) -> list[Line]:
    """Takes them from `rows`."""
    head: list[Line] = []
    cells = records = 0
    for row in itertools.islice(rows, SAMPLE_ROWS):
        require_few_columns(row[0], len(row[1]))
        head.append(Line.of(row, options.missing_texts))
        cells += len(row[1])
        records += head[-1].count(kinds.NUMBER) > 1
        if cells > _SAMPLE_CELLS and records >= _FEWEST_RECORDS:
            break
    if not head:
        raise ValueError("it is empty")
    return head


def grid_of_records(names: list[str], records: Iterable[Row], options: Options) -> Grid:
    """For a format that has a header and records, with nothing around them."""
    if not names:
        raise ValueError("it is empty")
    require_few_columns(1, len(names))
    grid, _ = _coded(itertools.chain([(0, names)], records), len(names))
    return replace(grid, missing=options.missing_texts, has_names=True)


def grid_of_text(rows: Iterable[Row], options: Options, has_end: bool = True) -> Grid:
    """A line that ends early is broken, unless nothing stands in the columns that it lacks.

    Unless it `has_end`, these are a file's first lines only, and so the last are no notes.
    """
    grid, short_lines = _table_among(rows, options, False, has_end)
    is_used = (grid.texts != "")[grid.codes].any(axis=0)
    for length, line in short_lines.items():
        if is_used[length:].any():
            raise ValueError(
                f"line {line} has {length} cells where the others have {len(is_used)}; "
                "write the missing ones as empty cells, or remove the line"
            )
    # Delimiters at the ends of the lines make no columns.
    width = np.flatnonzero(is_used)[-1] + 1
    return replace(grid, codes=grid.codes[:, :width])


def grid_of_sheet(rows: Iterable[Row], copies: list[tuple[int, int]], options: Options) -> Grid:
    """`copies` are the line and the column of each cell that only repeats a merged one."""
    grid, _ = _table_among(rows, options, is_sheet=True)
    used = np.flatnonzero((grid.texts != "")[grid.codes].any(axis=0))
    columns = slice(used[0], used[-1] + 1)
    if not copies:
        return replace(grid, codes=grid.codes[:, columns])
    lines, places = np.array(copies).T
    is_inside = np.isin(lines, grid.lines)
    is_copy = np.zeros(grid.codes.shape, bool)
    is_copy[np.searchsorted(grid.lines, lines[is_inside]), places[is_inside]] = True
    return replace(grid, codes=grid.codes[:, columns], copies=is_copy[:, columns])


def _table_among(
    rows: Iterable[Row], options: Options, is_sheet: bool, has_end: bool = True
) -> tuple[Grid, dict[int, int]]:
    """Without the title and the notes. Also returns what `_coded` says of short lines."""
    rows = filled_rows(rows, options.skip_lines)
    head = _first_lines(rows, options)
    block = Block(head, is_sheet)
    signature = signature_of(head[0]) if len(head) > 1 else None
    title = 1 if signature else block.title_length(head) if options.skip_lines is None else 0
    table = [(x.number, x.cells) for x in head[title:]]
    above = [x.number for x in head[:title]]
    may_have_header = options.header is not False and options.header_lines != 0
    lacks_header = may_have_header and not block.has_names(head[title])
    if lacks_header and (header := commented_header(head[:title], block.width)):
        table.insert(0, header)
        above = [x for x in above if x < header[0]]
    if _lacks_corner(table, block.width):
        table[0] = table[0][0], ["", *table[0][1]]
    notes: list[int] = []
    body: Iterator[Row] = itertools.chain(table, rows)
    if has_end:
        body = _without_notes(body, block, options, notes)
    grid, short_lines = _coded(body, block.width)
    margins = Margins(tuple(above), tuple(notes))
    if signature:
        grid = replace(grid, header_lines=signature.header_lines, key_columns=signature.key_columns)
    return replace(grid, missing=options.missing_texts, block=block, margins=margins), short_lines


def _lacks_corner(table: list[Row], width: int) -> bool:
    """R writes no name above the row labels."""
    ends_filled = any(cells[-1] for _, cells in table[1:])
    return len(table) > 2 and len(table[0][1]) == width - 1 and ends_filled


def _without_notes(
    rows: Iterable[Row], block: Block, options: Options, notes: list[int]
) -> Iterator[Row]:
    """Adds their lines to `notes`."""
    last: deque[Row] = deque()
    for row in rows:
        last.append(row)
        if len(last) > SAMPLE_ROWS:
            yield last.popleft()
    tail = list(last)
    start = block.notes_start(tail, options.missing_texts)
    notes.extend(line for line, _ in tail[start:])
    yield from tail[:start]


def _coded(rows: Iterator[Row], width: int) -> tuple[Grid, dict[int, int]]:
    """Also returns, for each length below `width`, the first line that is so short."""
    codes: defaultdict[str, int] = defaultdict(itertools.count().__next__)
    blocks, lines = [], []
    short_lines: dict[int, int] = {}
    while chunk := list(itertools.islice(rows, 1 + _CHUNK_CELLS // width)):
        numbers, even = zip(*chunk, strict=True)
        if set(map(len, even)) != {width}:
            even = tuple(_evened(*row, width, short_lines) for row in chunk)
        flat = map(codes.__getitem__, itertools.chain.from_iterable(even))
        blocks.append(np.fromiter(flat, np.int32, len(even) * width).reshape(-1, width))
        lines.append(np.array(numbers))
        require_few_cells((len(blocks) - 1) * blocks[0].size + blocks[-1].size)
    texts, merged = _trimmed_distinct(list(codes))
    return Grid(merged[np.concatenate(blocks)], texts, np.concatenate(lines)), short_lines


def _evened(line: int, cells: list[str], width: int, short_lines: dict[int, int]) -> list[str]:
    if len(cells) < width:
        short_lines.setdefault(len(cells), line)
    elif any(map(trimmed, cells[width:])):
        raise ValueError(
            f"line {line} has {len(cells)} cells where the others have {width}; "
            "put quotes around a cell that contains the delimiter"
        )
    return cells[:width] + [""] * (width - len(cells))


def _trimmed_distinct(raw: list[str]) -> tuple[NDArray[np.object_], Integers]:
    texts = all_trimmed(raw)
    if texts == raw:
        return np.fromiter(raw, object, len(raw)), np.arange(len(raw), dtype=np.int32)
    codes: defaultdict[str, int] = defaultdict(itertools.count().__next__)
    merged = np.fromiter(map(codes.__getitem__, texts), np.int32, len(raw))
    return np.fromiter(codes, object, len(codes)), merged
