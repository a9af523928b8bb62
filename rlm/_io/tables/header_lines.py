"""Headers of several lines: groups above names, and units below them."""

import itertools
import re

from rlm._data.names import names_labels
from rlm._io.options import Options
from rlm._io.tables.cells import (
    UNIT,
    are_years,
    is_missing,
    is_suppressed,
    is_whole,
    is_word,
    whole_number,
)
from rlm._io.tables.grid import Grid
from rlm._io.tables.profile import Profile

MOST_LINES = 9
_UNIT_CELL = re.compile(rf"{UNIT}|\(.+\)|\[.+\]")


def header_depth(grid: Grid, options: Options) -> tuple[int, int]:
    """The number of lines, supposing that the first is one, and of the index columns they name."""
    most = min(MOST_LINES, max(min(4, len(grid.lines) - 2), len(grid.lines) // 2))
    if most < 2 or all(x and not is_word(x, options.missing_texts) for x in grid.row(0)):
        return 1, 0
    body = grid.below(most).first(100)
    profiles = [Profile(body, x, "", options) for x in range(min(grid.codes.shape[1], 1000))]
    numeric = {x: y for x, y in enumerate(profiles) if y.present and not y.is_text}
    for line in range(1, most):
        row, top = grid.row(line), grid.row(0)
        # pandas gives the index's names a line of their own, below several lines of column names.
        levels = len(list(itertools.takewhile(bool, row)))
        if line > 1 and not any(row[levels:]) and all(map(is_word, row[:levels])):
            has_corners = any(top[:levels]) == any(grid.row(1)[:levels])
            if has_corners and levels < len(row) and sum(map(bool, top[:levels])) < 2:
                return line + 1, levels
        cells = [row[x] for x in numeric if not is_missing(row[x], options.missing_texts)]
        is_unitless = not cells and row[0] in ("", "-") and not profiles[0].has_holes
        is_numbering = row[1:] in ([f"({x + y})" for x in range(1, len(row))] for y in (0, 1))
        if not (
            is_unitless
            or is_numbering
            or _are_words(cells, row)
            or _numbers_groups(column_names(grid, line), row, numeric)
        ):
            return line, 0
    return most, 0


def _are_words(cells: list[str], row: list[str]) -> bool:
    """One word alone is more likely a slip in the data."""
    words = list(filter(is_word, cells))
    if all(map(is_suppressed, words)) or 2 * len(words) <= len(cells):
        return False
    return len(words) > 1 or bool(_UNIT_CELL.fullmatch(words[0])) or not row[0]


def _numbers_groups(above: list[str], row: list[str], numeric: dict[int, Profile]) -> bool:
    """Whether `row` has years or other whole numbers that tell apart the columns of a group."""
    columns = [
        x for x in numeric if is_whole(row[x]) or (x and any(row[:x]) and (row[x] or above[x]))
    ]
    cells, groups = [row[x] for x in columns], [above[x] for x in columns]
    are_names = any(map(is_word, groups)) or are_years(list(filter(None, groups)))
    if len(cells) < 2 or not all(map(is_whole, cells)) or not are_names:
        return False
    is_grouped = len(set(groups) - {""}) < len(groups) - (columns[0] == 0)
    has_one_corner = bool(above[0]) != bool(row[0]) or above[0] == row[0]
    if are_years(cells) and not are_years(numeric[columns[-1]].present):
        return is_grouped or (has_one_corner and bool(row[0]) and names_labels(row[0]))
    counts = cells[1] == "2" and all(
        y == "1" or y == str(whole_number(x) + 1) for x, y in itertools.pairwise(cells)
    )
    has_fractions = not all(numeric[x].is_whole for x in columns)
    return is_grouped and (counts or (has_fractions and (has_one_corner or names_labels(row[0]))))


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
