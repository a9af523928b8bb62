"""CP with some factors held at 0 or more: the bounded step of `least_squares`, in the factors.

A step here is any change of the factors, as a bound does not keep to the tangent's right angles.
Moving a term's length between modes then changes nothing, so the model charges for the part of
the step along each vector outside mode 0, which picks one among the equal steps.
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
from rlm._tensors.algebra.iterate import Problem, ProjectedIterate
from rlm._tensors.algebra.system import Damping
from rlm._tensors.fit.hals import SWEEPS, revived
from rlm._typing import Flags, Floats

_MOST_CG = 200


class NonNegativeIterate(ProjectedIterate):
    def _gradient_of(self, products: Floats) -> Floats:
        return products

    @cached_property
    def _floors(self) -> Floats:
        """The least step."""
        bounded = np.repeat(self.problem.non_negative, self.terms.shape)[:, None]
        return np.where(bounded, -self.terms.vectors * self.terms.weights, -np.inf)

    @property
    def stated_grad_norm(self) -> float:
        moving = ~((self._floors == 0) & (self.gradient >= 0))
        moving[self.terms.shape[0] :] &= self.terms.weights > 0
        tangent = segre.project(self.terms, self.gradient * moving)
        return math.sqrt(np.vdot(tangent, tangent)) * self.target.unit

    def solve(self, damping: float) -> Step | None:
        shifts, shape = self._damping(damping), self.terms.vectors.shape
        if not np.isfinite(shifts.rest).all():
            return None
        gradient = self.gradient.ravel()

        def product(step: Floats) -> Floats:
            return self._product(step.reshape(shape), shifts).ravel()

        def solve(held: Flags, fixed: Floats) -> Solution | None:
            rhs = -(gradient + product(fixed) if fixed.any() else gradient) * ~held
            found = self._solved_without(held.reshape(shape), rhs.reshape(shape), shifts)
            return found and found._replace(vector=found.vector.ravel())

        model = Model(gradient, product, self._floors.ravel(), np.full(len(gradient), np.inf))
        if (found := bounded_minimum(model, solve)) is None or not math.isfinite(found[1]):
            return None
        (step, iterations, solved), decrease = found
        step = step.reshape(shape)
        return Step(step, self._norm(step), decrease, iterations, solved)

    def _product(self, step: Floats, damping: Damping) -> Floats:
        first, image = self.terms.shape[0], self.system.factor_product(step)
        image += step - segre.project(self.terms, step.copy())
        image[:first] += damping.first * step[:first]
        image[first:] += damping.rest * step[first:]
        return image

    def _solved_without(self, held: Flags, rhs: Floats, damping: Damping) -> Solution | None:
        try:
            solver, exact = self.system.held_solver(damping, held)
        except np.linalg.LinAlgError:
            return None
        if exact:
            return Solution(solver(rhs), 0, True)
        limits = self._cg_tolerance, _MOST_CG, self.problem.deadline
        return conjugate_gradients(
            lambda x: self._product(x, damping) * ~held, rhs, *limits, solver
        )

    def retract(self, step: Step) -> Self:
        weights, first = self.terms.weights, self.terms.shape[0]
        moved = self.terms.vectors * weights + step.vector
        moved[step.vector <= self._floors] = 0
        moved[first:] = np.divide(
            moved[first:], weights, out=self.terms.vectors[first:].copy(), where=weights > 0
        )
        trial = type(self)(self.problem, revived(self.terms, segre.split(moved, self.terms.shape)))
        return trial.refitted(1e-3 * step.predicted_decrease)

    def refitted(self, negligible: float = 0.0) -> Self:
        """With a better mode 0, by some sweeps of coordinate descent."""
        first, *rest = self.terms.factors
        blocks, own = np.ascontiguousarray(self.system.row_blocks(0)), first * self.terms.weights
        slope, start = self.gradient[: len(own)], own.copy()
        products = (own[:, None] @ blocks)[:, 0] - slope
        refit_rows(own, products, blocks, self.problem.non_negative[0], SWEEPS)
        if not np.vdot(slope, start - own) / 2 > negligible:
            return self
        refitted = type(self)(self.problem, revived(self.terms, [own, *rest]))
        return refitted if refitted.cost < self.cost else self


def feasible(problem: Problem, terms: Terms) -> Terms:
    """Each term with the signs that lose least to the bounds, and then cut off at 0."""
    factors, bounded = terms.factors, np.array(problem.non_negative)
    kept = np.array([np.sum(np.maximum(a, 0) ** 2, axis=0) for a in factors])
    signs = np.where(kept < 0.5, -1.0, 1.0)
    # Where the signs do not multiply to 1, a free mode takes that up, or else the most even one.
    carriers = np.argmin(np.where(bounded[:, None], np.abs(kept - 0.5), -1), axis=0)
    signs[carriers, np.arange(len(carriers))] *= signs.prod(axis=0)
    columns, weights = [], terms.weights
    for factor, sign, is_bounded in zip(factors, signs, bounded, strict=True):
        column = np.maximum(factor * sign, 0) if is_bounded else factor * sign
        weights = weights * (left := column.any(axis=0))
        columns.append(np.where(left, column, np.abs(factor)))
    return segre.from_factors(columns, weights)
