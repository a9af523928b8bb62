"""`rlm complete --implicit`: a model of clicks or purchases."""

import argparse
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import rlm
from rlm._cli import arguments, output
from rlm._cli.inputs import read_share
from rlm._lowrank.distributed import gathered
from rlm._runtime.communicator import Communicator

_LEAST_DATE = 1e5  # written as digits
_SHARED = (
    "rank",
    "ridge",
    "unobserved_weight",
    "tol",
    "checkpoint",
    "checkpoint_interval",
    "max_iter",
    "max_time",
    "seed",
    "threads",
    "progress",
)
_OF_OTHER_MODELS = (
    "output",
    "outliers",
    "validation",
    "biases",
    "bias_ridge",
    "ridge_scaling",
    "standardize",
    "loss",
    "f_scale",
    "method",
    "options",
    "starts",
    "cost_target",
    "grad_target",
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("clicks and purchases")
    group.add_argument(
        "--implicit",
        action="store_true",
        help="the data holds only positives; a table may have just two columns of ids",
    )
    group.add_argument(
        "--unobserved-weight",
        type=arguments.or_auto(float),
        metavar="X",
        help="of each cell that is not listed, or auto",
    )


def check_flags(options: argparse.Namespace) -> None:
    if not options.implicit:
        if options.unobserved_weight is not None:
            raise ValueError("--unobserved-weight needs --implicit")
        return
    refused = list(arguments.given(options, _OF_OTHER_MODELS))
    if options.posterior:
        refused.append("posterior")
    if options.duplicates != "error":
        refused.append("duplicates")
    if refused:
        remedy = "; write --model, and use rlm predict --top" if refused[0] == "output" else ""
        raise ValueError(f"--{refused[0].replace('_', '-')} does not go with --implicit{remedy}")


def run(options: argparse.Namespace, comm: Any, communicator: Communicator) -> int:
    reading = replace(arguments.reader_options(options), of_clicks=True)
    table = read_share(options.inputs, reading, options.shape, communicator)
    if communicator.number:
        warnings.simplefilter("ignore")  # process 0 gives the same ones
    if (least := table.triplets.values.min(initial=np.inf)) > _LEAST_DATE and least < np.inf:
        warnings.warn(
            f"the least of the counts is {least:,.0f}. If they are dates or codes, name the two "
            "columns of ids alone with --columns.",
            stacklevel=1,
        )
    model = rlm.complete_implicit(
        rlm.Entries._of(table.triplets, table.labels),
        init=options.init and arguments.loaded(options.init, rlm.LowRankModel),
        comm=comm,
        **arguments.given(options, _SHARED),
    )
    if (whole := gathered(model, table.labels[0], communicator)) is None:
        return 0
    if options.model:
        whole.save(options.model)
    if options.plot:
        output.save_plot(rlm.plot.summary(whole), options.plot)
    assert whole._clicks is not None
    facts = {name: getattr(whole, name) for name in ("shape", "rank", "ridge", "unobserved_weight")}
    facts["entries"] = len(whole._clicks.seen.columns)
    facts |= {"ndcg": whole._clicks.ndcg, "best_seller_ndcg": whole._clicks.best_seller_ndcg}
    return output.conclude(whole, facts, options.json)
