from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats, Integers

def residual_gradient(
    pattern: Pattern,
    own: Factor,
    other: Factor,
    samples: Floats | None = ...,
    weighted: Factor | None = ...,
    further: Pattern | None = ...,
) -> tuple[float, Factor]: ...
def multiply(pattern: Pattern, values: Floats | None, other: Factor) -> Factor: ...
def sample(
    left: Floats, scales: Floats, right: Floats, rows: Integers, cols: Integers, threads: int
) -> Floats: ...
