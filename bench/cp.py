"""CP decomposition, beside the paper's rivals and TensorLy's alternating least squares.

python bench/cp.py success | solvers | als | races | non-negative  [--tensors N] [--first-seed N]
"""

import argparse
import itertools
import os
import tracemalloc
from collections.abc import Iterator, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from common import DATA, THREADS, begin, fastest, header, row, timed
from tensorly import cp_to_tensor
from tensorly.decomposition import non_negative_parafac_hals, parafac
from threadpoolctl import threadpool_limits

import rlm
from rlm.datasets import planted_tensor

SHAPES = ((13, 11, 9), (50, 50, 50))
FOUND = 1e-10
AMINO_SQUARES = 1445109.8
ALS_SETTINGS = [
    {"init": init, "linesearch": search} for init in ("svd", "random") for search in (True, False)
]


def model_2(shape: Sequence[int], rank: int, s: int, options: Any) -> Iterator[Any]:
    for seed in range(options.first_seed, options.first_seed + options.tensors):
        yield planted_tensor(
            shape, rank, difficulty=s, inner=options.inner, noise=1e-5, seed=seed
        ).tensor


def cost(tensor: Any, result: Any) -> float:
    return float(np.sum((cp_to_tensor(result) - tensor) ** 2)) / 2


def tally(solver: Any, tensors: Sequence[Any], *arguments: Any, **named: Any) -> tuple[int, float]:
    """The successes, and the time in all."""
    runs = [timed(solver, tensor, *arguments, **named) for tensor in tensors]
    found = sum(cost(x, result) <= FOUND for x, (result, _) in zip(tensors, runs, strict=True))
    return found, sum(seconds for _, seconds in runs)


def als(tensor: Any, rank: int, target: float, seconds: float = np.inf, **settings: Any) -> Any:
    """Stops the moment that the cost meets the target, or after 5000 sweeps or `seconds`."""
    deadline = perf_counter() + seconds
    error = np.sqrt(2 * target) / np.linalg.norm(tensor)
    return parafac(
        tensor,
        rank,
        n_iter_max=5000,
        random_state=0,
        callback=lambda _, now: bool(now <= error or perf_counter() > deadline),
        tol=1e-300,
        **settings,
    )


def named(settings: dict[str, Any]) -> str:
    return f"{settings['init']} start" + ", line search" * settings["linesearch"]


