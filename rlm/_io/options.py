"""The options of `rlm.read`, checked."""

import codecs
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from rlm import _checks
from rlm._io.tables.cells import is_number

ColumnName = str | int
"""Or its position."""
NAMES = (
    "layout",
    "columns",
    "skip_columns",
    "header",
    "header_lines",
    "row_labels",
    "missing",
    "delimiter",
    "decimal",
    "encoding",
    "sheet",
    "skip_lines",
    "variable",
)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class Options:
    layout: str = "auto"
    columns: tuple[ColumnName, ...] | None = None
    skip_columns: tuple[ColumnName, ...] = ()
    header: bool | None = None
    header_lines: int | None = None
    row_labels: bool | None = None
    missing_texts: frozenset[str] = frozenset()
    missing_values: tuple[float, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: ColumnName | None = None
    skip_lines: int | None = None
    variable: str | None = None
    fits_limits: bool = False
    """Whether cells such as <0.5 will be fitted, and so need no warning."""
    of_clicks: bool = False
    """Whether the entries are clicks, so that pairs may repeat and need no value."""
    of_series: bool = False
    """Whether each row is a time, so that one column of values is enough."""
    needs_cells: bool = True
    """Whether a wide table's cells are needed beside its entries, as for writing it again."""


def checked_options(
    *,
    layout: Any,
    columns: Any,
    skip_columns: Any,
    header: Any,
    header_lines: Any,
    row_labels: Any,
    missing: Any,
    delimiter: Any,
    decimal: Any,
    encoding: Any,
    sheet: Any,
    skip_lines: Any,
    variable: Any,
) -> Options:
    codes = [y for x in _listed("missing", missing, numbers.Real) for y in _separate_codes(x)]
    numeric = [x for x in codes if not isinstance(x, str) or _PLAIN_NUMBER.fullmatch(x)]
    if delimiter is not None and (
        not isinstance(delimiter, str)
        or not 0 < len(delimiter) <= 2
        or set(delimiter) & set('"\r\n')
    ):
        raise ValueError(
            f"delimiter must be one or two characters, such as ',' or '::', not {delimiter!r}"
        )
    if encoding is not None:
        try:
            codecs.lookup(encoding)
            "".encode(encoding)
        except (LookupError, TypeError):
            raise ValueError(
                f"unknown encoding {encoding!r}; try utf-8, cp1252 or shift_jis"
            ) from None
    return Options(
        _checks.choice("layout", layout, ("auto", "long", "wide")),
        None if columns is None else _listed("columns", columns, numbers.Integral),
        _listed("skip_columns", skip_columns, numbers.Integral),
        None if header is None else _checks.flag("header", header),
        None if header_lines is None else _checks.integer("header_lines", header_lines, 0),
        None if row_labels is None else _checks.flag("row_labels", row_labels),
        frozenset(x for x in codes if isinstance(x, str) and x not in numeric),
        tuple(map(float, numeric)),
        delimiter,
        None if decimal is None else _checks.choice("decimal", decimal, (".", ",")),
        encoding,
        sheet if sheet is None or isinstance(sheet, str) else _checks.integer("sheet", sheet, 0),
        None if skip_lines is None else _checks.integer("skip_lines", skip_lines, 0),
        None if variable is None else str(variable),
    )


def options_with(given: dict[str, Any]) -> Options:
    """The arguments of `rlm.read` that are not `given` have their defaults."""
    return checked_options(**dict.fromkeys(NAMES) | {"layout": "auto"} | given)


def _separate_codes(code: Any) -> list[Any]:
    """`-1,-9.99` is two codes. `-9,99` stays one, since it is a number with a decimal comma."""
    if not isinstance(code, str) or "," not in code or is_number(code):
        return [code]
    parts = [x.strip() for x in code.split(",")]
    if all(map(_PLAIN_NUMBER.fullmatch, parts)):
        return parts
    return [code] if " " in code else [code, *filter(None, parts)]


def _listed(name: str, value: Any, kind: type) -> tuple[Any, ...]:
    if value is None:
        return ()
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(x, str | kind) for x in items):
        raise TypeError(f"{name} must hold texts or numbers, not {value!r}")
    return items
