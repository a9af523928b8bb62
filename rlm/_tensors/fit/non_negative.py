"""CP with some factors held at 0 or more: the bounded step of `least_squares`, in the factors.

A step here is any change of the factors, since a step that stops at a bound need not be orthogonal
to the vectors, as a tangent is. Moving a term's length from one mode to another then changes
nothing. To pick one among such equal steps, the model penalises the part of the step along each
vector outside mode 0.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np

from rlm._core.segre import refit_rows
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.iterate import Step
from rlm._optimize.subproblems.bounded import Model, bounded_minimum
from rlm._optimize.subproblems.cg import Solution, conjugate_gradients
from rlm._tensors.algebra.iterate import NOT_WORTH_A_PASS, Problem, ProjectedIterate
from rlm._tensors.algebra.system import Damping
from rlm._tensors.fit.hals import SWEEPS, revived
from rlm._typing import Flags, Floats

_MOST_CG_ITERATIONS = 200


class NonNegativeIterate(ProjectedIterate):
    def _gradient_of(self, products: Floats) -> Floats:
        return products

    @cached_property
    def _floors(self) -> Floats:
        """The lower bound on each entry of a step: what takes that entry of its factor to 0."""
        bounded = np.repeat(self.problem.non_negative, self.terms.shape)[:, None]
        return np.where(bounded, -self.terms.vectors * self.terms.weights, -np.inf)

    @property
    def stated_grad_norm(self) -> float:
        moving = ~((self._floors == 0) & (self.gradient >= 0))
        moving[self.terms.shape[0] :] &= self.terms.weights > 0
        tangent = segre.project(self.terms, self.gradient * moving)
        return math.sqrt(np.vdot(tangent, tangent)) * self.target.unit

    def solve(self, damping: float) -> Step | None:
        shifts = self._damping(damping)
        shape = self.terms.vectors.shape
        if not np.isfinite(shifts.rest).all():
            return None
        gradient = self.gradient.ravel()

        def product(step: Floats) -> Floats:
            return self._product(step.reshape(shape), shifts).ravel()

        def solve(held: Flags, fixed: Floats) -> Solution | None:
            rhs = -(gradient + product(fixed) if fixed.any() else gradient) * ~held
            found = self._solve_free(held.reshape(shape), rhs.reshape(shape), shifts)
            return None if found is None else found._replace(vector=found.vector.ravel())

        model = Model(gradient, product, self._floors.ravel(), np.full(len(gradient), np.inf))
        minimum = bounded_minimum(model, solve)
        if minimum is None:
            return None
        solution, decrease = minimum
        if not math.isfinite(decrease):
            return None
        step = solution.vector.reshape(shape)
        return Step(step, self._norm(step), decrease, solution.iterations, solution.solved)

    def _product(self, step: Floats, damping: Damping) -> Floats:
        """Multiplies by J*J, plus the penalty off the tangent space, plus the damping."""
        first = self.terms.shape[0]
        image = self.system.factor_product(step)
        image += step - segre.project(self.terms, step.copy())
        image[:first] += damping.first * step[:first]
        image[first:] += damping.rest * step[first:]
        return image

    def _solve_free(self, held: Flags, rhs: Floats, damping: Damping) -> Solution | None:
        """Solves the damped system for the entries that are not `held` on their bounds."""
        try:
            solver, exact = self.system.held_solver(damping, held)
        except np.linalg.LinAlgError:
            return None
        if exact:
            return Solution(solver(rhs), 0, True)
        return conjugate_gradients(
            lambda x: self._product(x, damping) * ~held,
            rhs,
            tolerance=self._cg_tolerance,
            most_iterations=_MOST_CG_ITERATIONS,
            deadline=self.problem.deadline,
            precondition=solver,
        )

    def retract(self, step: Step) -> Self:
        weights = self.terms.weights
        first = self.terms.shape[0]
        moved = self.terms.vectors * weights + step.vector
        moved[step.vector <= self._floors] = 0
        moved[first:] = np.divide(
            moved[first:], weights, out=self.terms.vectors[first:].copy(), where=weights > 0
        )
        trial = type(self)(self.problem, revived(self.terms, segre.split(moved, self.terms.shape)))
        return trial.refit_first_mode(NOT_WORTH_A_PASS * step.predicted_decrease)

    def refit_first_mode(self, negligible: float = 0.0) -> Self:
        """Improves mode 0 by coordinate descent, unless that gains no more than `negligible`."""
        first, *rest = self.terms.factors
        blocks = np.ascontiguousarray(self.system.row_blocks(0))
        own = first * self.terms.weights
        slope = self.gradient[: len(own)]
        start = own.copy()
        products = (own[:, None] @ blocks)[:, 0] - slope
        refit_rows(own, products, blocks, self.problem.non_negative[0], SWEEPS)
        if not np.vdot(slope, start - own) / 2 > negligible:
            return self
        refitted = type(self)(self.problem, revived(self.terms, [own, *rest]))
        return refitted if refitted.cost < self.cost else self


def make_feasible(problem: Problem, terms: Terms) -> Terms:
    """Flips each term's vectors to the signs that lose least to the bounds, then clips at 0."""
    if not problem.non_negative:
        return terms
    factors = terms.factors
    bounded = np.array(problem.non_negative)
    kept = np.array([np.sum(np.maximum(a, 0) ** 2, axis=0) for a in factors])
    signs = np.where(kept < 0.5, -1.0, 1.0)
    # A term's signs must multiply to 1. If they do not, one more vector is flipped: that of a free
    # mode if there is one, or else the one whose positive and negative parts are closest in size.
    carriers = np.argmin(np.where(bounded[:, None], np.abs(kept - 0.5), -1), axis=0)
    signs[carriers, np.arange(len(carriers))] *= signs.prod(axis=0)
    columns = []
    weights = terms.weights
    for factor, sign, is_bounded in zip(factors, signs, bounded, strict=True):
        column = np.maximum(factor * sign, 0) if is_bounded else factor * sign
        # A vector that is clipped away entirely gives its term the weight 0.
        survives = column.any(axis=0)
        weights = weights * survives
        columns.append(np.where(survives, column, np.abs(factor)))
    return segre.from_factors(columns, weights)
