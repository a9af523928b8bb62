"""`rlm predict`: values at listed pairs, or each row's best columns, from a saved model."""

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import rlm
from rlm._cli import arguments
from rlm._data.ids import id_list, label_array
from rlm._data.labels import UNSEEN, Labels
from rlm._io.options import Options
from rlm._io.reader import read_grid, read_table
from rlm._io.tables.cells import cell_text, is_number, is_whole, unguarded, whole_number
from rlm._io.tables.entries import Style
from rlm._io.tables.grid import Grid
from rlm._io.tables.layout import pair_columns
from rlm._io.writer import TABLES, Cells, checked_format, require_sheet_room, write_rows, write_text


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "predict",
        help="predict from a saved model",
        description="Prints CSV with the model's value at each pair, or each row's best columns.",
    )
    parser.set_defaults(run=run)
    parser.add_argument("model", metavar="MODEL", help="from rlm complete --model")
    parser.add_argument("pairs", nargs="?", metavar="PAIRS", help="a table of row and column ids")
    parser.add_argument("--top", type=int, metavar="N", help="each row's N largest predictions")
    parser.add_argument("--exclude", metavar="FILE", help="with --top: entries to leave out")
    arguments.add_clip_flag(parser)
    arguments.add_interval_flag(parser, "with a posterior: add the columns low and high")
    parser.add_argument("--output", metavar="FILE", help=" ".join(TABLES))
    arguments.add_reader_flags(parser)


def run(options: argparse.Namespace) -> int:
    if (options.pairs is None) == (options.top is None):
        raise ValueError("give either a file of pairs or --top N")
    if options.exclude and options.pairs:
        raise ValueError("--exclude goes with --top")
    arguments.require_writable([options.output], [options.model, options.pairs, options.exclude])
    model: Any = arguments.loaded(options.model, rlm.LowRankModel, rlm.Posterior)
    if options.interval and not isinstance(model, rlm.Posterior):
        raise ValueError("--interval needs a model from rlm complete --posterior")
    reading = arguments.reader_options(options)
    if options.output:
        checked_format(options.output, TABLES)
    if options.pairs:
        rows, cols = _pairs(read_grid(options.pairs, reading), model, reading)
        values = model.predict(rows, cols, clip=options.clip)
    else:
        seen = options.exclude and read_table(options.exclude, reading)
        exclude = seen and rlm.Entries._of(seen.triplets, seen.labels)
        ids, best = model.top(model.row_ids, options.top, exclude=exclude, clip=options.clip)
        left = best > -np.inf
        rows, cols, values = np.repeat(model.row_ids, left.sum(axis=1)), ids[left], best[left]

    header, columns = (
        ["row", "column", "prediction"],
        [id_list(rows), id_list(cols), values.tolist()],
    )
    if options.interval:
        header, columns = (
            [*header, "low", "high"],
            [*columns, *_interval(model, rows, cols, options)],
        )
    lines: Iterator[Cells] = map(list, zip(*columns, strict=True))
    if options.output:
        if checked_format(options.output, TABLES, (len(values), len(header))) == ".xlsx":
            require_sheet_room((len(values) + 1, 3))
        write_rows(options.output, [header], lines, Style())
    else:
        write_text(sys.stdout, itertools.chain([header], lines), Style())
    return 0


def _interval(result: Any, rows: Any, cols: Any, options: argparse.Namespace) -> list[Cells]:
    """Categories get empty cells."""
    places = result._labels[1].lookup(cols)
    ordered, ends = ~np.isin(places, result._belief.unordered), np.full((2, len(places)), None)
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
        # A header is two words that the model does not know.
        known = [
            x.lookup([unguarded(text)])[0] != UNSEEN
            for x, text in zip(model._labels, first, strict=True)
        ]
        header = not any(known) and not any(map(is_number, first))
    body = grid.below(int(header))
    rows, cols = (_ids(body, *x) for x in zip(columns, model._labels, strict=True))
    return rows, cols


def _converted(text: str, kind: Any) -> Any:
    """Times, UUIDs and decimals have several spellings."""
    try:
        parse = kind.fromisoformat if kind.__module__ == "datetime" else kind
        return text if kind in (tuple, bool) else parse(text)
    except (TypeError, ValueError, ArithmeticError, AttributeError):
        return text


def _ids(body: Grid, column: int, known: Labels) -> Any:
    """A file has only text, so its ids take the type of the model's."""
    codes, inverse = np.unique(body.codes[:, column], return_inverse=True)
    texts = body.texts[codes].tolist()
    if known.ids is not None and known.ids.dtype.kind != "i":
        ids = id_list(known.ids)
        spelt = {spell(x): x for spell in (cell_text, str) for x in ids} | dict(
            zip(map(str, known.ids), ids, strict=True)
        )
        kind = type(known.ids[0])
        typed = (spelt[x] if x in spelt else _converted(x, kind) for x in map(unguarded, texts))
        return np.fromiter(typed, object)[inverse]
    odd = next((x for x, text in enumerate(texts) if not is_whole(text.removeprefix("-"))), None)
    if odd is None:
        return label_array("the ids", [whole_number(x) for x in texts])[inverse]
    line = body.lines[np.argmax(inverse == odd)]
    raise ValueError(f"line {line}: the id {texts[odd]!r} is text, but the model's are integers")
