"""A Jacobian in tangent coordinates. Its three forms are three ways to solve the damped system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rlm._manifolds.frame import Frame
from rlm._optimize.subproblems.cg import Solution
from rlm._typing import Flags, Floats

Solver = Callable[[Floats], Solution]
"""Maps a residual r to the step s that minimises ‖r + J s‖² + damping · ‖scales ∘ s‖²."""


class Bend(NamedTuple):
    """The Weingarten term: what the manifold's curvature adds to J*J in the cost's Hessian.

    With it, a linear residual gets Newton's steps.
    """

    frame: Frame
    gradient: Floats
    """The cost's Euclidean gradient, in the ambient space."""

    def times(self, step: Floats) -> Floats:
        return self.frame.bent(self.gradient, step)


class Linear(ABC):
    matrix: Any
    column_norms: Floats
    """The norms of J's columns. They are not all finite if J is not."""

    @property
    def kept(self) -> Any:
        """The form of the Jacobian that a result keeps."""
        return self.matrix

    def times(self, step: Floats) -> Floats:
        return np.asarray(self.matrix @ step)

    def transpose_times(self, residual: Floats) -> Floats:
        return np.asarray(self.matrix.T @ residual)

    def term_size(self, direction: Floats, sizes: Floats) -> float:
        """|direction|ᵀ |J| sizes: how large the terms are whose rounding reaches the cost."""
        return float(np.abs(direction) @ (abs(self.matrix) @ sizes))

    def _rough_term_size(self, direction: Floats, sizes: Floats) -> float:
        """Estimates `term_size` from the columns' norms, where J's entries are not at hand."""
        return float(np.linalg.norm(direction) * np.linalg.norm(self.column_norms * sizes))

    @abstractmethod
    def without(self, held: Flags) -> "Linear":
        """A copy of this Jacobian, with zeros in the `held` columns."""

    @abstractmethod
    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver | None:
        """A solver for the damped system, or None if it is singular. `tolerance` is for CG."""

    @abstractmethod
    def bent_solver(
        self, bend: Bend, damping: float, scales: Floats, tolerance: float
    ) -> Solver | None:
        """The same with `bend` added to J*J. None if that proves not safely positive definite."""


def positive(norms: Floats) -> Floats:
    """Replaces norms of 0 by 1, for use as scales. The scale of a zero column does not matter."""
    return np.where(norms > 0, norms, 1.0)
