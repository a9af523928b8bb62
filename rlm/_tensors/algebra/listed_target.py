"""A tensor of which only the listed cells are held, and every pass over them."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from rlm._core.blocks import Blocks
from rlm._core.cells import ModePattern
from rlm._core.dispatch import padded
from rlm._manifolds import segre
from rlm._manifolds.segre import Shape, Terms
from rlm._typing import Factor, Floats, Integers

# With a smaller share of its cells observed, a tensor is fitted sooner as a list than as an array.
LEAST_DENSE = 0.125


class ListedTarget:
    """The cells, once for each mode and sorted by it. The user's values are `unit` times these."""

    is_whole = False

    def __init__(self, patterns: Sequence[ModePattern], unit: float) -> None:
        self.patterns = patterns
        self.unit = unit
        self.threads = patterns[0].threads
        self.shape = tuple(x.lines for x in patterns)
        self.cells = patterns[0].size
        self.density = self.cells / math.prod(self.shape)
        values = patterns[0].values[: self.cells]
        self.norm = math.sqrt(np.vdot(values, values))

    @classmethod
    def sort(
        cls, indices: Sequence[Integers], values: Floats, shape: Shape, unit: float, threads: int
    ) -> Self:
        """A radix sort, with a mode for a digit. Once round, each further pass gives a pattern."""
        pattern = ModePattern.by_last_mode(indices, values, segre.edges(shape), unit, threads)
        while pattern.mode > 0:
            pattern = pattern.by_previous_mode()
        patterns = [pattern]
        while len(patterns) < len(shape):
            pattern = pattern.by_previous_mode()
            patterns.insert(1, pattern)
        return cls(patterns, unit)

    @property
    def mean_square(self) -> float:
        return self.norm**2 / self.cells

    @property
    def counts(self) -> list[Integers]:
        """The cells in each slice of each mode."""
        return [x.counts for x in self.patterns]

    def positions(self) -> list[Integers]:
        """Each mode's indices, in the order of the first pattern and the narrowest type."""
        first = self.patterns[0]
        dtype = np.min_scalar_type(max(self.shape) - 1)
        positions = [np.repeat(np.arange(first.lines, dtype=dtype), first.counts)]
        for way, edge in enumerate(first.edges[1:-1].tolist()):
            rows = first.index[: self.cells, way]
            positions.append(
                np.subtract(rows, edge, out=np.empty(len(rows), dtype), casting="unsafe")
            )
        return positions

    def repeated_cell(self) -> list[int] | None:
        """The indices of a cell that is listed twice, if there is one."""
        place = self.patterns[0].first_repeat()
        return None if place < 0 else [int(x[place]) for x in self.positions()]

    def residual_gradient(self, terms: Terms) -> tuple[float, Floats]:
        """‖E‖² and the MTTKRPs of the residual E, as `Target` gives them."""
        stack = padded(terms.vectors)
        rank = len(terms.weights)
        parts = []
        squares = 0.0
        for pattern, own, factor in zip(
            self.patterns, segre.split(stack, self.shape), terms.factors, strict=True
        ):
            own[:, :rank] *= terms.weights
            squares, sums = pattern.residual_gradient(stack)
            own[:, :rank] = factor
            parts.append(sums[:, :rank])
        return squares, np.concatenate(parts)

    def normal_product(self, stack: Factor, change: Floats) -> Floats:
        """The MTTKRPs of a tangent tensor's listed cells. `stack` has the terms' unit vectors."""
        rank = change.shape[1]
        moved = padded(change)
        return np.concatenate([x.normal_product(stack, moved)[:, :rank] for x in self.patterns])

    def factorised_blocks(
        self, mode: int, stack: Factor, shift: Floats, *, fit: bool = False, keep: bool = True
    ) -> Blocks:
        """The systems of a mode's lines, as for a matrix, with `shift` on their diagonals."""
        return Blocks(self.patterns[mode], stack, shift, np.ones(len(shift)), fit=fit, keep=keep)

    def line_sums(self, mode: int, stack: Factor, rank: int) -> tuple[Floats, Floats]:
        """For each line of a mode, Σ p pᵀ and Σ y p over its cells."""
        ones = np.ones(rank)
        pattern = self.patterns[mode]
        return Blocks(pattern, stack, ones, ones, fit=True, keep=False, sums_alone=True).sums()
