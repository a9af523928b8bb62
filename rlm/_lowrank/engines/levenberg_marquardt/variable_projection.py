"""Completion by variable projection, as the loop sees it.

The rows of L are always at their optimum for R, so the loop moves R alone (Hong and Fitzgibbon,
ICCV 2015). Residuals, gradients and costs are float64. Blocks and CG start in float32, whose errors
only touch corrections, and turn to float64 for good at the first sign of poor conditioning.

A likelihood that is not quadratic is replaced, at each point, by the squares that majorise it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlm._core.blocks import Blocks
from rlm._core.cg import Solution
from rlm._core.factors import combined, inner
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.engines.levenberg_marquardt.schur import SchurSolver, SchurSystem
from rlm._lowrank.engines.policy import LINEAR_SOLVE
from rlm._lowrank.priors.ridge import dot
from rlm._lowrank.state.factors import Factors, offset_column
from rlm._lowrank.state.space import Spectrum
from rlm._optimize.iterate import Step
from rlm._optimize.stopping import cost_resolution
from rlm._typing import Factor, Flags, Floats

_SINGLE_ERROR = 1e-8  # relative, of a solve in float32 at the condition number 1


class _Move(NamedTuple):
    solution: Solution
    scale: float
    """The step is the solution times this."""
    relative: float
    """The largest change in a column of R, over that column's length."""
    radius: float

    @property
    def length(self) -> float:
        return self.scale * self.solution.norm


