"""The linear system of variable projection: the Schur complement that eliminating L leaves."""

import math
from functools import cached_property

import numpy as np

from rlm._core.assembly import reduced_sums
from rlm._core.blocks import Blocks
from rlm._core.cg import ConjugateGradients, Solution
from rlm._core.cholesky import DampedCholesky
from rlm._core.factors import combined, transformed
from rlm._core.gauge import Gauge
from rlm._core.reduced import ReducedSystem
from rlm._core.sampling import residual_gradient
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.engines.levenberg_marquardt.cholesky import (
    KeptFactor,
    break_even,
    factorise_reduced,
)
from rlm._lowrank.engines.policy import LINEAR_SOLVE
from rlm._lowrank.line_system import DiagonalTerms, LineSystem, relative_squares
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import Factors
from rlm._lowrank.state.space import Grams
from rlm._typing import Factor, Floats, Precision

_IMMOVABLE = 1e100  # a curvature that keeps the column of ones as it is


class SchurSolver:
    """What one start has learnt of how to solve its linear systems."""

    def __init__(self, problem: Problem, tol: float, deadline: float) -> None:
        self.problem = problem
        self.tol = tol
        self.deadline = deadline
        width = problem.rank + 2 if problem.hyperparameters.biases else problem.rank
        self.break_even, self.kept_price = break_even(problem.dataset, width)
        """The cost of a direct solve, in CG iterations without a kept factor and with one."""
        self.direct = False
        self.kept: KeptFactor | None = None
        single = problem.dataset.size * width >= LINEAR_SOLVE.smallest_single
        self.precision: Precision = np.float32 if single else np.float64

    def rounded(self, factor: Factor) -> Factor:
        """In the present precision."""
        if factor.dtype == self.precision:
            return factor
        return combined(factor, None, 0.0, self.problem.dataset.threads, self.precision)


