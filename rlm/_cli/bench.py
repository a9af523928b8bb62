"""`rlm bench`: races the methods on a planted problem or a file."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from rlm._bench import summary
from rlm._bench.plan import STARTS, Plan
from rlm._bench.race import race
from rlm._bench.results import Results
from rlm._cli import arguments, output
from rlm._data.duplicates import POLICIES
from rlm._runtime.threads import thread_count

_SEEDS = range(3)
_MOST_SEEDS = 1_000_000


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "bench",
        help="race the methods on a planted problem or a file",
        description="Runs each method on each seed, on plain least squares, and prints a table. "
        "Exit codes: 0 done, whoever wins; 2 bad input; 130 interrupted.",
    )
    parser.set_defaults(run=run)
    parser.add_argument("source", nargs="?", metavar="INPUT", help="without it, a planted problem")
    parser.add_argument("--rank", type=int, metavar="K", help="needed with INPUT; otherwise 5")
    parser.add_argument(
        "--methods",
        type=arguments.names,
        metavar="A,B",
        help="by default, all of ours that apply; also pymanopt, cmfrec, tensorly, and your own "
        "solver as module:function",
    )
    parser.add_argument(
        "--seeds", type=_seeds, metavar="N", help="a count (default 3), a list 4,7 or a range 10-19"
    )
    parser.add_argument(
        "--start",
        choices=STARTS,
        help="each method's own (default), a random one, or that refined by rsd, as in the paper",
    )
    parser.add_argument(
        "--start-scale", type=float, metavar="X", help="a factor on the random matrix (default 1)"
    )
    parser.add_argument(
        "--seeds-a-problem", type=int, metavar="N", help="so many seeds differ in the start alone"
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--output", metavar="FILE", help="JSON; if it exists, only the runs that it lacks are made"
    )
    group.add_argument("--plot", metavar="FILE", help="cost against time: .png, .svg or .pdf")
    group.add_argument(
        "--profile", metavar="FILE", help="the performance profile, as such a picture"
    )
    group.add_argument("--json", action="store_true", help="print the JSON in place of the table")
    group = parser.add_argument_group("a planted problem (see rlm.datasets)")
    group.add_argument(
        "--shape", type=arguments.sides, metavar="M,N", help="default 300,300; M,N,P is a tensor"
    )
    for flag, text in {
        "--oversampling": "entries a degree of freedom (default 3)",
        "--noise": "relative to the data",
        "--condition": "the matrix's condition number",
        "--power-law": "the exponent of uneven counts",
        "--difficulty": "how alike a tensor's terms are, from 0 to about 4",
        "--missing-share": "of a tensor's cells",
    }.items():
        group.add_argument(flag, type=float, metavar="X", help=text)
    group.add_argument("--min-entries", type=int, metavar="N", help="in each row and column")
    group = parser.add_argument_group("a file")
    group.add_argument("--held-out", type=float, metavar="X", help="the share unseen (default 0.1)")
    group.add_argument("--duplicates", choices=POLICIES, help="for a repeated pair")
    group.add_argument("--tensor", action="store_true", default=None, help="read it as rlm cp does")
    group.add_argument(
        "--unlisted", choices=("zero", "missing"), help="the cells not in a .tns file"
    )
    group = parser.add_argument_group("the limits of each run (by default, 10 seconds)")
    arguments.add_limit_flags(group)
    arguments.add_reader_flags(parser)


def _seeds(text: str) -> list[int]:
    first, dash, last = text.partition("-")
    try:
        seeds: Any = [int(x) for x in text.rstrip(",").split(",")] if "," in text else None
        seeds = seeds or (range(int(first), int(last) + 1) if dash else range(int(text)))
        if 0 < len(seeds) <= _MOST_SEEDS:
            return list(seeds)
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"expected a count, a list 4,7 or a range 10-19, not {text!r}")


def run(options: argparse.Namespace) -> int:
    arguments.require_writable([options.output, options.plot, options.profile], [options.source])
    for path in filter(None, (options.plot, options.profile)):
        output.plot_format(path)
    saved = Results.load(options.output) if os.path.isfile(options.output or "") else None
    plan = _plan(options, saved)
    seeds = options.seeds or (saved.seeds if saved else _SEEDS)
    if saved and not options.methods:
        _refuse_to_import(saved, seeds, options.output)
    results = race(
        plan,
        options.methods or (saved.methods if saved else list(plan.methods)),
        seeds,
        options.output,
        options.progress,
        retries=bool(options.methods),
    )
    if options.plot:
        output.save_plot(summary.picture(results), options.plot)
    if options.profile:
        output.save_plot(summary.picture(results, as_profile=True), options.profile)
    print(results.to_json() if options.json else summary.table(results))
    return 0


def _refuse_to_import(saved: Results, seeds: Sequence[int], path: str) -> None:
    """A file of results is data, so no code is run on its word alone."""
    for _, method in replace(saved, seeds=list(seeds)).missing():
        if ":" in method:
            raise ValueError(
                f"{path} lacks runs of {method}; to import and run that, pass --methods "
                f"{','.join(saved.methods)}"
            )


def _plan(options: argparse.Namespace, saved: Results | None) -> Plan:
    """With a file of results and no word on the problem, it is the file's."""
    own = tuple(x.name for x in fields(Plan) if x.name not in ("missing", "reading"))
    given = arguments.given(options, own)
    if options.missing_share is not None:
        given["missing"] = options.missing_share
    reading = arguments.reader_flags(options) | arguments.given(options, ("duplicates", "unlisted"))
    if options.duplicates and options.tensor:
        raise ValueError("--duplicates does not apply with --tensor")
    if options.unlisted and not options.tensor:
        raise ValueError("--unlisted goes with --tensor")
    if saved and not (given or reading):
        return saved.plan
    if options.source and options.rank is None:
        raise ValueError("a race on a file needs its --rank, which the rivals cannot choose")
    return replace(Plan(reading=reading, **given), threads=thread_count(options.threads))
