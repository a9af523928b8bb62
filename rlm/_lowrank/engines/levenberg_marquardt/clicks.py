"""The cost of clicks, as the Levenberg-Marquardt loop sees it. A step moves both factors.

The residuals stay large at the optimum, so the model has Newton's Hessian. Where that has negative
curvature, Gauss-Newton's takes its place. CG solves either, and neither is ever formed.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import combined, inner
from rlm._core.sampling import multiply
from rlm._core.tangent import normal_product
from rlm._lowrank.data.layout import SIDES, other_side
from rlm._lowrank.engines.click_als import weighted_squares
from rlm._lowrank.engines.policy import CLICK_NEWTON
from rlm._lowrank.likelihoods.clicks import Clicks
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.state.factors import Factors
from rlm._optimize.iterate import Step
from rlm._optimize.subproblems.cg import Krylov
from rlm._typing import Factor, Floats


class ClickIterate:
    """A step is one array: the rows of L, and below them those of R.

    The factors are float64. `check` raises `Halt` at a limit.
    """

    curvature = 1.0  # the damping's metric is the preconditioner

    def __init__(self, objective: Objective, point: Factors, check: Callable[[], None]) -> None:
        dataset, likelihood, prior = objective
        assert isinstance(likelihood, Clicks)
        self.point = point
        self._objective, self._likelihood, self._check = objective, likelihood, check
        self._grams = [objective.space.plain_gram(x, point.on(x), point.rank) for x in SIDES]
        in_left, in_right = (objective.system(x, point).gradient(point.on(x))[1] for x in SIDES)
        self._gradients = [in_left, dataset.agreed(in_right)]
        penalty = float(prior.ridges[0]) * sum(weighted_squares(objective, x, point) for x in SIDES)
        self.cost = objective.misfit(point) + penalty / 2
        self.stated_cost = self.cost
        self.residual_norm = math.sqrt(2 * self.cost)
        self.data_norm = dataset.data_norm
        of_rows, of_cols = (_sum_of_products(x, x) for x in self._gradients)
        self.stated_grad_norm = math.sqrt(dataset.total(of_rows) + of_cols)

    def stated_norm(self, step: Step) -> float:
        return math.sqrt(self._dot(step.vector, step.vector))

    def solve(self, damping: float) -> Step | None:
        return self._solve(damping, True) or self._solve(damping, False)

    def retract(self, step: Step) -> Self:
        threads, moves = self._objective.dataset.threads, self._sides(step.vector)
        left, right = (combined(self.point.on(x), moves[x], 1.0, threads) for x in SIDES)
        return type(self)(self._objective, self.point._replace(left=left, right=right), self._check)

    def hides_decrease(self, amount: float) -> bool:
        return False

    def _solve(self, damping: float, is_newton: bool) -> Step | None:
        """None at negative curvature."""
        metric = self._metric
        cg = Krylov(
            lambda x: self._product(x, is_newton) + damping * metric * x,
            -np.vstack(self._gradients),
            lambda x: x / metric,
            self._dot,
        )
        # Dembo, Eisenstat and Steihaug (1982): this makes the convergence superlinear.
        share = np.clip(math.sqrt(cg.energy / self.cost), *CLICK_NEWTON.energy_shares)
        goal = share * cg.energy
        while cg.goes_on(goal, CLICK_NEWTON.most_cg_steps, math.inf):
            self._check()
            curvature = cg.curvature()
            if not curvature > 0:
                if is_newton and cg.iterations < CLICK_NEWTON.useful_cg_steps:
                    return None
                break
            cg.advance(cg.energy / curvature)
        norm = math.sqrt(self._dot(cg.solution, metric * cg.solution))
        is_solved = cg.energy <= CLICK_NEWTON.energy_shares[1] * goal / share
        return Step(cg.solution, norm, cg.decrease, cg.iterations, is_solved)

    def _product(self, step: Floats, is_newton: bool) -> Floats:
        objective, at, moves = self._objective, self.point, self._sides(step)
        dataset, space, alpha = (
            objective.dataset,
            objective.space,
            self._likelihood.unobserved_weight,
        )
        parts = []
        for side in SIDES:
            held, pattern, prior = other_side(side), dataset.patterns[side], objective.prior
            own, other = at.on(side), at.on(held)
            part = normal_product(pattern, own, moves[side], other, moves[held])
            part = dataset.totals_by_line(side, part)
            change = space.whole(held, inner(moves[held], other, at.rank, dataset.threads))
            if is_newton:
                part += multiply(pattern, self._residuals[side], moves[held])
                change = change + change.T
            part += space.times(side, moves[side], alpha * self._grams[held])
            part += space.times(side, own, alpha * change)
            weights = space.line_weights[side]
            parts.append(
                combined(part, moves[side], prior.ridges, dataset.threads, line_weights=weights)
            )
        return np.vstack(parts)

    @cached_property
    def _residuals(self) -> list[Floats]:
        return [self._objective.residuals(side, self.point) for side in SIDES]

    @cached_property
    def _metric(self) -> Floats:
        """The diagonal of the lines' systems, were each line's clicks spread evenly."""
        dataset, _, prior = self._objective
        parts = []
        for side in SIDES:
            held, weights = other_side(side), prior.space.line_weights[side]
            assert weights is not None
            squares = np.diag(self._grams[held])
            squares = np.maximum(squares, 1e-10 * squares.max() + 1e-100)
            cells = self._likelihood.unobserved_weight + dataset.masses[side] / dataset.shape[held]
            part = np.ones(self.point.on(side).shape)
            part[:, : len(squares)] = np.outer(cells, squares) + np.outer(weights, prior.ridges)
            parts.append(part)
        return np.vstack(parts)

    def _sides(self, step: Floats) -> list[Factor]:
        """Copies that the kernels can use."""
        return [padded(part) for part in np.split(step, [len(self.point.left)])]

    def _dot(self, a: Floats, b: Floats) -> float:
        rows = len(self.point.left)
        of_rows = self._objective.dataset.total(_sum_of_products(a[:rows], b[:rows]))
        return of_rows + _sum_of_products(a[rows:], b[rows:])


def _sum_of_products(a: Factor, b: Factor) -> float:
    """Not by BLAS, whose order of sums differs among processors."""
    return float(np.einsum("ij,ij->i", a, b).sum(dtype=np.float64))
