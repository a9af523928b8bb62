from collections.abc import Callable

from rlm._core.filters import Filter
from rlm._typing import Field, Floats

class Smoother:
    def __init__(
        self,
        form: Filter,
        coefficients: Field,
        precisions: Field,
        slopes: Field,
        scales: Field,
        loadings: Floats,
        gaps: Field,
        threads: int,
    ) -> None: ...
    def constrain(self, state: Field, values: Field, loadings: Floats) -> None: ...
    def solve(
        self,
        state: Field,
        values: Field | None,
        key: int,
        tolerance: float,
        most_steps: int,
        check: Callable[[], object],
    ) -> tuple[int, bool]: ...
    def moments(self, state: Field) -> Floats: ...
