"""Ratings at rank 50 with a given ridge, to the default `tol`: with relaxation, and without.

python bench/high_rank.py
"""

from functools import partial
from unittest import mock

import numpy as np
import scipy.sparse as sp
from common import DATA, THREADS, begin, header, row, timed
from rating_sets import simulated

import rlm
from rlm._lowrank.engines import relaxation

RANK = 50
OFFSETS = {"biases": True, "bias_ridge": 5.0}


def measure(name: str, ratings: sp.sparray, ridge: float, offsets: bool) -> None:
    named = OFFSETS if offsets else {"biases": False}
    fit = partial(rlm.complete, ratings, RANK, ridge=ridge, threads=THREADS, **named)
    model, seconds = timed(fit)
    with mock.patch.object(relaxation, "pays", return_value=False):
        plain, longer = timed(fit)
    report, excess = model.report, model.report.cost / plain.report.cost - 1
    row(
        name,
        f"{ridge:g}" + ", offsets" * offsets,
        f"{seconds:.1f} s, {report.als_steps} + {report.iterations} steps",
        f"{longer:.1f} s, {plain.report.als_steps} + {plain.report.iterations}",
        f"{longer / seconds:.1f}×",
        "equal" if np.abs(excess) < 1e-9 else f"{excess:+.0e}",
    )


def main() -> None:
    begin()
    header("data", "ridge", "rlm", "without relaxation", "sooner", "our cost")
    jester = sp.load_npz(DATA / "ratings" / "jester.npz")
    for ridge, offsets in ((100, False), (100, True), (300, False), (300, True)):
        measure("Jester", jester, ridge, offsets)
    measure("a million simulated", simulated(10**6), 20, True)


if __name__ == "__main__":
    main()
