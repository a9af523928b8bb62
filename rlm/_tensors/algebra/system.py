"""The damped normal equations of CP, in either form, and the choice between Cholesky and CG."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from rlm._manifolds.segre import Shape, edges
from rlm._optimize.subproblems.cg import Operator, Solution, conjugate_gradients
from rlm._typing import Flags, Floats


class Damping(NamedTuple):
    """What is added to the diagonal of J*J, in mode 0 and in the other modes.

    Each has a value for each term, though `first` may be one value for them all.
    """

    first: Floats | float
    rest: Floats


class Factorization(NamedTuple):
    """A solver for the damped system, and the Cholesky factors that it uses."""

    solve: Operator
    triangles: tuple[Floats, ...]

    @property
    def least_pivot(self) -> float:
        return min(float(x.diagonal(axis1=-2, axis2=-1).min()) for x in self.triangles)


class System(Protocol):
    """J*J at one point. A solver returns None where rounding leaves its matrix indefinite."""

    @property
    def direct(self) -> bool:
        """Whether it is small enough to factorize."""

    def product(self, tangent: Floats) -> Floats: ...

    def solve_first(self, rhs: Floats, damping: Floats | float) -> Floats | None:
        """Solves with the diagonal block of mode 0 alone."""

    def factorize(self, damping: Damping) -> Factorization | None: ...

    def preconditioner(self, damping: Damping) -> Operator | None: ...

    def factor_product(self, change: Floats) -> Floats:
        """Multiplies J*J by any change of the factors, on the tangent space or off it."""

    def row_blocks(self, mode: int) -> Floats:
        """The r × r diagonal block for each row of that factor, or one block that they share."""

    def held_solver(self, damping: Damping, held: Flags) -> tuple[Operator, bool]:
        """A solver for a change of the factors that is 0 where `held`, and whether it is exact.

        The parts of the change that lie off the tangent space have a penalty of weight 1. A solver
        that is not exact serves as a preconditioner.
        """


def held_blocks(blocks: Floats, held: Flags) -> Floats:
    """A block for each row of `held`, with the identity's rows and columns at the held places."""
    free = ~held
    result = blocks * (free[:, :, None] & free[:, None])
    result.reshape(len(held), -1)[:, :: held.shape[1] + 1] += held
    return np.asarray(result)


def row_inverses(system: System, shape: Shape, damping: Damping, held: Flags) -> Floats:
    """The inverse of each row's damped block on its free places, with 0 on the held ones."""
    rank = held.shape[1]
    parts = []
    for mode, rows in enumerate(np.split(held, edges(shape)[1:-1])):
        shift = damping.first if mode == 0 else damping.rest
        blocks = system.row_blocks(mode) + shift * np.eye(rank)
        if len(blocks) == len(rows):
            parts.append(np.linalg.inv(held_blocks(blocks, rows)))
            continue
        # The rows share one block, so only those with a held place need an inverse of their own.
        parts.append(np.repeat(np.linalg.inv(blocks), len(rows), axis=0))
        if (some := rows.any(axis=1)).any():
            parts[-1][some] = np.linalg.inv(held_blocks(blocks, rows[some]))
    return np.asarray(np.concatenate(parts) * ~held[:, :, None])


def by_rows(inverses: Floats) -> Operator:
    """The operator that multiplies each row by its own matrix."""
    return lambda x: np.einsum("pij,pj->pi", inverses, x)


def solve_damped(
    system: System,
    rhs: Floats,
    damping: Damping,
    first_rows: int,
    tolerance: float,
    most_iterations: int,
    deadline: float = math.inf,
) -> Solution | None:
    """Solves by Cholesky if the system is small enough, and otherwise by preconditioned CG."""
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
