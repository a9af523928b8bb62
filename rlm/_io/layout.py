"""Whether a table is long (a line an entry) or wide (a line a row), and what each column holds."""

import re
from dataclasses import dataclass

import numpy as np

from rlm._io.cells import is_missing, is_number, is_whole
from rlm._io.grid import Grid
from rlm._io.options import Column, Options
from rlm._io.profile import Profile, looks_numeric

_SAMPLE_CELLS = 100_000
_WIDEST_UNNAMED_LONG = 8
_ROLES = [
    re.compile(rf"({names})s?[ _.-]?(id|index|idx|name|no)?", re.IGNORECASE)
    for names in (
        "row|i|u|user|customer|person|member|reviewer|rater",
        "col|column|j|item|movie|film|product|book|joke|song|artist",
        "value|val|rating|score|star|x",
    )
]
_LABEL_NAME = re.compile(
    r"|unnamed: 0|index|name|label|key|code|sample|subject|(.*[ _.-])?id|(?-i:.*[a-z]I[dD])",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(r".*(time|date).*|ts", re.IGNORECASE)


@dataclass(frozen=True)
class Long:
    header: bool
    columns: tuple[int, ...]
    """Of the row, the column, the value, and perhaps the weight."""


@dataclass(frozen=True)
class Wide:
    header: bool
    labels: int | None
    values: tuple[int, ...]


def _names_labels(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in (_LABEL_NAME, *_ROLES[:2]))


def detect(grid: Grid, options: Options, typed_header: bool = False) -> Long | Wide:
    """`typed_header`: the format itself says that the first row is a header."""
    return _Detector(grid, options, typed_header).layout()


def pair_columns(grid: Grid, options: Options) -> tuple[list[int], bool | None]:
    """Where a list of pairs has its two ids, and whether it has a header, if that is known."""
    return _Detector(grid, options, False).pairs()


class _Detector:
    def __init__(self, grid: Grid, options: Options, typed_header: bool) -> None:
        self._grid, self._options, self._first = grid, options, grid.row(0)
        self._header = True if typed_header else options.header
        height, width = grid.codes.shape
        self._body = (
            grid.codes[1 : 1 + max(100, _SAMPLE_CELLS // width)] if height > 1 else grid.codes
        )
        self._profiles = [Profile(list(grid.texts[x]), options) for x in self._body.T]
        skipped = self._positions("skip_columns", options.skip_columns)
        self._open = [x for x in range(width) if x not in skipped]
        self._chosen = self._positions("columns", options.columns or ())

    def layout(self) -> Long | Wide:
        layout, chosen = self._options.layout, self._chosen
        if layout == "wide" or (
            layout == "auto" and (self._options.row_labels is not None or len(chosen) > 4)
        ):
            return self._wide()
        if chosen and len(chosen) not in (3, 4):
            raise ValueError(
                "columns must name the row, the column, the value and perhaps the weight; "
                "for a wide table's columns, set layout to 'wide' too"
            )
        columns = chosen or self._long_by_name() or self._long_by_content(layout == "long")
        if not columns:
            return self._wide()
        value = self._first[columns[2]]
        named = not looks_numeric(value) and not is_missing(value, self._options.missing_texts)
        return Long(named if self._header is None else self._header, tuple(columns))

    def pairs(self) -> tuple[list[int], bool | None]:
        if not self._chosen and (named := self._long_by_name(_ROLES[:2])):
            return named, self._header
        if len(columns := (self._chosen or self._open)[:2]) < 2:
            raise ValueError("a list of pairs needs two columns: the row's id and the column's")
        return columns, self._header

    def _positions(self, option: str, columns: tuple[Column, ...]) -> list[int]:
        positions = []
        for column in columns:
            if column in self._first and not (
                str(column).isdecimal()
                and all(map(is_number, filter(None, self._first)))
                and not self._header
            ):
                positions.append(self._first.index(str(column)))
                self._header = self._header is not False
            elif str(column).isdecimal() and int(column) < len(self._first):
                positions.append(int(column))
            else:
                raise ValueError(
                    f"{option} has {column!r}, but the {len(self._first)} columns, counted from "
                    f"0, begin {', '.join(map(repr, self._first[:12]))}"
                )
        return positions

    def _long_by_name(self, roles: list[re.Pattern[str]] = _ROLES) -> list[int]:
        found = [[x for x in self._open if role.fullmatch(self._first[x])] for role in roles]
        return [x[0] for x in found] if all(len(x) == 1 for x in found) else []

    def _long_by_content(self, insisted: bool) -> list[int]:
        columns, profiles = list(self._open), self._profiles
        counter = profiles[columns[0]] if columns else None
        if (
            len(columns) > 3
            and counter
            and _LABEL_NAME.fullmatch(self._first[columns[0]])
            and not counter.repeats
        ):
            if (not insisted and any(profiles[x].has_holes for x in columns)) or len(columns) > 5:
                return []
            if insisted or profiles[columns[1]].is_text or profiles[columns[2]].is_text:
                columns.pop(0)  # an index that pandas or a database put in front
        if len(columns) < 3:
            if insisted:
                raise ValueError(f"a long table needs three columns, but this has {len(columns)}")
            return []
        rows, cols = profiles[columns[0]], profiles[columns[1]]
        values = [x for x in columns[2:] if not profiles[x].is_text and profiles[x].present]
        values = [
            x for x in values if not (profiles[x].is_time or _TIME_NAME.fullmatch(self._first[x]))
        ] or values
        if not values:
            return columns[:3] if insisted or (len(columns) == 3 and rows.repeats) else []
        if not insisted and not self._looks_long(rows, cols, values, len(columns)):
            return []
        named = [x for x in values if _ROLES[2].fullmatch(self._first[x])]
        if len(values) > 1 and len(named) != 1:
            raise ValueError(
                f"it may be a long table with its values in any of the columns {values}, or a wide "
                "one; set the option columns, such as 0,1,2, or set layout to 'wide'"
            )
        return [columns[0], columns[1], (named or values)[0]]

    def _looks_long(self, rows: Profile, cols: Profile, values: list[int], width: int) -> bool:
        if not (rows.could_be_ids and cols.could_be_ids):
            return False
        if len(values) == 1:
            # Row labels and two columns of numbers would look the same, but for their holes.
            return (
                rows.repeats
                or cols.is_text
                or not (rows.is_text and self._profiles[values[0]].has_holes)
            )
        pairs = set(zip(rows.cells, cols.cells, strict=True))
        holes = sum(self._profiles[x].has_holes for x in values)
        distinct = len(pairs) >= 0.98 * len(rows.cells)
        return (
            width <= _WIDEST_UNNAMED_LONG
            and rows.repeats
            and cols.repeats
            and distinct
            and holes < 2
        )

    def _wide(self) -> Wide:
        candidates = [x for x in self._open if not self._chosen or x not in self._chosen]
        front = candidates[0] if candidates and candidates[0] == self._open[0] else None
        numeric = self._chosen or [x for x in self._open if not self._profiles[x].is_text]
        header = self._has_header(numeric) if self._header is None else self._header
        labelled = self._options.row_labels
        if labelled is None:
            labelled = front is not None and self._holds_labels(front, header)
            texts = (
                x for x in candidates if self._profiles[x].is_text and self._holds_labels(x, header)
            )
            if not labelled and (later := next(texts, None)) is not None:
                labelled, front = True, later
        values = tuple(x for x in numeric if not (labelled and x == front))
        if len(values) < 2:
            raise ValueError(
                "it has neither three columns of row, column and value, nor two or more columns "
                f"of numbers; line {self._grid.lines[0]} was read as {self._first[:6]}"
            )
        return Wide(header, front if labelled else None, values)

    def _holds_labels(self, column: int, header: bool) -> bool:
        profile, name = self._profiles[column], self._first[column]
        if profile.is_text:
            codes = self._grid.codes[int(header) :, column]
            return len(np.unique(codes)) == len(codes)
        if profile.has_holes or profile.repeats or not profile.could_be_ids:
            return False
        if profile.is_padded or not profile.is_whole:
            return True
        if header and (_names_labels(name) or _TIME_NAME.fullmatch(name)):
            return True
        numbers = [int(re.split("[.,]", x)[0]) for x in profile.cells]
        return len(numbers) > 4 and bool((np.diff(numbers) == 1).all())

    def _has_header(self, numeric: list[int]) -> bool:
        missing = self._options.missing_texts
        cells = [self._first[x] for x in numeric]
        words = sum(not (looks_numeric(x) or is_missing(x, missing)) for x in cells)
        names = [x for position, x in zip(numeric, cells, strict=True) if position != self._open[0]]
        if 2 * words >= len(cells) > 0:
            return True
        corner, below = self._first[self._open[0]], self._profiles[self._open[0]]
        # Numbers may name columns too, as years and item numbers do.
        if below.is_text and _names_labels(corner) and all(names):
            return True
        if not names or not all(map(is_number, names)) or len(set(names)) < len(names):
            return words > 1
        if (words and not below.is_text) or (corner == "" and not below.has_holes):
            return True
        if not all(map(is_whole, names)):
            return False
        numbers = [int(re.split("[.,]", x)[0]) for x in (cells if is_whole(cells[0]) else names)]
        if len(numbers) < 3 or not (np.diff(numbers) > 0).all():
            return False
        whole_body = all(self._profiles[x].is_whole for x in numeric)
        if (numbers[0] > 1800 and numbers[-1] < 2200) or not whole_body:
            return True
        raise ValueError(
            f"line {self._grid.lines[0]}, which begins {', '.join(self._first[:4])}, may be a "
            "header or data; set the option header"
        )
