"""CP with some factors held at 0 or more: the bounded step of `least_squares`, in the factors.

A step here is any change of the factors, as a bound does not keep to the tangent's right angles.
Moving a term's length between modes then changes nothing, so the model charges for the part of
the step along each vector outside mode 0, which picks one among the equal steps.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._solvers.bounded import Model, bounded_minimum
from rlm._solvers.cg import Solution, conjugate_gradients
from rlm._solvers.iterate import Step
from rlm._solvers.loop import alternate
from rlm._solvers.monitor import Monitor
from rlm._tensors.iterate import Problem, ProjectedIterate
from rlm._tensors.system import Damping
from rlm._typing import Flags, Floats

_MOST_CG = 200
_SWEEPS = 4  # over the terms, in one refit of a mode
_ALS_STEPS, _ALS_GAIN = 3, 0.05  # at most so many, each gaining this share, settle the zeros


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
        trial = self._with(segre.split(moved, self.terms.shape))
        return trial.refitted(1e-3 * step.predicted_decrease)

    def refitted(self, negligible: float = 0.0, mode: int = 0) -> Self:
        """With a better factor, by some sweeps of HALS (Cichocki and Phan, 2009)."""
        factors = list(self.terms.factors)
        slope = segre.split(self.gradient, self.terms.shape)[mode].copy()
        blocks = self.system.row_blocks(mode)
        own = factors[mode] * self.terms.weights
        curvatures = np.maximum(blocks.diagonal(axis1=1, axis2=2), 1e-14 * self.curvature)
        floor = 0.0 if self.problem.non_negative[mode] else -np.inf
        start, first_slope = own.copy(), slope.copy()
        for term in list(range(own.shape[1])) * _SWEEPS:
            column = np.maximum(own[:, term] - slope[:, term] / curvatures[:, term], floor)
            slope += (column - own[:, term])[:, None] * blocks[:, term]
            own[:, term] = column
        gain = -np.vdot(slope + first_slope, own - start) / 2
        if not gain > negligible:
            return self
        factors[mode] = own
        refitted = self._with(factors)
        return refitted if refitted.cost < self.cost else self

    def _with(self, factors: list[Floats]) -> Self:
        """A term that has vanished keeps its vectors, along which it may grow again."""
        terms = segre.from_factors(factors)
        np.copyto(terms.vectors, self.terms.vectors, where=terms.weights == 0)
        return type(self)(self.problem, terms)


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


def settled(problem: Problem, guess: Terms, monitor: Monitor) -> NonNegativeIterate:
    """A feasible start from any guess. ALS steps find most of its zeros at little cost."""
    states = [NonNegativeIterate(problem, feasible(problem, guess))]

    def als_step(at: NonNegativeIterate) -> NonNegativeIterate:
        for mode in reversed(range(len(guess.shape))):
            at = at.refitted(0.0, mode)
        monitor.offer(at.stated_cost, at.point)
        states.append(at)
        return at

    def is_over(at: NonNegativeIterate) -> bool:
        return len(states) > _ALS_STEPS or at.cost >= (1 - _ALS_GAIN) * states[-2].cost

    monitor.offer(states[0].stated_cost, states[0].point)
    alternate(states[0], als_step, is_over, monitor)
    return states[-1]
