from collections.abc import Callable

from rlm._typing import Floats

def fit_prior(
    squares: Floats,
    counts: Floats,
    trend: Floats | None,
    least_shape: float,
    total: Callable[[Floats], Floats],
) -> tuple[float, Floats, float]: ...
