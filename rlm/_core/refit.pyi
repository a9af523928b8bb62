from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats

def refit(
    pattern: Pattern,
    own: Factor,
    other: Factor,
    shift: Floats,
    typical: Floats,
    mass: Floats,
    steps: int,
    frozen: int = ...,
    line_weights: Floats | None = ...,
    common_shift: Floats | float = ...,
) -> tuple[float, float]: ...
