"""What the lines above a table say of its header: a logger's signature, or names in a comment."""

import re
from typing import NamedTuple

from rlm._data.names import PARTS_OF_TIME, YEAR_NAMES, names_labels, names_times
from rlm._io.tables import kinds
from rlm._io.tables.block import Line, Row

_COMMENT_MARKS = "#%"
_COMMENTS_SEARCHED = 3  # a line of units or an empty comment may follow the names
_PROSE = re.compile(r"\b(the|of|for|by|from|with|and|is|are|on|to|my|this)\b|[:=]|\.$", re.I)


class Signature(NamedTuple):
    """Of a format whose first line has facts about the file, and whose header follows."""

    header_lines: int
    key_columns: tuple[str, ...]


# Campbell Scientific's loggers write names, units and processing, and number their records.
_SIGNATURES = {"TOA5": Signature(3, ("RECORD",))}


def signature_of(first: Line) -> Signature | None:
    return _SIGNATURES.get(first.first)


def commented_header(title: list[Line], width: int) -> Row | None:
    """One of the last comments, if it has a name for each column."""
    for line in reversed(title[-_COMMENTS_SEARCHED:]):
        if line.first[0] not in _COMMENT_MARKS:
            break
        names = [line.cells[0].lstrip(_COMMENT_MARKS + " "), *line.cells[1:]]
        is_spaced = len(names) != width or not names[0]
        if is_spaced:
            names = " ".join(names).lstrip(_COMMENT_MARKS + " ").split()
        if len(names) == width and _are_names(names, is_spaced):
            return line.number, names
    return None


def _are_names(names: list[str], is_spaced: bool) -> bool:
    """A remark may have a word for each column by chance, so one of its words must be telling."""
    if kinds.count(kinds.kinds_of(names), kinds.TEXT) < len(names):
        return False
    if any(map(_PROSE.search, names)):
        return False
    is_delimited = not is_spaced and not any(" " in x for x in names)
    return is_delimited or _is_telling(names[0])


def _is_telling(name: str) -> bool:
    """Whether a first column of this name holds no measurements."""
    is_time = names_times(name) or name.lower() in (*PARTS_OF_TIME, *YEAR_NAMES)
    return is_time or names_labels(name)
