"""Completion by variable projection, as the loop sees it.

The rows of L are always at their optimum for R, so the loop moves R alone (Hong and Fitzgibbon,
ICCV 2015). Residuals, gradients and costs are float64. Blocks and CG start in float32, whose errors
only touch corrections, and turn to float64 for good at the first sign of poor conditioning.

At a large residual Gauss-Newton crawls, and Newton's matrix takes over. That is often indefinite,
so its steps are also held to a radius, which follows the gain ratio as in a trust region.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rlm._completion.balance import Factors, Spectrum, balanced, spectrum
from rlm._completion.local_model import LocalModel, rounded
from rlm._completion.problem import COLUMNS, ROWS, Penalty, ReducedProblem
from rlm._core.blocks import Blocks
from rlm._core.cg import Solution
from rlm._core.factors import combined, inner
from rlm._core.sampling import residual_gradient
from rlm._solvers.iterate import Step
from rlm._solvers.stopping import cost_resolution
from rlm._typing import Factor, Floats

_NEWTON_GAIN = 0.01  # Newton's term comes in once a step gains less than this share of the cost
_SMALL_MOVE = 0.1  # relative; so small a move leaves the preconditioner and the balance good
_TINY_MOVE = 1e-3  # and so small a one leaves the row blocks good enough to refit L


class _Move(NamedTuple):
    solution: Solution
    scale: float
    relative: float
    radius: float


class ReducedIterate:
    """Refits L from `guess.left`. `ridges` has one value a component, or is None for the user's.

    `near` holds the row blocks and the preconditioner of a nearby point, where they still serve.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        guess: Factors,
        ridges: Floats | None = None,
        near: tuple[Blocks | None, Blocks | None] = (None, None),
    ) -> None:
        observed, right, rank = problem.observed, guess.right, guess.rank
        self.problem = problem
        self.data_norm = observed.data_norm
        self.curvature = observed.density
        self._threads = threads = observed.threads
        self._stage_ridges = ridges
        ridges = np.full(rank, problem.ridge) if ridges is None else ridges
        self._penalty = penalty = Penalty(observed, ridges, problem.ridges.offsets)
        self._radius = math.inf
        self._attempts = 0

        right_gram = inner(right, right, guess.width, threads)
        rows = near[0] or penalty.blocks(ROWS, rounded(problem, right), np.diag(right_gram))
        left = combined(guess.left, rows.solve(self._left_gradient(guess))[0], -1.0, threads)
        self.point = guess._replace(left=left)
        self._grams = observed.left_gram(left, guess.width), right_gram
        self._left_gram, self._right_gram = (gram[:rank, :rank] for gram in self._grams)
        self._model: LocalModel | None = LocalModel(
            problem, self.point, penalty, self._grams, None if near[0] else rows, near[1]
        )

        squares, misfit = residual_gradient(observed.by_col, right, left)
        self._gradient = penalty.gradient(COLUMNS, misfit, right, np.float64)
        self._without_ridge = squares / 2 + penalty.of_offsets(self.point)
        self.cost = (
            self._without_ridge + float(ridges @ np.diag(self._left_gram + self._right_gram)) / 2
        )
        self.residual_norm = math.sqrt(squares)

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum(self._left_gram, self._right_gram)

    @property
    def amplification(self) -> float:
        return self.problem.observed.amplification(self.spectrum.s)

    @cached_property
    def fading(self) -> NDArray[np.bool_]:
        """The components that Newton's step in the singular value alone would take past zero."""
        s, to_us, to_v = self.spectrum
        # With L at its optimum, the residual pulls on a component with ridge ‖L_c‖ / ‖R_c‖.
        pull = np.sum(to_v * (self._penalty.ridges[:, None] * (self._left_gram @ to_us)), axis=0)
        ridge = self.problem.ridge
        vanished = s <= self.problem.smallest_component(ridge, s)
        return np.asarray(vanished | (self.curvature * s**2 < ridge * s - pull))

    @cached_property
    def stated_cost(self) -> float:
        nuclear = self.problem.ridge and self.problem.ridge * float(self.spectrum.s.sum())
        return self.problem.observed.frame.stated_cost(self._without_ridge + nuclear)

    @cached_property
    def stated_grad_norm(self) -> float:
        """Of Z + ridge U Vᵀ on the tangent space, Z being the weighted residual: k × k algebra."""
        (s, to_us, to_v), rank = self.spectrum, self.point.rank
        to_u = to_us * np.divide(1, s, out=np.zeros_like(s), where=s > 1e-15 * s.max(initial=0))
        # With L at its optimum, Z R = −L diag(ridges).
        along_v = self.problem.ridge * to_u - self._penalty.ridges[:, None] * to_v
        cross = to_v.T @ inner(self.point.right, self._gradient, rank, self._threads) @ to_u
        across_v = np.sum(to_u * (self._gradient_gram[:rank, :rank] @ to_u)) - np.sum(cross**2)
        squares = max(np.sum(along_v * (self._left_gram @ along_v)), 0.0) + max(across_v, 0.0)
        of_offsets = np.trace(self._gradient_gram[rank:, rank:])
        return math.sqrt(squares + of_offsets) * self.problem.observed.frame.gradient_unit

    def stated_norm(self, step: Step) -> float:
        return step.norm * self.problem.observed.frame.value_unit

    def solve(self, damping: float) -> Step | None:
        size = math.sqrt(np.trace(self._gradient_gram)) or 1.0
        if not math.isfinite(damping + size):
            return None
        self._attempts += 1
        if self._attempts > 3:
            self.problem.precision, self._radius = np.float64, math.inf
        model, radius, shift = self._local_model(), self._radius, damping * self._metric
        if self._attempts > 1:
            model.preconditioner = None
        # A second solve at a minimum only confirms it, so its last digits are of no use.
        slack = self.problem.tol * self.cost * (self._attempts > 1)
        solution = model.solve(self._gradient, size, shift, radius, slack)
        iterations = solution.iterations
        negligible = max(self.problem.tol * self.cost, cost_resolution(self))
        if solution.at_boundary and size**2 * solution.decrease <= negligible:
            # Only a step that no radius has cut short can show that the point is stationary.
            radius = math.inf
            solution = self._local_model().solve(self._gradient, size, shift, radius, slack)
            iterations += solution.iterations

        squares = np.diag(inner(solution.right, solution.right, self.point.width, self._threads))
        turns = squares[: self.point.rank] / np.diag(self._right_gram)
        return Step(
            _Move(solution, size, size * math.sqrt(turns.max(initial=0)), radius),
            size * math.sqrt(squares @ self._metric),
            size**2 * solution.decrease,
            iterations,
            solution.solved,
        )

    def retract(self, step: Step) -> "ReducedIterate":
        move, model = step.vector, self._model
        guess = self.point._replace(
            left=combined(self.point.left, move.solution.left, move.scale, self._threads),
            right=combined(self.point.right, move.solution.right, move.scale, self._threads),
        )
        near: tuple[Blocks | None, Blocks | None] = (None, None)
        easy = model is not None and model.precision is self.problem.precision is np.float32
        if model and easy and move.relative < _SMALL_MOVE and not self._penalty.shift(ROWS).any():
            rows = model.known_row_blocks if move.relative < _TINY_MOVE else None
            near = rows, model.preconditioner
        else:
            guess = self._rebalanced(guess)
        # Most steps are accepted, so the memory is worth more than a second solve's head start.
        self._model = model = model if self.problem.direct else None
        trial = ReducedIterate(self.problem, guess, self._stage_ridges, near)

        length = move.scale * move.solution.norm
        ratio = (self.cost - trial.cost) / (step.predicted_decrease or math.inf)
        if not math.isfinite(move.radius):
            radius = 4 * length if ratio > 1.2 else math.inf
        elif ratio > 0.25 or step.predicted_decrease <= cost_resolution(self):
            radius = max(move.radius, (2.5 if ratio > 0.7 else 1) * length)
        else:
            radius = self._radius = length / 3
        if radius > 0 and step.predicted_decrease < _NEWTON_GAIN * self.cost:
            trial._radius = radius
        return trial

    def hides_decrease(self, amount: float) -> bool:
        """The reduced model takes L for optimal, which a badly conditioned row may not be."""
        if self.problem.ridge > 1e-3 * self.curvature * self.spectrum.s.sum():
            return False  # the ridge bounds every row's condition number
        precision, self.problem.precision = self.problem.precision, np.float64
        hidden = (
            self._local_model().row_blocks.solve(self._left_gradient(self.point))[1] / 2 > amount
        )
        if not hidden:
            self.problem.precision = precision
        return hidden

    def _local_model(self) -> LocalModel:
        if self._model is None or self._model.precision is not self.problem.precision:
            self._model = LocalModel(self.problem, self.point, self._penalty, self._grams)
        return self._model

    def _rebalanced(self, guess: Factors) -> Factors:
        self._penalty.trade_with_offsets(guess)
        known = spectrum(*self.problem.observed.grams(guess))
        floor = self.problem.smallest_component(self._penalty.ridges.max(initial=0), known.s)
        rank = guess.rank
        if self._stage_ridges is None:
            rank = max(1, int(np.count_nonzero(known.s > floor)))
        return balanced(guess, known, floor * 1e-4, self._threads, rank)

    def _left_gradient(self, at: Factors) -> Factor:
        _, misfit = residual_gradient(self.problem.observed.by_row, at.left, at.right)
        return self._penalty.gradient(ROWS, misfit, at.left, self.problem.precision)

    @cached_property
    def _gradient_gram(self) -> Floats:
        return inner(self._gradient, self._gradient, self.point.width, self._threads)

    @cached_property
    def _metric(self) -> Floats:
        """Of the damping: the turn of R's columns, which no runaway row of L can distort."""
        turns = self.data_norm**2 / self.curvature / np.diag(self._right_gram)
        return np.append(turns, np.zeros(self.point.width - self.point.rank))
