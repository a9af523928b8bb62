"""Columns of cells as numbers: their decimal mark, units, detection limits and missing marks."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rlm._io.options import Options
from rlm._io.tables import kinds
from rlm._io.tables.cells import (
    CURRENCY,
    GAPS,
    SPELLINGS,
    Quantity,
    quantity,
)
from rlm._io.tables.grid import Grid
from rlm._io.tables.header import MOST_LINES
from rlm._typing import Floats, Integers

_TO_PLAIN = {
    point: str.maketrans({point: ".", "d": "e", "D": "e"} | dict.fromkeys(group + GAPS))
    for point, group in (".,", ",.")
}
_PLAIN = {point: re.compile(rf"[-+{point}0-9eE\n]*") for point in ".,"}
_MARK_IN_DOUBT = "may have a decimal mark or a thousands separator"


class Numbers(NamedTuple):
    values: Floats
    """NaN where a cell is missing, or gives only a limit."""
    decimal: str
    """Empty if no cell has a mark."""
    units: list[tuple[str, str]]
    """What stands before and after each column's numbers."""
    limits: dict[int, tuple[float, float]]
    """By the code of its text, the range that a cell such as <0.5 allows."""
    doubts: list[str]


def numbers(
    body: Grid, columns: Sequence[int], options: Options, delimiter: str = "", wide: bool = False
) -> Numbers:
    return _Reader(body, columns, options).read(delimiter, wide)


