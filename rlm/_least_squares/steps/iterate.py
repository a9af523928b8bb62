"""A point of a least-squares problem, with its local model in the frame's coordinates."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rlm._least_squares.bounds import flat_values
from rlm._least_squares.jacobians.dense import Dense
from rlm._least_squares.jacobians.linear import Bend, Linear, Solver, positive
from rlm._least_squares.jacobians.matrix_free import adjoint_times
from rlm._least_squares.jacobians.sparse import Sparse
from rlm._least_squares.problem import Problem
from rlm._manifolds import trees
from rlm._manifolds.frame import Frame
from rlm._optimize.iterate import Step
from rlm._optimize.subproblems.bounded import Model, bounded_minimum
from rlm._optimize.subproblems.cg import Solution
from rlm._typing import Flags, Floats

_VANISHED = 1e-12  # of a coordinate's largest size; a root at 0 is judged against that
_FELT = 1e-3  # the least share of the residual's terms that a coordinate's size stands for
_DECAY = 0.5  # of a scale, each iteration
_RECEDED = 1e-2  # of a column's largest norm
_SOFT, _SOFTEST = 1e-2, 1e-9  # times the usual damping
_PROBE = 1e-7  # a difference's step, as a share of the coordinates that it moves


@dataclass(frozen=True)
class Memory:
    """What a run has seen so far."""

    first_cost: float
    restraint: float = 0.0
    """How strongly the damping resists changes that are large beside the coordinate itself."""
    central: bool = False
    """Whether differences are central."""
    peak_norms: Floats | float = 0.0
    """Of J's columns."""
    scales: Floats | float = 0.0
    peak_sizes: Floats | float = 0.0
    least_sizes: Floats | float = 0.0
    """For differences: a coordinate near 0 still needs a step that the residual can feel."""
    gain: float = 1.0
    """The last step's, as a share of the cost."""
    bends: bool = False
    """Whether the manifold's bend made the last step's gain more predictable."""


