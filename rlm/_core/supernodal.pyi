from rlm._typing import Floats, Integers

class Structure:
    entries: int
    flops: float
    places: Integers
    diagonal: Integers
    def __init__(
        self, starts: Integers, indices: Integers, ordering: Integers, groups: Integers
    ) -> None: ...
    def normal_matrix(
        self, starts: Integers, indices: Integers, values: Floats, met: Integers, firsts: Integers
    ) -> Floats | None: ...
    def factorize(self, storage: Floats) -> bool: ...
    def solve(self, storage: Floats, rhs: Floats) -> Floats: ...
