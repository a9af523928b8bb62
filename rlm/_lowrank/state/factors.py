"""Factors X = L Rᵀ: the state of every engine.

Offsets ride along as two more columns, [L, b, 1] and [R, 1, c], so that the kernels need not know
of them. Each factor is padded with zeros to a whole number of vectors.
"""

from typing import NamedTuple, Self

import numpy as np

from rlm._core.dispatch import padded
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES, other_side
from rlm._lowrank.state.posterior import Posterior
from rlm._typing import Factor, Floats

LineOffsets = tuple[Floats, Floats]
"""b and c."""

_LOST_IN_ROUNDING = 1e-14  # of the largest singular value
_WAITING_LENGTH = 1e-100


def offset_column(side: int, rank: int) -> int:
    """Where a side's factor has its offsets. The opposite factor has ones there."""
    return rank + side


def ones_column(side: int, rank: int) -> int:
    return offset_column(other_side(side), rank)


class Factors(NamedTuple):
    left: Factor
    right: Factor
    rank: int
    has_offsets: bool = False

    @classmethod
    def joined(cls, left: Factor, right: Factor, offsets: LineOffsets | None = None) -> Self:
        """From factors without padding, in their precision."""
        rank = right.shape[1]
        width = rank if offsets is None else rank + 2
        both = [padded(x, right.dtype, width) for x in (left, right)]
        if offsets is not None:
            for side in SIDES:
                both[side][:, offset_column(side, rank)] = offsets[side]
                both[side][:, ones_column(side, rank)] = 1
        return cls(both[ROWS], both[COLUMNS], rank, offsets is not None)

    @property
    def width(self) -> int:
        """The number of columns in use."""
        return self.rank + 2 if self.has_offsets else self.rank

    def on(self, side: int) -> Factor:
        return self.left if side == ROWS else self.right

    def opposite(self, side: int) -> Factor:
        return self.right if side == ROWS else self.left

    def replacing(self, side: int, factor: Factor) -> "Factors":
        return self._replace(left=factor) if side == ROWS else self._replace(right=factor)

    def components(self, side: int) -> Factor:
        """A view of L or R, without the offsets and the padding."""
        return self.on(side)[:, : self.rank]

    @property
    def offsets(self) -> LineOffsets | None:
        if not self.has_offsets:
            return None
        b, c = (self.on(side)[:, offset_column(side, self.rank)] for side in SIDES)
        return b.astype(np.float64), c.astype(np.float64)

    def with_offsets(self, offsets: LineOffsets | None) -> "Factors":
        return Factors.joined(self.components(ROWS), self.components(COLUMNS), offsets)

    def leading(self, rank: int) -> "Factors":
        """With the first `rank` components at most."""
        if rank >= self.rank:
            return self
        return Factors.joined(self.left[:, :rank], self.right[:, :rank], self.offsets)

    def beside(self, more: "Factors") -> "Factors":
        """With the components of `more` after ours."""
        if self.width == 0:
            return more
        left, right = (np.hstack([self.components(x), more.components(x)]) for x in SIDES)
        return Factors.joined(left, right, self.offsets)

    def widened(self, matrix: Floats) -> Floats:
        """A map of the components, as one of whole factors that leaves the offsets alone."""
        if not self.has_offsets:
            return matrix
        wide = np.zeros((self.width, matrix.shape[1] + 2))
        wide[:-2, :-2] = matrix
        wide[-2:, -2:] = np.eye(2)
        return wide


def right_lengths(sizes: Floats) -> Floats:
    """The lengths of R's columns in a `State`. A component of size 0 keeps its direction there."""
    return np.where(sizes > 0, np.sqrt(sizes), _WAITING_LENGTH)


class State(NamedTuple):
    """Factors as a fit takes them and leaves them: in float64, balanced, and in descending order.

    So LᵀL = RᵀR = diag(sizes), where both products have the lines' weights.
    """

    factors: Factors
    sizes: Floats
    level: float | None = None
    """Of an unfinished run from the spectrum: the continuation's α, or 0 past its end."""
    near: bool = False
    """Whether it is known to lie so near a minimum that the first step needs no damping."""
    posterior: Posterior | None = None
    """Where the factors are the means of one."""

    @property
    def live_rank(self) -> int:
        """The number of components that are not lost in rounding."""
        return int(np.count_nonzero(self.sizes > _LOST_IN_ROUNDING * self.sizes[:1]))

    def leading(self, rank: int) -> "State":
        return self._replace(factors=self.factors.leading(rank), sizes=self.sizes[:rank])

    def without_zeros(self) -> "State":
        return self.leading(int(np.count_nonzero(self.sizes)))

    def with_right_lengths(self, lengths: Floats | float) -> Factors:
        """The same matrix, out of balance. A tiny component can grow only if its R is not tiny."""
        ratios = lengths / right_lengths(self.sizes)
        left, right = (self.factors.components(side) for side in SIDES)
        return Factors.joined(left / ratios, right * ratios, self.factors.offsets)
