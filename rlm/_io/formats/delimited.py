"""Delimited text: its encoding, its delimiter, and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from rlm._io.limits import require_short_lines
from rlm._io.options import Options
from rlm._io.tables.cells import is_number, is_word, trimmed
from rlm._io.tables.grid import SAMPLE_ROWS, usual_width
from rlm._io.tables.margins import Row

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
_DECLARED = re.compile(rb'"?sep=(.)"?\r?\n')


@dataclass(frozen=True)
class Text:
    data: bytes
    """In UTF-8, whatever `encoding` it came in."""
    encoding: str
    delimiter: str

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
            cause = (
                "a cell is too long, or its quote is not closed" if "limit" in str(error) else error
            )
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


def _delimiter(data: bytes) -> str:
    """The one that cuts the first lines evenly, and into the most numbers."""
    scores: dict[str, tuple[bool, int]] = {}
    for delimiter in DELIMITERS:
        try:
            rows = Text(data, "", delimiter).rows()
            sample = [
                cells
                for _, cells in itertools.islice(rows, SAMPLE_ROWS)
                if any(map(trimmed, cells))
            ]
        except ValueError as error:
            if delimiter == "," and not scores:
                raise error from None
            continue
        if (width := usual_width(sample)) > 1:
            even = [cells for cells in sample if len(cells) == width]
            values = sum(not is_word(x) for cells in even for x in map(trimmed, cells[:100]))
            scores[delimiter] = (
                (width > 2 and values > 0 and 2 * len(even) > len(sample)),
                values,
            )
    # A comma inside 1,5 cuts a line into more numbers than the true delimiter does.
    if any(scores.get(x, (False,))[0] for x in ";\t"):
        scores.pop(",", None)
    if any(good for delimiter, (good, _) in scores.items() if delimiter != " "):
        scores.pop(" ", None)  # labels have spaces and numbers in them
    return max(scores, key=scores.__getitem__, default=",")