def sides(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def success(options: Any) -> None:
    header("size", *(f"s = {s}" for s in range(1, 5)))
    for shape in SHAPES:
        results = (tally(rlm.cp, list(model_2(shape, 5, s, options)), 5) for s in range(1, 5))
        row(sides(shape), *(cell(*x, options.tensors) for x in results))


def cell(found: int, seconds: float, count: int) -> str:
    return f"{found} of {count}, {1e3 * seconds / count:,.0f} ms"


def solvers(options: Any) -> None:
    methods = ("rlm", "rgn-hr")
    header("rank", "s", *methods)
    for rank, s in itertools.product((5, 11), range(1, 5)):
        tensors = list(model_2(SHAPES[0], rank, s, options))
        settings = {"init": "random", "cost_target": FOUND, "max_iter": 1000}
        results = (tally(rlm.cp, tensors, rank, method=x, **settings) for x in methods)
        row(rank, s, *(cell(*x, len(tensors)) for x in results))


def against_als(options: Any) -> None:
    header("size", "s", "rlm", "TensorLy", "its settings", "ratio of times a success")
    for shape, s in itertools.product(SHAPES, (1, 2)):
        tensors = list(model_2(shape, 5, s, options))
        pilots = [tally(als, tensors[:6], 5, FOUND, **x) for x in ALS_SETTINGS]
        best = ALS_SETTINGS[int(np.argmax([(n + 0.01) / seconds for n, seconds in pilots]))]
        ours, theirs = tally(rlm.cp, tensors, 5), tally(als, tensors, 5, FOUND, **best)
        ratio = theirs[1] / max(theirs[0], 1) / (ours[1] / ours[0])
        count = len(tensors)
        row(
            sides(shape), s, cell(*ours, count), cell(*theirs, count), named(best), f"{ratio:,.0f}×"
        )


def race(name: str, tensor: Any, rank: int, target: float) -> None:
    """The best of three rounds for each solver, among those that meet the target."""

    def best(solver: Any, *arguments: Any, **settings: Any) -> float:
        runs = (timed(solver, tensor, rank, *arguments, **settings) for _ in range(3))
        met = itertools.takewhile(lambda run: cost(tensor, run[0]) <= target, runs)
        return min((seconds for _, seconds in met), default=np.inf)

    ours = best(rlm.cp)
    tracemalloc.start()
    rlm.cp(tensor, rank)
    extra = tracemalloc.get_traced_memory()[1] / tensor.nbytes
    tracemalloc.stop()
    theirs, winner = 30.0, "none in 30 s"
    for settings in ALS_SETTINGS:
        if (seconds := best(als, target, theirs, **settings)) < theirs:
            theirs, winner = seconds, named(settings)
    times = f"{ours:.3f} s", f"{theirs:.3f} s", winner, f"{theirs / ours:.1f}×"
    row(name, *times, f"{extra:.2f}")


def races(options: Any) -> None:
    header("tensor", "rlm", "TensorLy", "its settings", "ratio", "our extra memory, in tensors")
    amino = np.load(DATA / "tensors" / "amino.npy")
    race("amino acids, rank 3", amino, 3, (AMINO_SQUARES + 0.05) / 2)
    for noise in (0, 0.1):
        tensor = planted_tensor((200,) * 3, 20, noise=noise, seed=options.first_seed).tensor
        target = max(rlm.cp(tensor, 20).report.cost * (1 + 1e-6), 1e-13)
        race(f"200³, rank 20, noise {noise}", tensor, 20, target)


def non_negative(options: Any) -> None:
    """TensorLy's starts, at its own tolerance and at a tight one. We stop at its cost, or go on."""
    header(
        "tensor",
        "TensorLy's setting",
        "its cost",
        "its time",
        "rlm to that cost",
        "rlm to the end",
        "our cost",
    )
    for name, rank in (("amino", 3), ("dorrit", 4)):
        tensor = np.load(DATA / "tensors" / f"{name}.npy")
        ours, whole = fastest(7, rlm.cp, tensor, rank, non_negative=True)
        for label, limits in (("default", {}), ("tol=1e-12", {"tol": 1e-12, "n_iter_max": 2000})):
            runs = [
                fastest(
                    3,
                    non_negative_parafac_hals,
                    tensor,
                    rank,
                    init=init,
                    random_state=seed,
                    **limits,
                )
                for init, seed in [("svd", 0), *(("random", x) for x in range(4))]
            ]
            least = min(cost(tensor, result) for result, _ in runs)
            theirs, target = min((t, c) for x, t in runs if (c := cost(tensor, x)) < 1.001 * least)
            met, seconds = fastest(7, rlm.cp, tensor, rank, non_negative=True, cost_target=target)
            assert max(cost(tensor, met), cost(tensor, ours)) <= target * (1 + 1e-12)
            times = (f"{1e3 * x:.0f} ms, {theirs / x:.1f}×" for x in (seconds, whole))
            row(
                name,
                label,
                f"{target:.2f}",
                f"{1e3 * theirs:.0f} ms",
                *times,
                f"{cost(tensor, ours):.2f}",
            )


def main() -> None:
    commands = {"success": success, "solvers": solvers, "als": against_als, "races": races}
    commands["non-negative"] = non_negative
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=commands, nargs="+")
    parser.add_argument("--tensors", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--inner", type=int, default=3, help="the columns of Model 2's X and Y")
    options = parser.parse_args()
    begin()
    for name in options.what:
        # On tensors as small as Model 2's, a second thread only slows TensorLy down.
        os.environ["OMP_NUM_THREADS"] = str(threads := THREADS if name == "races" else 1)
        with threadpool_limits(threads):
            commands[name](options)


if __name__ == "__main__":
    main()
