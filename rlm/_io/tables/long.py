"""The columns of a long table: two of ids that together name a cell, and one of values."""

import itertools

from rlm._data.names import ROLES, by_role, names_labels
from rlm._io.tables.profile import Profile
from rlm._io.tables.survey import Survey

_WIDEST_UNNAMED_LONG = 8
_MOST_SEARCHED = 16  # columns, for the ids
_FEWEST_BARE_LINES = 30  # in fewer, two columns of small numbers may be a key by chance


def long_columns(survey: Survey, insisted: bool) -> tuple[list[int], tuple[str, ...]]:
    """Those of the row, the column and the value. For a wide table, none, and any doubt of that."""
    if named := by_role(survey.open_names):
        return named, _qualifiers(survey, named[:2])
    if len(survey.open) < 3:
        if insisted:
            raise ValueError(f"a long table needs three columns, but this has {len(survey.open)}")
        return [], ()
    if (
        survey.grid.index_columns == 1
        and len(survey.open) == 3
        and not insisted
        and not survey.profiles[0].repeats
    ):
        return [], ()
    ids = by_role(survey.open_names, 2)
    if not (ids and all(survey.profiles[x].could_be_ids for x in ids)):
        ids = _id_columns(survey, insisted)
    rows, cols = (survey.profiles[x] for x in ids)
    if not (insisted or (rows.could_be_ids and cols.could_be_ids)):
        return [], ()
    values = _value_columns(survey, ids)
    if not values:  # reading the third column then names the fault
        is_long = insisted or (len(survey.open) == 3 and rows.repeats)
        return (ids + [x for x in survey.open if x not in ids][:1]) * is_long, ()
    if len(values) > 1:
        return _among_several(survey, ids, values, insisted)
    # Row labels and two columns of numbers would look the same, but for their holes.
    has_labels = rows.is_text and not (rows.repeats or cols.is_text)
    is_wide = has_labels and survey.profiles[values[0]].has_holes
    is_wide |= len(survey.numeric) > 5 and not (rows.repeats and _is_key(rows, cols))
    return (ids + values, _qualifiers(survey, ids)) if insisted or not is_wide else ([], ())


def click_columns(survey: Survey, insisted: bool) -> tuple[list[int], tuple[str, ...]]:
    """The same for clicks, whose pairs repeat. Two columns alone mean that each line counts 1."""
    first = survey.profiles[survey.open[0]]
    if len(survey.open) > 2 and not first.name and first.is_counter:  # a DataFrame's index
        survey.open, survey.header = survey.open[1:], survey.header is not False
    named = by_role(survey.open_names, 2)
    if len(survey.open) == 2:
        return named or survey.open, ()
    is_narrow = len(survey.open) <= _WIDEST_UNNAMED_LONG
    try:
        columns, doubts = long_columns(survey, insisted or is_narrow or bool(named))
    except ValueError:
        raise ValueError(
            f"it is not clear which of {survey.names[:12]} hold the clicks; set the option columns "
            "to ROW,COLUMN, or to ROW,COLUMN,COUNT"
        ) from None
    if not columns:
        return columns, doubts
    value = survey.profiles[columns[2]]
    if {x.lower() for x in value.cells} & {"false", "no"}:
        raise ValueError(
            f"the column {value.name!r} says that some lines are no clicks; write it as 1 and 0, "
            "or remove those lines"
        )
    return (
        (columns[:2], ())
        if value.is_text or value.is_time or value.is_named_id
        else (columns, doubts)
    )


def _qualifiers(survey: Survey, ids: list[int]) -> tuple[str, ...]:
    """Laboratories put units and detection limits in columns of their own."""
    doubts = []
    for x in (survey.profiles[x] for x in survey.open[:_MOST_SEARCHED] if x not in ids):
        is_unit = x.name.lower() in ("unit", "units") and x.distinct > 1
        if {"<", ">"} & set(x.cells) or (
            is_unit and not any(x.follows(survey.profiles[y]) for y in ids)
        ):
            doubts.append(
                f"the column {x.name!r} seems to change what the values mean, but they are fitted "
                "as they stand. Convert or remove those lines, or name it in skip_columns."
            )
    return tuple(doubts)


def _is_key(rows: Profile, cols: Profile) -> bool:
    return rows.pairs_with(cols) >= 0.98 * len(rows.codes)


