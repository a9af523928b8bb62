"""Delimited text: its encoding, its delimiter, and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rlm._io.formats.aligned import aligned_rows
from rlm._io.limits import require_short_lines
from rlm._io.options import Options
from rlm._io.tables import kinds
from rlm._io.tables.block import Row, usual_width
from rlm._io.tables.cells import all_trimmed, is_number, trimmed
from rlm._io.tables.grid import SAMPLE_ROWS, filled_rows

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
DELIMITERS = {
    "::": "::",
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    " ": "spaces",
}
_SNIFFED = 1 << 20  # bytes
_SNIFFED_CELLS = 100  # of each line
_DECLARED = re.compile(rb'"?sep=(.)"?\r?\n')


@dataclass(frozen=True)
class Text:
    data: bytes
    """In UTF-8, whatever `encoding` it came in."""
    encoding: str
    delimiter: str

    def table_rows(self) -> Iterator[Row]:
        """As `rows`, but where spaces align the columns, a cell's place tells its column."""
        aligned = aligned_rows(self.data) if self.delimiter == " " else None
        return self.rows() if aligned is None else aligned

    def rows(self) -> Iterator[Row]:
        lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(self.data), "utf-8", newline="")
        delimiter = self.delimiter
        if len(delimiter) > 1:
            yield from enumerate((line.split(self.delimiter) for line in lines), 1)
            return
        if delimiter == " ":
            lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
        first = 1
        try:
            for cells in reader:
                if reader.line_num > first and _swallows_lines(cells, delimiter):
                    raise csv.Error("a quote opens here and is not closed")
                yield first, cells
                first = reader.line_num + 1
        except csv.Error as error:
            cause = str(error)
            if "limit" in cause:
                most = csv.field_size_limit()
                cause = f"a cell has more than {most:,} characters, or its quote is not closed"
            raise ValueError(f"line {first}: {cause}") from None


def _swallows_lines(cells: list[str], delimiter: str) -> bool:
    """A quoted cell may span lines, but not lines that look like the table's own."""
    ends = (
        line.rsplit(delimiter, 1) for cell in cells if "\n" in cell for line in cell.splitlines()
    )
    return sum(len(end) == 2 and is_number(trimmed(end[1])) for end in ends) > 1


def as_text(data: bytes, options: Options) -> Text:
    data, encoding = decoded(data, options.encoding)
    require_short_lines(data)
    delimiter = options.delimiter
    if declared := _DECLARED.match(data):
        delimiter, data = delimiter or declared[1].decode("latin-1"), data[declared.end() - 1 :]
    return Text(
        data, encoding, delimiter or _delimiter(data[:_SNIFFED].decode(errors="ignore").encode())
    )


def decoded(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """As UTF-8 without a byte-order mark, and the encoding that it had."""
    marked = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if marked is not None or not data.isascii():
        try:
            text = data.decode(marked or "utf-8")
        except UnicodeDecodeError as error:
            text, marked = _as_code_page(data, error, marked), "cp1252"
        data = text.removeprefix("\ufeff").encode("utf-8", "replace")
    if 0 in data:
        line = data.count(b"\n", 0, data.index(0)) + 1
        raise ValueError(f"line {line} has a NUL byte: the file is damaged, or is not a table")
    return data, marked or "utf-8"


def _as_code_page(data: bytes, error: UnicodeDecodeError, marked: str | None) -> str:
    """Western text has its accents one or two at a time. Longer runs are another script's."""
    if marked is None and not re.search(
        rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", data
    ):
        return data.decode("cp1252")
    line = data.count(b"\n", 0, error.start) + 1
    raise ValueError(
        f"line {line} is not valid {marked or 'UTF-8'}; if this is a text file, name its code page "
        "with the option encoding, such as cp1251 or shift_jis"
    )


class _Cut(NamedTuple):
    """How well a delimiter cuts the first lines."""

    makes_table: bool
    values: int
    even_width: int
    """That of most lines, or 0 if they differ."""


def _delimiter(data: bytes) -> str:
    """The one that cuts the first lines evenly, and into the most numbers."""
    present = [x for x in DELIMITERS if x.encode() in data]
    if present in ([], [","]):
        return ","
    cuts = {x: cut for x in present if (cut := _cut(data, x))}
    tables = {x for x, cut in cuts.items() if cut.makes_table}
    if tables & {";", "\t"}:
        cuts.pop(",", None)  # one inside 1,5 makes more numbers than the true delimiter does
    # Labels have spaces and numbers in them, so spaces count only if no other delimiter will do.
    by_tabs, by_spaces = (cuts[x].even_width if x in cuts else 0 for x in "\t ")
    if tables - {" "} or by_tabs >= by_spaces > 0:
        cuts.pop(" ", None)
    return max(cuts, key=lambda x: (cuts[x].makes_table, cuts[x].values), default=",")


def _cut(data: bytes, delimiter: str) -> _Cut | None:
    try:
        rows = Text(data, "", delimiter).rows()
        sample = [cells for _, cells in filled_rows(itertools.islice(rows, SAMPLE_ROWS))]
    except ValueError:
        return None
    if (width := usual_width(map(len, sample))) == 1:
        return None
    even = [all_trimmed(cells[:_SNIFFED_CELLS]) for cells in sample if len(cells) == width]
    found = kinds.kinds_of(list(itertools.chain.from_iterable(even))).reshape(len(even), -1)
    values = kinds.count(found, kinds.NUMBER | kinds.GAP)
    is_series = 2 * kinds.count(found[:, 0], kinds.DATE) > len(even)
    is_even = 2 * len(even) > len(sample)
    makes_table = values > 0 and (width > 2 or is_series)
    if is_even and not makes_table and delimiter != " ":
        makes_table = 2 * sum(map(_has_spaced_values, even, found)) > len(even)
    return _Cut(is_even and makes_table, values, width if is_even else 0)


def _has_spaced_values(cells: list[str], found: kinds.Kinds) -> bool:
    """Whether a line has values such as `22.6 ± 1.2` or `12/40 (30%)`, which spaces would tear."""
    if len(cells) == 2:
        return bool(found[1] == kinds.QUANTITY) and " " in cells[1]
    # Between two digits, the delimiter may be part of a number.
    starts = [y[:1].isdigit() and not x[-1:].isdigit() for x, y in itertools.pairwise(cells)]
    return any(starts) and 2 * sum(x[:1].isdigit() for x in cells[1:]) >= len(cells)
