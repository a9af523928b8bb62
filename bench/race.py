"""Time to a relative error of 1e-8 over the whole matrix, against cmfrec and pymanopt.

python bench/race.py [--seed N] [--rounds N] [PROBLEM_NUMBER ...]
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from common import DATA, PLAIN, THREADS, begin, header, row, timed
from peers import cmfrec_als, pymanopt_cg

import rlm
from rlm.datasets import PlantedMatrix, planted_matrix

ACCURACY = 1e-8
MOST_SWEEPS = 150

Peers = dict[str, Callable[[], Any]]


def fastest_cmfrec(planted: Any, rank: int, ridge: float = 0.0) -> Peers:
    """Each of its two solvers with just the sweeps that it needs, unless it is far the slower."""
    found, least = {}, math.inf
    for cg, name in ((True, "CG"), (False, "Cholesky")):
        fit = partial(
            cmfrec_als, planted.triplets, planted.shape, rank, cg=cg, threads=THREADS, ridge=ridge
        )
        errors, sweeps, hopeless = {0: 1.0}, 20 if cg else 5, 1.5 * least
        while sweeps not in errors:
            model, seconds = timed(fit, sweeps)
            errors[sweeps] = min(planted.error(model), 1e9)
            if errors[sweeps] <= ACCURACY:
                least = min(least, seconds)
            elif seconds * max(1, 15 / sweeps) > hopeless:
                break
            sweeps = _next_guess(errors, sweeps)
        if enough := min((n for n, error in errors.items() if error <= ACCURACY), default=0):
            found[f"cmfrec, {enough} {name} sweeps"] = partial(fit, enough)
    return found


def _next_guess(errors: dict[int, float], last: int) -> int:
    """By the linear rate, until one count fails and the next passes."""
    failed = max(n for n, error in errors.items() if error > ACCURACY)
    passed = min((n for n, error in errors.items() if error <= ACCURACY), default=MOST_SWEEPS + 1)
    other = min((n for n in errors if n != last), key=lambda n: abs(n - last))
    rate = math.log(errors[last] / errors[other]) / (last - other)
    guess = last + math.log(ACCURACY / errors[last]) / rate if rate < -1e-3 else math.inf
    return (
        last
        if passed - failed <= 1
        else max(failed + 1, min(passed - 1, math.ceil(min(guess, 4 * last))))
    )


def tuned_pymanopt(planted: PlantedMatrix, rank: int) -> Peers:
    for misfit in ACCURACY * 0.6 ** np.arange(1, 6):
        fit = partial(pymanopt_cg, planted.triplets, planted.shape, rank, misfit, 2000)
        if planted.error(fit()) <= ACCURACY:
            return {"pymanopt CG": fit}
    return {}


PROBLEMS = [
    ("20,000², rank 10, oversampling 5", (20_000, 20_000), 10, 5, 0.0, fastest_cmfrec),
    ("50,000 × 10,000, rank 10, power law", (50_000, 10_000), 10, 7.2, 0.7, fastest_cmfrec),
    ("10,000², rank 32, oversampling 3", (10_000, 10_000), 32, 3, 0.0, fastest_cmfrec),
    ("10,000², rank 10, oversampling 2", (10_000, 10_000), 10, 2, 0.0, fastest_cmfrec),
    ("5,000², rank 10, oversampling 5", (5_000, 5_000), 10, 5, 0.0, tuned_pymanopt),
]


def jester(rounds: int, ridge: float = 100.0) -> None:
    """Rank 10 with a ridge. cmfrec stops within a relative 1e-8 of the cost that rlm reaches."""
    entries = rlm.read(DATA / "ratings" / "jester.npz")
    data = entries.rows, entries.cols, entries.values
    ours = partial(rlm.complete, data, 10, ridge=ridge, biases=False)
    least = ours().report.cost

    def excess(model: Any) -> float:
        core = np.linalg.qr(model.U * model.s).R @ np.linalg.qr(model.Vt.T).R.T
        squares = np.sum((model.predict(*data[:2]) - data[2]) ** 2)
        return max((squares / 2 + ridge * np.linalg.norm(core, "nuc")) / least - 1, 1e-16)

    problem = SimpleNamespace(triplets=data, shape=entries.shape, error=excess)
    compare("Jester, rank 10, ridge 100", ours, excess, fastest_cmfrec(problem, 10, ridge), rounds)


def compare(name: str, ours: Any, error: Any, peers: Peers, rounds: int) -> None:
    ours = partial(ours, threads=THREADS)
    tol = next(x for x in ACCURACY * 0.5 ** np.arange(9) if error(ours(tol=x)) <= ACCURACY)
    # The first run after a peer's takes up to twice as long, so it has a column of its own.
    runs = [ours, partial(ours, threads=1), ours, partial(ours, tol=tol), *peers.values()]
    # In turns, so that a slow spell of the machine falls on all alike.
    times = np.median([[timed(run)[1] for run in runs] for _ in range(rounds)], axis=0)
    after_peer, one, default, matched, *others = times
    theirs, peer = min(zip(others, peers, strict=True), default=(0.0, ""))
    ours_by_setting = matched, default, after_peer
    row(
        name,
        *((peer, f"{theirs:.1f} s") if peer else ("cmfrec", f"not in {MOST_SWEEPS} sweeps")),
        *(f"{x:.2f} s" + f", {theirs / x:.1f}×" * bool(peer) for x in ours_by_setting),
        f"{error(ours()):.0e}",
        f"{one / default:.2f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, default=range(1, len(PROBLEMS) + 2))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    begin()
    our_times = "rlm", "default `tol`", "the same, cold"
    header("problem", "peer", "its time", *our_times, "our error", "one thread / two")
    for number in options.numbers:
        if number > len(PROBLEMS):
            jester(options.rounds)
            continue
        name, shape, rank, oversampling, power_law, tuned = PROBLEMS[number - 1]
        planted = planted_matrix(shape, rank, oversampling, power_law=power_law, seed=options.seed)
        ours = partial(rlm.complete, planted.triplets, rank, **PLAIN)
        compare(name, ours, planted.error, tuned(planted, rank), options.rounds)


if __name__ == "__main__":
    main()
