from rlm._core.pattern import Pattern
from rlm._typing import Factor, Floats

def normal_product(
    pattern: Pattern,
    own_basis: Factor,
    own_step: Factor,
    other_basis: Factor,
    other_step: Factor,
    samples: Floats | None = ...,
) -> Factor: ...
def normal_matrix(
    by_row: Pattern, left_basis: Factor, right_basis: Factor, rank: int
) -> Floats: ...
