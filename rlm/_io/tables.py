"""A grid of cells and its layout, as entries."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.inputs import BothLabels
from rlm._data.labels import Labels
from rlm._data.triplets import Triplets, checked_triplets
from rlm._io.cells import CellError, is_missing, label_ids, parsed
from rlm._io.grid import Grid
from rlm._io.layout import Long, Wide
from rlm._io.options import Options
from rlm._typing import Floats, Integers

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_USUAL_CODES = (99.0, 999.0, 9999.0, -9.0, -99.0, -999.0, -9999.0)


@dataclass(frozen=True)
class Style:
    """How a text table was written, so that its filled copy can follow."""

    delimiter: str = ","
    decimal: str = "."
    marked: bool = False
    """Whether it needs a byte-order mark to open well."""


@dataclass(frozen=True)
class Sheet:
    """A wide table with all its cells, for writing it again."""

    header: list[str] | None
    body: Grid
    value_columns: tuple[int, ...]
    values: Floats


@dataclass(frozen=True)
class Table:
    triplets: Triplets
    labels: BothLabels
    description: str
    style: Style = Style()
    sheet: Sheet | None = None
    valueless: int = 0
    """The lines of a long table that have no value."""


def numbers(
    body: Grid, columns: tuple[int, ...], options: Options, usual: str
) -> tuple[Floats, str]:
    """The columns' values, NaN where missing, and the decimal mark."""
    codes = body.codes[:, columns]
    used = np.flatnonzero(np.bincount(codes.ravel(), minlength=len(body.texts)))
    used = (
        used[[not is_missing(text, options.missing_texts) for text in body.texts[used]]]
        if len(used)
        else used
    )
    values = np.full(len(body.texts), np.nan)
    try:
        values[used], decimal = parsed(body.texts[used].tolist(), options.decimal, usual)
    except CellError as error:
        row, column = np.argwhere((body.texts == error.text)[codes])[0]
        raise ValueError(f"line {body.lines[row]}, cell {columns[column] + 1}: {error}") from None
    values[np.isin(values, options.missing_values)] = np.nan
    return values[codes], decimal


def _require_ids(body: Grid, column: int) -> None:
    if (empty := (body.texts == "")[body.codes[:, column]]).any():
        line = body.lines[empty.argmax()]
        raise ValueError(
            f"line {line}, cell {column + 1}: the id is empty; name it, remove the line, or "
            "correct the options layout and row_labels"
        )


def long_labels(texts: list[str], codes: Integers) -> tuple[Labels, Integers]:
    """Sorted labels, from distinct texts and each entry's place among them."""
    labels, positions = Labels.found_in("the ids", label_ids(texts))
    return labels, positions.astype(np.int32).take(codes)


def long_entries(
    sides: list[tuple[Labels, Integers]],
    measured: list[Floats],
    description: str,
    is_part: bool = False,
) -> Table:
    """From the ids, the values and perhaps the weights. A part of a file may have no value."""
    (rows, cols), values, weights = sides, measured[0], measured[1] if measured[1:] else None
    labels, listed = (rows[0], cols[0]), (rows[1], cols[1], values)
    if (absent := np.isnan(values)).any():
        listed = rows[1][~absent], cols[1][~absent], values[~absent]
        weights = None if weights is None else weights[~absent]
    shape = (labels[0].size, labels[1].size) if len(values) else None
    triplets = checked_triplets(listed, shape, weights, labels, is_part)
    return Table(triplets, labels, description, valueless=int(np.count_nonzero(absent)))


def describe_long(layout: Long, first_row: list[str]) -> str:
    names = [repr(first_row[x]) if layout.header else f"column {x}" for x in layout.columns]
    roles = zip(("rows", "columns", "values", "weights"), names, strict=False)
    return f"a long table ({', '.join(f'{role} in {name}' for role, name in roles)})"


def long_table(grid: Grid, layout: Long, options: Options, usual: str) -> Table:
    body = grid.without_first_row() if layout.header else grid
    measured, decimal = numbers(body, layout.columns[2:], options, usual)

    def ids(column: int) -> tuple[Labels, Integers]:
        codes = body.codes[:, column]
        _require_ids(body, column)
        used = np.bincount(codes, minlength=len(body.texts)) > 0
        return long_labels(body.texts[used].tolist(), (np.cumsum(used) - 1)[codes])

    sides, description = [ids(x) for x in layout.columns[:2]], describe_long(layout, grid.row(0))
    return replace(long_entries(sides, list(measured.T), description), style=Style(decimal=decimal))


def wide_table(grid: Grid, layout: Wide, options: Options, usual: str) -> Table:
    header, body = (grid.row(0), grid.without_first_row()) if layout.header else (None, grid)
    values, decimal = numbers(body, layout.values, options, usual)
    rows, cols = Labels(values.shape[0]), Labels(values.shape[1])
    if layout.labels is not None:
        _require_ids(body, layout.labels)
        rows = Labels.listed(
            "the column of row labels", label_ids(body.texts[body.codes[:, layout.labels]].tolist())
        )
    if header is not None:
        cols = Labels.listed(
            f"the header on line {grid.lines[0]}", label_ids([header[x] for x in layout.values])
        )
    facts = [
        "a header" if header else "no header",
        "no row labels" if layout.labels is None else "row labels",
    ]
    others = sorted(set(range(body.codes.shape[1])) - {layout.labels, *layout.values})
    if others:
        names = ", ".join(repr(header[x]) if header else f"column {x}" for x in others[:8])
        facts.append(f"not fitted: {names}{', …' * (len(others) > 8)}")
    triplets = checked_triplets(values, None, None, (rows, cols))
    sheet = Sheet(header, body, layout.values, values)
    return Table(
        triplets, (rows, cols), f"a wide table ({'; '.join(facts)})", Style(decimal=decimal), sheet
    )


def warn_of_totals(labels: BothLabels, name: str) -> None:
    for side, kind in zip(labels, ("row", "column"), strict=True):
        if str(last := side.name(side.size - 1)).lower() in _TOTALS:
            message = f"{name}: the {kind} {last!r} is fitted as data; remove it if it is a sum."
            warnings.warn(message, stacklevel=4)


def warn_of_codes(values: NDArray[Any], name: str) -> None:
    """A value such as 99 that is frequent, and far from nearly all the others."""
    sample = values[:: 1 + len(values) // 100_000]
    for code in _USUAL_CODES:
        share = np.mean(sample == code)
        if 0.02 < share < 1 and abs(code) > 4 * np.quantile(np.abs(sample[sample != code]), 0.95):
            warnings.warn(
                f"{name}: {share:.0%} of the values are {code:g}, far from the rest. If that "
                f"means 'missing', set the option missing to {code:g}.",
                stacklevel=4,
            )
