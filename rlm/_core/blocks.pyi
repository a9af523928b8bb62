from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats

GUARD: dict[str, float]

class Blocks:
    fitted: Factor
    explained: float
    def __init__(
        self,
        pattern: Pattern,
        other: Factor,
        shift: Floats,
        metric: Floats,
        frozen: int = ...,
        offset_scale: Floats | None = ...,
        fit: bool = ...,
        keep: bool = ...,
    ) -> None: ...
    def solve(self, rhs: Factor) -> tuple[Factor, float]: ...
