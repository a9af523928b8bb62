"""The kinds of cell. Each is one bit, so that a set of kinds is a number too."""

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from rlm._core.numerals import spellings
from rlm._io.tables import cells

EMPTY = 1 << 0
MISSING = 1 << 1  # NA, ..
YEAR = 1 << 2
WHOLE = 1 << 3  # any other integer: 12, -3, 4.0
PADDED = 1 << 4  # 007
FRACTION = 1 << 5  # any other bare number: 1.5, 1e-3
QUANTITY = 1 << 6  # a number with a unit, a flag or a limit: $5, 7.1*, <0.5
MARK = 1 << 7  # of a withheld value: x, BDL
LIST = 1 << 8  # 3;1
DATE = 1 << 9  # perhaps with a time of day
CLOCK = 1 << 10  # a duration, or a time of day
UNIT = 1 << 11  # mg/l, (tonnes), $000
WORD = 1 << 12  # any other text

GAP = EMPTY | MISSING
INTEGER = YEAR | WHOLE | PADDED
BARE_NUMBER = INTEGER | FRACTION
NUMBER = BARE_NUMBER | QUANTITY
NAME = LIST | DATE | CLOCK | UNIT | WORD
"""What cannot stand in the place of a value."""
TEXT = MARK | NAME

Kinds = NDArray[np.uint16]

_BY_SPELLING = np.array([0, EMPTY, YEAR, WHOLE, FRACTION], np.uint16)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|ju[ln]|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_TIME_OF_DAY = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?"
WORDED_DATE = rf"(\d\d?\.? )?{_MONTH} (\d\d?,? )?(19|20)\d\d( {_TIME_OF_DAY})?"
"""A date with spaces in it, such as 11 Jan 2020."""
_PATTERNS = {
    LIST: re.compile(r"-?[\d.]{1,30}([;|] ?-?[\d.]{1,30})+|\d{1,30}(, ?\d{1,30}){2,}"),
    DATE: re.compile(
        rf"(\d{{4}}-\d\d(-\d\d)?|\d{{1,4}}[./-]\d\d?[./-]\d{{2,4}}"
        rf"|(\d\d?[ -])?{_MONTH}[ -](\d\d?,? )?\d{{2,4}})([ T]{_TIME_OF_DAY}.{{0,9}})?",
        re.IGNORECASE,
    ),
    CLOCK: re.compile(rf"-?(\d+ days?,? \+?)?\d*{_TIME_OF_DAY}"),
    UNIT: re.compile(rf"{cells.UNIT}|{cells.THOUSANDS}|\(.+\)|\[.+\]"),
}
_MORE_THAN_A_WORD = re.compile(rf"{cells.SPECIAL_WORDS}|(?i:{_MONTH})")
_LONGEST_PATTERN = 1000  # characters; a longer text is a word, unless it starts as a list does


def kind_of(text: str) -> int:
    """Of a trimmed text."""
    if text[:1].isalpha() and not _MORE_THAN_A_WORD.match(text):  # which spares the other tests
        return WORD
    if cells.is_missing(text):
        return MISSING if text else EMPTY
    if cells.is_whole(text):
        if text[0] == "0" and text[1:].isdigit():
            return PADDED
        return YEAR if 1800 < cells.whole_number(text) < 2200 else WHOLE
    if cells.is_number(text):
        return FRACTION
    if cells.quantity(text):
        return QUANTITY
    if cells.is_suppressed(text):
        return MARK
    if len(text) > _LONGEST_PATTERN:
        return LIST if _PATTERNS[LIST].match(text[:_LONGEST_PATTERN]) else WORD
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.fullmatch(text)), WORD)


def kinds_of(texts: list[str], missing: Collection[str] = ()) -> Kinds:
    """`missing` are further texts that mark a gap."""
    kinds = _BY_SPELLING[spellings(texts)]
    others = np.flatnonzero(kinds == 0)
    other_texts = [texts[x] for x in others.tolist()]
    distinct = {x: kind_of(x) for x in set(other_texts)}
    kinds[others] = [distinct[x] for x in other_texts]
    if missing:
        kinds[[at for at, x in enumerate(texts) if x and x in missing]] = MISSING
    return kinds


def count(kinds: Kinds, wanted: int) -> int:
    return int(np.count_nonzero(kinds & wanted))
