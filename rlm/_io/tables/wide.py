"""The columns of a wide table: those that label its rows, and those to fit."""

import re
from collections.abc import Iterator

from rlm._data.names import names_labels, names_times
from rlm._io.tables.cells import is_whole
from rlm._io.tables.profile import Profile
from rlm._io.tables.survey import Survey

PARTS_OF_TIME = ("year", "month", "day", "hour", "minute")
_PHONE_DIGITS = 10
_DECIMAL = re.compile(r"[~=]?\"?-?\d+[.,]\d+(?![.,/:]?\d)")


def label_columns(survey: Survey, header: bool) -> list[int]:
    asked, index, profiles = survey.options.row_labels, survey.grid.index_columns, survey.profiles
    chosen = set(survey.chosen)
    front = [x for x in survey.open[:1] if x not in chosen]
    if asked is False:
        return []
    if index > 1 or (index and not profiles[0].repeats):
        return list(range(index))
    if asked or (front and _holds_labels(survey, front[0], header)):
        return front
    texts = (x for x in survey.open if x not in chosen and profiles[x].is_text)
    return [x for x in texts if _holds_labels(survey, x, header)][:1]


def _holds_labels(survey: Survey, column: int, header: bool) -> bool:
    profile, grid = survey.profiles[column], survey.grid
    if profile.repeats or (
        not header and len(grid.lines) > 1 and grid.codes[0, column] in profile.codes
    ):
        return False
    if profile.is_text or profile.has_holes:
        return profile.is_text
    if survey.options.of_series and header and names_times(profile.name):
        return True
    if not profile.could_be_ids:  # 10 kg and 20 kg may name rows of bare numbers
        has_measure = profile.unit[:1].isalpha() or "°" in profile.unit
        return has_measure and not any(x.unit for x in survey.profiles[column + 1 : column + 9])
    if profile.is_padded or not profile.is_whole or profile.is_counter:
        return True
    return header and (names_labels(profile.name) or names_times(profile.name))


def measurements(survey: Survey, columns: list[int], header: bool) -> list[int]:
    """Without the columns of ids. Where half of them or more look so, only names count."""

    def is_named(x: Profile) -> bool:
        is_index = x is survey.profiles[0] and not x.name and x.is_whole
        return header and bool(x.present) and (x.is_named_id or is_index)

    def looks_so(x: Profile) -> bool:
        is_counter = header and x.is_counter and not is_whole(x.name)
        return x.has_serial_numbers or is_counter or x.code_length >= _PHONE_DIGITS

    columns = [x for x in columns if not is_named(survey.profiles[x])] or columns
    others = [x for x in columns if not looks_so(survey.profiles[x])]
    return others if 2 * len(others) > len(columns) > 2 else columns


def doubts_of_columns(survey: Survey, labels: list[int], values: list[int]) -> Iterator[str]:
    """Of those that were passed over or fitted on weak evidence."""
    for column in sorted(set(survey.open) - {*labels, *values})[:100]:
        x, name = survey.profiles[column], f"column {column} ({survey.names[column]!r})"
        if column < survey.grid.index_columns or x.is_named_id or not x.name:
            continue
        if survey.options.of_series and x.name.lower() in PARTS_OF_TIME:
            continue
        if x.is_text and 5 * sum(bool(_DECIMAL.match(y)) for y in x.present) >= len(x.present):
            yield (
                f"{name} has numbers, but is mostly text, and is not fitted. Name its texts with "
                "the option missing, or the column with skip_columns."
            )
        elif not x.is_text and not x.has_serial_numbers and x.cells[0] not in ("0", "1"):
            yield (
                f"{name} is taken for ids, and is not fitted. To fit it, list it in the option "
                "columns with layout 'wide'; otherwise name it in skip_columns."
            )
    if (
        values[:1] == [0]
        and survey.options.row_labels is None
        and survey.profiles[0].code_length > 4
        and not any(survey.profiles[x].code_length for x in values[1:9])
    ):
        yield "column 0 is fitted, but may hold ids. Set the option row_labels to say which."
