from collections.abc import Callable, Sequence

from rlm._core.vocabulary import Vocabulary
from rlm._typing import Flags, Floats, Integers

class Scanner:
    vocabularies: list[Vocabulary]
    def __init__(
        self, delimiter: str, width: int, ids: Sequence[int], numbers: Sequence[int], threads: int
    ) -> None: ...
    def read(
        self,
        data: bytes,
        start: int,
        stop: int,
        decimal: str,
        room: Callable[[int], tuple[list[Integers], Floats]],
    ) -> tuple[Flags, Integers, list[str]] | None: ...

def list_cells(
    block: Floats, first_row: int, rows: Integers, cols: Integers, values: Floats
) -> int: ...
def renumber(codes: Integers, numbers: Integers, threads: int) -> None: ...
