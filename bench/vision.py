"""The computer-vision sets of Hong and Fitzgibbon (ICCV 2015): is the best-known fit reached?

python bench/vision.py [--seeds N] [--seconds S] [NAME ...]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import DATA, PLAIN, THREADS, begin, header, rms, row, timed
from peers import cmfrec_als

import rlm

SETS = {
    "giraffe": (6, 0.322795),
    "sculpture": (3, 0.089680),
    "dino_trimmed": (4, 1.084673),
    "dino": (4, 1.134558),
    "um_boy": (4, 1.266484),
    "face": (4, 0.022259),
    "face_trimmed": (4, 0.022461),
    "um_giraffe_fg": (6, 0.774258),
    "um_giraffe_bg": (4, 0.603904),
}


def measure(name: str, seeds: int, budget: float) -> None:
    matrix, (rank, best) = sp.load_npz(DATA / "vision" / f"{name}.npz").tocoo(), SETS[name]
    ours = partial(rlm.complete, matrix, rank, threads=THREADS, **PLAIN)
    entries = matrix.row, matrix.col, matrix.data
    theirs = partial(cmfrec_als, entries, matrix.shape, rank, sweeps=300, cg=False, threads=THREADS)

    def misfit(model: Any) -> float:
        return rms(model.predict(matrix.row, matrix.col) - matrix.data)

    def reached(model: Any) -> bool:
        # The published values have six decimals, which is coarser than 1e-5 of the smallest.
        return misfit(model) <= best + max(1e-5 * best, 5e-7)

    def single_starts(fit: Callable[..., Any]) -> str:
        results: list[tuple[bool, float]] = []
        while len(results) < seeds and sum(seconds for _, seconds in results) < budget:
            model, seconds = timed(fit, seed=1 + len(results))
            results.append((reached(model), seconds))
        found, times = np.array(results).T
        return f"{found.sum():.0f} of {len(found)}, {np.median(times):.1f} s"

    model, seconds = timed(ours, starts="auto", max_time=60)
    row(
        name,
        f"{best:.6f}",
        f"{misfit(model):.6f}" + " (missed)" * (not reached(model)),
        f"{seconds:.1f} s",
        f"{model.report.starts_agreeing} of {model.report.starts}",
        single_starts(partial(ours, max_time=budget)),
        single_starts(theirs),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SETS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--seconds", type=float, default=20, help="for each solver's single starts")
    options = parser.parse_args()
    begin()
    header(
        "set",
        "best known",
        'starts="auto"',
        "time",
        "starts that agree",
        "one start",
        "cmfrec, one start",
    )
    for name in options.names:
        measure(name, options.seeds, options.seconds)


if __name__ == "__main__":
    main()
