"""Default fits in several processes at once, beside one alone. Each takes all the cores.

python bench/sharing.py [--rounds N] [DATA ...]
"""

import argparse
import multiprocessing
import warnings
from multiprocessing.synchronize import Barrier
from typing import Any

import numpy as np
from common import begin, header, row, timed
from rating_sets import parts

import rlm

CROWDS = (1, 2, 4)
SECONDS = 1.5  # of fits in a row, so that those of all processes overlap


def fit_when_told(name: str, number: int, rounds: int, barrier: Barrier, times: Any) -> None:
    warnings.simplefilter("ignore")
    training, _ = parts(name)
    rlm.complete(training)
    for crowd in CROWDS * rounds:
        barrier.wait()
        seconds: list[float] = []
        while number < crowd and sum(seconds) < SECONDS:
            seconds.append(timed(rlm.complete, training)[1])
        if seconds:
            times.put((crowd, np.mean(seconds)))


def measure(name: str, rounds: int) -> None:
    context = multiprocessing.get_context("spawn")
    barrier, times = context.Barrier(max(CROWDS)), context.Queue()
    for number in range(max(CROWDS)):
        context.Process(target=fit_when_told, args=(name, number, rounds, barrier, times)).start()
    crowds, seconds = np.array([times.get() for _ in range(rounds * sum(CROWDS))]).T
    alone, *others = (np.median(seconds[crowds == crowd]) for crowd in CROWDS)
    row(name, f"{alone:.3f} s", *(f"{x:.3f} s, {x / alone:.2f}×" for x in others))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["douban", "1e6", "jester"])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    begin()
    header("data", "alone", *(f"{crowd} at once" for crowd in CROWDS[1:]))
    for name in options.names:
        measure(name, options.rounds)


if __name__ == "__main__":
    main()
