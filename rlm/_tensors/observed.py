"""Which cells a decomposition was fitted to. Its condition number depends on that."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm._tensors.algebra import condition
from rlm._tensors.algebra.listed_target import LEAST_DENSE
from rlm._typing import Flags, Floats, Integers


class Observed(NamedTuple):
    """With neither part, all cells were observed."""

    packed_mask: NDArray[np.uint8] | None = None
    """A bit for each cell of an array."""
    positions: Sequence[Integers] | None = None
    """The indices of listed cells, in each mode."""

    @classmethod
    def of_mask(cls, seen: Flags | None) -> "Observed":
        return cls() if seen is None else cls(np.packbits(seen))

    def is_quick(self, shape: tuple[int, ...]) -> bool:
        """Whether the condition number takes no long passes over the cells."""
        is_whole = self.packed_mask is None and self.positions is None
        return is_whole or math.prod(shape) <= condition.SMALL_TENSOR

    def condition_number(self, factors: Sequence[Floats]) -> float:
        if self.positions is not None:
            return condition.listed_condition_number(factors, self.positions)
        if self.packed_mask is None:
            return condition.condition_number(factors)
        shape = tuple(map(len, factors))
        seen = np.unpackbits(self.packed_mask, count=math.prod(shape)).view(bool).reshape(shape)
        if seen.mean() < LEAST_DENSE:
            return condition.listed_condition_number(factors, np.nonzero(seen))
        return condition.masked_condition_number(factors, seen)
