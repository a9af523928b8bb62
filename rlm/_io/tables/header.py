"""The header: the lines above the numbers that name the columns, their groups or their units."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from rlm._data.names import names_labels, names_times
from rlm._io.tables import kinds
from rlm._io.tables.block import Line
from rlm._io.tables.cells import are_years, is_whole, quantity, whole_number
from rlm._io.tables.columns import Column, described
from rlm._io.tables.grid import Grid

MOST_LINES = 9
_ROWS_BELOW = 100  # that show what the columns hold
_FEWEST_NUMBERED = 3  # columns; fewer may well hold 1, 2 as data
_THOUSAND = re.compile(r"(?P<one>\D{0,3}1[,. ]?)?000([,. ]?000)*")


class Depth(NamedTuple):
    lines: int
    index_columns: int = 0
    """Those that the last line names, as pandas writes it."""


def header_depth(grid: Grid) -> Depth:
    """Supposing that the first line is a header, it goes on down to the first line of data."""
    height, top = len(grid.lines), grid.line(0)
    most = min(MOST_LINES, max(min(4, height - 2), height // 2))
    if most < 2 or not top.count(kinds.EMPTY | kinds.TEXT):
        return Depth(1)
    columns = described(grid.rows_at(slice(most, most + _ROWS_BELOW)), top.cells)
    numeric = [x for x in columns if not (x.is_empty or x.is_text)]
    for position in range(1, most):
        line = grid.line(position)
        if position > 1 and (levels := _index_names(line, top, grid.line(1))):
            return Depth(position + 1, levels)
        if not (
            _has_words(line, numeric)
            or _says_no_units(line, numeric, columns[0])
            or _says_thousands(line, numeric)
            or _numbers_the_columns(line)
            or _is_line_of_numbers(grid, position, numeric, columns[0])
            or _divides_groups(line, column_names(grid, position), numeric)
        ):
            return Depth(position)
    return Depth(most)


def _index_names(line: Line, top: Line, second: Line) -> int:
    """pandas gives the index's names a line of their own, below several lines of column names."""
    levels = line.filled
    if kinds.count(line.kinds[:levels], kinds.TEXT) < levels or levels == len(line.cells):
        return 0
    corner, corner_below = top.cells[:levels], second.cells[:levels]
    return levels if any(corner) == any(corner_below) and sum(map(bool, corner)) < 2 else 0


def _has_words(line: Line, numeric: list[Column]) -> bool:
    over = line.kinds[[x.position for x in numeric]]
    words = kinds.count(over, kinds.TEXT)
    if not kinds.count(over, kinds.NAME) or words <= kinds.count(over, kinds.NUMBER):
        return False
    # One word alone is more likely a slip in the data.
    return words > 1 or kinds.count(over, kinds.UNIT) > 0 or not line.cells[0]


def _says_no_units(line: Line, numeric: list[Column], labels: Column) -> bool:
    """Whether it has only gaps, such as dashes, and no label where all other lines have one."""
    is_bare = all(line.kinds[x.position] & kinds.GAP for x in numeric)
    return is_bare and line.cells[0] in ("", "-") and not labels.has_holes


def _says_thousands(line: Line, numeric: list[Column]) -> bool:
    """Whether its only numbers are units: 000, or 1,000 on a line that is called so."""
    is_called_so = line.cells[0].lower().rstrip("s:") == "unit"
    numbered = [x for x in numeric if line.kinds[x.position] & kinds.NUMBER]
    for column in numbered:
        found = _THOUSAND.fullmatch(line.cells[column.position])
        if not found or column.is_padded or (found["one"] and not is_called_so):
            return False
    return len(numbered) > 1 or (bool(numbered) and is_called_so)


def count_the_columns(cells: list[str], fewest: int = _FEWEST_NUMBERED) -> bool:
    """Whether they run 1, 2, 3, perhaps after one or two columns of labels."""
    runs = (all(x == str(n) for n, x in enumerate(cells, first)) for first in (1, 2, 3))
    return len(cells) >= fewest and any(runs)


def _is_line_of_numbers(grid: Grid, position: int, numeric: list[Column], labels: Column) -> bool:
    """Whether it has bare column numbers. Data may run 1, 2, 3 too, but has a usual label."""
    cells, top = grid.row(position), grid.line(0)
    places = [x.position for x in numeric if x is not labels]
    if not count_the_columns([cells[x] for x in places]):
        return False
    if kinds.count(top.kinds[places], kinds.NUMBER & ~kinds.YEAR):
        return False
    if labels.has_holes or not (labels.is_text or labels.holds_years):
        return False
    if cells[0] in ("", grid.row(position - 1)[0]):
        return True
    others = [grid.row(position + 1)[0], *labels.cells]
    return len(cells[0].strip("()")) == 1 and all(len(x.strip("()")) > 2 for x in others)


def _numbers_the_columns(line: Line) -> bool:
    """As statistics offices do: (1), (2), (3)."""
    cells = line.cells[1:]
    return any(all(x == f"({n})" for n, x in enumerate(cells, first)) for first in (1, 2))


