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

FLOAT64_EPSILON = 2.0**-52
# A coordinate counts as at least this share of its peak size, so that a root at 0 can be judged.
_VANISHED = 1e-12
# For differences, a coordinate counts as large enough to move this share of the residual's terms.
_FELT = 1e-3
_DECAY = 0.5  # the factor by which a remembered scale fades in each iteration
_RECEDED = 1e-2  # a column has lost most of its effect below this share of its peak norm
# The factors on the usual damping, for a sparse problem and for a graph of poses.
_SOFT = 1e-2
_SOFTEST = 1e-9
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
    """The largest norm that each of J's columns has had."""
    scales: Floats | float = 0.0
    """The scales of the damping at the previous point, faded by `_DECAY`."""
    peak_sizes: Floats | float = 0.0
    """The largest size that each coordinate has had."""
    least_sizes: Floats | float = 0.0
    """Floors on the sizes for differences, so that a step from near 0 still moves the residual."""
    gain: float = 1.0
    """The decrease in the cost at the last step, as a share of the cost."""
    bends: bool = False
    """Whether the manifold's bend made the last step's gain more predictable."""


class FitIterate:
    """The problem as the paper poses it: the damping is in the manifold's metric."""

    is_on_saddle = False
    """Whether Newton's model here has been found to have no minimum."""

    def __init__(
        self, problem: Problem, point: Any, residual: Floats, memory: Memory | None = None
    ) -> None:
        self.problem = problem
        self.point = point
        self.residual = residual
        self.frame = Frame(problem.manifold, point)
        self.cost = problem.cost(residual)
        self.residual_norm = math.sqrt(2 * abs(self.cost))
        self.memory = memory or Memory(self.cost)

    @property
    def curvature(self) -> float:
        """The scale of the damping.

        A sparse problem has directions of low curvature, which more damping would only hold back. A
        graph of poses has the lowest, since it bends in long waves.
        """
        if self._is_graph:
            return _SOFTEST
        return _SOFT if isinstance(self.linear, Sparse) else 1.0

    @property
    def _is_graph(self) -> bool:
        return self.problem.manifold._bends and isinstance(self.linear, Sparse)

    @cached_property
    def sizes(self) -> Floats:
        return self.problem.manifold._sizes(self.point)

    @cached_property
    def flat_values(self) -> Floats:
        """The values of the Euclidean coordinates, with NaN for the others."""
        manifold = self.problem.manifold
        point = self.point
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
        """Whether there is a bend to use. Differences cannot give the gradient that it needs."""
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
        """The change in the residual from here to `other`, weighted as J's rows are here."""
        return self._weighted[0] * (other.residual - self.residual)

    @cached_property
    def linear(self) -> Linear:
        linear = self.problem.linear(
            self.jacobian, self.frame, self._weighted[0], self.memory.central
        )
        box = self.problem.box
        return linear.without(box.fixed) if box and box.has_fixed else linear

    def reweighted_jacobian(self) -> Any:
        """J with the weights of reweighted least squares, which do not depend on the run."""
        if self.problem.loss is None:
            return self.linear.kept
        roots = np.sqrt(self.problem.loss.weights(self.residual, 1.0)[0])
        return self.problem.linear(self.jacobian, self.frame, roots, self.memory.central).kept

    def scipy_row_factors(self) -> Floats | None:
        """What turns the rows of `reweighted_jacobian` into SciPy's, with Newton's weights."""
        if self.problem.loss is None:
            return None
        slope, weights = self.problem.loss.weights(self.residual, 0.0)
        return np.sqrt(np.maximum(weights, FLOAT64_EPSILON) / np.where(slope > 0, slope, np.inf))

    @cached_property
    def gradient(self) -> Floats:
        return self.linear.transpose_times(self._weighted[1])

    @cached_property
    def held(self) -> Flags:
        """The coordinates that the gradient presses against a bound."""
        if self.problem.box is None:
            return np.zeros(len(self.gradient), bool)
        low, high = self.problem.box.room(self.point)
        model = Model(self.gradient, self.normal_product, low, high)
        return model.pressed(step=0 * self.gradient, slope=self.gradient)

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
        coarseness = self.problem.functions.epsilon / FLOAT64_EPSILON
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
        """The product with the Hessian, by a difference of gradients.

        Gradients that are themselves differences are too inexact for that, so J*J then stands in.
        """
        if self.problem.differences:
            return self.normal_product(tangent)
        size = float(np.linalg.norm(self.sizes * tangent) / (tangent @ tangent))
        length = _PROBE * size if size != 0 else _PROBE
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
        return self._step_and_solver(damping, self.scales, self._cg_tolerance)[0]

    @cached_property
    def free_step(self) -> Step | None:
        """The undamped Gauss-Newton step."""
        return self._step_and_solver(0.0, positive(self.linear.column_norms), 1e-4)[0]

    @cached_property
    def receding(self) -> Flags:
        """Coordinates of a large problem that have grown until they lost most of their effect."""
        faded = self.linear.column_norms < _RECEDED * self.peak_norms
        large = self.sizes * self.peak_norms > self.residual_norm
        return np.zeros_like(faded) if isinstance(self.linear, Dense) else faded & large

    def hides_decrease(self, amount: float) -> bool:
        """Whether a nearly undamped step predicts a decrease of more than `amount`.

        For a coordinate on its way to infinity, the model predicts a gain from going far beyond,
        which never comes. What it can really gain is about what doubling it gains. So such
        coordinates alone are damped, by enough that doubling one is charged about `amount`.
        """
        if self.receding.any():
            scales = np.divide(1, self.sizes, out=np.zeros_like(self.sizes), where=self.receding)
            step = self._step_and_solver(amount / 2, scales, 1e-4)[0]
        else:
            step = self.free_step
        return step is None or step.predicted_decrease > amount

    def retract(self, step: Step) -> Self:
        return self._vet(self.at(step.vector))

    def at(self, tangent: Floats) -> Self:
        """The iterate at the end of `tangent`. Its cost is infinite if the retraction fails."""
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
        """The memory that the next iterate inherits."""
        felt = _FELT * self.data_norm / np.where(self.peak_norms > 0, self.peak_norms, np.inf)
        return Memory(
            first_cost=self.memory.first_cost,
            restraint=self.memory.restraint,
            central=self.memory.central,
            peak_norms=self.peak_norms,
            scales=_DECAY * self.scales * (self.peak_norms > 0),
            peak_sizes=np.maximum(self.sizes, self.memory.peak_sizes),
            least_sizes=felt * FLOAT64_EPSILON / self.problem.functions.epsilon,
        )

    def _vet(self, trial: Self) -> Self:
        """Gives a lower `trial` an infinite cost if it has no chart or no finite Jacobian.

        Under a robust loss, it also records the step's gain in the trial's memory.
        """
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

    def _step_and_solver(
        self, damping: float, scales: Floats, tolerance: float, bend: Bend | None = None
    ) -> tuple[Step | None, Solver | None]:
        """The damped step within any bounds, and the solver for the coordinates left free."""
        solver = None
        residual = self._weighted[1]
        box = self.problem.box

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

        if not math.isfinite(damping):
            return None, None
        if box is not None:
            low, high = box.room(self.point)
            minimum = bounded_minimum(Model(self.gradient, product, low, high), solve)
            if minimum is None:
                return None, None
            solution, decrease = minimum
        else:
            unbounded = solve(held=None, fixed=None)
            if unbounded is None:
                return None, None
            solution = unbounded
            decrease = -float(self.gradient @ solution.vector) / 2
        if not math.isfinite(decrease):
            return None, None
        scaled = self.scales * solution.vector
        norm = math.sqrt(scaled @ scaled)
        return Step(solution.vector, norm, decrease, solution.iterations, solution.solved), solver
