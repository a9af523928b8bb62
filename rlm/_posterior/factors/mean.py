"""The mean of many low-rank matrices, cut to a rank a little above theirs as they come."""

import numpy as np

from rlm._core.dispatch import padded, padded_rank
from rlm._core.factors import inner, transformed
from rlm._core.memory import aligned_empty
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Factor, Floats

_NARROW = 3  # times the rank; a sum with no more lines on one side is cheaper to keep whole


class RunningMean:
    """Of the matrices left rightᵀ. Lines with larger `weights` lose less by the cut."""

    def __init__(self, rank: int, weights: list[Floats], threads: int) -> None:
        self._rank, self._weights, self._threads = rank, weights, threads
        self._short_side = int(len(weights[1]) <= len(weights[0]))
        self._is_narrow = len(weights[self._short_side]) <= _NARROW * rank
        self._sum: list[Factor] = []
        self._whole: Factor | None = None
        """The sum of a narrow matrix, by the lines of its long side."""
        self._count = 0

    def add(self, left: Factor, right: Factor, count: int = 1) -> None:
        sides = [left, right * right.dtype.type(count)]
        self._count += count
        if self._is_narrow:
            short, long = sides[self._short_side], sides[1 - self._short_side]
            product = transformed(padded(long, long.dtype), short.T, self._threads)
            self._whole = product if self._whole is None else np.add(self._whole, product, product)
        elif self._sum:
            width = self._sum[0].shape[1] + left.shape[1]
            self._sum = self._cut([_beside(*x) for x in zip(self._sum, sides, strict=True)], width)
        else:
            self._sum = [left.copy(), sides[1]]

    def _cut(self, sides: list[Factor], width: int) -> list[Factor]:
        """The nearest product of the mean's rank, from padded factors of this `width`."""
        if width <= self._rank:
            return [x[:, :width] for x in sides]
        roots = []
        for side, weights in zip(sides, self._weights, strict=True):
            gram = inner(side, side, width, self._threads, weights)
            sizes = np.sqrt(np.diag(gram)) + 1e-150  # so that small components keep their digits
            squares, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
            roots.append(vectors * np.sqrt(np.maximum(squares, 0)) * sizes[:, None])
        u, s, vt = np.linalg.svd(roots[0].T @ roots[1])
        least = 10 * np.finfo(sides[0].dtype).eps * s[0]
        rank = min(self._rank, int(np.count_nonzero(s > least)))
        maps = roots[1] @ vt[:rank].T, roots[0] @ u[:, :rank]
        return [
            transformed(side, turn / np.sqrt(s[:rank]), self._threads)[:, :rank]
            for side, turn in zip(sides, maps, strict=True)
        ]

    def estimate(self, centres: Floats, scales: Floats) -> Estimate:
        """Times `scales`, plus `centres`. An unseen line gets the mean of the others."""
        sides = self._sum
        if self._whole is not None:
            width = len(self._weights[self._short_side])
            sides = [padded(self._whole[:, :width]), padded(np.eye(width))]
            sides = self._cut(sides if self._short_side else sides[::-1], width)
        left, right = sides[0].astype(np.float64) / self._count, sides[1].astype(np.float64)
        row, col = left.mean(axis=0), right.mean(axis=0)
        cols = right @ row + centres / scales
        left, right = left - row, right - col
        offsets = Offsets(float(cols.mean()), left @ col, cols - cols.mean())
        return Estimate(Point(left, np.ones(len(row)), right), offsets, scales)


def _beside(first: Factor, second: Factor) -> Factor:
    """A padded factor."""
    middle, width = first.shape[1], first.shape[1] + second.shape[1]
    both = aligned_empty(len(first), padded_rank(width), first.dtype)
    both[:, :middle] = first
    both[:, middle:width] = second
    both[:, width:] = 0
    return both
