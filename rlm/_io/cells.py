"""What one cell's text means: a number, a missing value, a label."""

import itertools
import re
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._typing import Floats

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "#n/a",
        "#na",
        "<na>",
        "n.a.",
        "nan",
        "-nan",
        "null",
        "none",
        "\\n",
        "?",
        ".",
        "-",
        "–",
        "—",
    ]
)
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_GAP = "[ '’\xa0\u202f]"
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPELLINGS = {
    point: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:{re.escape(group)}|{_GAP})\d{{3}})+)"
        rf"(?:{re.escape(point)}\d*)?|{re.escape(point)}\d+){_EXPONENT}",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
_TO_PLAIN = {
    point: str.maketrans({"−": "-", point: "."} | dict.fromkeys(group + " '’\xa0\u202f"))
    for point, group in (".,", ",.")
}
_PLAIN = re.compile(r"[-+.0-9eE\n]*")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0+)?", re.ASCII)


_ALL_WHOLE = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17})\n)++")


class CellError(ValueError):
    """`text` lets the caller say where."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(f"{text!r} {problem}")
        self.text = text


def is_number(text: str) -> bool:
    return bool(_SPELLINGS["."].fullmatch(text) or _SPELLINGS[","].fullmatch(text))


def is_missing(text: str, extra: Collection[str] = ()) -> bool:
    return text.lower() in MISSING or text in extra


def is_whole(text: str) -> bool:
    return (text.isascii() and text.isdigit()) or bool(_WHOLE.fullmatch(text))


def parsed(texts: list[str], decimal: str | None, usual: str) -> tuple[Floats, str]:
    """The numbers, and the decimal mark. `usual` is the mark that the delimiter suggests."""
    if (decimal or usual) == "." and _PLAIN.fullmatch("\n".join(texts)):
        try:
            return _finite(np.array(texts, np.float64), texts), "."
        except CellError:
            raise
        except ValueError:
            pass  # the slow way names the cell
    decimal = decimal or _decimal_mark(texts, usual)
    for text in texts:
        if not _SPELLINGS[decimal].fullmatch(text):
            raise CellError(text, _objection(text, decimal))
    plain = [text.translate(_TO_PLAIN[decimal]) for text in texts]
    return _finite(np.array(plain, np.float64), texts), decimal


def _finite(values: Floats, texts: list[str]) -> Floats:
    if np.isinf(values).any():
        raise CellError(texts[int(np.isinf(values).argmax())], "is infinite; remove it")
    return values


def _objection(text: str, decimal: str) -> str:
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return "is infinite; remove it"
    if is_number(text):
        return f"does not use the decimal mark {decimal!r} of the other values; use one throughout"
    return "is not a number; correct it, or name it with the option missing"


def _decimal_mark(texts: list[str], usual: str) -> str:
    doubtful = None
    for text in texts:
        if "." in text or "," in text:
            fits = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
            if len(fits) == 1:
                return fits[0]
            if fits and usual not in text:
                doubtful = doubtful or text
    if doubtful:
        raise CellError(
            doubtful, "may have a decimal mark or a thousands separator; set the option decimal"
        )
    return usual


def label_ids(texts: list[str]) -> NDArray[Any]:
    """Integers if all of them are, written plainly. Otherwise the texts, so that 007 stays 007."""
    if _ALL_WHOLE.fullmatch(joined := "\n".join(texts) + "\n") and joined.count("\n") == len(texts):
        return np.array(list(map(int, texts)), np.int64)
    wholes = list(itertools.takewhile(bool, map(_WHOLE.fullmatch, texts)))
    if len(wholes) == len(texts):
        numbers = [int(match[1]) for match in wholes if match]
        if len(set(numbers)) == len(set(texts)):
            return np.array(numbers, np.int64)
    return np.fromiter(map(unguarded, texts) if "'" in joined else texts, object, len(texts))


def guarded(text: str) -> str:
    """For a text file: a spreadsheet would run a cell that starts like a formula."""
    return (
        f"'{text}"
        if text.lstrip("'").startswith(FORMULA_STARTS) and not is_number(text) and text != "-"
        else text
    )


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and guarded(text[1:]) == text else text
