"""`rlm cp`: decomposes the tensor in a file."""

import argparse
import math
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

import rlm
from rlm._cli import arguments, output
from rlm._core.cells import values_at
from rlm._io.tensors import read_tensor
from rlm._io.writer import TENSORS, checked_format, write_array
from rlm._manifolds.segre import edges
from rlm._tensors.cells import Cells
from rlm._tensors.fit.solve import METHODS
from rlm._typing import Floats

_MOST_CELLS_FOR_CONDITION = 1_000_000


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "cp",
        help="decompose a tensor into rank-one terms",
        description="Fits a CP decomposition. NaN marks a missing cell. A long table has a line "
        "for each observed cell: its ids, and then its value. "
        "Exit codes: 0 done, 2 bad input, 3 not converged.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "input", metavar="INPUT", help=".npy, .npz, .mat, .tns or a long table; - is standard input"
    )
    parser.add_argument(
        "--rank",
        type=arguments.or_auto(int),
        required=True,
        metavar="R",
        help="the number of terms, or auto",
    )
    parser.add_argument(
        "--ridge",
        type=arguments.or_auto(float),
        default=0,
        metavar="X",
        help="a number (default 0), or auto, which is best for filling noisy data",
    )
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
    group.add_argument(
        "--model", metavar="FILE", help="the decomposition, for rlm.load and rlm predict"
    )
    group.add_argument(
        "--core-consistency", action="store_true", help="report it, to judge the rank"
    )
    group.add_argument("--plot", metavar="FILE", help="the factors: .png, .svg or .pdf")
    group.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    group = parser.add_argument_group("reading arrays and .tns files")
    group.add_argument("--mask", metavar="FILE", help="a tensor that is 1 at the observed cells")
    group.add_argument(
        "--unlisted",
        choices=("zero", "missing"),
        help="the cells not in a .tns file (default zero)",
    )
    group.add_argument(
        "--shape", type=arguments.sides, metavar="I,J,K", help="of a .tns file, if it ends in gaps"
    )
    arguments.add_reader_flags(parser, "the ids of each mode, and then the value")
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
    tensor = read_tensor(
        options.input, arguments.reader_options(options), options.shape, options.unlisted
    )
    print(f"rlm: read {options.input} as {_description(tensor)}", file=sys.stderr)
    if options.output:
        checked_format(options.output, TENSORS, tensor.shape)
    mask = None
    if options.mask:
        mask = _read_mask(options.mask)
        if isinstance(tensor, Cells) and not tensor.names:
            tensor = tensor.to_array(np.nan)
    named = options.init in ("auto", "random")
    init = options.init if named else arguments.loaded(options.init, rlm.CPDecomposition)

    result = rlm.cp(
        tensor,
        options.rank,
        ridge=options.ridge,
        mask=mask,
        non_negative=options.non_negative,
        init=init,
        **arguments.given(options),
    )
    if options.model:
        result.save(options.model)
    if options.plot:
        output.save_plot(rlm.plot.factors(result), options.plot)
    if options.output:
        _write_filled(options.output, result, _with_gaps(tensor, mask))

    facts = _facts(result, _residuals(result, tensor, mask))
    if options.json:
        facts["condition_number"] = _condition_number(result, facts["entries"])
    if options.core_consistency:
        facts["core_consistency"] = result.core_consistency(tensor, mask=mask)
    code = output.conclude(result, facts, options.json)
    if options.core_consistency and not options.json:
        print(f"core consistency {facts['core_consistency']:.1f}%")
    return code


def _read_mask(path: str) -> NDArray[Any]:
    if isinstance(mask := read_tensor(path), Cells):
        raise ValueError("--mask takes an array or a .tns file, and not a table")
    return mask


def _description(tensor: NDArray[Any] | Cells) -> str:
    text = f"a tensor of shape {tensor.shape}"
    if isinstance(tensor, Cells):
        text += f", with {len(tensor.values):,} observed cells"
        if tensor.names:
            text += f": ids in {', '.join(tensor.names[:-1])}; values in {tensor.names[-1]}"
    return text


def _with_gaps(tensor: NDArray[Any] | Cells, mask: NDArray[Any] | None) -> NDArray[Any]:
    """An array with NaN in the missing cells."""
    if isinstance(tensor, Cells):
        return tensor.to_array(np.nan)
    return tensor if mask is None else np.where(mask != 0, tensor, np.nan)


def _write_filled(path: str, result: rlm.CPDecomposition, tensor: NDArray[Any]) -> None:
    fitted = result.to_dense()
    is_gap = np.isnan(tensor)
    if is_gap.any():
        write_array(path, np.where(is_gap, fitted, tensor))
        print(f"rlm: filled {is_gap.sum():,} cells, and wrote {path}", file=sys.stderr)
    else:
        write_array(path, fitted)
        print(f"rlm: no cell is missing; wrote the fitted tensor to {path}", file=sys.stderr)


def _residuals(
    result: rlm.CPDecomposition, tensor: NDArray[Any] | Cells, mask: NDArray[Any] | None
) -> Floats:
    if isinstance(tensor, Cells):
        stack = np.concatenate(result.factors)
        return values_at(result.weights, stack, edges(result.shape), tensor.indices) - tensor.values
    residuals = result.to_dense() - _with_gaps(tensor, mask)
    return np.asarray(residuals[~np.isnan(residuals)])


def _facts(result: rlm.CPDecomposition, residuals: Floats) -> dict[str, Any]:
    largest = float(np.abs(residuals).max()) or 1.0
    return {
        "shape": result.shape,
        "entries": len(residuals),
        "rank": result.rank,
        "ridge": result.ridge,
        "rmse": largest * float(np.linalg.norm(residuals / largest)) / math.sqrt(len(residuals)),
        "validation_rmse": result.validation_rmse,
        "explained": result.explained,
        "weights": result.weights.tolist(),
    }


def _condition_number(result: rlm.CPDecomposition, cells: int) -> float | None:
    """Left out with a ridge, which it ignores, and for a long list, where it takes too long."""
    is_listed = result._facts.observed.positions is not None
    is_slow = result.ridge > 0 or (is_listed and cells > _MOST_CELLS_FOR_CONDITION)
    return None if is_slow else result.condition_number
