"""`rlm predict`: values, best columns, similar lines or vectors, from a saved model."""

import argparse
import contextlib
import io
import itertools
import os
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import rlm
from rlm._cli import arguments
from rlm._cli.predict_cells import predicted_cells
from rlm._cli.series_inputs import read_series
from rlm._cli.typed_ids import is_header, typed_ids
from rlm._data.ids import id_list
from rlm._data.labels import UNSEEN, Labels
from rlm._io.options import Options
from rlm._io.reader import read_grid, read_table
from rlm._io.tables.entries import Style
from rlm._io.tables.grid import Grid
from rlm._io.tables.layout import pair_columns
from rlm._io.writer import TABLES, Cells, checked_format, require_sheet_room, write_rows, write_text
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.model.predictor import side_of

_Answer = tuple[list[str], list[Cells]]
"""A header, and the columns below it."""
_FOR_MATRICES = ("top", "similar", "fold_in", "clip", "interval")
_LIST_BYTES = 100  # for each of the model's columns; a larger file is no list of them


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "predict",
        help="predict from a saved model",
        description="Prints CSV with the model's value at each pair, each row's best columns, "
        "similar columns, or vectors.",
    )
    parser.set_defaults(run=run)
    parser.add_argument("model", metavar="MODEL", help="from rlm complete or rlm cp, with --model")
    parser.add_argument(
        "pairs",
        nargs="?",
        metavar="PAIRS",
        help="a table of row and column ids, or of a tensor's cells; with --top or --similar, "
        "a list of the ids to serve",
    )
    parser.add_argument("--top", type=int, metavar="N", help="each row's N largest predictions")
    parser.add_argument("--similar", type=int, metavar="N", help="each column's N nearest others")
    parser.add_argument("--embeddings", action="store_true", help="each column's vector")
    parser.add_argument("--fold-in", metavar="FILE", help="entries of new rows, to serve instead")
    parser.add_argument(
        "--axis", choices=("rows", "columns"), help="the side that those three options act on"
    )
    parser.add_argument(
        "--among", metavar="IDS", help="those to choose from: a file with one a line, or A,B,C"
    )
    parser.add_argument(
        "--exclude",
        metavar="FILE",
        help="with --top: entries to leave out, or a list of columns with one a line",
    )
    parser.add_argument(
        "--no-exclude", action="store_true", help="with --top: a row may get its own clicks"
    )
    arguments.add_clip_flag(parser)
    arguments.add_interval_flag(parser, "with a posterior or series: add the columns low and high")
    parser.add_argument("--output", metavar="FILE", help=" ".join(TABLES))
    arguments.add_reader_flags(parser)


def run(options: argparse.Namespace) -> int:
    _check_flags(options)
    model = rlm.load(options.model)
    reading = arguments.reader_options(options)
    if isinstance(model, rlm.CPDecomposition):
        if options.embeddings or arguments.given(options, _FOR_MATRICES):
            raise ValueError(
                f"{options.model} holds a CPDecomposition, which predicts only the cells of a file"
            )
        header, columns = predicted_cells(model, options.pairs, reading)
    else:
        header, columns = _answer(model, options, reading)
    lines: Iterator[Cells] = map(list, zip(*columns, strict=True))
    if options.output:
        if checked_format(options.output, TABLES, (len(columns[0]), len(header))) == ".xlsx":
            require_sheet_room((len(columns[0]) + 1, len(header)))
        write_rows(options.output, [header], lines, Style())
    else:
        write_text(sys.stdout, itertools.chain([header], lines), Style())
    return 0


def _answer(model: Any, options: argparse.Namespace, reading: Options) -> _Answer:
    if options.interval and isinstance(model, rlm.LowRankModel):
        raise ValueError("--interval needs a model from rlm complete --posterior, or --series")
    if isinstance(model, rlm.SeriesModel):
        if options.embeddings or arguments.given(options, ("top", "similar", "axis")):
            raise ValueError("a model of series predicts only pairs; give a file of those")
        if options.fold_in:
            model = model.fold_in(read_series([options.fold_in], reading, None).entries)
    else:
        reading = replace(reading, of_clicks=model._own_clicks is not None)
        if options.fold_in:
            model = model.fold_in(_entries(options.fold_in, reading), axis=options.axis or "rows")

    if options.embeddings:
        return _embeddings(model, options)
    if options.similar is not None:
        return _similar(model, options, reading)
    return _predictions(model, options, reading)


def _check_flags(options: argparse.Namespace) -> None:
    is_top, is_similar = options.top is not None, options.similar is not None
    is_pairs = options.pairs is not None and not (is_top or is_similar)
    if is_pairs + is_top + is_similar + options.embeddings != 1:
        raise ValueError("give either a file of pairs or --top N, or --similar N or --embeddings")
    if options.exclude and options.no_exclude:
        raise ValueError("give either --exclude or --no-exclude")
    partners = {
        "exclude": (is_top, "--top"),
        "no_exclude": (is_top, "--top"),
        "among": (is_top or is_similar, "--top or --similar"),
        "clip": (is_top or is_pairs, "pairs or --top"),
        "interval": (is_top or is_pairs, "pairs or --top"),
        "axis": (
            is_similar or options.embeddings or options.fold_in,
            "--similar, --embeddings or --fold-in",
        ),
    }
    for name, (has_partner, partner) in partners.items():
        if getattr(options, name) and not has_partner:
            raise ValueError(f"--{name.replace('_', '-')} goes with {partner}")
    inputs = options.model, options.pairs, options.exclude, options.among, options.fold_in
    arguments.require_writable([options.output], list(inputs))
    if options.output:
        checked_format(options.output, TABLES)


