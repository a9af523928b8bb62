"""The mean of many low-rank matrices, cut to a rank a little above theirs as they come."""

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import inner, transformed
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Factor, Floats


class RunningMean:
    """Of the matrices left rightᵀ. Lines with larger `weights` lose less by the cut."""

    def __init__(self, rank: int, weights: list[Floats], threads: int) -> None:
        self._rank, self._weights, self._threads = rank, weights, threads
        self._sum: list[Factor] = []
        self._count = 0

    def add(self, left: Factor, right: Factor, count: int = 1) -> None:
        sides = [left * left.dtype.type(count), right]
        if self._sum:
            sides = [np.hstack(pair) for pair in zip(self._sum, sides, strict=True)]
        self._sum, self._count = sides, self._count + count
        if (width := sides[0].shape[1]) <= self._rank:
            return
        sides, roots = [padded(x, x.dtype) for x in sides], []
        for side, weights in zip(sides, self._weights, strict=True):
            gram = inner(side, side, width, self._threads, weights)
            sizes = np.sqrt(np.diag(gram)) + 1e-150  # so that small components keep their digits
            squares, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
            roots.append(vectors * np.sqrt(np.maximum(squares, 0)) * sizes[:, None])
        u, s, vt = np.linalg.svd(roots[0].T @ roots[1])
        rank = min(self._rank, int(np.count_nonzero(s > 10 * np.finfo(left.dtype).eps * s[0])))
        maps = roots[1] @ vt[:rank].T, roots[0] @ u[:, :rank]
        self._sum = [
            transformed(side, turn / np.sqrt(s[:rank]), self._threads)[:, :rank]
            for side, turn in zip(sides, maps, strict=True)
        ]

    def estimate(self, centres: Floats, scales: Floats) -> Estimate:
        """Times `scales`, plus `centres`. An unseen line gets the mean of the others."""
        left, right = self._sum[0].astype(np.float64) / self._count, self._sum[1].astype(np.float64)
        row, col = left.mean(axis=0), right.mean(axis=0)
        cols = right @ row + centres / scales
        left, right = left - row, right - col
        offsets = Offsets(float(cols.mean()), left @ col, cols - cols.mean())
        return Estimate(Point(left, np.ones(len(row)), right), offsets, scales)
