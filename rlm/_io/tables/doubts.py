"""Signs that a file which reads well does not mean what it seems to."""

import re
from collections.abc import Iterator

import numpy as np

from rlm._data.far_values import suspected_codes
from rlm._data.labels import Labels
from rlm._io.options import Options
from rlm._io.tables.cells import is_number, is_whole
from rlm._io.tables.entries import Table

_TOTALS = re.compile(r"(grand |sub ?)?totals?|sum|mean|average")
# Only for a wide table's rows: `Total nitrogen` is a common column, and `Total Recall` an id.
_SUMMARIES = re.compile(
    rf"{_TOTALS.pattern}|(grand |sub ?)?totals? .+|.+ (total|average)|(sum|mean|average) of .+"
    r"|all( \w+){0,2}s|all|overall|(ins)?gesamt|summe|median|sd|std( dev)?|standard deviation"
    r"|lo[dq]|mdl|(\w+ )?(detection|reporting|quantification) limits?"
    r"|limits? of (detection|quanti\w+)"
)
_REMARK = re.compile(r"\(.*?\)|\[.*?\]")
_MOST_STRAYS = 3


def doubts_of(table: Table, options: Options) -> Iterator[str]:
    yield from table.doubts
    yield from _joined_codes(table, options)
    for side, kind in zip(table.labels, ("row", "column"), strict=True):
        every = range(side.size)
        ends = [*every[:2], *every[-2:]] if table.is_wide else every[-1:]
        summaries = _SUMMARIES if table.is_wide and kind == "row" else _TOTALS
        for label in dict.fromkeys(map(side.name, ends)):
            if any(map(summaries.fullmatch, _plain_words(label))):
                yield f"the {kind} {label!r} is fitted as data; remove it if it is a summary."
        if twins := side.near_twins():
            yield twins
        if table.layout and not table.layout.values:
            yield from _stray_ids(side, kind)
    for code, share in suspected_codes(table.triplets).items():
        yield (
            f"{100 * share:.3g}% of the values are {code:g}, far from the rest. "
            f"If that means 'missing', set the option missing to {code:g}."
        )


def _plain_words(label: object) -> Iterator[str]:
    """Each part of a label in small letters, without punctuation or a remark in brackets."""
    for part in label if isinstance(label, tuple) else (label,):
        text = str(part)[:200].lower()
        yield " ".join(re.findall(r"[^\W_¹²³]+", _REMARK.sub(" ", text).strip() or text))


def _joined_codes(table: Table, options: Options) -> Iterator[str]:
    """`98,99` was taken for one number with a decimal comma, which this table does not use."""
    for code in sorted(options.missing_texts) if table.style.decimal == "." else ():
        parts = code.split(",")
        if len(parts) < 2 or not all(map(is_number, parts)):
            continue
        if np.isin(table.triplets.values, list(map(float, filter(is_whole, parts)))).any():
            yield (
                f"the option missing has {code!r}, which is taken for one code. If it means "
                f"several, give each by itself, as in --missing={parts[0]} --missing={parts[1]}."
            )


def _stray_ids(side: Labels, kind: str) -> Iterator[str]:
    """Among pairs without values, nothing else would show that a line is a note or a total."""
    if side.ids is None or side.ids.dtype != object:
        return
    words = [x for x in map(str, side.ids) if not (x.isascii() and x.isdigit())]
    if 0 < len(words) <= min(_MOST_STRAYS, side.size // 5):
        yield (
            f"the {kind} id {words[0]!r} stands among numbers, so all are read as text. Remove its "
            "line if it is a heading, a total or a mark."
        )