def _id_columns(survey: Survey, insisted: bool) -> list[int]:
    """The first two that neither count the lines nor follow from each other."""
    columns, profiles = survey.open[:_MOST_SEARCHED], survey.profiles
    while len(columns) > 3:
        first, second, third = (profiles[x] for x in columns[:3])
        if _counts_lines(first, second, third, insisted) or (first.distinct == 1 and second.recurs):
            columns.pop(0)
        elif first.distinct > 1 and second.follows(first):
            columns.pop(1)
        elif second.distinct > 1 and first.follows(second):
            columns.pop(0)
        else:
            break
    first, second = (profiles[x] for x in columns[:2])
    are_ids = first.could_be_ids and second.could_be_ids and first.repeats
    if are_ids and _is_key(first, second) and (first.recurs or second.recurs):
        return columns[:2]
    return _key_among(survey, columns) or columns[:2]


def _key_among(survey: Survey, columns: list[int]) -> list[int]:
    """Values may come first. Two columns that recur, but never together, are then the ids."""
    profiles = survey.profiles
    recurring = [x for x in columns if profiles[x].could_be_ids and profiles[x].recurs]
    pairs = [[x for x in recurring if profiles[x].is_evident_id and not profiles[x].is_time]]
    for pair in itertools.combinations(
        recurring[:5] * (len(profiles[0].codes) >= _FEWEST_BARE_LINES), 2
    ):
        others = [profiles[x] for x in survey.numeric if x not in pair]
        if len(others) == 1 and (not others[0].has_holes or any(profiles[x].is_text for x in pair)):
            pairs.append(list(pair))
    return next((x for x in pairs if len(x) == 2 and _is_key(*(profiles[y] for y in x))), [])


def _counts_lines(first: Profile, rows: Profile, cols: Profile, insisted: bool) -> bool:
    """Whether `first` is an index, a record's id or a time, in front of two columns of ids."""
    is_index = not first.name or (
        not first.repeats and (names_labels(first.name) or first.is_counter)
    )
    is_stamp = first.is_time and not first.recurs and rows.recurs
    if not ((is_index or is_stamp) and rows.could_be_ids and cols.could_be_ids):
        return False
    if insisted or (rows.is_evident_id and (cols.is_evident_id or rows.repeats)):
        return True
    recur = all(x.recurs or x.is_evident_id for x in (rows, cols))
    return (is_stamp or not first.is_text) and recur and _is_key(rows, cols)


def _value_columns(survey: Survey, ids: list[int]) -> list[int]:
    """The numbers that are no index, time or id, and do not merely describe a row or a column."""
    profiles, (rows, cols) = survey.profiles, (survey.profiles[x] for x in ids)
    values = [x for x in survey.numeric if x not in ids and profiles[x].present]
    values = [x for x in values if x > ids[0] or profiles[x].name] or values

    def describes(x: Profile) -> bool:
        is_grid = rows.recurs and cols.recurs and len(values) <= _WIDEST_UNNAMED_LONG
        return is_grid and (x.follows(rows) or x.follows(cols))

    for is_aside in (lambda x: x.is_time or x.is_named_id or x.is_counter, describes):
        values = [x for x in values if not is_aside(profiles[x])] or values
    return values


def _among_several(
    survey: Survey, ids: list[int], values: list[int], insisted: bool
) -> tuple[list[int], tuple[str, ...]]:
    rows, cols = (survey.profiles[x] for x in ids)
    are_named = rows.repeats and all(x.is_named_id or names_labels(x.name) for x in (rows, cols))
    if not insisted and not (
        _is_key(rows, cols) and (are_named or (rows.repeats and cols.repeats))
    ):
        return [], ()
    is_evident = are_named or (
        rows.recurs and cols.recurs and (rows.is_evident_id or cols.is_evident_id)
    )
    # Gaps in several columns are what a user wants filled.
    has_gaps = sum(survey.profiles[x].has_holes for x in values) > 1
    is_indexed = ids[1] < survey.grid.index_columns and (has_gaps or not survey.grid.has_names)
    if is_indexed and not insisted and not any(ROLES[2].fullmatch(survey.names[x]) for x in values):
        return [], ()
    is_plausible = insisted or (
        not has_gaps and (is_evident or len(survey.open) <= _WIDEST_UNNAMED_LONG)
    )
    named = [x for x in values if ROLES[2].fullmatch(survey.names[x])]
    if len(named) == 1 and (is_plausible or is_evident):
        return ids + named, ()
    doubt = (
        f"it may be a long table with its values in any of the columns {values[:9]}, or a wide "
        f"one; set the option columns, such as {ids[0]},{ids[1]},{values[0]}, or set layout to "
        "'wide'"
    )
    are_years = all(survey.names[x][:4].isdigit() for x in values) and len(values) > 2
    if is_plausible and (insisted or not (are_years and is_evident)):
        raise ValueError(doubt)
    return [], (f"{doubt}. It is read as wide.",) * (is_evident and not are_years)
