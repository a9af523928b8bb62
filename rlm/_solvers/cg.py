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


def conjugate_gradients(
    product: Operator,
    rhs: Floats,
    tolerance: float,
    most_iterations: int,
    deadline: float = math.inf,
    precondition: Operator = lambda residual: residual,
) -> Solution:
    """From zero, until the residual has fallen by `tolerance` in the preconditioner's norm."""
    solution, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual).copy()
    energy = float(np.vdot(residual, direction))
    goal, iterations = tolerance**2 * energy, 0
    while energy > goal and iterations < most_iterations and perf_counter() < deadline:
        image = product(direction)
        if not (curvature := float(np.vdot(direction, image))) > 0:
            break
        solution += energy / curvature * direction
        residual -= energy / curvature * image
        smoothed = precondition(residual)
        energy, previous = float(np.vdot(residual, smoothed)), energy
        direction *= energy / previous
        direction += smoothed
        iterations += 1
    return Solution(solution, iterations, energy <= goal)
