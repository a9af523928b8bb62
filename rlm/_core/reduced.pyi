from rlm._core.blocks import Blocks
from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats

class ReducedSystem:
    def __init__(
        self,
        by_row: Pattern,
        by_col: Pattern,
        left: Factor,
        right: Factor,
        row_blocks: Blocks,
        shift: Floats,
        line_weights: Floats | None = ...,
        curvature: tuple[Factor, Factor] | tuple[None, None] = ...,
    ) -> None: ...
    def product(self, direction: Factor) -> tuple[Factor, Factor]: ...