class _Reader:
    def __init__(self, body: Grid, columns: Sequence[int], options: Options) -> None:
        self._body, self._columns, self._options = body, columns, options
        self._codes = body.codes[:, columns]
        self._counts = np.bincount(self._codes.ravel(), minlength=len(body.texts))

    def read(self, delimiter: str, wide: bool) -> Numbers:
        texts, options = self._body.texts, self._options
        digits, decorated, unknown = self._parts(wide)
        decimal, doubts = options.decimal or "", list[str]()
        if not decimal:
            decimal, doubts = self._decimal_mark(digits, decorated, delimiter)
        values = np.full(len(texts), np.nan)
        values[list(digits)] = self._floats(digits, decimal or ".")
        values[np.isin(values, options.missing_values)] = np.nan
        units = self._units(decorated, values)
        limits = {
            code: (-np.inf, values[code]) if x.limit < 0 else (values[code], np.inf)
            for code, x in decorated.items()
            if x.limit
        }
        values[list(limits)] = np.nan
        unfitted = [] if options.fits_limits else list(limits)
        for codes, kind in ((unfitted, "a detection limit"), (unknown, "a mark")):
            if codes:
                doubts.append(
                    f"{self._counts[codes].sum():,} cells have {kind} in place of a value, and are "
                    f"not fitted ({self._place(codes[0])}). If they are simply missing, name "
                    "them with the option missing."
                )
        if spread := [code for code, x in decorated.items() if x.spread]:
            doubts.append(
                f"{self._counts[spread].sum():,} cells have a second number after their value, and "
                f"only the first is fitted ({self._place(spread[0])}). To fit both, give each a "
                "column; to fit neither, name the column in skip_columns."
            )
        return Numbers(values[self._codes], decimal, units, limits, doubts)

    def _parts(self, wide: bool) -> tuple[dict[int, str], dict[int, Quantity], list[int]]:
        """By code: each number's digits, the parts of those with more, and the marks."""
        used = np.flatnonzero(self._counts)
        found = self._body.kinds_of(used)
        present = used[found & kinds.GAP == 0]
        digits = dict(zip(present.tolist(), self._body.texts[present].tolist(), strict=True))
        decorated, unknown = {}, []
        is_odd = found & (kinds.QUANTITY | kinds.TEXT) > 0
        for code, kind in zip(used[is_odd].tolist(), found[is_odd].tolist(), strict=True):
            text = digits[code]
            if parts := quantity(text):
                digits[code], decorated[code] = parts.number, parts
            elif kind == kinds.MARK and (wide or len(text) > 1):
                unknown.append(code)
                del digits[code]
            elif text.lower().lstrip("+-") in ("inf", "infinity"):
                raise ValueError(f"{self._place(code)} is infinite; remove it")
            else:
                raise self._no_number(code, wide)
        return digits, decorated, unknown

    def _no_number(self, code: int, wide: bool) -> ValueError:
        advice = "correct it, or name it with the option missing"
        if wide:
            advice += ", or name its column with the option skip_columns"
        if code in self._codes[:MOST_LINES]:
            advice += (
                ". If this line belongs to the header, set header_lines; if a title lies above "
                "the header, set skip_lines"
            )
        return ValueError(f"{self._place(code)} is not a number; {advice}")

    def _decimal_mark(
        self, digits: dict[int, str], decorated: dict[int, Quantity], delimiter: str
    ) -> tuple[str, list[str]]:
        doubtful = []
        for code, text in digits.items():
            if "." in text or "," in text:
                fits = [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(text)]
                if len(fits) == 1:
                    return fits[0], []
                doubtful.append(code)
        if not doubtful:
            return "", []
        if any(x.before[:1] in ("$", "£", "¥", "₹") for x in decorated.values()):
            return ".", []
        # Every mark has three digits after it, as in 1,234.
        usual = "," if delimiter == ";" else "."
        code = next((x for x in doubtful if usual not in digits[x]), doubtful[0])
        mark, other = (",", ".") if "," in digits[code] else (".", ",")
        grouped = self._look_grouped(digits, doubtful)
        if grouped and not mark == usual == ".":
            return other, []
        if mark == usual == "." and not grouped:
            return ".", []
        if mark == "," and delimiter in (",", ";"):
            meaning = "a decimal mark" if usual == "," else "a thousands separator"
            return usual, [
                f"{self._place(code)} {_MARK_IN_DOUBT}, and is read as having {meaning}. Set the "
                "option decimal to say which."
            ]
        raise ValueError(f"{self._place(code)} {_MARK_IN_DOUBT}; set the option decimal")

    def _look_grouped(self, digits: dict[int, str], doubtful: list[int]) -> bool:
        """Whether 1,234 stands among numbers such as 987, and not among those such as 2."""
        sizes, marked = np.full((2, len(self._body.texts)), np.nan)
        sizes[list(digits)] = np.abs([_float(x.replace(",", "."), ".") for x in digits.values()])
        marked[doubtful], sizes[doubtful] = sizes[doubtful], np.nan
        sizes[(sizes == 0) | np.isin(sizes, np.abs(self._options.missing_values))] = np.nan
        votes = 0
        for codes in self._codes[:10_000].T:
            bare, others = (x[codes][~np.isnan(x[codes])] for x in (sizes, marked))
            if len(bare) and len(others):
                votes += 1 if 10 * others.min() < bare.max() < 1000 and bare.max() > 99 else -1
        return votes > 0

    def _floats(self, digits: dict[int, str], decimal: str) -> Floats:
        texts = list(digits.values())
        values = _plain_floats(texts, decimal)
        if values is None:
            values = np.array([_float(text, decimal) for text in texts])
        if not np.isfinite(values).all():
            place = self._place(list(digits)[first := int(np.isfinite(values).argmin())])
            if np.isinf(values[first]):
                raise ValueError(f"{place} is infinite; remove it")
            raise ValueError(
                f"{place} does not use the decimal mark {decimal!r} of the other values; use one "
                "throughout"
            )
        return values

    def _units(self, decorated: dict[int, Quantity], values: Floats) -> list[tuple[str, str]]:
        """Bare numbers may stand among sums of money. Beside 5% or 2 h they are unclear."""
        units = [("", "")] * len(self._columns)
        if not any(x.unit for x in decorated.values()):
            return units
        for position, column in enumerate(self._codes.T):
            codes = [x for x in dict.fromkeys(column.tolist()) if np.isfinite(values[x])]
            cells = {x: decorated.get(x, Quantity("")) for x in codes}
            if (first := next((x for x in codes if cells[x].unit), None)) is None:
                continue
            units[position], unit = cells[first][1:3], cells[first].unit
            for code, cell in cells.items():
                is_harmless = not cell.unit and (
                    CURRENCY.fullmatch(unit) or not values[code] or cell.limit
                )
                if cell.unit != unit and not is_harmless:
                    raise ValueError(
                        f"{self._place(first, position)} and {self._place(code, position)} are in "
                        "different units; write the whole column in one"
                    )
        return units

    def _place(self, code: int, position: int | None = None) -> str:
        found: Integers = np.argwhere(self._codes == code)
        row, column = found[0] if position is None else found[found[:, 1] == position][0]
        text = self._body.texts[code]
        return f"line {self._body.lines[row]}, cell {self._columns[column] + 1}: {text[:80]!r}"


def _plain_floats(texts: list[str], decimal: str) -> Floats | None:
    """All at once, unless one has more than digits, signs, the decimal mark and an exponent."""
    joined = "\n".join(texts)
    if not _PLAIN[decimal].fullmatch(joined):
        return None
    try:
        return np.array(joined.replace(",", ".").split(), np.float64)
    except ValueError:
        return None


def _float(text: str, decimal: str) -> float:
    is_spelt = SPELLINGS[decimal].fullmatch(text)
    return float(text.translate(_TO_PLAIN[decimal])) if is_spelt else np.nan
