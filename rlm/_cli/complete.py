"""`rlm complete`: fits a model to one or more files."""

import argparse
import math
import sys
from typing import Any

import numpy as np

import rlm
from rlm._cli import arguments, output
from rlm._completion.solve import METHODS
from rlm._data.duplicates import POLICIES, without_duplicates
from rlm._data.triplets import Triplets
from rlm._io.joining import joined
from rlm._io.reader import read_table
from rlm._io.writer import MATRICES, TABLES, checked_format, write_filled
from rlm._threads import thread_count

_MODEL_FLAGS = ("rank", "ridge", "biases", "bias_ridge", "ridge_scaling", "standardize")
_BATCH = 1 << 20


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "complete",
        help="fill in a matrix or table",
        description="Fits a low-rank model to the observed entries. Whatever is not set is chosen "
        "on held-out entries. Exit codes: 0 done, 2 bad input, 3 not converged.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="CSV and other text, .xlsx, Parquet, .mtx, .npz or .npy; - is standard input",
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--output", metavar="FILE", help=f"the filled matrix: {' '.join(TABLES + MATRICES)}"
    )
    group.add_argument("--model", metavar="FILE", help="the model, for rlm predict")
    group.add_argument("--plot", metavar="FILE", help="pictures of the fit: .png, .svg or .pdf")
    group.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    group = parser.add_argument_group("the model")
    group.add_argument("--rank", type=arguments.or_auto(int), metavar="K")
    group.add_argument("--ridge", type=arguments.or_auto(float), metavar="X")
    arguments.add_switch(group, "--biases", "global, row and column offsets")
    group.add_argument("--bias-ridge", type=arguments.or_auto(float), metavar="X")
    group.add_argument("--ridge-scaling", choices=("auto", "none", "count"))
    arguments.add_switch(group, "--standardize", "divide each column by its spread")
    group.add_argument(
        "--duplicates", choices=POLICIES, default="error", help="for a repeated pair"
    )
    group.add_argument(
        "--shape", type=_shape, metavar="M,N", help="take integer ids as positions from 0"
    )
    group.add_argument("--validation", metavar="FILE", help="entries on which to judge the choices")
    group.add_argument("--init", metavar="MODEL", help="an earlier model to start from")
    arguments.add_solver_flags(parser, METHODS)
    arguments.add_reader_flags(parser)


def _shape(text: str) -> tuple[int, int]:
    if len(sides := arguments.sides(text)) != 2:
        raise argparse.ArgumentTypeError(f"expected rows,columns such as 100,50, not {text!r}")
    return sides[0], sides[1]


def run(options: argparse.Namespace) -> int:
    outputs = [options.output, options.model, options.plot]
    arguments.require_writable(outputs, [*options.inputs, options.validation])
    if options.plot:
        output.plot_format(options.plot)
    reading, tables = arguments.reader_options(options), []
    for path in options.inputs:
        tables.append(table := read_table(path, reading))
        print(f"rlm: read {path} as {table.description}", file=sys.stderr)
    table = joined(tables, options.shape)
    if options.output:
        checked_format(options.output, TABLES + MATRICES, table.triplets.shape)
    observed = table.triplets
    if options.duplicates != "error":
        observed = without_duplicates(observed, options.duplicates, table.labels)
    held = options.validation and read_table(options.validation, reading)

    model = rlm.complete(
        rlm.Entries._of(observed, table.labels),
        validation=held and rlm.Entries._of(held.triplets, held.labels),
        init=options.init and arguments.loaded(options.init, rlm.LowRankModel),
        **arguments.given(options, _MODEL_FLAGS),
        **arguments.given(options),
    )
    if options.model:
        model.save(options.model)
    if options.output:
        write_filled(options.output, table, observed, model)
    if options.plot:
        output.save_plot(rlm.plot.summary(model), options.plot)
    return output.conclude(model, _facts(model, observed), options.json)


def _facts(model: rlm.LowRankModel, observed: Triplets) -> dict[str, Any]:
    size, norm = len(observed.values), 0.0
    for first in range(0, size, _BATCH):
        part = slice(first, first + _BATCH)
        errors = model._estimate.at(observed.rows[part], observed.cols[part], thread_count())
        errors -= observed.values[part]
        largest = float(np.abs(errors).max()) or 1.0
        norm = math.hypot(norm, largest * np.linalg.norm(errors / largest))
    return {
        "shape": model.shape,
        "entries": size,
        **{name: getattr(model, name) for name in _MODEL_FLAGS},
        "rmse": norm / math.sqrt(size),
        "validation_rmse": model.validation_rmse,
    }
