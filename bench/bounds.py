"""Bounded problems beside SciPy's `trf`: NIST's with bounds that bind, and random linear ones.

python bench/bounds.py [--seed N]
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import DATA, begin, fastest, header, row
from scipy import optimize
from threadpoolctl import threadpool_limits

import rlm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import nist

LEVEL = 1e-9  # costs that differ by less are equal
Race = tuple[str, Callable[[], Any], Callable[[], Any]]


def regressions(rng: np.random.Generator) -> Iterator[Race]:
    for problem in nist.problems(DATA):
        for start in problem.starts:
            given = {
                "fun": problem.residual,
                "x0": start,
                "bounds": nist.binding(problem, start, rng),
            }
            solvers = rlm.least_squares, optimize.least_squares
            yield problem.name, *(partial(solver, **given) for solver in solvers)


def linear(rng: np.random.Generator) -> Iterator[Race]:
    for columns in (10, 30, 100, 300):
        for condition in (1, 1e2, 1e4) * 2:
            u, _, vt = np.linalg.svd(rng.standard_normal((3 * columns, columns)), False)
            A = u * np.geomspace(1, 1 / condition, columns) @ vt
            b = A @ rng.standard_normal(columns) + 0.01 * rng.standard_normal(len(A))
            bounds = -rng.random(columns), rng.random(columns)
            given = (lambda x, A=A, b=b: A @ x - b), np.zeros(columns), (lambda x, A=A: A)
            ours = partial(rlm.least_squares, *given, bounds=bounds)
            yield f"{columns}, {condition:g}", ours, partial(optimize.lsq_linear, A, b, bounds)


def measure(name: str, races: Iterator[Race]) -> None:
    excess, times = {}, np.zeros(2)
    for number, (label, *solvers) in enumerate(races):
        (ours, theirs), seconds = zip(*(fastest(2, solver) for solver in solvers), strict=True)
        excess[number, label], times = ours.cost / theirs.cost - 1, times + seconds
    values = np.array(list(excess.values()))
    losses = [f"{label} (+{x:.1g})" for (_, label), x in excess.items() if x > LEVEL]
    counts = (values < -LEVEL).sum(), (abs(values) <= LEVEL).sum(), ", ".join(losses) or 0
    row(name, len(values), *counts, *(f"{x:.2f} s" for x in times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    rng = np.random.default_rng(parser.parse_args().seed)
    begin()
    header("problems", "count", "our cost is lower", "equal", "higher", "rlm", "SciPy")
    with threadpool_limits(1):
        measure("NIST", regressions(rng))
        measure("linear", linear(rng))


if __name__ == "__main__":
    main()
