"""Preconditioned conjugate gradients. SciPy's cannot hand back its iterate when time runs out."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np

from rlm._typing import Floats

Operator = Callable[[Floats], Floats]


class Solution(NamedTuple):
    vector: Floats
    iterations: int
    solved: bool


class Krylov:
    """The recurrences alone, from zero. Each method that uses them stops in its own way."""

    def __init__(
        self, product: Operator, rhs: Floats, precondition: Operator = lambda residual: residual
    ) -> None:
        self._product, self._precondition, self._rhs = product, precondition, rhs
        self.solution, self._residual = np.zeros_like(rhs), rhs.copy()
        self.direction = precondition(self._residual).copy()
        self.energy = float(np.vdot(rhs, self.direction))
        """The residual's squared norm, in the preconditioner's metric."""
        self.iterations = 0

    def goes_on(self, goal: float, most_iterations: int, deadline: float) -> bool:
        return (
            self.energy > goal and self.iterations < most_iterations and perf_counter() < deadline
        )

    def curvature(self) -> float:
        """Along `direction`. It must come before each `advance`."""
        self._image = self._product(self.direction)
        return float(np.vdot(self.direction, self._image))

    def advance(self, length: float) -> None:
        self.solution += length * self.direction
        self._residual -= length * self._image
        smoothed = self._precondition(self._residual)
        self.energy, previous = float(np.vdot(self._residual, smoothed)), self.energy
        self.direction *= self.energy / previous
        self.direction += smoothed
        self.iterations += 1

    @property
    def decrease(self) -> float:
        """Of the quadratic that is being minimised."""
        return float(np.vdot(self._rhs + self._residual, self.solution)) / 2


def conjugate_gradients(
    product: Operator,
    rhs: Floats,
    tolerance: float,
    most_iterations: int,
    deadline: float = math.inf,
    precondition: Operator = lambda residual: residual,
) -> Solution:
    """From zero, until the residual has fallen by `tolerance` in the preconditioner's norm."""
    cg = Krylov(product, rhs, precondition)
    goal = tolerance**2 * cg.energy
    while cg.goes_on(goal, most_iterations, deadline) and (curvature := cg.curvature()) > 0:
        cg.advance(cg.energy / curvature)
    return Solution(cg.solution, cg.iterations, cg.energy <= goal)
