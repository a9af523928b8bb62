"""Entries of which only a range is known, as under a limit of detection: Tobin's (1958) likelihood.

The Gibbs sampler draws their values anew from the normal within that range (Chib, 1992). Given
those, they are entries like any other.
"""

import numpy as np

from rlm._core.pattern import Pattern
from rlm._core.streams import truncated_normals
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.likelihoods.line_noise import LineNoise
from rlm._typing import Factor, Floats, Integers


class Censoring:
    """The `patterns` are by row, and perhaps by column too. They must list these cells."""

    def __init__(
        self, patterns: list[Pattern], rows: Integers, cols: Integers, low: Floats, high: Floats
    ) -> None:
        self._rows, self._cols, self._low, self._high = rows, cols, low, high
        self.patterns = [x.with_values(x.scaled_values()) for x in patterns]
        """Copies whose values are redrawn."""
        self._places = [
            _places(pattern, *cells)
            for pattern, cells in zip(patterns, ((rows, cols), (cols, rows)), strict=False)
        ]

    def redraw(
        self, left: Factor, right: Factor, noise: LineNoise, rng: np.random.Generator
    ) -> None:
        """The cells' means are those of left rightᵀ."""
        rows, cols, by_row = self._rows, self._cols, self.patterns[ROWS]
        means = np.einsum("ec,ec->e", left[rows], right[cols]).astype(np.float64)
        precisions = noise.precisions[ROWS][rows] * noise.precisions[COLUMNS][cols]
        if by_row.weights is not None:
            precisions *= by_row.weights[self._places[ROWS]]
        deviations, key = np.sqrt(noise.variance / precisions), int(rng.integers(1 << 63))
        values = truncated_normals(means, deviations, self._low, self._high, key, by_row.threads)
        for pattern, places in zip(self.patterns, self._places, strict=True):
            pattern.values[places] = values


def _places(pattern: Pattern, own: Integers, other: Integers) -> Integers:
    keys = pattern.own_index().astype(np.int64) * pattern.others + pattern.index[: pattern.size]
    order = np.argsort(keys, kind="stable")
    return order[np.searchsorted(keys, own * pattern.others + other, sorter=order)]
