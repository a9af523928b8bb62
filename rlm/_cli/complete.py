"""`rlm complete`: fits a model to one or more files."""

import argparse
import math
import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import rlm
from rlm._cli import arguments, implicit, output, posterior, series
from rlm._cli.inputs import read_share
from rlm._data.duplicates import POLICIES, without_duplicates
from rlm._data.ids import id_list
from rlm._data.labels import BothLabels
from rlm._data.triplets import Triplets
from rlm._io.filled import require_fillable, write_filled
from rlm._io.mixed import with_categories
from rlm._io.reader import read_table
from rlm._io.tables.entries import Style, Table
from rlm._io.writer import (
    MATRICES,
    TABLES,
    Cells,
    checked_format,
    require_sheet_room,
    suffix_of,
    write_rows,
)
from rlm._lowrank.distributed import gathered
from rlm._lowrank.fit.starts import METHODS
from rlm._lowrank.model.clipping import require_valid_clip
from rlm._lowrank.model.predictor import Predictor
from rlm._optimize.losses import NAMES
from rlm._runtime.communicator import SERIAL, Communicator, MpiCommunicator
from rlm._runtime.optional import require
from rlm._runtime.threads import thread_count

_MODEL_FLAGS = (
    "rank",
    "ridge",
    "biases",
    "bias_ridge",
    "ridge_scaling",
    "standardize",
    "loss",
    "f_scale",
)


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "complete",
        help="fill in a matrix or table",
        description="Fits a low-rank model to the observed entries. Whatever is not set is learnt "
        "from them. Exit codes: 0 done, 2 bad input, 3 not converged.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="CSV and other text, JSON lines, a workbook, Parquet, .mtx, .mat, .npz or .npy; "
        "- is standard input",
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--output", metavar="FILE", help=f"the filled matrix: {' '.join(TABLES + MATRICES)}"
    )
    arguments.add_clip_flag(group)
    group.add_argument("--model", metavar="FILE", help="the model, for rlm predict")
    group.add_argument(
        "--outliers", metavar="FILE", help=f"the entries that the fit disowns: {' '.join(TABLES)}"
    )
    group.add_argument("--plot", metavar="FILE", help="pictures of the fit: .png, .svg or .pdf")
    group.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--rank", type=arguments.or_auto(int), metavar="K", help="the most components, or auto"
    )
    group.add_argument(
        "--ridge", type=arguments.or_auto(float), metavar="X", help="on the components, or auto"
    )
    arguments.add_switch(group, "--biases", "global, row and column offsets")
    group.add_argument(
        "--bias-ridge", type=arguments.or_auto(float), metavar="X", help="on the offsets, or auto"
    )
    group.add_argument(
        "--ridge-scaling", metavar="TEXT", help="auto, none, count, blend, bayes, or a model's"
    )
    arguments.add_switch(group, "--standardize", "divide each column by its spread")
    group.add_argument("--loss", choices=NAMES, help="any but linear withstands gross errors")
    group.add_argument(
        "--f-scale",
        type=arguments.or_auto(float),
        metavar="X",
        help="where the loss sets in, or auto",
    )
    group.add_argument(
        "--duplicates", choices=POLICIES, default="error", help="for a repeated pair"
    )
    group.add_argument(
        "--shape", type=_shape, metavar="M,N", help="take integer ids as positions from 0"
    )
    group.add_argument("--validation", metavar="FILE", help="entries on which to judge the model")
    group.add_argument("--init", metavar="MODEL", help="an earlier model to start from")
    group = parser.add_argument_group("long runs")
    group.add_argument(
        "--checkpoint", metavar="FILE", help="keeps the best model so far; if it exists, resume"
    )
    group.add_argument("--checkpoint-interval", type=float, metavar="SECONDS", help="between saves")
    group.add_argument(
        "--mpi", action="store_true", help="under mpiexec: the processes divide the inputs and rows"
    )
    implicit.add_flags(parser)
    posterior.add_flags(parser)
    series.add_flags(parser)
    arguments.add_solver_flags(parser, METHODS)
    arguments.add_reader_flags(parser)


def _shape(text: str) -> tuple[int, int]:
    if len(sides := arguments.sides(text)) != 2:
        raise argparse.ArgumentTypeError(f"expected rows,columns such as 100,50, not {text!r}")
    return sides[0], sides[1]


def run(options: argparse.Namespace) -> int:
    comm = require("mpi4py.MPI", "mpi", "--mpi").COMM_WORLD if options.mpi else None
    with SERIAL if comm is None else MpiCommunicator(comm) as communicator:
        return _run(options, comm, communicator)


