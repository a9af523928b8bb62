from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from rlm._core.vocabulary import Vocabulary
from rlm._typing import Integers

def scan(
    data: bytes,
    start: int,
    delimiter: str,
    decimal: str,
    width: int,
    columns: Sequence[int],
    vocabularies: Sequence[Vocabulary],
    room: Callable[[int], Sequence[NDArray[Any]]],
    threads: int,
) -> list[Integers] | None: ...
def renumber(codes: Integers, numbers: Integers, threads: int) -> None: ...
