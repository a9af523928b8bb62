"""A Jacobian in tangent coordinates. Its three forms are three ways to solve the damped system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rlm._solvers.cg import Solution
from rlm._typing import Floats

Solver = Callable[[Floats], Solution]
"""From r to the s that minimises ‖r + J s‖² + damping · ‖scales ∘ s‖²."""


class Linear(ABC):
    matrix: Any
    column_norms: Floats
    """Not finite if J is not."""

    def times(self, step: Floats) -> Floats:
        return np.asarray(self.matrix @ step)

    def transpose_times(self, residual: Floats) -> Floats:
        return np.asarray(self.matrix.T @ residual)

    def term_size(self, direction: Floats, sizes: Floats) -> float:
        """|direction|ᵀ |J| sizes: how large the terms are whose rounding reaches the cost."""
        return float(np.abs(direction) @ (abs(self.matrix) @ sizes))

    @abstractmethod
    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver | None:
        """`tolerance` is for an iterative solve."""


def positive(norms: Floats) -> Floats:
    """As scales. Nothing depends on the scale of a column of zeros."""
    return np.where(norms > 0, norms, 1.0)
