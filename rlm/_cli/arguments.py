"""Flags that several commands share."""

import argparse
import json
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from rlm._io.options import NAMES, Options, options_with
from rlm._load import load
from rlm._optimize.settings import Methods
from rlm._storage import files

_Result = TypeVar("_Result")
_MATRIX_COLUMNS = "long: row, column, value[, weight]; wide: those to fit"
_SOLVER_FLAGS = (
    "method",
    "options",
    "starts",
    "tol",
    "cost_target",
    "grad_target",
    "max_iter",
    "max_time",
    "seed",
    "threads",
    "progress",
)


def or_auto(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        return text if text == "auto" else kind(text)

    parse.__name__ = f"{kind.__name__} or 'auto'"
    return parse


def names(text: str) -> list[str]:
    return text.split(",")


def sides(text: str) -> tuple[int, ...]:
    parts = text.lower().replace("x", ",").split(",")
    if not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"expected sizes such as 100,50, not {text!r}")
    return tuple(map(int, parts))


def with_values_joined(words: Sequence[str]) -> list[str]:
    """argparse has no flag of one or two values, and takes a value such as -1,-2 for a flag."""
    joined, rest = [], list(words)
    while rest:
        word = rest.pop(0)
        if word in ("--clip", "--missing") and rest:
            count = 2 if word == "--clip" and rest[0] != "observed" else 1
            word, rest = f"{word}={' '.join(rest[:count])}", rest[count:]
        joined.append(word)
    return joined


def _bounds(text: str) -> Any:
    try:
        low, high = (
            [None if x == "none" else float(x) for x in names(side)]
            for side in text.lower().split()
        )
    except ValueError:
        if text == "observed":
            return text
        raise argparse.ArgumentTypeError(
            f"expected observed, or two bounds such as 0 none, not {text!r}"
        ) from None
    return tuple(side[0] if len(side) == 1 else side for side in (low, high))


def _level(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(
            f"expected a level between 0 and 1, such as 0.9, not {text}"
        )
    return float(text)


def add_interval_flag(group: Any, text: str) -> None:
    group.add_argument(
        "--interval",
        type=_level,
        nargs="?",
        const=0.9,
        metavar="LEVEL",
        help=f"{text} (default level 0.9)",
    )


def add_clip_flag(group: Any) -> None:
    group.add_argument(
        "--clip",
        type=_bounds,
        metavar="LOWEST HIGHEST",
        help="bounds on the predictions: each a number, none, or a list such as 0,0,1 "
        "with one for each column; or --clip observed, for each column's own range",
    )


def loaded(path: str, kind: type[_Result], *others: type) -> _Result:
    if not isinstance(result := load(path), (kind, *others)):
        raise ValueError(f"{path} holds a {type(result).__name__}; this needs a {kind.__name__}")
    return cast(_Result, result)


def add_switch(group: Any, name: str, text: str) -> None:
    group.add_argument(name, action=argparse.BooleanOptionalAction, help=text)


def add_solver_flags(parser: argparse.ArgumentParser, methods: Methods) -> None:
    group = parser.add_argument_group("the solver")
    group.add_argument("--method", choices=methods, help="rlm (the default), or one of its rivals")
    group.add_argument(
        "--options", type=json.loads, metavar="JSON", help="such as '{\"eta\": 0.1}'"
    )
    group.add_argument("--starts", type=or_auto(int), metavar="N", help="a count, or auto")
    group.add_argument(
        "--seed", type=int, metavar="N", help="the same seed gives the same answer (default 0)"
    )
    add_limit_flags(group)


def add_limit_flags(group: Any) -> None:
    group.add_argument(
        "--tol",
        type=float,
        metavar="X",
        help="relative tolerance (default 1e-10, or looser if the ridge is learnt)",
    )
    group.add_argument("--cost-target", type=float, metavar="X", help="stop at this cost")
    group.add_argument("--grad-target", type=float, metavar="X", help="stop at this gradient norm")
    group.add_argument("--max-iter", type=int, metavar="N", help="iterations a start")
    group.add_argument(
        "--max-time", type=float, metavar="SECONDS", help="stop with the best so far"
    )
    group.add_argument(
        "--threads", type=int, metavar="N", help="default: OMP_NUM_THREADS, or the usable cores"
    )
    add_switch(group, "--progress", "a bar (default: on a terminal, in a long run)")


def given(options: argparse.Namespace, names: tuple[str, ...] = _SOLVER_FLAGS) -> dict[str, Any]:
    """Those that the user set. The library's defaults serve for the rest."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def add_reader_flags(parser: argparse.ArgumentParser, columns: str = _MATRIX_COLUMNS) -> None:
    group = parser.add_argument_group("reading tables (by default, worked out from the file)")
    group.add_argument(
        "--layout",
        choices=("auto", "long", "wide"),
        help="long: a line an entry; wide: a line a row",
    )
    group.add_argument(
        "--columns",
        type=names,
        metavar="A,B,C",
        help=f"names, or positions from 0; {columns}",
    )
    group.add_argument("--skip-columns", type=names, metavar="A,B", help="columns not to fit")
    add_switch(group, "--header", "whether the first line names the columns")
    group.add_argument(
        "--header-lines", type=int, metavar="N", help="with those of groups or units"
    )
    add_switch(group, "--row-labels", "whether the first column names the rows")
    group.add_argument(
        "--missing", action="append", metavar="CODE", help="such as 99; may be repeated"
    )
    group.add_argument("--delimiter", metavar="TEXT", help="such as ';', '::' or tab")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1252")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook, or its position from 0")
    group.add_argument("--variable", metavar="NAME", help="the array in a .mat or .npz file")
    group.add_argument("--skip-lines", type=int, metavar="N", help="lines above the table")


def reader_flags(options: argparse.Namespace) -> dict[str, Any]:
    """Those that the user set, as arguments of `rlm.read`."""
    flags = given(options, NAMES)
    if delimiter := flags.get("delimiter"):
        flags["delimiter"] = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    return flags


def reader_options(options: argparse.Namespace) -> Options:
    return options_with(reader_flags(options))


def require_writable(outputs: list[str | None], inputs: list[str | None]) -> None:
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    for path in filter(None, outputs):
        files.require_writable(path)
        real = os.path.realpath(path)
        if real in taken:
            raise ValueError(f"{path} is also {taken[real]}; choose another name for the output")
        taken[real] = "another output"
