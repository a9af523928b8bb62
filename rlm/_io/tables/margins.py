"""The lines around a table: a title and comments above it, and notes below."""

import itertools
import re

from rlm._io.tables.cells import all_trimmed, is_number, is_word, quantity, trimmed

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_COMMENT = re.compile(r"%(?!$)|#(?![A-Z/0-9]+[!?]?$)(?!$)")
_NOTE = re.compile(
    r"(sources?|(foot)?notes?|quelle|fuente|legend|flags?|copyright|last updated?|generated)\b"
    r"[^:]{0,30}(:|$)|[*†©#%¹²³]|[(\[]?\w[)\]] "
    r"|[-_=`]{3,}$|\(\d+ rows?\)$|(?-i:[a-z] =? ?[a-z]{4})",
    re.IGNORECASE,
)


def notes_start(tail: list[Row], width: int) -> int:
    """Notes are last lines without values that read like one, or stand apart from the table."""
    steps, start = sorted(y[0] - x[0] for x, y in itertools.pairwise(tail)), len(tail)
    for position in range(len(tail) - 1, 1, -1):
        line, cells = tail[position][0], all_trimmed(tail[position][1][:1000])
        filled, is_full = list(filter(None, cells)), len(tail[position][1]) == width
        numbers = sum(quantity(x) is not None for x in cells[not is_full :])
        first = filled[0] if filled else ""
        is_note = bool(_NOTE.match(first)) and (not is_full or numbers < 1 + (":" in first))
        if numbers and not is_note:
            break
        is_sentence = len(filled) == 1 and (len(first.split()) > 5 or ": " in first)
        is_apart = line - tail[position - 1][0] > steps[len(steps) // 2]
        if is_note or is_sentence or (is_apart and is_word(first) and len(filled) < max(3, width)):
            start = position
        elif len(filled) == width:
            break
    return start


def title_length(head: list[list[str]], width: int, ragged: bool) -> int:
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
