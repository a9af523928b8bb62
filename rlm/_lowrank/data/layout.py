"""How the solver's matrix lies in the user's: which lines it keeps, and which way round it is."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from rlm._data.triplets import Shape
from rlm._typing import Floats, Integers

ROWS, COLUMNS = 0, 1
SIDES = ROWS, COLUMNS
_Item = TypeVar("_Item")


def other_side(side: int) -> int:
    return COLUMNS if side == ROWS else ROWS


@dataclass(frozen=True)
class Layout:
    """The solver leaves out lines without entries, and takes the longer side for its rows."""

    shape: Shape
    """The user's."""
    kept: tuple[Integers | None, Integers | None] = (None, None)
    """The user's rows and columns that have entries. None stands for all of them."""
    transposed: bool = False

    def turned(self, rows: _Item, cols: _Item) -> tuple[_Item, _Item]:
        """From the user's order of the two sides to the solver's, or back."""
        return (cols, rows) if self.transposed else (rows, cols)

    def inward(self, rows: Floats, cols: Floats) -> tuple[Floats, Floats]:
        """Two arrays with an item for each of the user's lines, as the solver has them."""
        sides = zip((rows, cols), self.kept, strict=True)
        return self.turned(*(x if kept is None else x[kept] for x, kept in sides))

    def outward(self, left: Floats, right: Floats) -> tuple[Floats, Floats]:
        """The reverse of `inward`. Lines without entries get zeros."""
        rows, cols = self.turned(left, right)
        return self.with_empty_lines(ROWS, rows), self.with_empty_lines(COLUMNS, cols)

    def with_empty_lines(self, side: int, values: Floats) -> Floats:
        """`side` is the user's, and `values` has an item for each of its lines that is kept."""
        if self.kept[side] is None:
            return np.ascontiguousarray(values)
        full = np.zeros((self.shape[side], *values.shape[1:]), values.dtype)
        full[self.kept[side]] = values
        return full

    def solver_lines(self, side: int, lines: Integers) -> Integers:
        """The solver's numbers for some of the user's lines, or -1 for one that it lacks."""
        kept = self.kept[side]
        if kept is None:
            return lines.astype(np.int64)
        numbering = np.full(self.shape[side], -1)
        numbering[kept] = np.arange(len(kept))
        return np.asarray(numbering[lines])
