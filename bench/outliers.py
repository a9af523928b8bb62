"""Completion with gross errors: python bench/outliers.py exact | noisy  [--seed N]"""

import argparse
from functools import partial
from typing import Any

import numpy as np
from common import PLAIN, THREADS, begin, header, in_turns, row

import rlm

SHAPE, RANK, OVERSAMPLING, SEEDS = (2000, 2000), 5, 6, 3
GROSS = 10  # times the data's spread
LOSSES = "cauchy", "arctan", "huber", "soft_l1"
CALLS = {"rank given": {"rank": RANK, **PLAIN}, "no option": {}}
complete = partial(rlm.complete, threads=THREADS)


def spoilt(planted: Any, share: float, seed: int) -> tuple[Any, np.ndarray]:
    rng, values = np.random.default_rng([seed, 1]), planted.values.copy()
    bad = rng.random(len(values)) < share
    values[bad] = GROSS * values.std() * rng.standard_normal(bad.sum())
    return (planted.rows, planted.cols, values), bad


def exact(seed: int) -> None:
    planted = rlm.datasets.planted_matrix(SHAPE, RANK, OVERSAMPLING, seed=seed)
    header("outliers", "call", "plain error", "error", "missed, false", "time", "over clean, plain")
    for share in 0.05, 0.1, 0.2:
        data, bad = spoilt(planted, share, seed)
        for name, named in CALLS.items():
            robust = partial(complete, data, loss="cauchy", **named)
            model, plain = robust(), complete(data, max_time=5, **named)
            found = model.outliers(data)
            listed = np.isin(data[0] * SHAPE[1] + data[1], found.rows * SHAPE[1] + found.cols)
            ours, clean = in_turns(7, robust, partial(complete, planted.triplets, **named))
            errors = (f"{planted.error(x):.0e}" for x in (plain, model))
            mistakes = f"{np.sum(bad & ~listed)}, {np.sum(listed & ~bad)}"
            row(f"{share:.0%}", name, *errors, mistakes, f"{ours:.3f} s", f"{ours / clean:.1f}×")


def noisy(seed: int) -> None:
    """The error over the whole matrix, over that of a plain fit to the clean entries."""
    header("outliers", "linear", *LOSSES)
    problems = [
        rlm.datasets.planted_matrix(SHAPE, RANK, OVERSAMPLING, noise=0.1, seed=seed + k)
        for k in range(SEEDS)
    ]
    clean = [x.error(complete(x.triplets)) for x in problems]
    for share in 0, 0.05, 0.1:
        cells = []
        for loss in ("linear", *LOSSES):
            errors = [x.error(complete(spoilt(x, share, seed)[0], loss=loss)) for x in problems]
            cells.append(f"{np.mean(np.divide(errors, clean)):.3f}")
        row(f"{share:.0%}", *cells)


def main() -> None:
    commands = {"exact": exact, "noisy": noisy}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=commands, nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    begin()
    for name in options.what:
        commands[name](options.seed)


if __name__ == "__main__":
    main()
