"""Whether a table is long (a line an entry) or wide (a line a row), and what each column holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rlm._data.names import PARTS_OF_TIME, names_times
from rlm._io.options import Options
from rlm._io.tables import kinds, long, wide
from rlm._io.tables.columns import Column
from rlm._io.tables.grid import Grid
from rlm._io.tables.groups import with_groups
from rlm._io.tables.header import heads_ids, heads_values, heads_wide_table
from rlm._io.tables.survey import Survey

_MOST_NAMED = 12
_MOST_NUMBERS_IN_LONG = 3  # columns: a time, a series and a value


@dataclass(frozen=True)
class Layout:
    is_long: bool
    header_lines: int
    names: list[str]
    """Of all the columns, if there is a header."""
    ids: tuple[int, ...]
    """Long: the columns of the rows' and the columns' ids. Wide: those of the rows' labels."""
    values: tuple[int, ...]
    """Long: the values and perhaps the weights, or none for clicks. Wide: the columns to fit."""
    doubts: tuple[str, ...] = ()
    groups: tuple[int, ...] = ()
    """Those of the `ids` in which a blank cell stands for the label above it."""

    def name(self, column: int) -> str:
        is_named = self.header_lines and self.names[column]
        return repr(self.names[column]) if is_named else f"column {column}"

    @property
    def passed_over(self) -> list[int]:
        return sorted(set(range(len(self.names))) - {*self.ids, *self.values})

    @property
    def description(self) -> str:
        lines = self.header_lines
        if self.is_long:
            roles = zip(
                ("rows", "columns", "values", "weights"), self.ids + self.values, strict=False
            )
            facts = [", ".join(f"{role} in {self.name(x)}" for role, x in roles)]
        else:
            facts = [
                f"a header of {lines} lines" if lines > 1 else "a header" if lines else "no header",
                f"row labels in {self._listed(self.ids)}" if self.ids else "no row labels",
                f"fitted: {self._listed(self.values)}",
            ]
        if passed_over := self.passed_over:
            facts.append(f"not fitted: {self._listed(passed_over)}")
        return f"a {'long' if self.is_long else 'wide'} table ({'; '.join(facts)})"

    def _listed(self, columns: Sequence[int]) -> str:
        if len(columns) <= _MOST_NAMED:
            return ", ".join(map(self.name, columns))
        return f"{self._listed(columns[:3])}, …, {self.name(columns[-1])} ({len(columns):,} in all)"


def detect(grid: Grid, options: Options) -> Layout:
    survey = with_groups(Survey(grid, options))
    listing = _listing(survey)
    if listing.columns:
        layout = _long(survey, listing)
    elif options.of_series:
        layout = _wide_series(survey, listing.doubts)
    else:
        layout = _wide_matrix(survey, listing.doubts)
    return replace(layout, groups=tuple(x for x in _places(survey.nested[:-1]) if x in layout.ids))


def _listing(survey: Survey) -> long.Listing:
    """A long table's columns, by the user's options or else by the cells. A wide one has none."""
    options, chosen = survey.options, survey.chosen
    is_long = options.layout == "long"
    if options.layout == "wide" or (not is_long and _seems_wide(survey)):
        return long.Listing([])
    if not chosen:
        return (long.click_listing if options.of_clicks else long.long_listing)(survey, is_long)
    fewest = 2 if options.of_clicks or is_long else 3
    if not fewest <= len(set(chosen)) == len(chosen) <= 4:
        raise ValueError(
            "columns must name the row, the column, the value and perhaps the weight; "
            "for a wide table's columns, set layout to 'wide' too, and for pairs without values, "
            "to 'long'"
        )
    return long.Listing(chosen)


def _seems_wide(survey: Survey) -> bool:
    """Before any search for a long table's ids."""
    if survey.options.row_labels is not None or len(survey.chosen) > 4:
        return True
    return survey.options.of_series and not survey.chosen and not _lists_series(survey)


def _lists_series(survey: Survey) -> bool:
    """Whether it may be a long table of series, in which both the times and the names repeat."""
    if len(wide.named_as_calendar(survey.open)) > 1:
        return False
    repeating = [x for x in survey.open[:4] if x.could_be_ids and 2 * x.distinct <= len(x.codes)]
    has_few_numbers = len(survey.numeric) <= _MOST_NUMBERS_IN_LONG
    return has_few_numbers and len(repeating) >= 2 and len(survey.open) > 2


