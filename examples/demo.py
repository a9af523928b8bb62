"""Completes a small table, and then a planted matrix with millions of entries."""

from pathlib import Path
from time import perf_counter

import numpy as np

import rlm

# distances.csv is made up: squared distances between these points, which form a matrix of rank 4.
MASTS = np.array(
    [
        [21, 26, 28, 29, 13, 8, 18, 17, 20, 6, 10, 1, 26, 4],
        [28, 15, 29, 2, 18, 11, 24, 5, 26, 16, 27, 14, 12, 23],
    ]
).T


def small_table() -> None:
    entries = rlm.read(Path(__file__).with_name("distances.csv"))
    print(entries)
    model = rlm.complete(entries)
    print(model)
    truth = np.sum((MASTS[:, None] - MASTS) ** 2, axis=-1)
    print(
        f"Largest error in any cell, the empty ones too: {abs(model.to_dense() - truth).max():.1e}"
    )


def planted_matrix() -> None:
    planted = rlm.datasets.planted_matrix((20_000, 20_000), rank=10, oversampling=5)
    print(f"A planted matrix of rank 10, seen at {len(planted.values):,} of its 400 million cells")
    began = perf_counter()
    model = rlm.complete(planted.triplets, rank=10, ridge=0, biases=False)
    seconds = perf_counter() - began
    print(model)
    print(f"Time: {seconds:.2f} s. Relative error over all cells: {planted.error(model):.1e}")


if __name__ == "__main__":
    small_table()
    print()
    planted_matrix()
