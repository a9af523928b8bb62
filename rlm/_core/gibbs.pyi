from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats, Integers

def draw_lines(
    pattern: Pattern,
    own: Factor,
    other: Factor,
    scales: Factor,
    precisions: Floats,
    prior: Floats,
    pull: Factor,
    relax: float,
    key: int,
) -> tuple[Factor, Floats]: ...
def variance_over_draws(
    left: Factor, right: Factor, rows: Integers, cols: Integers, threads: int
) -> Floats: ...
