"""Labels that are written once for a group of rows, as a year is beside its first quarter."""

import re

import numpy as np

from rlm._io.tables import kinds
from rlm._io.tables.cells import whole_number
from rlm._io.tables.columns import Column
from rlm._io.tables.survey import Survey
from rlm._typing import Flags, Integers

_MOST_LEVELS = 4
_MARKED_YEAR = re.compile(r"(19|20)\d\d( ?[^\d.,].*)?")


def with_groups(survey: Survey) -> Survey:
    """If its first columns label groups of rows, a survey in which each row has its labels."""
    if survey.grid.has_names or survey.options.row_labels is False:
        return survey
    leading = survey.open[:_MOST_LEVELS]
    once = [x.position for x in leading if _is_written_once(survey, x)]
    if not once:
        return survey
    # The first line may be data, and then its label reaches down too.
    first_line = survey.lines if survey.header else 0
    for count in range(2, len(leading) + 1):
        places = [x.position for x in leading[:count]]
        if not (outer := [x for x in once if x in places[:-1]]):
            continue
        carried = Survey(survey.grid.carried_down(outer, first_line), survey.options)
        levels = [carried.columns[x] for x in places]
        if _are_nested(levels):
            carried.nested = levels
            return carried
    return survey


def _is_written_once(survey: Survey, column: Column) -> bool:
    """Whether it has texts or years, and many cells that are blank or merged with one above."""
    copies = survey.grid.copies
    if not (column.has(kinds.EMPTY) or copies is not None) or column.has(kinds.MISSING):
        return False
    top = survey.top.kinds[column.position]
    may_be_data = not survey.header and top == kinds.YEAR
    if not (column.is_text or _has_years(column) or (column.is_empty and may_be_data)):
        return False
    is_written: Flags = ~column.is_blank_by_row
    if copies is not None:
        is_written &= ~survey.grid.below(survey.lines).is_copy(column.position)
    labels = column.codes[is_written]
    # A label that is written twice running shows that a blank cell does not stand for it.
    if (labels[1:] == labels[:-1]).any() or len(labels) > 0.6 * len(is_written):
        return False
    return bool(is_written[0] or may_be_data or survey.header is False) or _has_years(column)


def _has_years(column: Column) -> bool:
    """Some may have a flag or a note, as 2021 p has."""
    return column.has(kinds.YEAR) and all(map(_MARKED_YEAR.fullmatch, column.present))


def _are_nested(levels: list[Column]) -> bool:
    """Whether they tell the rows apart, and the last one starts again in each group."""
    *outer, inner = levels
    if inner.has_holes or not all(x.is_text or x.is_whole or _has_years(x) for x in levels):
        return False
    cells = np.column_stack([x.codes for x in levels])
    if len(np.unique(cells, axis=0)) < len(cells):
        return False
    is_in_group = (cells[1:, :-1] == cells[:-1, :-1]).all(axis=1)
    if 3 * is_in_group.sum() < len(cells) or sum(x.holds_years for x in levels) > 1:
        return False
    has_years = any(map(_has_years, outer))
    if inner.is_text:
        # Texts that all differ are labels enough, and a text beside them may be a mere remark.
        return inner.recurs or has_years
    numbers = _whole_numbers(inner)
    steps = np.diff(numbers)[is_in_group]
    if (steps == 1).all():
        return inner.recurs or has_years
    starts = numbers[np.r_[True, ~is_in_group]]
    is_in_order = bool((steps > 0).all() or (steps < 0).all())
    # The months of a fiscal year step back once, at the new year.
    is_cycle = set(steps.tolist()) == {1, 1 - int(numbers.max())}
    starts_alike = inner.holds_years or len(set(starts)) == 1
    return inner.recurs and (is_cycle or (is_in_order and starts_alike))


def _whole_numbers(column: Column) -> Integers:
    """Only its sample is known to be whole, so any other cell counts as 0."""
    texts, places = column.distinct_cells()
    is_whole = kinds.kinds_of(texts) & kinds.INTEGER
    numbers = [whole_number(x) if whole else 0 for x, whole in zip(texts, is_whole, strict=True)]
    return np.array(numbers)[places]