class SchurSystem:
    """At one point, in the solver's present precision. Each piece is built when first needed.

    The `objective` is quadratic, and `grams` are LᵀL and RᵀR with the offsets included.
    """

    def __init__(
        self,
        solver: SchurSolver,
        point: Factors,
        objective: Objective,
        grams: Grams,
        row_blocks: Blocks | None = None,
        preconditioner: Blocks | None = None,
    ) -> None:
        self.precision = solver.precision
        self.preconditioner = preconditioner
        self._row_blocks = row_blocks
        self._solver = solver
        self._point = point
        self._objective = objective
        self._dataset = objective.dataset
        self._grams = grams

    @property
    def row_blocks(self) -> Blocks:
        if self._row_blocks is None:
            self._row_blocks = self._rows.factorise(np.diag(self._grams[COLUMNS]))
        return self._row_blocks

    def solve(
        self, gradient: Factor, size: float, damping: Floats, radius: float, negligible: float
    ) -> Solution:
        """The step over `size`, the gradient's norm, which keeps it in the range of a float32.

        A finite `radius` asks for Newton's step, and an infinite one for Gauss-Newton's. CG may
        stop once all that it leaves is far below a `negligible` decrease.
        """
        solver, rows, cols = self._solver, self._rows, self._columns
        newton = math.isfinite(radius)
        single = self.precision is np.float32
        shift = cols.prior.diagonal + damping
        system = ReducedSystem(
            rows.data.pattern,
            cols.data.pattern,
            cols.other,
            rows.other,
            self.row_blocks,
            shift,
            cols.prior.line_weights,
            self._residuals if newton else (None, None),
        )
        kept, turn = self._kept_factor(shift) if solver.direct and not single else (None, None)
        cg = ConjugateGradients(
            system,
            kept.factor if kept else self._column_blocks(damping),
            combined(gradient, None, 0.0, self._dataset.threads, self.precision, -1 / size),
            self._gauge if newton else None,
            turn,
        )

        # A step is worth solving only as well as the model holds, and no further than `tol` asks.
        first, data_norm = math.sqrt(cg.energy), self._dataset.data_norm
        distance = size * first / data_norm
        tightest, loosest = LINEAR_SOLVE.forcing
        forcing = min(loosest, max(math.sqrt(distance) if newton else distance, tightest))
        enough = min(LINEAR_SOLVE.margin * solver.tol, 0.1 * distance) * data_norm / size
        unfelt = math.sqrt(2 * LINEAR_SOLVE.unfelt * negligible) / size
        enough = max(enough, min(unfelt, 0.1 * first))
        limit = LINEAR_SOLVE.single_cg_limit if single else LINEAR_SOLVE.cg_limit
        if kept and not kept.is_of(self._point):
            forcing = max(forcing, LINEAR_SOLVE.kept_forcing)
            limit = math.ceil(kept.price)
        solution = cg.solve(max(forcing * first, enough), radius / size, limit, solver.deadline)
        self._learn_from(solution, kept)
        return solution

    def _learn_from(self, solution: Solution, kept: KeptFactor | None) -> None:
        """Turns to float64, or to a direct solve, if CG was slow."""
        solver = self._solver
        cut_off = not (solution.solved or solution.at_boundary)
        if kept:
            kept.record(solution.iterations)
            kept.worn |= cut_off
        needed = solution.iterations
        if cut_off and self.precision is np.float64:
            needed *= 4  # a guess at what finishing would have taken
        if needed > solver.break_even:
            solver.direct = True
        if solver.direct or cut_off:
            solver.precision = np.float64

    @cached_property
    def _rows(self) -> LineSystem[DiagonalTerms]:
        right = self._solver.rounded(self._point.right)
        return self._objective.system(ROWS, self._point._replace(right=right))

    @cached_property
    def _columns(self) -> LineSystem[DiagonalTerms]:
        left = self._solver.rounded(self._point.left)
        return self._objective.system(COLUMNS, self._point._replace(left=left))

    def _column_blocks(self, damping: Floats) -> Blocks:
        if self.preconditioner is None:
            self.preconditioner = self._columns.factorise(np.diag(self._grams[ROWS]), damping)
        return self.preconditioner

    @cached_property
    def _residuals(self) -> tuple[Factor, Factor]:
        """W ∘ E by rows and by columns, for Newton's term."""
        rows, cols = self._rows, self._columns
        by_row = rows.data.pattern.new_per_entry(np.float32)
        by_col = cols.data.pattern.new_per_entry(np.float32)
        residual_gradient(rows.data.pattern, cols.other, rows.other, weighted=by_row)
        residual_gradient(cols.data.pattern, rows.other, cols.other, weighted=by_col)
        return by_row, by_col

    @cached_property
    def _gauge(self) -> Gauge | None:
        """The directions that change no cost: all of R's span or, with a ridge, its rotations."""
        rank = self._point.rank
        if rank == 0:
            return None
        gram = self._objective.space.gram(COLUMNS, self._point.right, rank, plain=True)
        squares = np.diag(gram)
        lengths = np.sqrt(squares)
        values, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
        # The symmetric root keeps each column of the basis beside its own column of R.
        to_basis = np.zeros((rank, self._point.width))
        to_basis[:, :rank] = axes / np.sqrt(np.maximum(values, 1e-14)) @ axes.T / lengths[:, None]
        basis = self._solver.rounded(transformed(self._point.right, to_basis, 1))
        if not self._objective.prior.ridges.any():
            return Gauge(basis, np.ones((rank, rank)), np.zeros((rank, rank)))
        sums = squares[:, None] + squares
        return Gauge(basis, squares[:, None] / sums, np.sqrt(np.outer(squares, squares)) / sums)

    @cached_property
    def _dense_sums(self) -> Floats | None:
        """None if the time ran out."""
        rows = self._rows
        sums = reduced_sums(
            rows.data.pattern,
            self._point.left,
            self._point.right,
            rows.prior.diagonal,
            relative_squares(np.diag(self._grams[COLUMNS])),
            rows.prior.frozen,
            rows.prior.line_weights,
            self._solver.deadline,
        )
        if self._dataset.anywhere(sums is None) or sums is None:
            return None
        return self._dataset.total(sums)

    def _kept_factor(self, shift: Floats) -> tuple[KeptFactor | None, Floats | None]:
        """With its turn, which is None if it is new."""
        solver = self._solver
        if solver.kept and not solver.kept.worn:
            turn = solver.kept.turn(self._point)
            if turn is not None:
                return solver.kept, self._dataset.agreed(turn)
        solver.kept = None
        factor = self._factorise(shift)
        if not self._dataset.anywhere(factor is None) and factor is not None:
            solver.kept = KeptFactor(factor, self._point, solver.kept_price)
        return solver.kept, None

    def _factorise(self, shift: Floats) -> DampedCholesky | None:
        if self._dense_sums is None:
            return None
        point, prior = self._point, self._objective.prior
        diagonal = np.tile(shift, (len(point.right), 1))
        diagonal[:, : point.rank] *= prior.space.root_weights(COLUMNS) ** 2
        if point.has_offsets:
            diagonal[:, prior.terms(COLUMNS).frozen] = _IMMOVABLE
        gauge = np.zeros(point.rank)
        if not prior.ridges.any():
            gauge = self._dataset.density * np.diag(self._grams[ROWS])[: point.rank]
        return factorise_reduced(self._dense_sums, point.components(COLUMNS), diagonal, gauge)
