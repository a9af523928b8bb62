from rlm._typing import Floats

MAX_SIZE: int

class DampedCholesky:
    positive: bool
    def __init__(self, matrix: Floats, damping: float | Floats, overwrite: bool = ...) -> None: ...
    def solve(self, rhs: Floats) -> Floats: ...
