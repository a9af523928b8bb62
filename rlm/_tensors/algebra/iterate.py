"""CP as least squares on a product of Segre manifolds: F is the sum of the terms, less the data."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.iterate import Step
from rlm._optimize.subproblems.cg import Solution
from rlm._tensors.algebra.gram_system import GramSystem
from rlm._tensors.algebra.listed_system import ListedSystem
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.masked_system import MaskedSystem
from rlm._tensors.algebra.ridge import Ridge
from rlm._tensors.algebra.system import Damping, Factorization, System, solve_damped
from rlm._tensors.algebra.target import Target
from rlm._typing import Floats

_ROUNDING = 1e-14  # the rounding error in the entries of J*J, whose diagonal is 1 or less
_MOST_CG_ITERATIONS = 500
# Refitting mode 0 costs a pass over the tensor, so it must gain this share of what the step did.
NOT_WORTH_A_PASS = 1e-3


@dataclass(frozen=True)
class Problem:
    target: Target | ListedTarget
    deadline: float
    non_negative: tuple[bool, ...] = field(default=(), kw_only=True)
    """Whether each mode's factor must be non-negative. It is empty if none must."""
    ridge: Ridge | None = field(default=None, kw_only=True)
    """It needs a `ListedTarget`."""


def normal_system(
    target: Target | ListedTarget, terms: Terms, ridge: Ridge | None = None
) -> System:
    if isinstance(target, ListedTarget):
        return ListedSystem(target, terms, ridge)
    return GramSystem(terms) if target.is_whole else MaskedSystem(target, terms)


class SegreIterate:
    """The problem as the paper poses it: every direction is damped alike."""

    @property
    def _cg_tolerance(self) -> float:
        return 1e-10

    def __init__(self, problem: Problem, terms: Terms) -> None:
        self.problem = problem
        self.terms = terms
        self.target = problem.target
        self.data_norm = self.target.norm
        self.curvature = self.target.density
        squares, products = self.target.residual_gradient(terms)
        self.cost = squares / 2
        if problem.ridge:
            self.cost += problem.ridge.penalty(terms)
            products += problem.ridge.gradient(terms)
        self._posed_cost = self.cost
        self.residual_norm = math.sqrt(squares)
        self.gradient = self._gradient_of(products)

    def _gradient_of(self, products: Floats) -> Floats:
        return segre.project(self.terms, products)

    @property
    def point(self) -> Terms:
        return self.terms

    @property
    def stated_cost(self) -> float:
        return self._posed_cost * self.target.unit * self.target.unit

    @property
    def stated_grad_norm(self) -> float:
        return math.sqrt(np.vdot(self.gradient, self.gradient)) * self.target.unit

    def stated_norm(self, step: Step) -> float:
        return math.sqrt(np.vdot(step.vector, step.vector)) * self.target.unit

    @cached_property
    def system(self) -> System:
        return normal_system(self.target, self.terms, self.problem.ridge)

    def normal_product(self, tangent: Floats) -> Floats:
        return self.system.product(tangent)

    def solve(self, damping: float) -> Step | None:
        solution = self._solve_system(-self.gradient, self._damping(damping))
        return None if solution is None else self._step(solution)

    def retract(self, step: Step) -> Self:
        return type(self)(self.problem, segre.retract(self.terms, step.vector))

    def hides_decrease(self, amount: float) -> bool:
        return False

    def is_held_by_rounding(self, step: Step) -> bool:
        """Whether J*J, along the step, is no larger than its own rounding error."""
        squares = float(np.vdot(step.vector, step.vector))
        return _ROUNDING * self.curvature * squares > step.predicted_decrease

    @cached_property
    def undamped(self) -> Factorization | None:
        return self.system.factorize(self._damping(0.0)) if self.system.direct else None

    @cached_property
    def gauss_newton_step(self) -> Step:
        """The shortest minimiser of the undamped model.

        Where H = J*J is singular, (H + δ)⁻¹ H (H + δ)⁻¹ serves as its pseudo-inverse, with the
        eigenvalues below about δ cut off.
        """
        if self.undamped is not None and self.undamped.least_pivot**2 > _ROUNDING:
            return self._step(Solution(self.undamped.solve(-self.gradient), 0, True))
        cutoff = _ROUNDING * len(self.terms.weights)
        while (half := self._solve_system(-self.gradient, self._damping(cutoff))) is None:
            cutoff *= 10
        if self.system.direct:
            full = self._solve_system(self.normal_product(half.vector), self._damping(cutoff))
            if full is not None:
                return self._step(full)
        return self._step(half)

    @property
    def first_radius(self) -> float:
        """The first trust radius: a tenth of a typical term. The paper's depends on the units."""
        return 0.1 * math.sqrt(len(self.terms.shape) * np.mean(self.terms.weights**2))

    def _damping(self, damping: float) -> Damping:
        return Damping(damping, np.full(len(self.terms.weights), damping))

    def _solve_system(self, rhs: Floats, damping: Damping) -> Solution | None:
        if not np.isfinite(damping.rest).all():
            return None
        rows = self.terms.shape[0]
        deadline = self.problem.deadline
        return solve_damped(
            self.system, rhs, damping, rows, self._cg_tolerance, _MOST_CG_ITERATIONS, deadline
        )

    def _step(self, solution: Solution) -> Step:
        tangent = np.ascontiguousarray(solution.vector)
        decrease = -float(np.vdot(self.gradient, tangent)) / 2
        return Step(tangent, self._norm(tangent), decrease, solution.iterations, solution.solved)

    def _norm(self, tangent: Floats) -> float:
        return math.sqrt(np.vdot(tangent, tangent))


