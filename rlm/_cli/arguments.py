"""Flags that several commands share."""

import argparse
import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

from rlm import _files
from rlm._io.options import Options, checked_options
from rlm._load import load
from rlm._solvers.settings import Methods

_Result = TypeVar("_Result")
_READER_FLAGS = (
    "layout",
    "columns",
    "skip_columns",
    "header",
    "row_labels",
    "missing",
    "delimiter",
    "decimal",
    "encoding",
    "sheet",
    "skip_lines",
)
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


def loaded(path: str, kind: type[_Result]) -> _Result:
    if not isinstance(result := load(path), kind):
        raise ValueError(f"{path} holds a {type(result).__name__}; this needs a {kind.__name__}")
    return result


def add_switch(group: Any, name: str, text: str) -> None:
    group.add_argument(name, action=argparse.BooleanOptionalAction, help=text)


def add_solver_flags(parser: argparse.ArgumentParser, methods: Methods) -> None:
    group = parser.add_argument_group("the solver")
    group.add_argument("--method", choices=methods)
    group.add_argument(
        "--options", type=json.loads, metavar="JSON", help="such as '{\"eta\": 0.1}'"
    )
    group.add_argument("--starts", type=or_auto(int), metavar="N", help="a count, or auto")
    group.add_argument("--seed", type=int, metavar="N")
    add_limit_flags(group)


def add_limit_flags(group: Any) -> None:
    group.add_argument(
        "--tol",
        type=float,
        metavar="X",
        help="relative tolerance (default 1e-10; 2e-4 if the ridge is learnt)",
    )
    group.add_argument("--cost-target", type=float, metavar="X", help="stop at this cost")
    group.add_argument("--grad-target", type=float, metavar="X", help="stop at this gradient norm")
    group.add_argument("--max-iter", type=int, metavar="N", help="iterations a start")
    group.add_argument("--max-time", type=float, metavar="SECONDS")
    group.add_argument("--threads", type=int, metavar="N")
    add_switch(group, "--progress", "a bar (default: on a terminal, in a long run)")


def given(options: argparse.Namespace, names: tuple[str, ...] = _SOLVER_FLAGS) -> dict[str, Any]:
    """Those that the user set. The library's defaults serve for the rest."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def add_reader_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading tables (by default, worked out from the file)")
    group.add_argument("--layout", choices=("auto", "long", "wide"))
    group.add_argument(
        "--columns",
        type=names,
        metavar="A,B,C",
        help="names, or positions from 0; long: row, column, value[, weight]; wide: those to fit",
    )
    group.add_argument("--skip-columns", type=names, metavar="A,B", help="columns not to fit")
    add_switch(group, "--header", "whether the first line names the columns")
    add_switch(group, "--row-labels", "whether the first column names the rows")
    group.add_argument(
        "--missing", action="append", metavar="CODE", help="such as 99; may be repeated"
    )
    group.add_argument("--delimiter", metavar="TEXT", help="such as ';', '::' or tab")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME")
    group.add_argument("--sheet", metavar="NAME")
    group.add_argument("--skip-lines", type=int, metavar="N", help="lines above the table")


def reader_flags(options: argparse.Namespace) -> dict[str, Any]:
    """Those that the user set, as arguments of `rlm.read`."""
    flags = given(options, _READER_FLAGS)
    if delimiter := flags.get("delimiter"):
        flags["delimiter"] = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    return flags


def reader_options(options: argparse.Namespace) -> Options:
    return checked_options(
        **dict.fromkeys(_READER_FLAGS) | {"layout": "auto"} | reader_flags(options)
    )


def require_writable(outputs: list[str | None], inputs: list[str | None]) -> None:
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    for path in filter(None, outputs):
        _files.require_writable(path)
        real = os.path.realpath(path)
        if real in taken:
            raise ValueError(f"{path} is also {taken[real]}; choose another name for the output")
        taken[real] = "another output"
