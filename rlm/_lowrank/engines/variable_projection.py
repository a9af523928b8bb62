"""Completion by variable projection, as the loop sees it.

The rows of L are always at their optimum for R, so the loop moves R alone (Hong and Fitzgibbon,
ICCV 2015). Residuals, gradients and costs are float64. Blocks and CG start in float32, whose errors
only touch corrections, and turn to float64 for good at the first sign of poor conditioning.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm._core.blocks import Blocks
from rlm._core.cg import Solution
from rlm._core.factors import combined, inner
from rlm._lowrank.engines.policy import LINEAR_SOLVE
from rlm._lowrank.engines.schur import SchurSolver, SchurSystem
from rlm._lowrank.problem.factors import Factors, Spectrum, spectrum
from rlm._lowrank.problem.objective import dot
from rlm._lowrank.problem.observed import COLUMNS, ROWS
from rlm._optimize.iterate import Step
from rlm._optimize.stopping import cost_resolution
from rlm._typing import Factor, Floats

_SINGLE_ERROR = 1e-8  # relative, of a solve in float32 at the condition number 1


class _Move(NamedTuple):
    solution: Solution
    scale: float
    relative: float
    radius: float

    @property
    def length(self) -> float:
        return self.scale * self.solution.norm


class ProjectedIterate:
    """Refits L from `guess.left`. `ridges` has one value a component, or is None for the user's.

    `preconditioner` and the blocks of the `rows` are those of a nearby point, if they still serve.
    Without `refit`, L is known to be near enough.
    """

    def __init__(
        self,
        solver: SchurSolver,
        guess: Factors,
        ridges: Floats | None = None,
        preconditioner: Blocks | None = None,
        rows: Blocks | None = None,
        refit: bool = True,
    ) -> None:
        self.solver, self.problem = solver, solver.problem.majorised(guess)
        observed, right, rank = self.problem.observed, guess.right, guess.rank
        self.data_norm = observed.data_norm
        self.curvature = observed.density
        self._threads = threads = observed.threads
        self._comm, self._stage_ridges = observed.comm, ridges
        self._objective = objective = self.problem.objective(rank, ridges)
        self.radius = math.inf
        """Within it Newton's model is trusted. While it is infinite, Gauss-Newton's is used."""
        self.confirms = False
        """Whether a step is expected just to confirm a minimum. Its last digits are of no use."""
        self._attempts = 0

        right_gram = observed.gram(COLUMNS, right, guess.width)
        rows = rows or objective.blocks(ROWS, solver.rounded(right), np.diag(right_gram))
        for _ in range(2):
            gain = 0.0
            if refit:
                correction, gain = rows.solve(self._left_gradient(guess))
                guess = guess._replace(left=combined(guess.left, correction, -1.0, threads))
            squares, self._gradient = objective.gradient(COLUMNS, guess)
            # The rounding of a large correction would be all that is left, and no move of R helps.
            if solver.precision is np.float64 or not gain > LINEAR_SOLVE.large_refit * squares:
                break
        self.point = guess
        self._grams = observed.gram(ROWS, guess.left, guess.width), right_gram
        self._left_gram, self._right_gram = (gram[:rank, :rank] for gram in self._grams)
        self._system: SchurSystem | None = SchurSystem(
            solver, self.point, objective, self._grams, rows, preconditioner
        )

        self._smooth = squares / 2 + objective.of_offsets(self.point)
        penalty = objective.of_components((self._left_gram, self._right_gram))
        self.cost = self._smooth + self.problem.excess + penalty
        self.residual_norm = math.sqrt(squares)

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum(self._left_gram, self._right_gram, self._comm)

    @property
    def amplification(self) -> float:
        return self.problem.observed.amplification(self.spectrum.s)

    @cached_property
    def fading(self) -> NDArray[np.bool_]:
        """The components that Newton's step in the singular value alone would take past zero."""
        s, to_us, to_v = self.spectrum
        # With L at its optimum, the residual pulls on a component with ridge ‖L_c‖ / ‖R_c‖.
        pull = np.sum(to_v * (self._objective.ridges[:, None] * (self._left_gram @ to_us)), axis=0)
        ridge = self.problem.ridges(len(s))
        vanished = s <= self.problem.smallest_component(ridge, s)
        return np.asarray(vanished | (self.curvature * s**2 < ridge * s - self._comm.agreed(pull)))

    @cached_property
    def stated_cost(self) -> float:
        cost = self.problem.cost(self._smooth, self.spectrum.s)
        return self.problem.observed.scaling.stated_cost(cost)

    @cached_property
    def stated_grad_norm(self) -> float:
        """Of Z + ridge U Vᵀ on the tangent space, Z being the weighted residual: k × k algebra."""
        (s, to_us, to_v), rank = self.spectrum, self.point.rank
        to_u = to_us * np.divide(1, s, out=np.zeros_like(s), where=s > 1e-15 * s.max(initial=0))
        # With L at its optimum, Z R = −L diag(ridges).
        along_v = self.problem.ridges(rank) * to_u - self._objective.ridges[:, None] * to_v
        cross = to_v.T @ inner(self.point.right, self._gradient, rank, self._threads) @ to_u
        across_v = np.sum(to_u * (self._gradient_gram[:rank, :rank] @ to_u)) - np.sum(cross**2)
        squares = max(np.sum(along_v * (self._left_gram @ along_v)), 0.0) + max(across_v, 0.0)
        of_offsets = np.trace(self._gradient_gram[rank:, rank:])
        if self.point.has_offsets:
            of_offsets += self._gradient[:, rank + 1].sum() ** 2  # the global offset's
        return (
            math.sqrt(self._comm.agreed(float(squares + of_offsets)))
            * self.problem.observed.scaling.gradient_unit
        )

    def stated_norm(self, step: Step) -> float:
        return step.norm * self.problem.observed.scaling.value_unit

    def solve(self, damping: float) -> Step | None:
        size = math.sqrt(np.trace(self._gradient_gram)) or 1.0
        if not math.isfinite(damping + size):
            return None
        self._attempts += 1
        if self._attempts > LINEAR_SOLVE.single_attempts:
            self.solver.precision, self.radius = np.float64, math.inf
        system, radius, shift = self._schur_system(), self.radius, damping * self._metric
        if self._attempts > 1:
            system.preconditioner = None
        slack = self.solver.tol * self.cost * (self.confirms or self._attempts > 1)
        solution = system.solve(self._gradient, size, shift, radius, slack)
        iterations = solution.iterations
        negligible = max(self.solver.tol * self.cost, cost_resolution(self))
        kept = self.solver.kept
        rough = kept is not None and not kept.is_of(self.point)
        if (solution.at_boundary or rough) and size**2 * solution.decrease <= negligible:
            # Only a full and well-solved step can show that the point is stationary.
            radius = math.inf if solution.at_boundary else radius
            self.solver.kept = None if rough else kept
            solution = self._schur_system().solve(self._gradient, size, shift, radius, slack)
            iterations += solution.iterations

        squares = np.diag(self.problem.observed.gram(COLUMNS, solution.right, self.point.width))
        turns = squares[: self.point.rank] / np.diag(self._right_gram)
        return Step(
            _Move(solution, size, size * math.sqrt(turns.max(initial=0)), radius),
            size * math.sqrt(dot(squares, self._metric)),
            size**2 * solution.decrease,
            iterations,
            solution.solved,
        )

    def retract(self, step: Step) -> "ProjectedIterate":
        move, system = step.vector, self._system
        guess = self.point._replace(
            left=combined(self.point.left, move.solution.left, move.scale, self._threads),
            right=combined(self.point.right, move.solution.right, move.scale, self._threads),
        )
        preconditioner = rows = None
        easy = system is not None and system.precision is self.solver.precision is np.float32
        if (
            system
            and easy
            and self.problem is self.solver.problem
            and move.relative < LINEAR_SOLVE.small_move
            and not self._objective.shift(ROWS).any()
        ):
            preconditioner = system.preconditioner
            rows = system.row_blocks if move.relative < LINEAR_SOLVE.tiny_move else None
        else:
            guess = self.problem.rebalanced(guess, self._stage_ridges)
        # Most steps are accepted, so the memory is worth more than a second solve's head start.
        self._system = system = system if self.solver.direct else None
        # The step has moved L too, with an error of second order. An exact fit may end on that.
        tol, remaining = self.solver.tol, self.cost - step.predicted_decrease
        ends = rows and 2 * remaining < (tol * self.data_norm) ** 2 and move.relative**2 < tol / 100
        kept = preconditioner, rows
        return ProjectedIterate(self.solver, guess, self._stage_ridges, *kept, refit=not ends)

    def hides_decrease(self, amount: float) -> bool:
        """The reduced model takes L for optimal, which a badly conditioned row may not be. It
        also takes a robust loss's weights for those of this point, and they are of the guess."""
        if self.problem is not self.solver.problem:
            bound = self.residual_norm**2 / 2 + self.problem.excess
            if bound - self.solver.problem.misfit_at(self.point) > amount:
                return True
        s, ridges = self.spectrum.s, self.problem.ridges(self.point.rank)
        # The ridge bounds the rows' condition numbers, and with those what float32 can miss.
        missed = _SINGLE_ERROR * self.curvature * math.sqrt(self.cost) * len(s) * s
        if np.all(missed < ridges * math.sqrt(amount)):
            return False
        precision, self.solver.precision = self.solver.precision, np.float64
        hidden = (
            self._schur_system().row_blocks.solve(self._left_gradient(self.point))[1] / 2 > amount
        )
        if not hidden:
            self.solver.precision = precision
        return hidden

    def _schur_system(self) -> SchurSystem:
        if self._system is None or self._system.precision is not self.solver.precision:
            self._system = SchurSystem(self.solver, self.point, self._objective, self._grams)
        return self._system

    def _left_gradient(self, at: Factors) -> Factor:
        return self._objective.gradient(ROWS, at, self.solver.precision)[1]

    @cached_property
    def _gradient_gram(self) -> Floats:
        weights = self.problem.observed.line_weights[COLUMNS]
        inverse = None if weights is None else 1 / weights
        return self._comm.agreed(
            inner(self._gradient, self._gradient, self.point.width, self._threads, inverse)
        )

    @cached_property
    def _metric(self) -> Floats:
        """Of the damping: the turn of R's columns, which no runaway row of L can distort."""
        turns = self.data_norm**2 / self.curvature / np.diag(self._right_gram)
        return np.append(turns, np.zeros(self.point.width - self.point.rank))
