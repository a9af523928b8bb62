from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats

GUARD: dict[str, float]

class Blocks:
    fitted: Factor
    explained: float
    variances: Floats
    def __init__(
        self,
        pattern: Pattern,
        other: Factor,
        shift: Floats,
        metric: Floats,
        frozen: int = ...,
        line_weights: Floats | None = ...,
        fit: bool = ...,
        keep: bool = ...,
        further: Pattern | None = ...,
        counts: Floats | None = ...,
        sums_alone: bool = ...,
    ) -> None: ...
    def sums(self) -> tuple[Factor, Factor]: ...
    def solve(self, rhs: Factor) -> tuple[Factor, float]: ...
