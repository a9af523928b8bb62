from collections.abc import Sequence
from typing import Any

from rlm._typing import Factor, Flags, Floats, Integers

def coarsened(items: Factor) -> tuple[Factor, Factor, Factor]: ...
def largest(
    queries: Any,
    catalogue: Any,
    coarse: tuple[Factor, Factor, Factor] | None,
    model: Any,
    count: int,
    bounds: Any,
    allowed: Flags | None,
    lists: Sequence[tuple[Integers, Integers, Integers]],
    threads: int,
) -> tuple[Integers, Floats]: ...