def _divides_groups(line: Line, above: list[str], numeric: list[Column]) -> bool:
    """Whether it has years or other whole numbers that tell apart the columns of a group."""
    cells = line.cells

    def is_headed(at: int) -> bool:
        return bool(
            line.kinds[at] & kinds.INTEGER or (at > line.start and (cells[at] or above[at]))
        )

    columns = [x for x in numeric if is_headed(x.position)]
    places = [x.position for x in columns]
    if len(places) < 2 or kinds.count(line.kinds[places], kinds.INTEGER) < len(places):
        return False
    groups = list(filter(None, (above[x] for x in places)))
    if not (kinds.count(kinds.kinds_of(groups), kinds.TEXT) or are_years(groups)):
        return False
    is_grouped = len(set(groups)) < len(places) - (places[0] == 0)
    has_one_corner = bool(above[0]) != bool(cells[0]) or above[0] == cells[0]
    if (line.kinds[places] == kinds.YEAR).all() and not columns[-1].holds_years:
        return is_grouped or (has_one_corner and bool(cells[0]) and names_labels(cells[0]))
    if not is_grouped:
        return False
    if _counts_from_one([cells[x] for x in places]):
        return True
    has_fractions = not all(x.is_whole for x in columns)
    return has_fractions and (has_one_corner or names_labels(cells[0]))


def _counts_from_one(cells: list[str]) -> bool:
    """Perhaps again and again, as the quarters of several years do."""
    pairs = itertools.pairwise(cells)
    return cells[1] == "2" and all(y in ("1", str(whole_number(x) + 1)) for x, y in pairs)


def column_names(grid: Grid, lines: int) -> list[str]:
    """A group's name reaches to the next one. Lines that tell no columns apart are left out."""
    names = grid.row(0)
    for row in map(grid.row, range(1, lines)):
        named = [x for x, below in zip(names[1:], row[1:], strict=True) if x or below]
        are_distinct = len(set(named) - {""}) == len(named)
        if are_distinct and not are_years(row[1:]):
            return [names[0] or row[0], *names[1:]]
        group = ""
        for column, (name, below) in enumerate(zip(names, row, strict=True)):
            if name or column <= 1 or not below:
                group = name
            names[column] = below if group in ("", below) else f"{group} {below}".strip()
    return names


def heads_values(top: Line, column: Column) -> bool:
    """Whether the first line is a header, by a long table's column of values."""
    return bool(top.kinds[column.position] & kinds.TEXT)


def heads_ids(top: Line, column: Column) -> bool:
    """The same for a column of ids, in which a word may be just another id."""
    is_above_numbers = heads_values(top, column) and not column.is_text
    return is_above_numbers or (bool(column.name) and names_labels(column.name))


def heads_wide_table(top: Line, corner: Column, numeric: list[Column]) -> bool:
    """Whether the first line is a header. `corner` is the first column, which may have labels."""
    words, numbers = _words_and_numbers(top, numeric)
    if 2 * words >= len(numeric) > 0:
        return True
    is_corner_named = names_labels(corner.name) or names_times(corner.name)
    if corner.is_text and is_corner_named and all(x.name for x in numeric):
        return True
    # Numbers may name columns too, as years and item numbers do.
    names = {x: number for x, number in numbers.items() if x is not corner}
    has_years = len(set(names.values())) > 1 and are_years(names.values())
    if has_years and (corner.is_text or words) and not any(x.holds_years for x in names):
        return True
    if not 0 < len(set(names.values())) == sum(x is not corner for x in numeric):
        return words > 1
    if (words and not corner.is_text) or (not corner.name and not corner.has_holes):
        return True
    if not all(map(is_whole, names.values())):
        return False
    return _are_numbered_in_order(top, [x for x in numbers.values() if is_whole(x)], numeric)


def _words_and_numbers(top: Line, numeric: list[Column]) -> tuple[int, dict[Column, str]]:
    """How many of the first cells cannot be values of their columns, and the others' numbers."""
    over = top.kinds[[x.position for x in numeric]]
    words, numbers = kinds.count(over, kinds.TEXT), {}
    for column in itertools.compress(numeric, (over & kinds.NUMBER).tolist()):
        parts = quantity(column.name)
        if parts and parts.unit in ("", column.unit):
            numbers[column] = parts.number + parts.spread
        else:
            words += 1
    if numbers and words == kinds.count(over, kinds.MARK):
        return 0, numbers
    return words, numbers


def _are_numbered_in_order(top: Line, names: list[str], numeric: list[Column]) -> bool:
    steps = np.diff([whole_number(x) for x in names])
    if len(names) < 3 or not ((steps > 0).all() or (are_years(names) and (steps < 0).all())):
        return False
    if are_years(names) or not all(x.is_whole for x in numeric):
        return True
    raise ValueError(
        f"line {top.number}, which begins {', '.join(top.cells[:4])}, may be a header or data; set "
        "the option header"
    )
