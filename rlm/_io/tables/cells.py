"""What one cell's text means: a number, a missing value, a label."""

import datetime
import itertools
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# A colon may carry a flag, as Eurostat's does. ( ) and [ ] are from US and UK offices.
_MISSING = re.compile(
    r"|n[./]?a\.?|<na>|-?nan|nat|null|none|missing|no data|not available|k\.a\.|\\n|[?/·…_]"
    r"|\.{1,4}|-{1,3}|[–—−]|:( [a-z]{1,3})?|\((na|[xdns])\)|\[(na|[xczuw])\]"
    r"|#(n/?a|nv|(div/0|null|num|ref|value)!)",
    re.IGNORECASE,
)
_SUPPRESSED = re.compile(r"[xXFcsS]|\*{1,5}|n[./]?[drs]\.?|N[./]?[DRS]\.?|<?(?i:lo[dq]|m?dl|bdl)")
_INVISIBLE = " \t\r\n\xa0\u2007\u202f\u3000\ufeff\u200b\x1a"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

GAPS = " '’\xa0\u202f\u2009"
SPELLINGS = {
    point: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}{GAPS}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+"
        rf"[{group}]\d{{3}})(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
"""By decimal mark. Groups are of three digits, or of two as in India."""

_CURRENCY = (
    r"(?:US|[ACRS]|HK|NZ)?\$|[€£¥₹₩₽₺₪฿₫]|kr\.?|zł|Kč|Ft|Rs\.?|Fr\."
    r"|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|SEK|NOK|DKK|PLN|BRL"
)
CURRENCY = re.compile(_CURRENCY)
_MEASURE = (
    r"[kcmµμun]?[gm][²³23]?|[mµμd]?[lL]|ms|min|h|k?W|kWh|[hk]?Pa|lbs?|ft|mph|ha|pp[mb]|°[CF]?"
)
UNIT = rf"[%‰]|{_CURRENCY}|(?:{_MEASURE})(?:/(?:{_MEASURE}|s))?"
SPECIAL_WORDS = rf"((?i:{_MISSING.pattern})|{_SUPPRESSED.pattern}|{UNIT})\Z|{_CURRENCY}"
"""It matches at the start of each gap, mark, unit and amount that begins with a letter."""
_FLAG = r"\s[bcdefnprsuz]{1,3}|\s[BEPR]|[pr]|\s?(?:[*#†‡¹²³]+|\(\w{1,2}\)|\[\w{1,2}\])"
THOUSANDS = rf"\(?(?:(?:{_CURRENCY}) ?)?['’]?000(?:[,.' ]000)*s?(?: ?(?:{UNIT}))?\)?"
"""A unit, and no amount: $000, (000), '000 t."""
_IN_THOUSANDS = re.compile(THOUSANDS)
_FIGURE = r"[-−]?[.,]?[0-9][0-9.,]{0,20}\s?%?"
_SPREAD = (
    rf"\s?(?:(?:±|\+/?-)\s?{_FIGURE}"
    rf"|[(\[]±?\s?{_FIGURE}(?:\s?(?:[-–;]|,\s|to)\s?{_FIGURE})?[)\]])[*†‡]*"
)
_DECORATED = re.compile(
    rf"(?P<limit>[<>]=?|[≤≥])?\s?(?P<open>\()?(?P<sign>[-+−–])?(?P<before>(?:{_CURRENCY})\s?)?"
    rf"(?P<inner>[-−(])?(?P<digits>[.,]?[0-9](?:[0-9.,{GAPS}]{{0,40}}[0-9])?(?:[eEdD][-+]?[0-9]+)?"
    rf"|[0-9]+[.,])(?P<after>\s?(?:{UNIT}))?(?P<close>[-)])?"
    rf"(?:{_FLAG}|(?P<spread>{_SPREAD}))?"
)
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0+)?", re.ASCII)
_ALL_WHOLE = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17})\n)++")


class Quantity(NamedTuple):
    """A number as people write it, such as `($1,200) p` or `<0.5 mg/l`, in its parts."""

    number: str
    before: str = ""
    after: str = ""
    limit: int = 0
    """-1 if the true value is below the number, and 1 if above."""
    spread: str = ""
    """A second number that follows it, as in `22.6 ± 1.2` or `193 (64.6%)`."""

    @property
    def unit(self) -> str:
        return (self.before + self.after).strip()


def quantity(text: str) -> Quantity | None:
    if is_number(text):
        return Quantity(text)
    if not (parts := _DECORATED.fullmatch(text)) or not is_number(parts["digits"]):
        return None
    if _IN_THOUSANDS.fullmatch(text):
        return None
    signs = "".join(parts[x] or "" for x in ("open", "sign", "inner", "close"))
    if signs not in ("", "+", "-", "−", "–", "()"):
        return None
    limit = 0 if not parts["limit"] else -1 if parts["limit"][0] in "<≤" else 1
    number = "-" * (signs not in "+") + parts["digits"]
    return Quantity(
        number, parts["before"] or "", parts["after"] or "", limit, parts["spread"] or ""
    )


def trimmed(text: str) -> str:
    return text.strip(_INVISIBLE)


def all_trimmed(texts: Iterable[str]) -> list[str]:
    return list(map(str.strip, texts, itertools.repeat(_INVISIBLE)))


def is_number(text: str) -> bool:
    return bool(SPELLINGS["."].fullmatch(text) or SPELLINGS[","].fullmatch(text))


def is_missing(text: str, extra: Collection[str] = ()) -> bool:
    return text in extra or bool(_MISSING.fullmatch(text))


def is_suppressed(text: str) -> bool:
    """Among numbers it marks one that is withheld or not detected. Elsewhere it is a word."""
    return bool(_SUPPRESSED.fullmatch(text))


def is_word(text: str, missing: Collection[str] = ()) -> bool:
    return quantity(text) is None and not is_missing(text, missing)


def is_whole(text: str) -> bool:
    return (text.isascii() and text.isdigit()) or bool(_WHOLE.fullmatch(text))


def whole_number(text: str) -> int:
    return int(re.split("[.,]", text)[0][:40])


def are_years(cells: Collection[str]) -> bool:
    return bool(cells) and all(is_whole(x) and 1800 < whole_number(x) < 2200 for x in cells)


def cell_text(value: Any) -> str:
    """Of a cell from a format that has types."""
    if isinstance(value, float):
        # A trailing 0 keeps 1.234 from being taken for a number in thousands.
        text = repr(int(value)) if value.is_integer() and abs(value) < 2**53 else repr(value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, np.timedelta64) and (coarse := value.astype("m8[us]")) == value:
        return str(coarse.item())
    return "" if value is None else str(value)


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
    is_formula = text.lstrip("'").startswith(FORMULA_STARTS)
    return f"'{text}" if is_formula and not is_number(text) and text != "-" else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and guarded(text[1:]) == text else text
