"""A Jacobian in tangent coordinates. Its three forms are three ways to solve the damped system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rlm._manifolds.frame import Frame
from rlm._optimize.subproblems.cg import Solution
from rlm._typing import Flags, Floats

Solver = Callable[[Floats], Solution]
"""From r to the s that minimises ‖r + J s‖² + damping · ‖scales ∘ s‖²."""


class Bend(NamedTuple):
    """What the manifold's curve adds to J*J. With it, a linear residual gets Newton's steps."""

    frame: Frame
    gradient: Floats
    """The Euclidean one."""

    def times(self, step: Floats) -> Floats:
        return self.frame.bent(self.gradient, step)


class Linear(ABC):
    matrix: Any
    column_norms: Floats
    """Not finite if J is not."""

    @property
    def kept(self) -> Any:
        """What a result holds of it."""
        return self.matrix

    def times(self, step: Floats) -> Floats:
        return np.asarray(self.matrix @ step)

    def transpose_times(self, residual: Floats) -> Floats:
        return np.asarray(self.matrix.T @ residual)

    def term_size(self, direction: Floats, sizes: Floats) -> float:
        """|direction|ᵀ |J| sizes: how large the terms are whose rounding reaches the cost."""
        return float(np.abs(direction) @ (abs(self.matrix) @ sizes))

    def _rough_term_size(self, direction: Floats, sizes: Floats) -> float:
        """From the columns' norms alone, where J's entries are not at hand."""
        return float(np.linalg.norm(direction) * np.linalg.norm(self.column_norms * sizes))

    @abstractmethod
    def without(self, held: Flags) -> "Linear":
        """With zeros in those columns."""

    @abstractmethod
    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver | None:
        """`tolerance` is for an iterative solve."""

    @abstractmethod
    def bent_solver(
        self, bend: Bend, damping: float, scales: Floats, tolerance: float
    ) -> Solver | None:
        """With `bend` added to J*J. None if that is found not to be safely positive definite."""


def positive(norms: Floats) -> Floats:
    """As scales. Nothing depends on the scale of a column of zeros."""
    return np.where(norms > 0, norms, 1.0)
