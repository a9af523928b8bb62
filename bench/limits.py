"""One core's limits, and each hot kernel beside the limit that binds it. It needs a C compiler.

python bench/limits.py [--ranks 5 10 32 100] [--side N] [--entries N]

A kernel's limit is the longer of two times: its multiply-adds at the peak rate, and a bare gather
of the factor rows that it reads, in the same order. Both count whole vectors, padding included.
"""

import argparse
import ctypes
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import begin, fastest, header, row

from rlm._core.blocks import Blocks
from rlm._core.dispatch import padded, vector_path
from rlm._core.memory import aligned_empty
from rlm._core.reduced import ReducedSystem
from rlm._core.sampling import residual_gradient
from rlm._data.inputs import labelled
from rlm._lowrank.data.sorting import sort_entries
from rlm.datasets import planted_matrix

VECTOR_BYTES = {"portable": 16, "avx2": 32, "avx512": 64}[vector_path()]
ROUNDS, AHEAD = 9, 32


class Core:
    def __init__(self, folder: str) -> None:
        library, source = f"{folder}/limits.so", Path(__file__).with_suffix(".c")
        flags = f"-O2 -march=native -ffp-contract=fast -shared -fPIC -DVECTOR_BYTES={VECTOR_BYTES}"
        subprocess.run(
            [os.environ.get("CC", "cc"), *flags.split(), source, "-o", library], check=True
        )
        self._library, rounds = ctypes.CDLL(library), 10**7
        arguments = ctypes.c_int64(rounds), ctypes.c_float(0.5)
        self.multiply_add = (
            fastest(ROUNDS, self._library.multiply_adds, *arguments)[1] / 12 / rounds
        )

    def gather(self, rows: np.ndarray, index: np.ndarray) -> float:
        vectors, count = rows.strides[0] // VECTOR_BYTES, len(index) // 8 * 8 - AHEAD
        arguments = rows.ctypes, ctypes.c_int64(vectors), index.ctypes, ctypes.c_int64(count)
        return min(
            fastest(ROUNDS, self._library.gather, *arguments, ctypes.c_int64(ahead))[1]
            for ahead in (0, AHEAD)
        )


def machine(core: Core) -> None:
    header("limit", "figure")
    row("peak float32", f"{VECTOR_BYTES / 2 / core.multiply_add / 1e9:.0f} GFlop/s")
    rng, count = np.random.default_rng(0), 1 << 21
    rows = aligned_empty(1 << 23, 16, np.float32)
    rows[:] = 0
    seconds = core.gather(rows, np.arange(len(rows), dtype=np.int32))
    row("streaming 512 MB", f"{rows.nbytes / seconds / 1e9:.1f} GB/s")
    for kilobytes in (16, 256, 4096, 1 << 19):
        seconds = core.gather(rows, rng.integers(16 * kilobytes, size=count, dtype=np.int32))
        row(f"64 bytes, gathered from {kilobytes:,} kB", f"{1e9 * seconds / count:.1f} ns")


def gram_multiply_adds(rank: int) -> int:
    """For one entry. On AVX-512, the first 24 rows go in blocks of 4 × 4."""
    lanes = VECTOR_BYTES // 4
    in_blocks = min(rank, 24) if vector_path() == "avx512" and rank > 4 else 0
    parts = -(-in_blocks // 4)
    return parts * (parts + 1) // 2 + sum(x // lanes + 1 for x in range(in_blocks, rank))


def kernels(core: Core, rank: int, options: Any) -> None:
    side, entries, lanes = options.side, options.entries, VECTOR_BYTES // 4
    planted = planted_matrix(
        (side, side), rank, entries / (rank * (2 * side - rank)), min_entries=1
    )
    dataset, ones = sort_entries(labelled(planted.triplets)[0], rank, 1), np.ones(rank)
    by_row, by_col = dataset.by_row, dataset.by_col
    left, right, step = (
        padded(x, np.float32) for x in (planted.left, planted.right, planted.right)
    )
    blocks = Blocks(by_row, right, ones, ones)
    system = ReducedSystem(by_row, by_col, left, right, blocks, ones)
    vectors, groups = -(-right.shape[1] // lanes), side / lanes
    index = by_row.index[:entries]
    one = core.gather(right, index)
    triangle = gram_multiply_adds(rank)
    cells = []
    for run, multiply_adds, gathers in [
        (lambda: residual_gradient(by_row, left, right), 2 * vectors * entries, one),
        (lambda: Blocks(by_row, right, ones, ones), triangle * entries + groups * rank**3 / 6, one),
        (lambda: system.product(step), 5 * vectors * entries + groups * rank**2, 4 * one),
    ]:
        seconds, arithmetic = fastest(ROUNDS, run)[1], multiply_adds * core.multiply_add
        binding = "FMA" if arithmetic > gathers else "gather"
        share = max(arithmetic, gathers) / seconds
        cells.append(f"{1e9 * seconds / entries:.1f} ns, {share:.0%} of {binding}")
    row(rank, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[5, 10, 32, 100])
    parser.add_argument("--side", type=int, default=15_000)
    parser.add_argument("--entries", type=int, default=2_000_000)
    options = parser.parse_args()
    begin()
    with tempfile.TemporaryDirectory() as folder:
        machine(core := Core(folder))
        header("rank", "residual and gradient", "Gram blocks, factorised", "reduced product")
        for rank in options.ranks:
            kernels(core, rank, options)


if __name__ == "__main__":
    main()
