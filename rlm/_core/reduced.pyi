from typing import NamedTuple

from rlm._core.blocks import Blocks
from rlm._core.cholesky import DampedCholesky
from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats

class Solution(NamedTuple):
    right: Factor
    left: Factor
    decrease: float
    iterations: int
    solved: bool
    indefinite: bool

class ReducedSystem:
    def __init__(
        self,
        by_row: Pattern,
        by_col: Pattern,
        left: Factor,
        right: Factor,
        row_blocks: Blocks,
        shift: Floats,
        line_scale: Floats | None = ...,
        curvature: tuple[Factor, Factor] | tuple[None, None] = ...,
    ) -> None: ...
    def product(self, direction: Factor) -> tuple[Factor, Factor]: ...
    def solve(
        self,
        rhs: Factor,
        preconditioner: Blocks | DampedCholesky,
        relative: float,
        absolute: float,
        limit: int,
        deadline: float,
    ) -> Solution: ...
