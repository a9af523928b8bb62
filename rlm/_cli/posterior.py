"""`rlm complete --posterior`: fills a table from the posterior, with intervals and imputations."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import rlm
from rlm._cli import arguments, output
from rlm._data.frames import Frame
from rlm._data.labels import Labels
from rlm._data.triplets import Triplets
from rlm._io.filled import write_filled
from rlm._io.mixed import CellFrame, feature_frame, with_categories
from rlm._io.options import Options
from rlm._io.reader import read_grid, read_table
from rlm._io.tables.entries import Table
from rlm._io.writer import TABLES, suffix_of
from rlm._posterior.columns import levels_of
from rlm._posterior.limits import checked_limit

_OWN = (
    "row_features",
    "col_features",
    "kinds",
    "below",
    "above",
    "draws",
    "chains",
    "interval",
    "imputations",
)
_SHARED = ("rank", "draws", "chains", "max_time", "seed", "threads", "progress")
_OF_THE_OPTIMUM = (
    "ridge biases bias_ridge ridge_scaling standardize init checkpoint checkpoint_interval method "
    "loss f_scale outliers options starts tol cost_target grad_target max_iter"
)
_HELD_OUT = 0.1  # of the entries, in the second run that the plot needs without --validation


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the posterior")
    group.add_argument(
        "--posterior",
        action="store_true",
        help="average over draws: slower, more accurate, with intervals; columns "
        "of text become categories",
    )
    for flag, lines in (("--row-features", "rows"), ("--col-features", "columns")):
        group.add_argument(
            flag,
            metavar="FILE",
            help=f"a table with a header, and the {lines}' ids in its first column",
        )
    group.add_argument(
        "--kinds", type=_kinds, metavar="A=KIND,B=KIND", help="real, ordinal or category"
    )
    group.add_argument("--draws", type=arguments.or_auto(int), metavar="N", help="sweeps, or auto")
    group.add_argument("--chains", type=arguments.or_auto(int), metavar="N", help="or auto")
    for flag, sign in (("below", "<"), ("above", ">")):
        group.add_argument(
            f"--{flag}",
            type=_limit,
            metavar="X",
            help=f"the gaps lie {flag} this number, or 'observed'; {sign}0.5 has its own limit",
        )
    arguments.add_interval_flag(
        group, "beside --output NAME.csv, write NAME-low.csv and NAME-high.csv"
    )
    group.add_argument(
        "--imputations",
        type=int,
        metavar="N",
        help="beside --output NAME.csv, write N draws: NAME-1.csv and so on",
    )


def _limit(text: str) -> float | str:
    try:
        return text if text == "observed" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or 'observed', not {text!r}") from None


def _limits(options: argparse.Namespace, table: Table, categories: int) -> dict[str, Any]:
    """Those of the flags, for the gaps that have none of their own."""
    if table.limits is None:
        return arguments.given(options, ("below", "above"))
    dense, has_own, found = table.triplets.dense(), ~np.isnan(table.limits).all(axis=0), {}
    print(
        f"rlm: {np.count_nonzero(has_own):,} cells give a limit, and are filled within it",
        file=sys.stderr,
    )
    for name, own in zip(("below", "above"), table.limits, strict=True):
        flagged = checked_limit(name, getattr(options, name), dense, table.labels[1], ())
        limits = np.where(has_own, own, flagged)
        found[name] = np.pad(limits, ((0, 0), (0, categories)), constant_values=np.nan)
    return found


def _kinds(text: str) -> Any:
    return dict(x.rpartition("=")[::2] for x in text.split(",")) if "=" in text else text


def check_flags(options: argparse.Namespace) -> list[str]:
    """Returns the further files that will be written, as --series does too."""
    if options.posterior:
        refused = arguments.given(options, tuple(_OF_THE_OPTIMUM.split()))
        for name in (*refused, *["mpi"] * options.mpi):
            raise ValueError(f"--{name.replace('_', '-')} does not go with --posterior")
    else:
        for name in arguments.given(options, _OWN):
            if not (options.series and name in ("interval", "imputations")):
                raise ValueError(f"--{name.replace('_', '-')} needs --posterior")
    if (options.interval or options.imputations is not None) and not options.output:
        raise ValueError("--interval and --imputations write files beside --output; name that too")
    if options.imputations is not None and not 0 < options.imputations <= 10_000:
        raise ValueError(f"--imputations must be from 1 to 10,000, not {options.imputations}")
    tags = ["low", "high"] * bool(options.interval) + list(range(1, (options.imputations or 0) + 1))
    return [output.beside(options.output, str(x)) for x in tags]


def run(options: argparse.Namespace, table: Table, reading: Options) -> tuple[Any, int]:
    """Returns the posterior, and how many cells it filled."""
    data, categories = with_categories(table, reading) or (
        rlm.Entries._of(table.triplets, table.labels),
        [],
    )
    if isinstance(data, Frame):
        names = ", ".join(map(repr, data.names[-len(categories) :]))
        print(
            f"rlm: of those not fitted as numbers, these are fitted as categories: {names}",
            file=sys.stderr,
        )
    given = arguments.given(options, (*_SHARED, "kinds")) | _limits(options, table, len(categories))
    if isinstance(given.get("kinds"), dict):
        names_of = data.names if isinstance(data, Frame) else data.col_ids.tolist()
        spelt = {str(x): x for x in names_of}
        given["kinds"] = {spelt.get(x, x): kind for x, kind in given["kinds"].items()}
    for name, lines in zip(_OWN, table.labels, strict=False):
        if path := getattr(options, name):
            given[name] = feature_frame(read_grid(path, Options()), lines, reading)
    held = options.validation and read_table(options.validation, reading)
    result, gaps = rlm.posterior(data, **given), 0
    if options.model:
        result.save(options.model)
    if options.output:
        gaps = _write(options, table, result, data, categories)
    if options.plot:
        if held:
            judged = result, rlm.Entries._of(held.triplets, held.labels)
        else:
            judged = _refitted(table, data, given)
        output.save_plot(output.figure_of(rlm.plot.intervals, *judged), options.plot)
    return result, gaps


def _write(
    options: argparse.Namespace, table: Table, result: Any, data: Any, categories: list[int]
) -> int:
    """Lines that only the features have are in the model, and not in the filled table."""
    width, dense = table.triplets.shape[1], table.triplets.dense()
    frame = (
        data
        if categories
        else CellFrame(table.labels[0], table.labels[1].array.tolist(), list(dense.T))
    )

    def versions() -> Iterator[tuple[str, list[Any]]]:
        yield options.output, (filled := result.fill(frame, clip=options.clip).columns)
        if options.interval:
            ordered = [x for x in range(width) if x not in result._belief.unordered]
            rows, cols = np.nonzero(np.isnan(dense[:, ordered]))
            cols, bounds = np.array(ordered, np.int64)[cols], result._bounds(options.clip)
            ends = result.interval(result.row_ids[rows], result.col_ids[cols], options.interval)
            for tag, values in zip(("low", "high"), ends, strict=True):
                version = np.column_stack(filled[:width])
                version[rows, cols] = bounds.applied(values, cols) if bounds else values
                yield output.beside(options.output, tag), [*version.T, *filled[width:]]
        if options.imputations:
            draws = result.sample(
                frame, options.imputations, seed=options.seed or 0, clip=options.clip
            )
            yield from (
                (output.beside(options.output, str(n)), x.columns) for n, x in enumerate(draws, 1)
            )

    for path, columns in versions():
        texts = {x: y.tolist() for x, y in zip(categories, columns[width:], strict=True)}
        gaps = write_filled(
            path, table, table.triplets, np.column_stack(columns[:width]), False, texts
        )
        if suffix_of(path) in TABLES:  # a matrix has no place for the categories
            gaps += sum(x is None for column in frame.columns[width:] for x in column)
        print(f"rlm: filled {gaps:,} cells, and wrote {path}", file=sys.stderr)
    return gaps


def _refitted(table: Table, data: Any, given: dict[str, Any]) -> tuple[Any, Any]:
    """A posterior that has not seen some of the entries, and those."""
    listed: Triplets = table.triplets
    hidden = np.random.default_rng(0).permutation(len(listed.values)) < _HELD_OUT * len(
        listed.values
    )
    rest: Any = rlm.Entries._of(listed.take(~hidden), table.labels)
    if isinstance(data, CellFrame):
        rest = data.replaced(dict(enumerate(listed.take(~hidden).dense().T)))
    for name in {"below", "above"} & set(given):  # the hidden entries are ordinary gaps
        dense = data.values(levels_of(data)) if isinstance(data, Frame) else listed.dense()
        unordered = range(listed.shape[1], dense.shape[1])
        limits = checked_limit(name, given[name], dense, Labels(dense.shape[1]), unordered)
        given = given | {name: np.where(np.isnan(dense), limits, np.nan)}
    with warnings.catch_warnings(action="ignore"):  # the first run has given the same
        return rlm.posterior(rest, **given), rlm.Entries._of(listed.take(hidden), table.labels)
