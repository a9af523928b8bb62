"""How often a planted matrix is recovered from few entries, with one start and no tuning.

python bench/recovery.py table [--seeds N]
python bench/recovery.py curves [--seeds N] [--plot FILE]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from common import PLAIN, THREADS, begin, header, row, timed
from matplotlib.figure import Figure
from peers import cmfrec_als, pymanopt_cg
from threadpoolctl import threadpool_limits

import rlm
from rlm.datasets import planted_matrix

RECOVERED = 1e-6
OVERSAMPLINGS = (1.2, 1.35, 1.5, 1.7, 2, 2.5, 3, 4, 6)
HARD = [
    *((1000, 5, x, condition) for x in (1.7, 1.5) for condition in (10, 1e5)),
    (1000, 10, 1.2, 10),
    (400, 40, 1.2, None),
]


def trial(
    solver: str, side: int, rank: int, oversampling: float, condition: float | None, seed: int
) -> tuple[bool, float]:
    warnings.simplefilter("ignore")
    planted = planted_matrix((side, side), rank, oversampling, condition=condition, seed=seed)
    posed = planted.triplets, planted.shape, rank
    fit = {
        "rlm": partial(rlm.complete, planted.triplets, rank, threads=1, max_time=10, **PLAIN),
        "cmfrec": partial(cmfrec_als, *posed, sweeps=300, cg=False, threads=1),
        "pymanopt CG": partial(pymanopt_cg, *posed, misfit=1e-8, iterations=500),
    }[solver]
    with threadpool_limits(1):
        model, seconds = timed(fit)
    return bool(np.isfinite(model.U).all() and planted.error(model) < RECOVERED), seconds


def table(pool: ProcessPoolExecutor, seeds: range) -> None:
    header("side", "rank", "oversampling", "condition", "recovered", "median time")
    for problem in HARD:
        found, seconds = np.array(list(pool.map(partial(trial, "rlm", *problem), seeds))).T
        condition = f"{problem[3]:,.0f}" if problem[3] else "Gaussian factors"
        row(
            *problem[:3],
            condition,
            f"{found.sum():.0f} of {len(seeds)}",
            f"{np.median(seconds):.2f} s",
        )


def curves(pool: ProcessPoolExecutor, seeds: range, path: str) -> None:
    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    header("condition", "solver", *map(str, OVERSAMPLINGS))
    for ax, condition in zip(figure.subplots(1, 2, sharey=True), (10, 1e5), strict=True):
        for solver, style in (("rlm", "o-"), ("cmfrec", "s--"), ("pymanopt CG", "x:")):
            shares: list[float] = []
            # From the easy end, until two points in a row show no success.
            while len(shares) < len(OVERSAMPLINGS) and shares[:2] != [0, 0]:
                run = partial(trial, solver, 1000, 5, OVERSAMPLINGS[-1 - len(shares)], condition)
                shares.insert(0, np.mean([found for found, _ in pool.map(run, seeds)]))
            skipped = len(OVERSAMPLINGS) - len(shares)
            row(f"{condition:g}", solver, *[""] * skipped, *(f"{share:.0%}" for share in shares))
            percent = 100 * np.array(shares)
            ax.semilogx(OVERSAMPLINGS[skipped:], percent, style, label=solver, markersize=5)
        ax.set(
            title=f"1000 × 1000, rank 5, condition {condition:,.0f}",
            xlabel="entries a degree of freedom",
        )
        ax.minorticks_off()
        ax.set_xticks(ticks := [1.2, 1.5, 2, 3, 4, 6], map(str, ticks))
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel(f"recovered, % of {len(seeds)} seeds")
    figure.axes[1].legend(frameon=False, loc="center right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("table", "curves"))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--plot", default="recovery.png")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    begin()
    with ProcessPoolExecutor(THREADS, get_context("spawn")) as pool:
        if options.what == "table":
            table(pool, seeds)
        else:
            curves(pool, seeds, options.plot)


if __name__ == "__main__":
    main()
