from collections.abc import Sequence

from rlm._typing import Floats, Integers

def scan(
    data: bytes,
    start: int,
    delimiter: str,
    decimal: str,
    width: int,
    columns: Sequence[int],
    threads: int,
) -> list[tuple[list[str], Integers, Floats]] | None: ...
