"""The damped normal equations of CP, in either form, and the choice between Cholesky and CG."""

import math
from typing import NamedTuple, Protocol

from rlm._solvers.cg import Operator, Solution, conjugate_gradients
from rlm._typing import Floats


class Damping(NamedTuple):
    """On mode 0 and on the other modes: one value, or one a term."""

    first: Floats | float
    rest: Floats


class Factorization(NamedTuple):
    solve: Operator
    triangles: tuple[Floats, ...]

    @property
    def least_pivot(self) -> float:
        return min(float(x.diagonal(axis1=-2, axis2=-1).min()) for x in self.triangles)


class System(Protocol):
    """Each solve gives None where rounding leaves its matrix indefinite."""

    @property
    def direct(self) -> bool:
        """Whether it is small enough to factorize."""

    def product(self, tangent: Floats) -> Floats: ...

    def solve_first(self, rhs: Floats, damping: Floats | float) -> Floats | None:
        """With mode 0's block alone."""

    def factorize(self, damping: Damping) -> Factorization | None: ...

    def preconditioner(self, damping: Damping) -> Operator | None: ...


def solved(
    system: System,
    rhs: Floats,
    damping: Damping,
    first_rows: int,
    tolerance: float,
    most_iterations: int,
    deadline: float = math.inf,
) -> Solution | None:
    if system.direct:
        factorization = system.factorize(damping)
        return None if factorization is None else Solution(factorization.solve(rhs), 0, True)
    if (precondition := system.preconditioner(damping)) is None:
        return None

    def product(tangent: Floats) -> Floats:
        image = system.product(tangent)
        image[:first_rows] += damping.first * tangent[:first_rows]
        image[first_rows:] += damping.rest * tangent[first_rows:]
        return image

    return conjugate_gradients(product, rhs, tolerance, most_iterations, deadline, precondition)
