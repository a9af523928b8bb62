from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats

def reduced_sums(
    by_row: Pattern,
    left: Factor,
    right: Factor,
    shift: Floats,
    metric: Floats,
    frozen: int = ...,
    line_weights: Floats | None = ...,
    deadline: float = ...,
) -> Floats | None: ...
def unpacked(sums: Floats, columns: int, rank: int, extra: Floats, weights: Floats) -> Floats: ...