class FitIterate:
    """The problem as the paper poses it: the damping is in the manifold's metric."""

    is_on_saddle = False
    """Whether Newton's model here has been found to have no minimum."""

    def __init__(
        self, problem: Problem, point: Any, residual: Floats, memory: Memory | None = None
    ) -> None:
        self.problem, self.point, self.residual = problem, point, residual
        self.frame = Frame(problem.manifold, point)
        self.cost = problem.cost(residual)
        self.residual_norm = math.sqrt(2 * abs(self.cost))
        self.memory = memory or Memory(self.cost)

    @property
    def curvature(self) -> float:
        """A sparse problem has soft directions, which more damping would only hold back. A graph
        of poses has the softest, since it bends in long waves."""
        return _SOFTEST if self._is_graph else _SOFT if isinstance(self.linear, Sparse) else 1.0

    @property
    def _is_graph(self) -> bool:
        return self.problem.manifold._bends and isinstance(self.linear, Sparse)

    @cached_property
    def sizes(self) -> Floats:
        return self.problem.manifold._sizes(self.point)

    @cached_property
    def flat_values(self) -> Floats:
        """Those of the Euclidean coordinates. The others are NaN."""
        manifold, point = self.problem.manifold, self.point
        return flat_values(point, manifold._flat_coordinates(point), np.full(manifold.dim, np.nan))

    @cached_property
    def jacobian(self) -> Any:
        if not (differences := self.problem.differences):
            return self.problem.along(self._ambient_jacobian, self.frame)
        sizes = np.maximum(self.sizes, self.memory.least_sizes)
        return differences.jacobian(self.frame, self.residual, sizes, self.memory.central)

    @cached_property
    def _ambient_jacobian(self) -> Any:
        return self.problem.functions.jacobian(self.point)

    @property
    def may_bend(self) -> bool:
        """Differences along the manifold cannot see the part of the gradient that a bend needs."""
        return self.problem.manifold._bends and not self.problem.differences

    @cached_property
    def bend(self) -> Bend | None:
        if not self.may_bend:
            return None
        weights, residual = self._weighted
        return Bend(self.frame, adjoint_times(self._ambient_jacobian, weights * residual))

    @cached_property
    def _weighted(self) -> tuple[Floats | float, Floats]:
        """The weights on J's rows, and the residual that gives the true gradient with them."""
        problem = self.problem
        if problem.loss is None:
            return 1 / problem.unit, self.residual / problem.unit
        caution = min(1.0, max(10 * math.sqrt(self.memory.gain), 1e-2))
        slope, weights = problem.loss.weights(self.residual, caution)
        roots = np.sqrt(np.maximum(weights, 1e-300))
        return roots, slope * self.residual / roots

    @property
    def weighted_residual(self) -> Floats:
        return self._weighted[1]

    def change_to(self, other: Self) -> Floats:
        """In the residual, weighted as J's rows are here."""
        return self._weighted[0] * (other.residual - self.residual)

    @cached_property
    def linear(self) -> Linear:
        return self.problem.linear(
            self.jacobian, self.frame, self._weighted[0], self.memory.central
        )

    def reweighted_jacobian(self) -> Any:
        """With the weights of reweighted least squares, which do not depend on the run."""
        if self.problem.loss is None:
            return self.linear.kept
        roots = np.sqrt(self.problem.loss.weights(self.residual, 1.0)[0])
        return self.problem.linear(self.jacobian, self.frame, roots, self.memory.central).kept

    @cached_property
    def gradient(self) -> Floats:
        return self.linear.transpose_times(self._weighted[1])

    @cached_property
    def held(self) -> Flags:
        """The coordinates that the gradient presses against a bound."""
        if self.problem.box is None:
            return np.zeros(len(self.gradient), bool)
        model = Model(self.gradient, self.normal_product, *self.problem.box.room(self.point))
        return model.pressed(0 * self.gradient, self.gradient)

    @cached_property
    def projected_gradient(self) -> Floats:
        return self.gradient if self.problem.box is None else self.gradient * ~self.held

    @cached_property
    def peak_norms(self) -> Floats:
        return np.maximum(self.linear.column_norms, self.memory.peak_norms)

    @cached_property
    def scales(self) -> Floats:
        return np.ones(self.problem.manifold.dim)

    @cached_property
    def data_norm(self) -> float:
        """The size of the terms that make up the residual, where that is not zero."""
        sizes = np.maximum(self.sizes, _VANISHED * self.memory.peak_sizes)
        terms = self.linear.term_size(self._weighted[1], sizes) / (self.residual_norm or 1)
        coarseness = self.problem.functions.epsilon / 2.0**-52
        return (self.residual_norm + terms) * coarseness

    @property
    def is_differentiable(self) -> bool:
        return bool(np.isfinite(self.linear.column_norms).all())

    @property
    def stated_cost(self) -> float:
        return self.cost * self.problem.unit * self.problem.unit

    @property
    def stated_grad_norm(self) -> float:
        gradient = self.projected_gradient
        return math.sqrt(gradient @ gradient) * self.problem.unit * self.problem.unit

    def stated_norm(self, step: Step) -> float:
        return math.sqrt(step.vector @ step.vector)

    def normal_product(self, tangent: Floats) -> Floats:
        return self.linear.transpose_times(self.linear.times(tangent))

    def hessian_product(self, tangent: Floats) -> Floats:
        """By a difference of gradients. Numerical ones are too rough for that, so J*J stands in."""
        if self.problem.differences:
            return self.normal_product(tangent)
        length = _PROBE * (float(np.linalg.norm(self.sizes * tangent) / (tangent @ tangent)) or 1)
        near = self.at(length * tangent)
        if not math.isfinite(near.cost):
            return self.normal_product(tangent)
        return (self.carried(near.gradient, near) - self.gradient) / length

    def carried(self, tangent: Floats, origin: Self) -> Floats:
        return tangent if self.frame.flat else self.frame.carried(tangent, origin.frame)

    @property
    def deadline(self) -> float:
        return self.problem.deadline

    @property
    def typical_distance(self) -> float:
        return float(np.linalg.norm(np.maximum(self.sizes, 1)))

    def solve(self, damping: float) -> Step | None:
        return self._step(damping, self.scales, self._cg_tolerance)[0]

    @cached_property
    def free_step(self) -> Step | None:
        """Gauss-Newton's."""
        return self._step(0.0, positive(self.linear.column_norms), 1e-4)[0]

    @cached_property
    def receding(self) -> Flags:
        """Coordinates of a large problem that have grown until they lost most of their effect."""
        faded = self.linear.column_norms < _RECEDED * self.peak_norms
        large = self.sizes * self.peak_norms > self.residual_norm
        return faded & large & (not isinstance(self.linear, Dense))

    def hides_decrease(self, amount: float) -> bool:
        """A coordinate on its way to infinity is promised a gain for going far beyond, which never
        comes. What is left to it is about the gain from doubling, so it pays `amount` for that."""
        if self.receding.any():
            scales = np.divide(1, self.sizes, out=np.zeros_like(self.sizes), where=self.receding)
            step = self._step(amount / 2, scales, 1e-4)[0]
        else:
            step = self.free_step
        return step is None or step.predicted_decrease > amount

    def retract(self, step: Step) -> Self:
        return self._vetted(self.at(step.vector))

    def at(self, tangent: Floats) -> Self:
        """Its cost is infinite if the retraction breaks down."""
        try:
            box = self.problem.box
            retract = self.frame.retract_jointly if self._is_graph else self.frame.retract
            point = box.retract(self.frame, tangent) if box else retract(tangent)
            valid = trees.finite(point)
        except np.linalg.LinAlgError:
            valid = False
        if not valid:
            return type(self)(self.problem, self.point, self.residual + np.inf, self.memory)
        return type(self)(
            self.problem, point, self.problem.functions.residual(point), self.remembered
        )

    @cached_property
    def remembered(self) -> Memory:
        felt = _FELT * self.data_norm / np.where(self.peak_norms > 0, self.peak_norms, np.inf)
        return Memory(
            self.memory.first_cost,
            self.memory.restraint,
            self.memory.central,
            self.peak_norms,
            _DECAY * self.scales * (self.peak_norms > 0),
            np.maximum(self.sizes, self.memory.peak_sizes),
            felt * 2.0**-52 / self.problem.functions.epsilon,
        )

    def _vetted(self, trial: Self) -> Self:
        """A point at which J is not finite is as bad as one at which the residual is not."""
        if trial.cost < self.cost:
            if self.problem.loss is not None:
                trial.memory = replace(trial.memory, gain=1 - trial.cost / self.cost)
            try:
                trial.frame.chart  # noqa: B018
            except np.linalg.LinAlgError:
                trial.cost = math.inf
            if trial.cost < math.inf and not trial.is_differentiable:
                trial.cost = math.inf
        return trial

    @property
    def _cg_tolerance(self) -> float:
        return 1e-10

    def _step(
        self, damping: float, scales: Floats, tolerance: float, bend: Bend | None = None
    ) -> tuple[Step | None, Solver | None]:
        """Also the solver for the coordinates that the step leaves free."""
        solver, residual, box = None, self._weighted[1], self.problem.box

        def solve(held: Flags | None, fixed: Floats | None) -> Solution | None:
            nonlocal solver
            linear = self.linear.without(held) if held is not None and held.any() else self.linear
            if bend is None:
                solver = linear.solver(damping, scales, tolerance)
            else:
                solver = linear.bent_solver(bend, damping, scales, tolerance)
            moved = 0.0 if fixed is None or not fixed.any() else self.linear.times(fixed)
            return None if solver is None else solver(residual + moved)

        def product(step: Floats) -> Floats:
            image = self.normal_product(step) + damping * scales**2 * step
            return image + bend.times(step) if bend else image

        found = None
        if math.isfinite(damping) and box:
            found = bounded_minimum(Model(self.gradient, product, *box.room(self.point)), solve)
        elif math.isfinite(damping) and (solution := solve(None, None)):
            found = solution, -float(self.gradient @ solution.vector) / 2
        if found is None or not math.isfinite(found[1]):
            return None, None
        (vector, iterations, solved), scaled = found[0], self.scales * found[0].vector
        return Step(vector, math.sqrt(scaled @ scaled), found[1], iterations, solved), solver