def _long(survey: Survey, listing: long.Listing) -> Layout:
    ids, values = listing.columns[:2], listing.columns[2:]
    if values:
        lines = survey.header_lines(heads_values(survey.top, values[0]))
    else:
        lines = survey.header_lines(any(heads_ids(survey.top, x) for x in ids))
    return Layout(True, lines, survey.names, _places(ids), _places(values), listing.doubts)


def _wide_matrix(survey: Survey, doubts: tuple[str, ...]) -> Layout:
    lines = _wide_header_lines(survey)
    layout = _wide(survey, lines, wide.label_columns(survey, lines > 0), [], doubts)
    if len(layout.values) < 2:
        raise _too_few_columns(survey)
    return layout


def _wide_series(survey: Survey, doubts: tuple[str, ...]) -> Layout:
    """Each row is a time. So one column of values is enough, and the time's are not fitted."""
    if len(survey.names) == 1:
        raise ValueError(
            "it has one column, in which a gap cannot be told from a blank line; add a column "
            "of times"
        )
    lines = _wide_header_lines(survey)
    times = _time_columns(survey) if lines else []
    first = survey.open[0]
    is_free = survey.options.row_labels is None and not survey.index_columns
    is_complete = not (first.repeats or first.has_holes or first in survey.chosen)
    if lines and names_times(first.name) and is_free and is_complete:
        labels = [first]  # which may be fractions, such as seconds
    else:
        labels = wide.label_columns(survey, lines > 0)
    layout = _wide(survey, lines, labels, times, doubts)
    if not layout.values:
        raise _too_few_columns(survey)
    return layout


def _time_columns(survey: Survey) -> list[Column]:
    parts = set(wide.named_as_calendar(survey.open))
    return [
        x
        for x in survey.open
        if x in parts or x.name.lower() in PARTS_OF_TIME or x.share(kinds.CLOCK) > 0.5
    ]


def _wide_header_lines(survey: Survey) -> int:
    numeric = survey.chosen or survey.numeric
    is_open = survey.header is None
    return survey.header_lines(is_open and heads_wide_table(survey.top, survey.open[0], numeric))


def _wide(
    survey: Survey, lines: int, labels: list[Column], aside: list[Column], doubts: tuple[str, ...]
) -> Layout:
    """The columns set `aside` are not fitted, unless the user chose them."""
    if survey.chosen:
        values = [x for x in survey.chosen if x not in labels]
    else:
        values = [x for x in survey.numeric if x not in labels and not (lines and x.is_blank)]
        values = [x for x in wide.measurements(values, lines > 0) if x not in aside]
        placed = {*labels, *values, *aside}
        doubts += tuple(
            wide.doubts_of_unfitted(survey, [x for x in survey.open if x not in placed])
        )
        doubts += tuple(wide.doubts_of_fitted(survey, values))
    if lines and survey.options.header_lines is None and not survey.grid.has_names:
        doubts += tuple(wide.doubts_of_first_row(survey, values))
    return Layout(False, lines, survey.names, _places(labels), _places(values), doubts)


def _too_few_columns(survey: Survey) -> ValueError:
    grid = survey.grid
    return ValueError(
        "it has neither three columns of row, column and value, nor two or more columns of "
        f"numbers; line {grid.lines[0]} was read as {survey.names[:6]!s:.300}, and line "
        f"{grid.lines[-1]} as {grid.row(-1)[:6]!s:.300}. If it lists clicks, use --implicit, or "
        "set layout to 'long' and name its two columns"
    )


def _places(columns: list[Column]) -> tuple[int, ...]:
    return tuple(x.position for x in columns)


def pair_columns(grid: Grid, options: Options) -> tuple[tuple[int, ...], bool | None]:
    """Where a list of pairs has its two ids, and whether it has a header, if that is known."""
    survey = Survey(grid, options)
    listed = [x for x in survey.open if x.name or len(survey.open) < 3]
    columns = (survey.chosen or long.named_by_role(survey.open, 2) or listed)[:2]
    if len(columns) < 2:
        raise ValueError("a list of pairs needs two columns: the row's id and the column's")
    return _places(columns), survey.header
