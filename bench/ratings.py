"""The default call on ratings, against one run of LIBMF at its best settings.

python bench/ratings.py [--rounds N] [--plot FILE] [NAME[:SEED] ...]

A name is jester, epinions, douban, flixster, or a number of simulated ratings such as 1e7.
docs/benchmarks.md says how to build LIBMF.
"""

import argparse
import itertools
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import THREADS, begin, header, rms, row, timed
from libmf import mf
from matplotlib.figure import Figure
from rating_sets import parts

import rlm

SETS = "jester", "epinions", "epinions:1", "epinions:2", "douban", "flixster", "1e6", "1e7"
RANKS, RIDGES = (16, 32, 64), (0.03, 0.05, 0.1, 0.2, 0.3)
AS_GOOD = 1.001


def libmf(listed: np.ndarray, rank: int, ridge: float) -> Any:
    ridges = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": ridge, "lambda_q2": ridge}
    engine = mf.MF(k=rank, nr_threads=THREADS, nr_bins=20, nr_iters=20, quiet=True, **ridges)
    engine.fit(listed)
    return engine


def libmf_error(engine: Any, test: sp.coo_array) -> float:
    """From the factors, for the wrapper's `predict` is wrong. Unseen lines get the mean."""
    model = engine.model
    left = np.ctypeslib.as_array(model.P, (model.m, model.k))
    right = np.ctypeslib.as_array(model.Q, (model.n, model.k))
    known = (test.row < model.m) & (test.col < model.n)
    predicted = np.full(test.nnz, np.nan)
    predicted[known] = np.einsum("ec,ec->e", left[test.row[known]], right[test.col[known]])
    return rms(np.where(np.isnan(predicted), model.b, predicted) - test.data)


def best_settings(listed: np.ndarray, test: sp.coo_array) -> tuple[int, float]:
    """The quickest that come within 0.1% of the best error on the test part."""
    found = {}
    for settings in itertools.product(RANKS, RIDGES):
        engine, seconds = timed(libmf, listed, *settings)
        found[settings] = libmf_error(engine, test), seconds
    least = min(error for error, _ in found.values())
    return min((x for x in found if found[x][0] <= AS_GOOD * least), key=lambda x: found[x][1])


def race(name: str, rounds: int) -> tuple[float, float, float, float]:
    """Our error and seconds, then LIBMF's."""
    training, test = parts(name.partition(":")[0], int(name.partition(":")[2] or 0))
    triplets = training.row, training.col, training.data
    listed = np.ascontiguousarray(np.column_stack(triplets), np.float32)
    settings = best_settings(listed, test)
    ours = partial(rlm.complete, triplets, shape=training.shape, threads=THREADS)
    figures = []
    for _ in range(rounds):  # in turns, so that a slow spell of the machine falls on both alike
        (model, seconds), (engine, theirs) = timed(ours), timed(libmf, listed, *settings)
        error = rms(model.predict(test.row, test.col) - test.data)
        figures.append((error, seconds, libmf_error(engine, test), theirs))
    error, seconds, their_error, theirs = np.median(figures, axis=0)
    row(
        name,
        f"{training.nnz:,}",
        f"{error:.4f} in {seconds:.2f} s" + " (not converged)" * (not model.report.converged),
        model.rank,
        f"{their_error:.4f} in {theirs:.2f} s",
        "{}, {}".format(*settings),
        f"{seconds / theirs:.2f}",
    )
    return error, seconds, their_error, theirs


def plot(results: dict[str, tuple[float, float, float, float]], path: str) -> None:
    shown = {name: x for name, x in results.items() if ":" not in name}
    names = [f"{float(x) / 1e6:g}M simulated" if x[0].isdigit() else x.title() for x in shown]
    errors, seconds, their_errors, theirs = np.array(list(shown.values())).T
    figure = Figure(figsize=(8.5, 0.9 + 0.5 * len(names)), layout="constrained")
    places, (left, right) = np.arange(len(names)), figure.subplots(1, 2, sharey=True)
    for shift, label, colour, error, time in (
        (-0.2, "rlm, no option set", "C0", errors, seconds),
        (0.2, "LIBMF, one run at its best settings", "0.65", their_errors, theirs),
    ):
        bars = left.barh(places + shift, error / their_errors, 0.4, color=colour, label=label)
        left.bar_label(bars, [f" {x:.3f}" for x in error])
        bars = right.barh(places + shift, time, 0.4, color=colour)
        right.bar_label(bars, [f" {x:.2f} s" for x in time])
    left.set(title="Test RMSE (bars relative to LIBMF's)", xlim=(0, 1.2), xticks=[])
    right.set(title="Time on two threads", xlim=(0, 1.2 * max(*seconds, *theirs)), xticks=[])
    left.set_yticks(places, names)
    left.invert_yaxis()
    for ax in (left, right):
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=SETS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--plot")
    options = parser.parse_args()
    begin()
    header("data", "ratings", "rlm", "its rank", "LIBMF", "its rank and λ", "ratio of times")
    results = {name: race(name, options.rounds) for name in options.names}
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