def _run(options: argparse.Namespace, comm: Any, communicator: Communicator) -> int:
    series.check_flags(options)
    implicit.check_flags(options)
    if options.mpi and options.output:
        raise ValueError("--output does not go with --mpi; write --model, and use rlm predict")
    if options.clip and not options.output:
        raise ValueError("--clip bounds the values in --output; name that file too")
    further = posterior.check_flags(options)
    if communicator.number == 0:
        outputs = [options.output, options.model, options.plot, options.checkpoint, *further]
        arguments.require_writable(
            [*outputs, options.outliers],
            [*options.inputs, options.validation, options.row_features, options.col_features],
        )
        if options.plot:
            output.plot_format(options.plot)
        if options.outliers:
            checked_format(options.outliers, TABLES)
    if options.implicit:
        return implicit.run(options, comm, communicator)
    if options.series:
        return series.run(options)
    reading = arguments.reader_options(options)
    # Several files, or a given shape, would move the cells from where their limits are noted.
    fits_limits = options.posterior and len(options.inputs) == 1 and not options.shape
    needs_cells = bool(options.output or options.posterior)
    own = replace(reading, fits_limits=fits_limits, needs_cells=needs_cells)
    table = read_share(options.inputs, own, options.shape, communicator)
    mixed = with_categories(table, reading) if options.posterior else None
    if options.output:
        require_fillable(options.output, table)
        require_valid_clip(options.clip, mixed[0].labels()[1] if mixed else table.labels[1])
    observed = table.triplets
    if options.duplicates != "error":
        observed = without_duplicates(observed, options.duplicates, table.labels)
    if math.prod(observed.shape) == len(observed.values) and communicator.size == 1 and not mixed:
        remedy = (
            "set --layout long, or --columns ROW,COLUMN,VALUE"
            if table.layout
            else "save it as CSV, or as rows, cols and values in an .npz"
        )
        warnings.warn(
            "no cell is missing, so there is nothing to fill. If a code or a mark means 'missing', "
            f"name it with --missing. If the file has one line an entry, {remedy}.",
            stacklevel=1,
        )
    if options.posterior:
        result, gaps = posterior.run(options, replace(table, triplets=observed), reading)
        entries, rmse = _misfit(result, observed, table.labels, communicator)
        return output.conclude(result, _facts(result, table, entries, gaps, rmse), options.json)
    held = options.validation and read_table(options.validation, reading)

    if communicator.number:
        warnings.simplefilter("ignore")  # process 0 gives the same ones
    model = rlm.complete(
        rlm.Entries._of(observed, table.labels),
        validation=held and rlm.Entries._of(held.triplets, held.labels),
        init=options.init and arguments.loaded(options.init, rlm.LowRankModel),
        comm=comm,
        **arguments.given(options, (*_MODEL_FLAGS, "checkpoint", "checkpoint_interval")),
        **arguments.given(options),
    )
    entries, rmse = _misfit(model, observed, table.labels, communicator)
    outliers = (
        _outlier_rows(model, observed, table.labels, communicator) if options.outliers else []
    )
    if (whole := gathered(model, table.labels[0], communicator)) is None:
        return 0
    if options.model:
        whole.save(options.model)
    if options.outliers:
        if suffix_of(options.outliers) == ".xlsx":
            require_sheet_room((len(outliers) + 1, 4))
        write_rows(options.outliers, [["row", "column", "value", "fitted"]], outliers, Style())
        print(f"rlm: wrote {len(outliers):,} outliers to {options.outliers}", file=sys.stderr)
    gaps = 0
    if options.output:
        gaps = _write(options, table, observed, whole)
        print(f"rlm: filled {gaps:,} cells, and wrote {options.output}", file=sys.stderr)
    if options.plot:
        output.save_plot(rlm.plot.summary(whole), options.plot)
    chosen = {name: getattr(whole, name) for name in (*_MODEL_FLAGS, "validation_rmse")}
    return output.conclude(whole, _facts(whole, table, entries, gaps, rmse) | chosen, options.json)


def _facts(result: Predictor, table: Table, entries: int, gaps: int, rmse: float) -> dict[str, Any]:
    facts = {"shape": result.shape, "entries": entries, "filled": gaps, "rmse": rmse}
    if not (layout := table.layout):
        return facts
    names = layout.names if layout.header_lines else range(len(layout.names))
    fitted, others = ([names[x] for x in y] for y in (layout.values, layout.passed_over))
    categories = [
        x for x in others if x in result.col_ids[len(fitted) :].tolist() and not layout.is_long
    ]
    return facts | {
        "fitted_columns": fitted + categories,
        "other_columns": [x for x in others if x not in categories],
    }


def _write(
    options: argparse.Namespace, table: Table, observed: Triplets, model: rlm.LowRankModel
) -> int:
    dense = model.fill(observed.dense(), clip=options.clip)
    is_empty = np.bincount(observed.cols, minlength=observed.shape[1]) == 0
    dense[:, is_empty] = np.nan  # nothing is known of such a column
    return write_filled(options.output, table, observed, dense, model.report.status == "exact_fit")


def _outlier_rows(
    model: rlm.LowRankModel, observed: Triplets, labels: BothLabels, communicator: Communicator
) -> list[Cells]:
    """Of all processes, the farthest first."""
    found = model.outliers(rlm.Entries._of(observed, labels))
    fitted = model.predict(found.rows, found.cols) if len(found) else found.values
    columns = id_list(found.rows), id_list(found.cols), found.values.tolist(), fitted.tolist()
    parts = communicator.allgather([list(x) for x in zip(*columns, strict=True)])
    return sorted((x for part in parts for x in part), key=lambda x: -abs(x[2] - x[3]))


def _misfit(
    model: Predictor, observed: Triplets, labels: BothLabels, communicator: Communicator
) -> tuple[int, float]:
    """The number of entries, and their RMSE."""
    rows, cols = (ours.lookup(x.array) for ours, x in zip(model._labels, labels, strict=True))
    norm = 0.0
    for batch in observed.batches():
        errors = model._estimate.at(
            rows[batch.rows], cols[batch.cols], thread_count(None, communicator.neighbours)
        )
        errors -= batch.values
        largest = float(np.abs(errors).max()) or 1.0
        norm = math.hypot(norm, largest * math.sqrt(np.sum((errors / largest) ** 2)))
    size = communicator.sum(len(observed.values))
    return size, math.hypot(*communicator.allgather(norm)) / math.sqrt(size)
