"""`rlm cp`: decomposes the tensor in a file."""

import argparse
import math
import sys
from typing import Any

import numpy as np

import rlm
from rlm._cli import arguments, output
from rlm._io.tensors import read_tensor
from rlm._io.writer import TENSORS, checked_format, write_array
from rlm._tensors.fit.solve import METHODS


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "cp",
        help="decompose a tensor into rank-one terms",
        description="Fits a CP decomposition. NaN marks a missing cell. "
        "Exit codes: 0 done, 2 bad input, 3 not converged.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "input", metavar="INPUT", help=".npy, .npz, .mat or .tns; - is standard input"
    )
    parser.add_argument("--rank", type=int, required=True, metavar="R", help="the number of terms")
    parser.add_argument("--init", default="auto", help="auto, random, or an earlier --model file")
    parser.add_argument(
        "--non-negative",
        type=_modes,
        nargs="?",
        const=True,
        default=False,
        metavar="MODES",
        help="keep all factors at 0 or more, or those of the modes listed, such as 1,2",
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--output",
        metavar="FILE",
        help=f"the tensor with its missing cells filled, or the fitted one if none is: "
        f"{' '.join(TENSORS)}",
    )
    group.add_argument("--model", metavar="FILE", help="the decomposition, for rlm.load")
    group.add_argument("--plot", metavar="FILE", help="the factors: .png, .svg or .pdf")
    group.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    group = parser.add_argument_group("reading")
    group.add_argument("--variable", metavar="NAME", help="the array in an .npz or .mat file")
    group.add_argument("--mask", metavar="FILE", help="a tensor that is 1 at the observed cells")
    group.add_argument(
        "--unlisted",
        choices=("zero", "missing"),
        help="the cells not in a .tns file (default zero)",
    )
    group.add_argument(
        "--shape", type=arguments.sides, metavar="I,J,K", help="of a .tns file, if it ends in gaps"
    )
    arguments.add_solver_flags(parser, METHODS)


def _modes(text: str) -> list[int]:
    try:
        return [int(x) for x in arguments.names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected modes such as 1,2, not {text!r}; put the input first"
        ) from None


def run(options: argparse.Namespace) -> int:
    arguments.require_writable(
        [options.output, options.model, options.plot], [options.input, options.mask]
    )
    if options.plot:
        output.plot_format(options.plot)
    tensor = read_tensor(options.input, options.variable, options.shape, options.unlisted)
    print(f"rlm: read {options.input} as a tensor of shape {tensor.shape}", file=sys.stderr)
    if options.output:
        checked_format(options.output, TENSORS, tensor.shape)
    mask = options.mask and read_tensor(options.mask)
    named = options.init in ("auto", "random")
    init = options.init if named else arguments.loaded(options.init, rlm.CPDecomposition)

    result = rlm.cp(
        tensor,
        options.rank,
        mask=mask,
        non_negative=options.non_negative,
        init=init,
        **arguments.given(options),
    )
    if options.model:
        result.save(options.model)
    if options.plot:
        output.save_plot(rlm.plot.factors(result), options.plot)

    fitted, seen = result.to_dense(), ~np.isnan(tensor) & (True if mask is None else mask != 0)
    if options.output:
        gaps = seen.size - np.count_nonzero(seen)
        write_array(options.output, np.where(seen, tensor, fitted) if gaps else fitted)
        done = (
            f"filled {gaps:,} cells, and wrote"
            if gaps
            else "no cell is missing; wrote the fitted tensor to"
        )
        print(f"rlm: {done} {options.output}", file=sys.stderr)

    errors = (fitted - tensor)[seen]
    largest = float(np.abs(errors).max()) or 1.0
    facts = {
        "shape": result.shape,
        "entries": len(errors),
        "rank": result.rank,
        "ridge": 0.0,
        "rmse": largest * float(np.linalg.norm(errors / largest)) / math.sqrt(len(errors)),
        "weights": result.weights.tolist(),
        "condition_number": result.condition_number,
    }
    return output.conclude(result, facts, options.json)
