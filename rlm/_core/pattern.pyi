from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rlm._runtime.communicator import Communicator
from rlm._typing import Floats, Integers

ONE_PANEL: int

class Pattern:
    lines: int
    others: int
    size: int
    threads: int
    starts: Integers
    index: Integers
    values: Floats
    weights: Floats | None
    counts: Integers
    comm: Communicator
    shared: bool
    def __init__(
        self,
        own: Integers,
        other: Integers,
        values: Floats,
        weights: Floats | None,
        shape: tuple[int, int],
        panel_bits: int,
        threads: int,
        scale: float = ...,
        origin: float = ...,
        numbering: tuple[Integers | None, Integers | None] = ...,
        narrow: bool = ...,
    ) -> None: ...
    def with_weights(self, weights: Floats) -> Pattern: ...
    def with_values(self, values: Floats) -> Pattern: ...
    def with_empty_lines(
        self, own: Integers | None, other: Integers | None, shape: tuple[int, int]
    ) -> Pattern: ...
    def add_up_repeats(self) -> None: ...
    def as_clicks(self) -> Pattern: ...
    def places_of(self, own: Integers, other: Integers) -> Integers: ...
    def scaled_values(self) -> Floats: ...
    def share(self, comm: Communicator, shared: bool) -> None: ...
    def own_index(self) -> Integers: ...
    def transposed(self, panel_bits: int, room: object = ...) -> Pattern: ...
    def masses(self) -> Floats: ...
    def count_repeats(self) -> int: ...
    def new_per_entry(self, dtype: DTypeLike) -> NDArray[Any]: ...

def occupied(index: Integers, lines: int, threads: int) -> NDArray[np.bool_]: ...