def _predictions(model: Any, options: argparse.Namespace, reading: Options) -> _Answer:
    if options.top is None:
        rows, cols = _pairs(read_grid(options.pairs, reading), model, reading)
        values = model.predict(rows, cols, clip=options.clip)
    else:
        asked = _asked(options, model._labels[ROWS], reading)
        exclude: Any = False if options.no_exclude else None
        if options.exclude:
            exclude = _excluded(options.exclude, model._labels[COLUMNS], reading)
        among = _among(options.among, model._labels[COLUMNS], reading)
        lists = model.top(asked, options.top, exclude=exclude, among=among, clip=options.clip)
        rows, cols, values = _flat(asked, *lists)
    header = ["row", "column", "prediction"]
    columns = [id_list(rows), id_list(cols), values.tolist()]
    if options.interval:
        return [*header, "low", "high"], [*columns, *_interval(model, rows, cols, options)]
    return header, columns


def _similar(model: Any, options: argparse.Namespace, reading: Options) -> _Answer:
    axis = options.axis or "columns"
    labels = model._labels[side_of(axis)]
    asked, among = _asked(options, labels, reading), _among(options.among, labels, reading)
    ids, others, cosines = _flat(
        asked, *model.similar(asked, options.similar, axis=axis, among=among)
    )
    return [axis[:-1], "similar", "cosine"], [id_list(ids), id_list(others), cosines.tolist()]


def _embeddings(model: Any, options: argparse.Namespace) -> _Answer:
    axis = options.axis or ("rows" if options.fold_in else "columns")
    vectors, labels = model.embeddings()[side_of(axis)], model._labels[side_of(axis)]
    header = [axis[:-1], *(f"x{x}" for x in range(vectors.shape[1]))]
    return header, [id_list(labels.array), *vectors.T.tolist()]


def _flat(asked: Any, ids: Any, values: Any) -> tuple[Any, Any, Any]:
    """A line for each place of the lists that is filled."""
    is_filled = values > -np.inf
    return np.repeat(asked, is_filled.sum(axis=1)), ids[is_filled], values[is_filled]


def _entries(path: str, reading: Options) -> rlm.Entries:
    table = read_table(path, reading)
    return rlm.Entries._of(table.triplets, table.labels)


def _asked(options: argparse.Namespace, known: Labels, reading: Options) -> Any:
    if options.pairs is None:
        return known.array
    if (ids := _listed(options.pairs, known, reading)) is None:
        raise ValueError("give either a file of pairs or --top N; a list of ids has one a line")
    return ids


def _excluded(path: str, known: Labels, reading: Options) -> Any:
    is_list = os.path.isfile(path) and os.path.getsize(path) < _LIST_BYTES * known.size + 1000
    ids = None
    with contextlib.suppress(ValueError):  # it is no table of cells, or its reader names the fault
        ids = _listed(path, known, reading) if is_list else None
    return _entries(path, reading) if ids is None else ids


def _among(given: str | None, known: Labels, reading: Options) -> Any:
    if given is None:
        return None
    is_file = given == "-" or os.path.exists(given)
    source = given if is_file else io.BytesIO(given.replace(",", "\n").encode())
    with contextlib.suppress(*([] if is_file else [ValueError])):
        if (ids := _listed(source, known, reading)) is None:
            raise ValueError(f"{given} has several columns; --among takes one id a line")
        if np.any(known.lookup(ids) != UNSEEN):
            return ids
    raise ValueError(f"--among {given} names no id that the model has, nor a file that lists one")


def _listed(source: Any, known: Labels, reading: Options) -> Any:
    """The ids of a file with one column, or else None."""
    plain = Options(encoding=reading.encoding, delimiter=reading.delimiter or ",")
    grid = read_grid(source, plain)
    if grid.codes.shape[1] != 1 or re.search(r"[\t;|]", grid.row(0)[0]):
        return None
    first = grid.row(0)[0]
    if is_header([first], [known]) and len(grid.lines) > 1:
        print(f"rlm: took {first!r} for the list's header, as it is no known id", file=sys.stderr)
        grid = grid.below(1)
    return typed_ids(grid, 0, known)


def _interval(result: Any, rows: Any, cols: Any, options: argparse.Namespace) -> list[Cells]:
    """Categories get empty cells."""
    places = result._labels[1].lookup(cols)
    unordered = result._belief.unordered if isinstance(result, rlm.Posterior) else []
    ordered, ends = ~np.isin(places, unordered), np.full((2, len(places)), None)
    with warnings.catch_warnings(action="ignore", category=rlm.UnseenIdWarning):  # given already
        found = result.interval(rows[ordered], cols[ordered], options.interval)
    if (bounds := result._bounds(options.clip)) and found[0].dtype != object:
        found = [bounds.applied(x, places[ordered]) for x in found]
    ends[:, ordered] = found
    return list(ends.tolist())


def _pairs(grid: Grid, model: rlm.LowRankModel, reading: Options) -> tuple[Any, Any]:
    columns, header = pair_columns(grid, reading)
    first = [grid.row(0)[x] for x in columns]
    if header is None:
        header = is_header(first, model._labels)
    body = grid.below(int(header))
    rows, cols = (typed_ids(body, *x) for x in zip(columns, model._labels, strict=True))
    return rows, cols
