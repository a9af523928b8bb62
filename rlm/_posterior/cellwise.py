"""What the beliefs that predict cell by cell have in common."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from rlm._typing import Floats, Integers


class Cellwise(ABC):
    """It has no factors to multiply out, so it serves as its own estimate."""

    @property
    @abstractmethod
    def column_count(self) -> int: ...

    @abstractmethod
    def at(self, rows: Integers, cols: Integers, threads: int = 1) -> Floats: ...

    @property
    def estimate(self) -> Self:
        return self

    def of_rows(self, rows: Integers) -> Floats:
        width = self.column_count
        return self.at(rows.repeat(width), np.tile(np.arange(width), len(rows))).reshape(-1, width)
