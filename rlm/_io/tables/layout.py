"""Whether a table is long (a line an entry) or wide (a line a row), and what each column holds."""

from collections.abc import Sequence
from dataclasses import dataclass

from rlm._data.names import by_role, names_labels
from rlm._io.options import Options
from rlm._io.tables.cells import is_word
from rlm._io.tables.grid import Grid
from rlm._io.tables.header import has_header
from rlm._io.tables.long import click_columns, long_columns
from rlm._io.tables.profile import Profile
from rlm._io.tables.survey import Survey
from rlm._io.tables.wide import PARTS_OF_TIME, doubts_of_columns, label_columns, measurements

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
        facts += [f"not fitted: {self._listed(self.passed_over)}"] * bool(self.passed_over)
        return f"a {'long' if self.is_long else 'wide'} table ({'; '.join(facts)})"

    def _listed(self, columns: Sequence[int]) -> str:
        if len(columns) <= _MOST_NAMED:
            return ", ".join(map(self.name, columns))
        return f"{self._listed(columns[:3])}, …, {self.name(columns[-1])} ({len(columns):,} in all)"


def detect(grid: Grid, options: Options) -> Layout:
    survey = Survey(grid, options)
    chosen, layout = survey.chosen, options.layout
    if layout == "wide" or (
        layout == "auto" and (options.row_labels is not None or len(chosen) > 4)
    ):
        return _wide(survey, ())
    if options.of_series and layout == "auto" and not chosen and not _lists_series(survey):
        return _wide(survey, ())
    is_pairs = options.of_clicks or layout == "long"
    if chosen and not (2 if is_pairs else 3) <= len(set(chosen)) == len(chosen) <= 4:
        raise ValueError(
            "columns must name the row, the column, the value and perhaps the weight; "
            "for a wide table's columns, set layout to 'wide' too, and for pairs without values, "
            "to 'long'"
        )
    columns, doubts = chosen, tuple[str, ...]()
    if not chosen:
        columns, doubts = (click_columns if options.of_clicks else long_columns)(
            survey, layout == "long"
        )
    if not columns:
        return _wide(survey, doubts)
    header = survey.header
    if header is None and len(columns) == 2:
        header = any(_heads_ids(survey.profiles[x], options) for x in columns)
    elif header is None:
        header = is_word(survey.names[columns[2]], options.missing_texts)
    return Layout(
        True, survey.lines * header, survey.names, tuple(columns[:2]), tuple(columns[2:]), doubts
    )


def _lists_series(survey: Survey) -> bool:
    """Whether it may be a long table of series, in which both the times and the names repeat."""
    columns = [survey.profiles[x] for x in survey.open]
    if {"year", "month"} <= {x.name.lower() for x in columns}:
        return False
    repeating = [x for x in columns[:4] if x.could_be_ids and 2 * x.distinct <= len(x.cells)]
    return len(survey.numeric) <= _MOST_NUMBERS_IN_LONG and len(repeating) >= 2 and len(columns) > 2


def _is_series(column: Profile) -> bool:
    """And neither a part of the time, nor what a stray delimiter has left."""
    return column.name.lower() not in PARTS_OF_TIME and bool(column.name or column.present)


def _heads_ids(column: Profile, options: Options) -> bool:
    """Whether its first cell is a name, and no id."""
    is_above_numbers = is_word(column.name, options.missing_texts) and not column.is_text
    return is_above_numbers or (bool(column.name) and names_labels(column.name))


def _wide(survey: Survey, doubts: tuple[str, ...]) -> Layout:
    numeric = survey.chosen or survey.numeric
    header = has_header(survey, numeric) if survey.header is None else survey.header
    labels = label_columns(survey, header)
    values = [x for x in numeric if x not in labels]
    if not survey.chosen:
        values = measurements(survey, values, header)
        if survey.options.of_series and header:
            values = [x for x in values if _is_series(survey.profiles[x])]
        doubts += tuple(doubts_of_columns(survey, labels, values))
    if survey.options.of_series and len(survey.names) == 1:
        raise ValueError(
            "it has one column, in which a gap cannot be told from a blank line; add a column "
            "of times"
        )
    if len(values) < (1 if survey.options.of_series else 2):
        raise ValueError(
            "it has neither three columns of row, column and value, nor two or more columns of "
            f"numbers; line {survey.grid.lines[0]} was read as {survey.names[:6]!s:.300}, and line "
            f"{survey.grid.lines[-1]} as {survey.grid.row(-1)[:6]!s:.300}. If it lists "
            "clicks, use --implicit, or set layout to 'long' and name its two columns"
        )
    return Layout(False, survey.lines * header, survey.names, tuple(labels), tuple(values), doubts)


def pair_columns(grid: Grid, options: Options) -> tuple[list[int], bool | None]:
    """Where a list of pairs has its two ids, and whether it has a header, if that is known."""
    survey = Survey(grid, options)
    if not survey.chosen and (named := by_role(survey.open_names, 2)):
        return named, survey.header
    listed = [x for x in survey.open if survey.names[x] or len(survey.open) < 3]
    if len(columns := (survey.chosen or listed)[:2]) < 2:
        raise ValueError("a list of pairs needs two columns: the row's id and the column's")
    return columns, survey.header
