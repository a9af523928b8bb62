from rlm._typing import Floats, Integers

def column_sums(
    cols: Integers, values: Floats, weights: Floats | None, width: int, unit: float
) -> Floats: ...