class ProjectedIterate:
    """Refits L from `guess.left`. `ridges` has one value a component, or is None for the user's.

    `preconditioner` and `row_blocks` are those of a nearby point, if they still serve. Without
    `refit`, L is known to be near enough.
    """

    def __init__(
        self,
        solver: SchurSolver,
        guess: Factors,
        ridges: Floats | None = None,
        preconditioner: Blocks | None = None,
        row_blocks: Blocks | None = None,
        refit: bool = True,
    ) -> None:
        self.solver = solver
        self.problem = solver.problem
        self._dataset = dataset = self.problem.dataset
        self._space = space = self.problem.space
        self._stage_ridges = ridges
        self._objective = objective = self.problem.objective(guess.rank, ridges).majorised(guess)
        self.data_norm = dataset.data_norm
        self.curvature = dataset.density
        self.radius = math.inf
        """Within it Newton's model is trusted. While it is infinite, Gauss-Newton's is used."""
        self.confirms = False
        """Whether a step is expected just to confirm a minimum. Its last digits are of no use."""
        self._attempts = 0

        right_gram = space.gram(COLUMNS, guess.right, guess.width)
        if row_blocks is None:
            rounded = guess._replace(right=solver.rounded(guess.right))
            row_blocks = objective.system(ROWS, rounded).factorise(np.diag(right_gram))
        for _ in range(2):
            gain = 0.0
            if refit:
                correction, gain = row_blocks.solve(self._left_gradient(guess))
                guess = guess._replace(left=combined(guess.left, correction, -1.0, dataset.threads))
            columns = objective.system(COLUMNS, guess)
            squares, self._gradient = columns.gradient(guess.right)
            # The rounding of a large correction would be all that is left, and no move of R helps.
            if solver.precision is np.float64 or not gain > LINEAR_SOLVE.large_refit * squares:
                break
        self.point = guess
        self._grams = space.gram(ROWS, guess.left, guess.width), right_gram
        self._left_gram, self._right_gram = (x[: guess.rank, : guess.rank] for x in self._grams)
        self._system: SchurSystem | None = SchurSystem(
            solver, guess, objective, self._grams, row_blocks, preconditioner
        )

        prior, constant = objective.prior, columns.data.constant
        self._misfit = squares / 2 + constant
        self._smooth = squares / 2 + prior.cost_of_offsets(guess) + constant
        self.cost = self._smooth + prior.cost_of_components(self._left_gram + self._right_gram)
        self.residual_norm = math.sqrt(squares)

    @cached_property
    def spectrum(self) -> Spectrum:
        return self._space.spectrum_from(self._left_gram, self._right_gram)

    @property
    def amplification(self) -> float:
        return self._dataset.amplification(self.spectrum.s)

    @cached_property
    def fading(self) -> Flags:
        """The components that Newton's step in the singular value alone would take past zero."""
        s, to_us, to_v = self.spectrum
        # With L at its optimum, the residual pulls on a component with ridge ‖L_c‖ / ‖R_c‖.
        in_use = self._objective.prior.ridges[:, None]
        pull = self._dataset.agreed(np.sum(to_v * (in_use * (self._left_gram @ to_us)), axis=0))
        ridges = self.problem.ridges(len(s))
        vanished = s <= self.problem.smallest_component(ridges, s)
        return np.asarray(vanished | (self.curvature * s**2 < ridges * s - pull))

    @cached_property
    def stated_cost(self) -> float:
        return self._dataset.units.stated_cost(self.problem.cost(self._smooth, self.spectrum.s))

    @cached_property
    def stated_grad_norm(self) -> float:
        """Of Z + ridge U Vᵀ on the tangent space, Z being the weighted residual: k × k algebra."""
        (s, to_us, to_v), rank = self.spectrum, self.point.rank
        to_u = to_us * np.divide(1, s, out=np.zeros_like(s), where=s > 1e-15 * s.max(initial=0))
        # With L at its optimum, Z R = −L diag(ridges).
        along_v = self.problem.ridges(rank) * to_u - self._objective.prior.ridges[:, None] * to_v
        cross = to_v.T @ inner(self.point.right, self._gradient, rank, self._dataset.threads) @ to_u
        across_v = np.sum(to_u * (self._gradient_gram[:rank, :rank] @ to_u)) - np.sum(cross**2)
        squares = max(np.sum(along_v * (self._left_gram @ along_v)), 0.0) + max(across_v, 0.0)
        of_offsets = np.trace(self._gradient_gram[rank:, rank:])
        if self.point.has_offsets:  # the global offset's
            of_offsets += self._gradient[:, offset_column(COLUMNS, rank)].sum() ** 2
        norm = math.sqrt(self._dataset.agreed(float(squares + of_offsets)))
        return norm * self._dataset.units.gradient_unit

    def stated_norm(self, step: Step) -> float:
        return step.norm * self._dataset.units.value_unit

    def solve(self, damping: float) -> Step | None:
        solver = self.solver
        size = math.sqrt(np.trace(self._gradient_gram)) or 1.0
        if not math.isfinite(damping + size):
            return None
        self._attempts += 1
        is_retry = self._attempts > 1
        if self._attempts > LINEAR_SOLVE.single_attempts:
            solver.precision = np.float64
            self.radius = math.inf
        system, radius, shift = self._schur_system(), self.radius, damping * self._metric
        if is_retry:
            system.preconditioner = None
        slack = solver.tol * self.cost if self.confirms or is_retry else 0.0
        solution = system.solve(self._gradient, size, shift, radius, slack)
        iterations = solution.iterations

        # Only a full and well-solved step can show that the point is stationary.
        negligible = max(solver.tol * self.cost, cost_resolution(self))
        rough = solver.kept is not None and not solver.kept.is_of(self.point)
        if (solution.at_boundary or rough) and size**2 * solution.decrease <= negligible:
            if solution.at_boundary:
                radius = math.inf
            if rough:
                solver.kept = None
            solution = self._schur_system().solve(self._gradient, size, shift, radius, slack)
            iterations += solution.iterations

        squares = np.diag(self._space.gram(COLUMNS, solution.right, self.point.width))
        turns = squares[: self.point.rank] / np.diag(self._right_gram)
        return Step(
            _Move(solution, size, size * math.sqrt(turns.max(initial=0)), radius),
            size * math.sqrt(dot(squares, self._metric)),
            size**2 * solution.decrease,
            iterations,
            solution.solved,
        )

    def retract(self, step: Step) -> "ProjectedIterate":
        move, solver, threads = step.vector, self.solver, self._dataset.threads
        guess = self.point._replace(
            left=combined(self.point.left, move.solution.left, move.scale, threads),
            right=combined(self.point.right, move.solution.right, move.scale, threads),
        )
        preconditioner = row_blocks = None
        if self._system is not None and self._keeps_its_blocks(self._system, move):
            preconditioner = self._system.preconditioner
            if move.relative < LINEAR_SOLVE.tiny_move:
                row_blocks = self._system.row_blocks
        else:
            guess = self.problem.rebalanced(guess, self._stage_ridges)
        # Most steps are accepted, so the memory is worth more than a second solve's head start.
        if not solver.direct:
            self._system = None
        # The step has moved L too, with an error of second order. An exact fit may end on that.
        remaining = self.cost - step.predicted_decrease
        ends = (
            row_blocks is not None
            and 2 * remaining < (solver.tol * self.data_norm) ** 2
            and move.relative**2 < solver.tol / 100
        )
        return ProjectedIterate(
            solver, guess, self._stage_ridges, preconditioner, row_blocks, refit=not ends
        )

    def _keeps_its_blocks(self, system: SchurSystem, move: _Move) -> bool:
        """They still serve after a small move in an easy problem that needs no balancing."""
        return (
            system.precision is np.float32
            and self.solver.precision is np.float32
            and self.problem.likelihood.is_quadratic
            and move.relative < LINEAR_SOLVE.small_move
            and not self._objective.prior.terms(ROWS).diagonal.any()
        )

    def hides_decrease(self, amount: float) -> bool:
        """The reduced model takes L for optimal, which a badly conditioned row may not be. It
        also takes a likelihood's terms for those of this point, and they are of the guess."""
        if not self.problem.likelihood.is_quadratic:
            true_misfit = self.problem.objective(self.point.rank).misfit(self.point)
            if self._misfit - true_misfit > amount:
                return True
        s, ridges = self.spectrum.s, self.problem.ridges(self.point.rank)
        # The ridge bounds the rows' condition numbers, and with those what float32 can miss.
        missed = _SINGLE_ERROR * self.curvature * math.sqrt(self.cost) * len(s) * s
        if np.all(missed < ridges * math.sqrt(amount)):
            return False
        in_double = self._objective.system(ROWS, self.point)
        if self._system is not None and self._system.precision is np.float64:
            blocks = self._system.row_blocks
        else:
            blocks = in_double.factorise(np.diag(self._grams[COLUMNS]))
        hidden = blocks.solve(in_double.gradient(self.point.left)[1])[1] / 2 > amount
        if hidden:
            self.solver.precision = np.float64
        return hidden

    def _schur_system(self) -> SchurSystem:
        if self._system is None or self._system.precision is not self.solver.precision:
            self._system = SchurSystem(self.solver, self.point, self._objective, self._grams)
        return self._system

    def _left_gradient(self, at: Factors) -> Factor:
        return self._objective.system(ROWS, at).gradient(at.left, self.solver.precision)[1]

    @cached_property
    def _gradient_gram(self) -> Floats:
        weights = self._space.line_weights[COLUMNS]
        inverse = None if weights is None else 1 / weights
        return self._space.gram_with(COLUMNS, self._gradient, self.point.width, inverse)

    @cached_property
    def _metric(self) -> Floats:
        """Of the damping: the turn of R's columns, which no runaway row of L can distort."""
        turns = self.data_norm**2 / self.curvature / np.diag(self._right_gram)
        return np.append(turns, np.zeros(self.point.width - self.point.rank))
