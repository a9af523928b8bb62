from typing import NamedTuple

from rlm._core.blocks import Blocks
from rlm._core.cholesky import DampedCholesky
from rlm._core.gauge import Gauge
from rlm._core.reduced import ReducedSystem
from rlm._typing import Factor, Floats

class Solution(NamedTuple):
    right: Factor
    left: Factor
    decrease: float
    norm: float
    iterations: int
    solved: bool
    at_boundary: bool

class ConjugateGradients:
    def __init__(
        self,
        system: ReducedSystem,
        preconditioner: Blocks | DampedCholesky,
        rhs: Factor,
        gauge: Gauge | None = ...,
        turn: Floats | None = ...,
    ) -> None: ...
    @property
    def energy(self) -> float: ...
    def solve(self, tolerance: float, radius: float, limit: int, deadline: float) -> Solution: ...
