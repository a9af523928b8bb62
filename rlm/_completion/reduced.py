"""Completion by variable projection: ½‖√W ∘ P_Ω(L Rᵀ − A)‖² + ½ Σ_c ridge_c (‖L_c‖² + ‖R_c‖²).

The rows of L are always at their optimum for R, so the loop moves R alone (Hong and Fitzgibbon,
ICCV 2015). Residuals, gradients and costs are float64. Blocks and CG start in float32, whose errors
only touch corrections, and turn to float64 for good at the first sign of poor conditioning.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rlm._completion.balance import Factors, Spectrum, balanced, column_squares, grams, spectrum
from rlm._completion.direct import break_even, factorised
from rlm._completion.observed import Observed
from rlm._core.assembly import reduced_sums
from rlm._core.blocks import Blocks
from rlm._core.cholesky import DampedCholesky
from rlm._core.factors import combined, inner
from rlm._core.reduced import ReducedSystem, Solution
from rlm._core.sampling import residual_gradient
from rlm._solvers.iterate import Step
from rlm._typing import Factor, Floats, Precision

_SMALLEST_SINGLE = 100_000  # entries × rank; below, float32 saves nothing
_SINGLE_CG_LIMIT = 40  # more iterations mean a condition number that float32 cannot serve
_CG_LIMIT = 500
_CHEAP_DIRECT = 30  # CG iterations
_NEWTON_GAIN = 0.01  # Newton's term comes in once a step gains less than this share of the cost
_SMALL_MOVE = 0.1  # relative; so small a move leaves the preconditioner and the balance good
_TINY_MOVE = 1e-3  # and so small a one leaves the row blocks good enough to refit L
VANISHED = 1e-4  # of ridge / density; a smaller singular value is on its way to zero


@dataclass
class ReducedProblem:
    observed: Observed
    ridge: float
    """As the user posed it. An iterate on the ridge path has its own."""
    tol: float
    deadline: float
    precision: Precision
    break_even: float
    """The cost of a direct solve, in CG iterations."""
    direct: bool
    newton_gain: float = _NEWTON_GAIN

    @classmethod
    def posed(cls, observed: Observed, rank: int, ridge: float, tol: float, deadline: float) -> Self:
        price = break_even(observed, rank)
        direct = price <= _CHEAP_DIRECT
        single = not direct and observed.size * rank >= _SMALLEST_SINGLE
        return cls(observed, ridge, tol, deadline, np.float32 if single else np.float64, price, direct)

    def smallest_component(self, ridge: float, largest: float) -> float:
        return max(VANISHED * ridge / self.observed.density, 1e-14 * largest, 1e-100)


class ReducedIterate:
    """Refits L from `guess.left`. `ridges` has one value a component, or is None for the user's."""

    def __init__(
        self,
        problem: ReducedProblem,
        guess: Factors,
        ridges: Floats | None = None,
        *,
        newton: bool = False,
        near: tuple[Blocks | None, Blocks | None] = (None, None),
    ) -> None:
        observed, (left, right, rank) = problem.observed, guess
        self.problem = problem
        self.data_norm = observed.data_norm
        self.curvature = observed.density
        self._threads = threads = observed.threads
        self._stage_ridges = ridges
        self._ridges = np.full(rank, problem.ridge) if ridges is None else ridges
        self._newton = newton
        self._precision = problem.precision
        self._right_gram = inner(right, right, rank, threads)
        self._rounded_right = self._rounded(right)
        self._row_blocks: Blocks | None = None
        self._preconditioner = near[1]
        self._factor: tuple[Floats, DampedCholesky | None] | None = None
        self._attempts = 0

        correction, _ = (near[0] or self._rows()).solve(self._left_gradient(guess))
        left = combined(left, correction, -1.0, threads)
        self.point = Factors(left, right, rank)
        self._left_gram = inner(left, left, rank, threads)
        squares, self._gradient = residual_gradient(observed.by_col, right, left)
        if self._ridges.any():
            self._gradient = combined(self._gradient, right, self._ridges, threads)
        penalty = float(self._ridges @ (np.diag(self._left_gram) + np.diag(self._right_gram)))
        self.cost = (squares + penalty) / 2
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
        pull = np.sum(to_v * (self._ridges[:, None] * (self._left_gram @ to_us)), axis=0)
        density, ridge = self.problem.observed.density, self.problem.ridge
        return (density * s**2 < ridge * s - pull) | (s <= self.problem.smallest_component(ridge, s[0]))

    @cached_property
    def stated_cost(self) -> float:
        nuclear = self.problem.ridge and self.problem.ridge * float(self.spectrum.s.sum())
        return self.problem.observed.frame.stated_cost(self.residual_norm**2 / 2 + nuclear)

    @cached_property
    def stated_grad_norm(self) -> float:
        """Of Z + ridge U Vᵀ on the tangent space, Z being the weighted residual: k × k algebra."""
        s, to_us, to_v = self.spectrum
        to_u = to_us * np.divide(1, s, out=np.zeros_like(s), where=s > 1e-15 * s[0])
        # With L at its optimum, Z R = −L diag(ridges).
        along_v = self.problem.ridge * to_u - self._ridges[:, None] * to_v
        cross = inner(self.point.right, self._gradient, self.point.rank, self._threads)
        across_v = np.sum(to_u * (self._gradient_gram @ to_u)) - np.sum((to_v.T @ cross @ to_u) ** 2)
        squares = np.sum(along_v * (self._left_gram @ along_v)) + max(across_v, 0.0)
        return math.sqrt(max(squares, 0.0)) * self.problem.observed.frame.gradient_unit

    def stated_norm(self, step: Step) -> float:
        return step.norm * self.problem.observed.frame.value_unit

    def solve(self, damping: float) -> Step | None:
        size = math.sqrt(np.trace(self._gradient_gram))
        if not math.isfinite(damping + size):
            return None
        self._attempts += 1
        if self._attempts > 2:
            self._use_double()
        if self._attempts > 1:
            self._preconditioner = None
        size = size or 1.0
        solution = self._conjugate_gradients(damping, size, self._newton)
        iterations = solution.iterations
        if solution.indefinite and self._newton:
            self._newton = False
            self.problem.newton_gain = max(self.problem.newton_gain / 3, 1e-6)
            solution = self._conjugate_gradients(damping, size, newton=False)
            iterations += solution.iterations
        problem, cut_off = self.problem, not (solution.solved or solution.indefinite)
        if iterations > problem.break_even or (cut_off and problem.break_even < 4 * iterations):
            problem.direct = True
        if problem.direct or not solution.solved or solution.iterations >= _SINGLE_CG_LIMIT:
            problem.precision = np.float64
        squares = np.diag(inner(solution.right, solution.right, self.point.rank, self._threads))
        return Step(
            (solution, size, size * math.sqrt(np.max(squares / np.diag(self._right_gram)))),
            size * math.sqrt(squares @ self._metric),
            size**2 * solution.decrease,
            iterations,
            solution.solved,
        )

    def moved(self, step: Step) -> "ReducedIterate":
        solution, size, relative_move = step.vector
        guess = Factors(
            combined(self.point.left, solution.left, size, self._threads),
            combined(self.point.right, solution.right, size, self._threads),
            self.point.rank,
        )
        near: tuple[Blocks | None, Blocks | None] = (None, None)
        easy = self._precision is self.problem.precision is np.float32
        if easy and relative_move < _SMALL_MOVE and not self._ridges.any():
            near = self._row_blocks if relative_move < _TINY_MOVE else None, self._preconditioner
        else:
            guess = self._rebalanced(guess)
        # Most steps are accepted, so the memory is worth more than a second solve's head start.
        self._row_blocks = self._preconditioner = None
        self.__dict__.pop("_residuals", None)
        newton = step.predicted_decrease < self.problem.newton_gain * self.cost
        return ReducedIterate(self.problem, guess, self._stage_ridges, newton=newton, near=near)

    def hides_decrease(self, amount: float) -> bool:
        """The reduced model takes L for optimal, which a badly conditioned row may not be."""
        precision = self.problem.precision
        self._use_double()
        hidden = self._rows().solve(self._left_gradient(self.point))[1] / 2 > amount
        if not hidden:
            self.problem.precision = precision
        return hidden

    def _rebalanced(self, guess: Factors) -> Factors:
        known = spectrum(*grams(guess, self._threads))
        floor = self.problem.smallest_component(float(self._ridges.max()), known.s[0])
        rank = guess.rank
        if self._stage_ridges is None:
            rank = max(1, int(np.count_nonzero(known.s > floor)))
        return balanced(guess, known, floor * 1e-4, self._threads, rank)

    def _use_double(self) -> None:
        self.problem.precision = np.float64
        if self._precision is np.float32:
            self._precision, self._rounded_right = np.float64, self.point.right
            self._row_blocks = self._preconditioner = None

    def _rounded(self, factor: Factor) -> Factor:
        if self._precision is np.float64:
            return factor
        return combined(factor, None, 0.0, self._threads, np.float32)

    def _rows(self) -> Blocks:
        if self._row_blocks is None:
            by_row = self.problem.observed.by_row
            metric = column_squares(np.diag(self._right_gram))
            self._row_blocks = Blocks(by_row, self._rounded_right, self._ridges, metric)
        return self._row_blocks

    def _left_gradient(self, at: Factors) -> Factor:
        _, misfit = residual_gradient(self.problem.observed.by_row, at.left, at.right)
        return combined(misfit, at.left, self._ridges, self._threads, self._precision)

    @cached_property
    def _gradient_gram(self) -> Floats:
        return inner(self._gradient, self._gradient, self.point.rank, self._threads)

    @cached_property
    def _residuals(self) -> tuple[Factor, Factor]:
        """W ∘ E by rows and by columns, for Newton's term."""
        observed = self.problem.observed
        left, right = self._rounded(self.point.left), self._rounded_right
        by_row = observed.by_row.new_per_entry(np.float32)
        by_col = observed.by_col.new_per_entry(np.float32)
        residual_gradient(observed.by_row, left, right, weighted=by_row)
        residual_gradient(observed.by_col, right, left, weighted=by_col)
        return by_row, by_col

    @cached_property
    def _metric(self) -> Floats:
        """Of the damping: the turn of R's columns, which no runaway row of L can distort."""
        return self.data_norm**2 / self.curvature / np.diag(self._right_gram)

    @cached_property
    def _dense_sums(self) -> Floats:
        left, right, _ = self.point
        metric = column_squares(np.diag(self._right_gram))
        return reduced_sums(self.problem.observed.by_row, left, right, self._ridges, metric)

    def _factorised(self, shift: Floats) -> DampedCholesky | None:
        if self._factor is None or not np.array_equal(self._factor[0], shift):
            right = self.point.right[:, : self.point.rank].astype(np.float64)
            gauge = self.curvature * np.diag(self._left_gram) * (not self._ridges.any())
            self._factor = shift, factorised(self._dense_sums, right, shift, gauge)
        return self._factor[1]

    def _conjugate_gradients(self, damping: float, size: float, newton: bool) -> Solution:
        """The step over `size`, the gradient's norm, which keeps it in the range of a float32."""
        observed, left = self.problem.observed, self._rounded(self.point.left)
        shift = self._ridges + damping * self._metric
        if self._preconditioner is None:
            self._preconditioner = Blocks(observed.by_col, left, shift, column_squares(np.diag(self._left_gram)))
        system = ReducedSystem(
            observed.by_row,
            observed.by_col,
            left,
            self._rounded_right,
            self._rows(),
            shift,
            curvature=self._residuals if newton else (None, None),
        )
        rhs = combined(self._gradient, None, 0.0, self._threads, self._precision, -1 / size)
        # A step is worth solving only as well as the model holds, and no further than `tol` asks.
        distance = size * math.sqrt(self._preconditioner.solve(rhs)[1]) / self.data_norm
        single = self._precision is np.float32
        return system.solve(
            rhs,
            (self.problem.direct and not single and self._factorised(shift)) or self._preconditioner,
            min(0.1, max(math.sqrt(distance) if self._newton else distance, 1e-4)),
            0.1 * min(self.problem.tol, distance) * self.data_norm / size,
            _SINGLE_CG_LIMIT if single else _CG_LIMIT,
            self.problem.deadline,
        )
