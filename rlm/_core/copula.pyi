from typing import Any

from rlm._typing import Floats, Integers

def draw_rows(
    rows: Any,
    mixture: Any,
    dof: float,
    sums: Floats | None,
    level_sums: Floats | None,
    key: int,
    threads: int,
) -> float: ...
def sums_by_level(
    codes: Integers, weights: Floats, latents: Floats, components: int, levels: int
) -> tuple[Floats, Floats, Floats]: ...
