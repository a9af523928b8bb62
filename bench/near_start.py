"""From a start near the solution at rank 30: the default method beside the trust-region rival.

python bench/near_start.py
"""

from functools import partial

import numpy as np
from common import PLAIN, THREADS, begin, header, row, timed

import rlm
from rlm._manifolds.fixed_rank import from_factors
from rlm.datasets import planted_matrix

RANK, ROUNDS = 30, 3
PROBLEMS = [(100, 1.5), (150, 1.2), (200, 3), (300, 1.2), (300, 4), (1000, 3), (1000, 12)]
DISTANCES = (1e-1, 1e-2, 1e-5)


def measure(side: int, oversampling: float, noise: float) -> None:
    planted = planted_matrix((side, side), RANK, oversampling, noise=noise)
    rng, cells = np.random.default_rng(0), []
    for distance in DISTANCES:
        U, s, V = from_factors(
            *(
                x + distance * x.std() * rng.standard_normal(x.shape)
                for x in (planted.left, planted.right)
            )
        )
        fit = partial(
            rlm.complete, planted.triplets, RANK, init=(U, s, V.T), threads=THREADS, **PLAIN
        )
        times = [[timed(fit, method=x)[1] for x in ("rlm", "rtr")] for _ in range(ROUNDS)]
        ours, theirs = np.median(times, axis=0)
        cells.append(f"{ours:.3f} s, {ours / theirs:.2f}")
    row(side, oversampling, noise, *cells)


def main() -> None:
    begin()
    header("side", "oversampling", "noise", *(f"from {x:g} away" for x in DISTANCES))
    for noise in (0, 0.01):
        for side, oversampling in PROBLEMS:
            measure(side, oversampling, noise)


if __name__ == "__main__":
    main()
