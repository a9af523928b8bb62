"""The block of data among a file's lines. A title lies above it, and notes lie below."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Self

import numpy as np

from rlm._io.tables import kinds
from rlm._io.tables.cells import all_trimmed, whole_number
from rlm._typing import Flags, Integers

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_COMMENT = re.compile(r"%(?!$)|#(?![A-Z/0-9]+[!?]?$)(?!$)")
_NOTE = re.compile(
    r"(sources?|(foot)?notes?|quelle|fuente|legend|flags?|copyright|last updated?|generated)\b"
    r"[^:]{0,30}(:|$)|[*†©#%¹²³]|[(\[]?\w[)\]] "
    r"|[-_=`]{3,}$|\(\d+ rows?\)$|(?-i:[a-z] =? ?[a-z]{4})",
    re.IGNORECASE,
)
_LONGEST_LABEL = 5  # words; a longer text alone on its line is a sentence


class Line:
    """A line that is not blank, described by the kinds of its cells."""

    def __init__(self, number: int, cells: list[str], kinds_: kinds.Kinds) -> None:
        self.number = number
        self.cells = cells
        self.kinds = kinds_
        is_filled = kinds_ != kinds.EMPTY
        self.filled = int(np.count_nonzero(is_filled))
        self.start = int(is_filled.argmax())
        """The place of the first cell that is filled."""

    @classmethod
    def of(cls, row: Row, missing: Collection[str]) -> Self:
        cells = all_trimmed(row[1])
        return cls(row[0], cells, kinds.kinds_of(cells, missing))

    @property
    def first(self) -> str:
        return self.cells[self.start]

    def starts_with(self, kind: int) -> bool:
        return bool(self.kinds[self.start] & kind)

    def count(self, kind: int) -> int:
        return kinds.count(self.kinds, kind)

    @property
    def is_short_note(self) -> bool:
        """Whether it is a text and at most one more cell, such as `Last revised | 2024`.

        A footnote's number may come first: `1 | Provisional`.
        """
        is_numbered = self.starts_with(kinds.WHOLE) and self.count(kinds.WORD) > 0
        return self.filled <= 2 and (self.starts_with(kinds.TEXT) or is_numbered)


def usual_width(widths: Iterable[int]) -> int:
    """Lone cells are titles and notes, and do not count."""
    counts = Counter(x for x in widths if x > 1)
    return max(counts, key=lambda width: (counts[width], width), default=1)


class Block:
    """What the lines of data look like, by a file's first lines.

    A sheet's lines all have the same length, so there the length of a line tells nothing.
    """

    def __init__(self, head: list[Line], is_sheet: bool) -> None:
        self._is_sheet = is_sheet
        # Lines of titles and notes can outnumber a small table's, but have no numbers.
        records = [x for x in head if x.filled > 1 and kinds.count(x.kinds[1:], kinds.NUMBER)]
        if len(records) <= 2:
            records = head
        self.width = usual_width(len(x.cells) for x in records)
        even = np.array([x.kinds for x in records if len(x.cells) == self.width], np.uint16)
        self._records = even.reshape(-1, self.width)
        numbers, names = (self._counts(x) for x in (kinds.NUMBER, kinds.NAME))
        self._numeric: Flags = (numbers > 0) & (numbers >= names)
        self._widest = max(x.filled for x in head)
        self._is_dense = 2 * sum(map(self._is_full_record, records)) > len(records)

    def title_length(self, head: list[Line]) -> int:
        """How many of the first lines lie above the header, or above the data if there is none."""
        length = 0
        while length < len(head) - 1 and self._is_remark(head[length], head[length + 1]):
            length += 1
        step = _usual_step([x.number for x in head])
        for position in range(length, len(head) - 1):
            if not head[position].is_short_note:
                break
            is_apart = head[position + 1].number - head[position].number > step
            if is_apart and self._are_no_records(head[length : position + 1]):
                length = position + 1
        names = self._names_position(head, length, step)
        if names is None:
            return length
        top = names
        while top > length and self._has_groups(head[top - 1], head[top], step):
            top -= 1
        if top > length and head[top].number - head[top - 1].number <= step:
            self._require_no_records(head[length:top], head[top])
        return top

    def notes_start(self, tail: list[Row], missing: Collection[str]) -> int:
        """Notes are last lines without values that read like one, or stand apart from the table."""
        start, step = len(tail), _usual_step([number for number, _ in tail])
        below: list[Line] = []  # those that are in doubt, down to the notes found so far
        has_values = False
        for position in range(len(tail) - 1, 1, -1):
            line = Line.of(tail[position], missing)
            is_apart = line.number - tail[position - 1][0] > step
            is_stray = not below and self._is_stray(line)
            if is_apart and (is_stray or self._are_no_records([line, *below])):
                start, below, has_values = position, [], False
            elif has_values := has_values or self._has_values(line):
                if not self._are_no_records([line]):
                    break
                below.append(line)
            elif (
                self._reads_as_note(line)
                or _is_sentence(line)
                or (is_apart and self._is_sparse(line))
            ):
                start, below = position, []
            elif line.filled == self.width:
                break
            else:
                below.append(line)
        return start

    def _counts(self, kind: int) -> Integers:
        return np.asarray(np.count_nonzero(self._records & kind, axis=0))

    def _over_values(self, line: Line) -> kinds.Kinds:
        """The kinds of its cells in the columns of numbers. There are none if it does not fit."""
        own = line.kinds
        if len(own) == self.width - 1:  # R writes no name above the row labels
            own = np.r_[np.uint16(kinds.EMPTY), own]
        if len(own) < self.width or kinds.count(own[self.width :], kinds.NUMBER | kinds.TEXT):
            return own[:0]
        return own[: self.width][self._numeric]

    def _spans(self, line: Line, kind: int) -> bool:
        """Whether it has this kind of cell in most of the columns of numbers."""
        return 2 * kinds.count(self._over_values(line), kind) > int(self._numeric.sum())

    def _is_full_record(self, line: Line) -> bool:
        return self._spans(line, kinds.NUMBER | kinds.MISSING | kinds.MARK)

    def _are_no_records(self, lines: list[Line]) -> bool:
        """Whether they are too short for this table, whose own lines have several values each."""
        is_wide_enough = self._is_dense and self._numeric.sum() > 2
        return is_wide_enough and all(
            x.is_short_note and not self._is_full_record(x) for x in lines
        )

    def _is_remark(self, line: Line, below: Line) -> bool:
        """Whether a line at the top is evidently neither a header nor data."""
        is_even = len(line.cells) == self.width
        if _COMMENT.match(line.first) and (not is_even or line.first[1] == " "):
            return True
        if line.first in ("#", "%") and not is_even:
            return True
        is_word = not line.starts_with(kinds.BARE_NUMBER)
        if self._widest > 2 and line.filled == 1 and is_word:
            return True
        if self._widest > 2 and line.filled == 2 and line.first.endswith(":"):
            return True
        if is_even or self._is_sheet:
            return False
        if len(line.cells) == self.width - 1:  # R's header, unless a header follows
            return not below.count(kinds.BARE_NUMBER)
        return is_word and line.filled != self.width

    def _names_position(self, head: list[Line], start: int, step: int) -> int | None:
        """Of the fullest line above the data that names the columns of numbers, if there is one."""
        best = None
        for position in range(start, len(head) - 1):
            line = head[position]
            if self.has_names(line):
                is_apart = position > 0 and line.number - head[position - 1].number > step
                if best is None or line.filled + is_apart > head[best].filled:
                    best = position
            elif self._is_full_record(line) or (
                line.count(kinds.NUMBER) and best is not None and not head[best].is_short_note
            ):
                break
        return best

    def has_names(self, line: Line) -> bool:
        if self._spans(line, kinds.NAME & ~kinds.UNIT):
            return True
        if len(line.cells) != self.width or not self._spans(line, kinds.INTEGER):
            return False
        # Numbers are names if they run in order, and the columns hold another kind of number.
        places = np.flatnonzero(self._numeric & (line.kinds & kinds.INTEGER > 0))
        are_years = bool((line.kinds[places] == kinds.YEAR).all())
        own_kind = kinds.YEAR if are_years else kinds.INTEGER
        below = self._records[:, places]
        if len(places) < 3 - are_years:
            return False
        if 2 * kinds.count(below, own_kind) > kinds.count(below, kinds.NUMBER):
            return False
        steps = np.diff([float(whole_number(line.cells[x])) for x in places.tolist()])
        return bool((steps > 0).all() or (are_years and (steps < 0).all()))

    def _has_groups(self, line: Line, below: Line, step: int) -> bool:
        """Whether a line above the names belongs to the header too."""
        if below.number - line.number > step or not len(self._over_values(line)):
            return False
        is_key_and_value = line.filled == 2 and line.start <= below.start < line.start + 2
        if is_key_and_value and line.cells[line.start + 1] and self._widest > 2:
            return False
        over, is_title = self._over_values(line), line.filled == 1 and line.start == 0
        has_names = kinds.count(over, kinds.TEXT | kinds.YEAR) > 0
        return has_names and not kinds.count(over, kinds.FRACTION) and not is_title

    def _require_no_records(self, title: list[Line], header: Line) -> None:
        for line in title:
            values = self._over_values(line)
            if kinds.count(values, kinds.NUMBER) > 1 and not kinds.count(values, kinds.NAME):
                raise ValueError(
                    f"line {header.number} looks like a header, but line {line.number} above it "
                    f"looks like data; set the option skip_lines to {header.number - 1} if the "
                    "table starts at that header, or to the number of lines above its start"
                )

    def _is_stray(self, line: Line) -> bool:
        """Whether it is a lone cell outside the columns of numbers."""
        is_lone = line.filled == 1 and len(line.cells) == self.width > 2
        return is_lone and not kinds.count(self._over_values(line), kinds.NUMBER)

    def _is_sparse(self, line: Line) -> bool:
        return line.starts_with(kinds.TEXT) and line.filled < max(3, self.width)

    def _has_values(self, line: Line) -> bool:
        first = 1 if len(line.cells) != self.width else 0
        return kinds.count(line.kinds[first:], kinds.NUMBER) > 0 and not self._reads_as_note(line)

    def _reads_as_note(self, line: Line) -> bool:
        if not _NOTE.match(line.first):
            return False
        if len(line.cells) != self.width:
            return True
        return line.count(kinds.NUMBER) <= (1 if ":" in line.first else 0)


def _is_sentence(line: Line) -> bool:
    return line.filled == 1 and (len(line.first.split()) > _LONGEST_LABEL or ": " in line.first)


def _usual_step(numbers: list[int]) -> int:
    """From one line's number to the next. It is above 1 where every other line is blank."""
    steps = sorted(y - x for x, y in itertools.pairwise(numbers))
    return steps[len(steps) // 2] if steps else 1
