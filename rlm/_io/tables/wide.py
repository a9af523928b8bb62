"""The columns of a wide table: those that label its rows, and those to fit."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from rlm._data.names import YEAR_NAMES, names_labels, names_times, parts_of_time
from rlm._io.tables import kinds
from rlm._io.tables.cells import is_whole
from rlm._io.tables.columns import Column
from rlm._io.tables.header import count_the_columns
from rlm._io.tables.survey import Survey

_PHONE_DIGITS = 10
_MOST_DOUBTS = 100
_FEWEST_COMPARED = 4  # rows, to say that another is unlike them
_CALENDAR = (
    "|".join(YEAR_NAMES),
    "month|mm|mon?|quarter|qtr|week|half|season|period",
    "day|dd|dy",
    "hour|hh|hr",
    "minute|mm|mn",
)
_DECIMAL = re.compile(r"[~=]?\"?-?\d+[.,]\d+(?![.,/:]?\d)")


def joint_labels(survey: Survey) -> list[Column]:
    """The first columns, if it takes several of them to label a row."""
    return _calendar_columns(survey) or survey.nested


def named_as_calendar(columns: list[Column]) -> list[Column]:
    """A year, a month and so on. Short or vague names count only in front, and in that order."""
    names = [x.name.lower().lstrip("#") for x in columns]
    in_order = len(list(itertools.takewhile(bool, map(re.fullmatch, _CALENDAR, names))))
    parts = [columns[x] for x in parts_of_time(names)]
    return columns[:in_order] if in_order > max(1, len(parts)) else parts


def _calendar_columns(survey: Survey) -> list[Column]:
    """Those, if they stand first and tell the lines apart."""
    parts = named_as_calendar(survey.open[:9])
    if len(parts) < 2 or set(parts) != set(survey.open[: len(parts)]):
        return []
    times = np.column_stack([x.codes for x in parts])
    is_key = len(np.unique(times, axis=0)) == len(times) and not any(x.has_holes for x in parts)
    return parts if is_key and sum(x not in parts for x in survey.numeric) > 1 else []


def label_columns(survey: Survey, has_header: bool) -> list[Column]:
    asked, index = survey.options.row_labels, survey.columns[: survey.index_columns]
    if asked is False:
        return []
    if len(index) > 1 or (index and not index[0].repeats):
        return index
    chosen = set(survey.chosen)
    joint = survey.nested if asked else joint_labels(survey)
    if joint and chosen.isdisjoint(joint):
        return joint
    first = survey.open[0]
    if first not in chosen and (asked or _holds_labels(survey, first, has_header)):
        return [first]
    if asked:
        return []
    texts = (x for x in survey.open if x.is_text and x not in chosen and not _is_measured(x))
    return [x for x in texts if _holds_labels(survey, x, has_header)][:1]


def _is_measured(column: Column) -> bool:
    """Lists and durations are seldom labels, even if they all differ."""
    return column.has(kinds.LIST) or column.has_only(kinds.CLOCK)


def _holds_labels(survey: Survey, column: Column, has_header: bool) -> bool:
    grid = survey.grid
    first_repeats = len(grid.lines) > 1 and grid.codes[0, column.position] in column.codes
    if column.repeats or (first_repeats and not has_header):
        return False
    if column.is_text or column.has_holes:
        return column.is_text
    if not column.could_be_ids:  # 10 kg and 20 kg may name rows of bare numbers
        has_measure = column.unit[:1].isalpha() or "°" in column.unit
        neighbours = survey.columns[column.position + 1 : column.position + 9]
        if column.has_spreads:  # as may 1 (18-24) and 2 (25-34)
            return not any(x.has_spreads for x in neighbours)
        return has_measure and not any(x.unit for x in neighbours)
    if column.is_padded or not column.is_whole or column.is_counter:
        return True
    return has_header and (names_labels(column.name) or names_times(column.name))


def measurements(columns: list[Column], has_header: bool) -> list[Column]:
    """Without the columns of ids. Where half of them or more look so, only names count."""

    are_years = sum(x.holds_years for x in columns[:9]) > 1

    def is_named_so(column: Column) -> bool:
        is_index = column.position == 0 and not column.name and column.is_whole
        return has_header and not column.is_empty and (column.is_named_id or is_index)

    def looks_so(column: Column) -> bool:
        is_counter = has_header and column.is_counter and not is_whole(column.name)
        if _has_years_of_groups(column) and not are_years:
            return True
        return is_counter or column.has_serial_numbers or column.code_length >= _PHONE_DIGITS

    columns = [x for x in columns if not is_named_so(x)] or columns
    others = [x for x in columns if not looks_so(x)]
    return others if 2 * len(others) > len(columns) > 2 else columns


def _has_years_of_groups(column: Column) -> bool:
    """Whether one year follows the other, with blank cells between them."""
    is_sparse = column.holds_years and 2 * len(column.present) <= len(column.cells) + 1
    return is_sparse and column.year_steps in ({1}, {-1})


def doubts_of_unfitted(survey: Survey, unfitted: list[Column]) -> Iterator[str]:
    """Of the columns that were passed over on weak evidence."""
    for column in unfitted[:_MOST_DOUBTS]:
        if column.position < survey.index_columns or column.is_named_id or not column.name:
            continue
        name = f"column {column.position} ({column.name!r})"
        if column.share(kinds.CLOCK) > 0.5 and not _is_time_of_day(survey, column):
            yield (
                f"{name} has durations, and is not fitted. To fit it, write it as numbers, such as "
                "seconds; otherwise name it in skip_columns."
            )
        elif column.is_text and _has_many_numbers(column):
            yield (
                f"{name} has numbers, but also text, and is not fitted. Name its texts with the "
                "option missing, or the column with skip_columns."
            )
        elif not (column.is_text or column.has_serial_numbers or column.cells[0] in ("0", "1")):
            yield (
                f"{name} is taken for ids, and is not fitted. To fit it, list it in the option "
                "columns with layout 'wide'; otherwise name it in skip_columns."
            )


def _is_time_of_day(survey: Survey, column: Column) -> bool:
    """Whether it is named so, and has no seconds or stands beside a date."""
    if not (names_times(column.name) or column.name.lower() == "hour"):
        return False
    neighbours = survey.columns[max(0, column.position - 1) : column.position + 2]
    has_date = any(x.has(kinds.DATE) or x.name.lower() == "date" for x in neighbours)
    return has_date or all(x.count(":") < 2 for x in column.present)


def _has_many_numbers(column: Column) -> bool:
    """Lists among numbers are in doubt only if they are so rare that they may be slips."""
    if column.has(kinds.LIST):
        return column.share(kinds.LIST) < 0.1
    return 5 * sum(bool(_DECIMAL.match(x)) for x in column.present) >= len(column.present)


def doubts_of_fitted(survey: Survey, values: list[Column]) -> Iterator[str]:
    if not values or values[0].position > 0 or survey.options.row_labels is not None:
        return
    if values[0].code_length > 4 and not any(x.code_length for x in values[1:9]):
        yield "column 0 is fitted, but may hold ids. Set the option row_labels to say which."
    elif values[0].year_steps in ({0, 1}, {0, -1}) and not any(x.holds_years for x in values[1:9]):
        yield (
            "column 0 is fitted, but holds years in order. Name it and any other part of the date "
            "in skip_columns, or set row_labels to false to fit it."
        )


def doubts_of_first_row(survey: Survey, values: list[Column]) -> Iterator[str]:
    """Of a row that runs 1, 2, 3, where the other rows hardly have such numbers."""
    if len(values) < 2 or len(values[0].cells) <= _FEWEST_COMPARED:
        return
    first = survey.grid.row(survey.lines)
    run = [first[x.position] for x in values]
    is_among_fractions = all(x.has(kinds.FRACTION) for x in values[:9])
    if not (count_the_columns(run) or (is_among_fractions and count_the_columns(run, fewest=2))):
        return
    second = survey.grid.row(survey.lines + 1)
    if any(second[x.position] == str(int(y) + len(run)) for x, y in zip(values, run, strict=True)):
        return  # it counts on, as made-up data does
    below = [cell for x in values[:9] for cell in x.present[1:]]
    if 10 * sum(map(set(run).__contains__, below)) < len(below):
        yield (
            f"line {survey.grid.lines[survey.lines]} is fitted as data, but may only number the "
            f"columns. Set header_lines to {survey.lines + 1} if so, or else to {survey.lines}."
        )
