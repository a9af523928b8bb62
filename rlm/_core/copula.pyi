from rlm._typing import Floats

def draw_rows(
    latents: Floats,
    weights: Floats,
    bounds: Floats,
    mean: Floats,
    precision: Floats,
    dof: float,
    sums: Floats | None,
    key: int,
    threads: int,
) -> float: ...
