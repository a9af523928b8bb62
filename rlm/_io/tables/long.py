"""The columns of a long table: two of ids that together name a cell, and one of values."""

import itertools
from typing import NamedTuple

from rlm._data.names import ROLES, by_role, names_labels
from rlm._io.tables.columns import Column
from rlm._io.tables.survey import Survey
from rlm._io.tables.wide import joint_labels

_WIDEST_UNNAMED_LONG = 8
_MOST_SEARCHED = 16  # columns, for the ids
_FEWEST_BARE_LINES = 30  # in fewer, two columns of small numbers may be a key by chance


class Listing(NamedTuple):
    columns: list[Column]
    """Those of the row, the column and perhaps the value. There are none in a wide table."""
    doubts: tuple[str, ...] = ()


_WIDE = Listing([])


class _Ids(NamedTuple):
    """Two columns that may name a row and a column of the matrix."""

    rows: Column
    cols: Column

    @property
    def are_possible(self) -> bool:
        return self.rows.could_be_ids and self.cols.could_be_ids

    @property
    def are_key(self) -> bool:
        """Whether hardly any pair of them comes twice."""
        return self.rows.pairs_with(self.cols) >= 0.98 * len(self.rows.codes)

    @property
    def recur(self) -> bool:
        return self.rows.recurs and self.cols.recurs

    @property
    def are_named(self) -> bool:
        return self.rows.repeats and all(x.is_named_id or names_labels(x.name) for x in self)

    @property
    def are_evident(self) -> bool:
        return self.are_named or (self.recur and any(x.is_evident_id for x in self))

    def are_described_by(self, column: Column) -> bool:
        """Whether `column` is a fact about a row or about a column, as a user's age is."""
        return column.follows(self.rows) or column.follows(self.cols)


def named_by_role(columns: list[Column], count: int) -> list[Column]:
    return [columns[x] for x in by_role({at: x.name for at, x in enumerate(columns)}, count)]


def long_listing(survey: Survey, is_long: bool) -> Listing:
    """`is_long` says that the table is known to be so."""
    if named := named_by_role(survey.open, 3):
        return Listing(named, _doubts_of_qualifiers(survey, _Ids(*named[:2])))
    if len(survey.open) < 3:
        if is_long:
            raise ValueError(f"a long table needs three columns, but this has {len(survey.open)}")
        return _WIDE
    is_labelled = survey.index_columns == 1 and not survey.columns[0].repeats
    if is_labelled and len(survey.open) == 3 and not is_long:
        return _WIDE
    ids = _id_columns(survey, is_long)
    if not (is_long or ids.are_possible):
        return _WIDE
    values = _value_columns(survey, ids)
    if len(values) > 1:
        return _with_one_of_several(survey, ids, values, is_long)
    if values and (is_long or not _is_narrow_wide_table(survey, ids, values[0])):
        return Listing([*ids, *values], _doubts_of_qualifiers(survey, ids))
    if not values and (is_long or (len(survey.open) == 3 and ids.rows.repeats)):
        third = next(x for x in survey.open if x not in ids)
        return Listing([*ids, third])  # reading its cells then names the fault
    return _WIDE


def click_listing(survey: Survey, is_long: bool) -> Listing:
    """The same for clicks, whose pairs repeat. Two columns alone mean that each line counts 1."""
    first = survey.open[0]
    if len(survey.open) > 2 and not first.name and first.is_counter:  # a DataFrame's index
        survey.open = survey.open[1:]
        survey.header = survey.header is not False
    named = named_by_role(survey.open, 2)
    if len(survey.open) == 2:
        return Listing(named or survey.open)
    is_narrow = len(survey.open) <= _WIDEST_UNNAMED_LONG
    try:
        listing = long_listing(survey, is_long or is_narrow or bool(named))
    except ValueError:
        raise ValueError(
            f"it is not clear which of {survey.names[:12]} hold the clicks; set the option columns "
            "to ROW,COLUMN, or to ROW,COLUMN,COUNT"
        ) from None
    if not listing.columns:
        return listing
    value = listing.columns[2]
    if {x.lower() for x in value.cells} & {"false", "no"}:
        raise ValueError(
            f"the column {value.name!r} says that some lines are no clicks; write it as 1 and 0, "
            "or remove those lines"
        )
    if value.is_text or value.is_time or value.is_named_id:
        listing = Listing(listing.columns[:2])
    return listing._replace(doubts=listing.doubts + _doubts_of_users(survey, listing))


def _doubts_of_users(survey: Survey, listing: Listing) -> tuple[str, ...]:
    """A log of sales often has the invoice first, and the customer later."""
    rows, cols = listing.columns[:2]
    users = [x for x in survey.open if ROLES[0].fullmatch(x.name) and names_labels(x.name)]
    if not users or any(x in listing.columns for x in users):
        return ()
    return (
        f"the users are taken from the column {rows.name!r}, and not from {users[0].name!r}. To "
        f"change or confirm that, set the option columns, as to {users[0].name},{cols.name}.",
    )