class ProjectedIterate(SegreIterate):
    """Variable projection: mode 0 is not damped, and is solved for exactly after each step.

    The damping falls on the angles by which the other vectors turn, so large terms are as free to
    turn as small ones. Both reach the best fit from far more starts.
    """

    @property
    def _cg_tolerance(self) -> float:
        # A ridge leaves a large residual, where Gauss-Newton's model is too rough to solve closely.
        return 0.1 if self.problem.ridge else 1e-3

    def retract(self, step: Step) -> Self:
        # Where terms cancel, mode 0's change is huge, and would bend the other modes' turns.
        rows = self.terms.shape[0]
        turns = step.vector.copy()
        turns[:rows] = 0
        trial = self._with_first_mode_moved(segre.retract(self.terms, turns), step.vector[:rows])
        return trial.refit_first_mode(NOT_WORTH_A_PASS * step.predicted_decrease)

    def refit_first_mode(self, negligible: float = 0.0) -> Self:
        """Solves for mode 0 with the others fixed, unless that gains no more than `negligible`."""
        slope = self.gradient[: self.terms.shape[0]]
        change = self.system.solve_first(-slope, self._damping(0.0).first)
        if change is None or not -np.vdot(slope, change) / 2 > negligible:
            return self
        refitted = self._with_first_mode_moved(self.terms, change)
        return refitted if refitted.cost < self.cost else self

    def _with_first_mode_moved(self, terms: Terms, change: Floats) -> Self:
        first, *rest = terms.factors
        return type(self)(self.problem, segre.from_factors([first * terms.weights + change, *rest]))

    @cached_property
    def _metric(self) -> Floats:
        """Each term's weight in the damping, which turns the length of its step into an angle."""
        typical = self.data_norm / math.sqrt(self.curvature * len(self.terms.weights))
        return np.asarray(np.maximum(self.terms.weights / typical, 1e-12) ** -2)

    def _damping(self, damping: float) -> Damping:
        # Mode 0 is damped very slightly, so that rejected steps can cure a singular block there.
        floor = _ROUNDING * self.curvature
        return Damping(floor + 1e-8 * damping, floor + damping * self._metric)

    def _norm(self, tangent: Floats) -> float:
        rest = tangent[self.terms.shape[0] :]
        return math.sqrt(np.vdot(rest * self._metric, rest))
