"""Preconditioned conjugate gradients. SciPy's cannot hand back its iterate when time runs out."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from rlm._typing import Floats

Operator = Callable[[Floats], Floats]


class Solution(NamedTuple):
    vector: Floats
    iterations: int
    solved: bool


class Krylov:
    """The recurrences of CG, from a solution of zero. Each caller has its own stopping rule."""

    def __init__(
        self,
        product: Operator,
        rhs: Floats,
        precondition: Operator = lambda residual: residual,
        dot: Callable[[Floats, Floats], Any] = np.vdot,
    ) -> None:
        self._dot = dot
        self._product = product
        self._precondition = precondition
        self._rhs = rhs
        self.solution = np.zeros_like(rhs)
        self._residual = rhs.copy()
        self.direction = precondition(self._residual).copy()
        self.energy = float(self._dot(rhs, self.direction))
        """The residual's squared norm, in the preconditioner's metric."""
        self.iterations = 0

    def goes_on(self, goal: float, most_iterations: int, deadline: float) -> bool:
        return (
            self.energy > goal and self.iterations < most_iterations and perf_counter() < deadline
        )

    def curvature(self) -> float:
        """The curvature along `direction`. It must be called before each `advance`."""
        self._image = self._product(self.direction)
        return float(self._dot(self.direction, self._image))

    def advance(self, length: float) -> None:
        self.solution += length * self.direction
        self._residual -= length * self._image
        preconditioned = self._precondition(self._residual)
        previous = self.energy
        self.energy = float(self._dot(self._residual, preconditioned))
        self.direction *= self.energy / previous
        self.direction += preconditioned
        self.iterations += 1

    @property
    def decrease(self) -> float:
        """How much `solution` lowers the quadratic that is being minimised."""
        return float(self._dot(self._rhs + self._residual, self.solution)) / 2


def conjugate_gradients(
    product: Operator,
    rhs: Floats,
    tolerance: float,
    most_iterations: int,
    deadline: float = math.inf,
    precondition: Operator = lambda residual: residual,
) -> Solution:
    """Runs CG from zero, until the residual's preconditioned norm has fallen by `tolerance`."""
    cg = Krylov(product, rhs, precondition)
    goal = tolerance**2 * cg.energy
    while cg.goes_on(goal, most_iterations, deadline):
        curvature = cg.curvature()
        if not curvature > 0:
            break
        cg.advance(cg.energy / curvature)
    return Solution(cg.solution, cg.iterations, cg.energy <= goal)