def _id_columns(survey: Survey, is_long: bool) -> _Ids:
    """Those named so, or the first two that neither count the lines nor follow from each other."""
    if (named := named_by_role(survey.open, 2)) and _Ids(*named).are_possible:
        return _Ids(*named)
    columns = survey.open[:_MOST_SEARCHED]
    while len(columns) > 3:
        first, second, third = columns[:3]
        is_constant = first.distinct == 1 and second.recurs
        if is_constant or _counts_lines(first, _Ids(second, third), is_long):
            columns.remove(first)
        elif first.distinct > 1 and second.follows(first):
            columns.remove(second)
        elif second.distinct > 1 and first.follows(second):
            columns.remove(first)
        else:
            break
    ids = _Ids(*columns[:2])
    if ids.are_possible and ids.rows.repeats and ids.are_key and any(x.recurs for x in ids):
        return ids
    return _key_among(survey, columns) or ids


def _counts_lines(first: Column, ids: _Ids, is_long: bool) -> bool:
    """Whether `first` is an index, a record's id or a time, in front of two columns of ids."""
    rows, cols = ids
    is_record_id = not first.repeats and (names_labels(first.name) or first.is_counter)
    is_stamp = first.is_time and not first.recurs and rows.recurs
    if not ((not first.name or is_record_id or is_stamp) and ids.are_possible):
        return False
    if is_long or (rows.is_evident_id and (cols.is_evident_id or rows.repeats)):
        return True
    look_so = all(x.recurs or x.is_evident_id for x in ids)
    return (is_stamp or not first.is_text) and look_so and ids.are_key


def _key_among(survey: Survey, columns: list[Column]) -> _Ids | None:
    """Values may come first. Two columns that recur, but never together, are then the ids."""
    recurring = [x for x in columns if x.could_be_ids and x.recurs]
    evident = [x for x in recurring if x.is_evident_id and not x.is_time]
    candidates = [_Ids(*evident)] if len(evident) == 2 else []
    if len(columns[0].codes) >= _FEWEST_BARE_LINES:
        for pair in itertools.combinations(recurring[:5], 2):
            others = [x for x in survey.numeric if x not in pair]
            if len(others) == 1 and (not others[0].has_holes or any(x.is_text for x in pair)):
                candidates.append(_Ids(*pair))
    return next((x for x in candidates if x.are_key), None)


def _value_columns(survey: Survey, ids: _Ids) -> list[Column]:
    """The numbers that are no index, time or id, and do not merely describe a row or a column.

    A test that would leave none is passed over.
    """
    values = [x for x in survey.numeric if x not in ids and not x.is_empty]
    values = [x for x in values if x.position > ids.rows.position or x.name] or values
    values = [x for x in values if not (x.is_time or x.is_named_id or x.is_counter)] or values
    if ids.recur and len(values) <= _WIDEST_UNNAMED_LONG:
        values = [x for x in values if not ids.are_described_by(x)] or values
    return values


def _is_narrow_wide_table(survey: Survey, ids: _Ids, values: Column) -> bool:
    """Row labels and two columns of numbers look like a long table, but for their holes."""
    has_labels = ids.rows.is_text and not (ids.rows.repeats or ids.cols.is_text)
    if has_labels and values.has_holes:
        return True
    return len(survey.numeric) > 5 and not (ids.rows.repeats and ids.are_key)


def _with_one_of_several(survey: Survey, ids: _Ids, values: list[Column], is_long: bool) -> Listing:
    """Several columns of numbers make a wide table, unless two others are evidently ids."""
    named = [x for x in values if ROLES[2].fullmatch(x.name)]
    has_gaps = sum(x.has_holes for x in values) > 1  # which is what a user wants filled
    if not is_long:
        if not (ids.are_key and (ids.are_named or all(x.repeats for x in ids))):
            return _WIDE
        if joint_labels(survey) and not named:
            return _WIDE
        are_index = ids.cols.position < survey.index_columns
        if are_index and not named and (has_gaps or not survey.grid.has_names):
            return _WIDE
    is_narrow = len(survey.open) <= _WIDEST_UNNAMED_LONG
    may_be_long = is_long or (not has_gaps and (ids.are_evident or is_narrow))
    if len(named) == 1 and (may_be_long or ids.are_evident):
        return Listing([*ids, *named])
    places = [x.position for x in values]
    doubt = (
        f"it may be a long table with its values in any of the columns {places[:9]}, or a wide "
        f"one; set the option columns, such as {ids.rows.position},{ids.cols.position},"
        f"{places[0]}, or set layout to 'wide'"
    )
    are_years = len(values) > 2 and all(x.name[:4].isdigit() for x in values)
    if is_long or (may_be_long and not (are_years and ids.are_evident)):
        raise ValueError(doubt)
    if ids.are_evident and not are_years:
        return Listing([], (f"{doubt}. It is read as wide.",))
    return _WIDE


def _doubts_of_qualifiers(survey: Survey, ids: _Ids) -> tuple[str, ...]:
    """Laboratories put units and detection limits in columns of their own."""
    doubts = []
    for column in (x for x in survey.open[:_MOST_SEARCHED] if x not in ids):
        has_units = column.name.lower() in ("unit", "units") and column.distinct > 1
        if {"<", ">"} & set(column.cells) or (has_units and not ids.are_described_by(column)):
            doubts.append(
                f"the column {column.name!r} seems to change what the values mean, but they are "
                "fitted as they stand. Convert or remove those lines, or name it in skip_columns."
            )
    return tuple(doubts)
