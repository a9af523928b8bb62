"""The damped normal equations of CP, in either form, and the choice between Cholesky and CG."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from rlm._manifolds.segre import Shape, edges
from rlm._optimize.subproblems.cg import Operator, Solution, conjugate_gradients
from rlm._typing import Flags, Floats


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

    def factor_product(self, change: Floats) -> Floats:
        """For any change of the factors, on the tangent space or off it."""

    def row_blocks(self, mode: int) -> Floats:
        """The r × r block of each row of that factor, or one for them all."""

    def held_solver(self, damping: Damping, held: Flags) -> tuple[Operator, bool]:
        """For a change of the factors that is 0 where `held`, with a unit charge on its parts off
        the tangent space. Also whether it is exact, or else a preconditioner."""


def held_blocks(blocks: Floats, held: Flags) -> Floats:
    """One for each row of `held`, with the identity's rows and columns at those places."""
    free = ~held
    result = blocks * (free[:, :, None] & free[:, None])
    result.reshape(len(held), -1)[:, :: held.shape[1] + 1] += held
    return np.asarray(result)


def row_inverses(system: System, shape: Shape, damping: Damping, held: Flags) -> Floats:
    """Of each row's damped block, on its free places. They are 0 on the others."""
    rank, parts = held.shape[1], []
    for mode, rows in enumerate(np.split(held, edges(shape)[1:-1])):
        blocks = system.row_blocks(mode) + (damping.rest if mode else damping.first) * np.eye(rank)
        if len(blocks) == len(rows):
            parts.append(np.linalg.inv(held_blocks(blocks, rows)))
            continue
        parts.append(np.repeat(np.linalg.inv(blocks), len(rows), axis=0))
        if (some := rows.any(axis=1)).any():
            parts[-1][some] = np.linalg.inv(held_blocks(blocks, rows[some]))
    return np.asarray(np.concatenate(parts) * ~held[:, :, None])


def by_rows(inverses: Floats) -> Operator:
    return lambda x: np.einsum("pij,pj->pi", inverses, x)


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
