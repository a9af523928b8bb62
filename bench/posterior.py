"""The posterior on ratings: error, intervals, features, and the race with myFM.

python bench/posterior.py accuracy | features | race [--sets A,B] [--ranks K,L] [--plot FILE]
"""

import argparse
import contextlib
import io
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import DATA, begin, fastest, header, rms, row, timed
from rating_sets import Parts, parts, split

import rlm
from rlm._cli.output import figure_of

DRAWS = (4, 6, 8, 12, 16, 20, 24, 30, 40, 60, 80, 120, 200)


def loaded(name: str) -> Parts:
    if name != "filmtrust":
        return parts(name)
    listed = rlm.read(DATA / "ratings" / "filmtrust.txt", duplicates="last")
    return split(sp.coo_array((listed.values, (listed.rows, listed.cols))), 0)


def error(result: Any, test: sp.coo_array) -> float:
    return rms(result.predict(test.row, test.col) - test.data)


def accuracy(sets: list[str], plot: str | None) -> None:
    header(
        "data",
        "complete",
        "posterior",
        "draws",
        "in the 90% interval",
        "rare, frequent rows",
        "columns",
    )
    for name in sets:
        training, test = loaded(name)
        (model, quick), (result, slow) = (timed(x, training) for x in (rlm.complete, rlm.posterior))
        if plot and name == sets[0]:
            figure_of(rlm.plot.intervals, result, test).savefig(plot, dpi=110)
        low, high = result.interval(test.row, test.col)
        inside, by_count = (low <= test.data) & (test.data <= high), []
        for seen, held, size in zip(training.coords, test.coords, test.shape, strict=True):
            counts = np.bincount(seen, minlength=size)[held]
            rare, frequent = np.quantile(counts, [0.2, 0.8])
            by_count.append(
                f"{inside[counts <= rare].mean():.1%}, {inside[counts >= frequent].mean():.1%}"
            )
        errors = (f"{error(x, test):.4f} in {t:.2f} s" for x, t in ((model, quick), (result, slow)))
        row(name, *errors, result.report.iterations, f"{inside.mean():.1%}", *by_count)


def features() -> None:
    """1,000 × 500 of rank 5, a tenth seen, noise 0.5. Features explain 90% of one factor."""
    header(
        "seed", "hidden columns: no features", "with features", "other cells: none", "20 useless"
    )
    for seed in range(3):
        rng = np.random.default_rng(seed)
        known = rng.normal(size=(500, 10))
        right = known @ rng.normal(size=(10, 5)) * 0.3 + rng.normal(size=(500, 5)) * 0.1**0.5
        values = rng.normal(size=(1000, 5)) @ right.T + 0.5 * rng.normal(size=(1000, 500))
        table = np.where(rng.random(values.shape) < 0.1, values, np.nan)
        table[:, :50] = np.nan
        plain, useful, useless = (
            rlm.posterior(table, col_features=x).to_dense() - values
            for x in (None, known, rng.normal(size=(500, 20)))
        )
        gaps = np.isnan(table) & (np.arange(500) >= 50)
        row(
            seed,
            *(f"{rms(x):.4f}" for x in (plain[:, :50], useful[:, :50], plain[gaps], useless[gaps])),
        )


def with_myfm(training: sp.coo_array, test: sp.coo_array, rank: int) -> tuple[float, float]:
    """200 draws, with a prior for the rows and one for the columns. Only the fit is timed."""
    import myfm

    def one_hot(part: sp.coo_array) -> sp.csr_matrix:
        places = np.c_[part.row, part.shape[0] + part.col].ravel()
        return sp.csr_matrix(
            (np.ones(len(places)), places, np.arange(0, len(places) + 1, 2)),
            (part.nnz, sum(part.shape)),
        )

    model, design = myfm.MyFMRegressor(rank), one_hot(training)
    with contextlib.redirect_stderr(io.StringIO()):
        seconds = timed(
            model.fit,
            design,
            training.data,
            n_iter=200,
            n_kept_samples=190,
            group_shapes=list(training.shape),
        )[1]
    return rms(model.predict(one_hot(test)) - test.data), seconds


def race(sets: list[str], ranks: list[int]) -> None:
    """myFM has one thread, and so has rlm here. Its draws are the fewest that come within 0.1%."""
    header("data", "myFM at each rank", "rlm", "draws", "sooner than the best")
    for name in sets:
        training, test = loaded(name)
        theirs = {rank: with_myfm(training, test, rank) for rank in ranks}
        goal, their_seconds = min(theirs.values())
        for draws in DRAWS:
            result, seconds = fastest(3, rlm.posterior, training, draws=draws, threads=1)
            if (ours := error(result, test)) <= 1.001 * goal:
                break
        listed = "; ".join(f"{rank}: {x:.4f} in {t:.1f} s" for rank, (x, t) in theirs.items())
        verdict = f"{their_seconds / seconds:.0f}×" if ours <= 1.001 * goal else "not reached"
        row(name, listed, f"{ours:.4f} in {seconds:.2f} s", draws, verdict)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("accuracy", "features", "race"))
    parser.add_argument("--sets", type=lambda x: x.split(","))
    parser.add_argument("--ranks", type=lambda x: list(map(int, x.split(","))), default=[8, 16, 32])
    parser.add_argument("--plot", help="the intervals of the first set")
    options = parser.parse_args()
    begin()
    if options.part == "accuracy":
        accuracy(
            options.sets or ["douban", "flixster", "filmtrust", "jester", "epinions", "1e6"],
            options.plot,
        )
    elif options.part == "race":
        race(options.sets or ["douban", "1e6"], options.ranks)
    else:
        features()


if __name__ == "__main__":
    main()
