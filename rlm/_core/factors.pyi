from numpy.typing import DTypeLike

from rlm._typing import Factor, Floats

def inner(
    a: Factor, b: Factor, rank: int, threads: int, line_weights: Floats | None = ...
) -> Floats: ...
def cross(
    a: Factor, a_rank: int, b: Factor, b_rank: int, threads: int, line_weights: Floats | None = ...
) -> Floats: ...
def transformed(a: Factor, matrix: Floats, threads: int) -> Factor: ...
def combined(
    x: Factor,
    y: Factor | None,
    beta: float | Floats,
    threads: int,
    dtype: DTypeLike = ...,
    alpha: float = ...,
    line_weights: Floats | None = ...,
) -> Factor: ...
