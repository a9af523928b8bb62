"""Headers of several lines: groups above names, and units below them."""

import re

from rlm._data.names import names_labels
from rlm._io.options import Options
from rlm._io.tables.cells import UNIT, are_years, is_missing, is_suppressed, is_whole, is_word
from rlm._io.tables.grid import Grid
from rlm._io.tables.profile import Profile

_MOST_LINES = 4
_UNIT_CELL = re.compile(rf"{UNIT}|\(.+\)|\[.+\]")


def header_depth(grid: Grid, options: Options) -> int:
    """The number of lines, supposing that the first is part of a header."""
    most = min(_MOST_LINES, len(grid.lines) - 2)
    if most < 2 or all(x and not is_word(x, options.missing_texts) for x in grid.row(0)):
        return 1
    body = grid.below(most).first(100)
    profiles = [Profile(body, x, "", options) for x in range(min(grid.codes.shape[1], 1000))]
    numeric = {x: y for x, y in enumerate(profiles) if y.present and not y.is_text}
    for line in range(1, most):
        row = grid.row(line)
        # pandas gives the index's name a line of its own, below several lines of column names.
        names_index = line > 1 and not any(row[1:]) and bool(grid.row(0)[0]) == bool(grid.row(1)[0])
        cells = [row[x] for x in numeric if not is_missing(row[x], options.missing_texts)]
        is_unitless = not cells and row[0] in ("", "-") and not profiles[0].has_holes
        if not (
            is_unitless
            or names_index
            or _are_words(cells, row)
            or _numbers_groups(column_names(grid, line), row, numeric)
        ):
            return line
    return most


def _are_words(cells: list[str], row: list[str]) -> bool:
    """One word alone is more likely a slip in the data."""
    words = list(filter(is_word, cells))
    if all(map(is_suppressed, words)) or 2 * len(words) <= len(cells):
        return False
    return len(words) > 1 or bool(_UNIT_CELL.fullmatch(words[0])) or not row[0]


def _numbers_groups(above: list[str], row: list[str], numeric: dict[int, Profile]) -> bool:
    """Whether `row` has years or other whole numbers that tell apart the columns of a group."""
    columns = [x for x in numeric if x or is_whole(row[0])]
    cells, groups = [row[x] for x in columns], [above[x] for x in columns]
    if len(cells) < 2 or not all(map(is_whole, cells)) or not any(map(is_word, groups)):
        return False
    is_grouped = len(set(groups) - {""}) < len(groups) - (columns[0] == 0)
    has_one_corner = bool(above[0]) != bool(row[0]) or above[0] == row[0]
    if are_years(cells) and not are_years(numeric[columns[-1]].present):
        return is_grouped or (has_one_corner and bool(row[0]) and names_labels(row[0]))
    has_corner = has_one_corner or names_labels(row[0])
    return is_grouped and has_corner and not all(numeric[x].is_whole for x in columns)


def column_names(grid: Grid, lines: int) -> list[str]:
    """A group's name reaches to the next one. Lines that tell no columns apart are left out."""
    names = grid.row(0)
    for row in map(grid.row, range(1, lines)):
        if len(set(names[1:]) - {""}) == len(names) - 1 and not are_years(row[1:]):
            return [names[0] or row[0], *names[1:]]
        group = ""
        for column, (name, below) in enumerate(zip(names, row, strict=True)):
            group = name or group * (column > 1 and bool(below))
            names[column] = below if group in ("", below) else f"{group} {below}".strip()
    return names
