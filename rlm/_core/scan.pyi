from collections.abc import Sequence

from rlm._typing import Floats, Integers

class Vocabulary:
    @property
    def texts(self) -> list[str]: ...

def scan(
    data: bytes,
    start: int,
    delimiter: str,
    decimal: str,
    width: int,
    columns: Sequence[int],
    vocabularies: Sequence[Vocabulary],
    threads: int,
) -> list[tuple[Integers, Floats]] | None: ...
