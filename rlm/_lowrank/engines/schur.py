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
from rlm._lowrank.engines.cholesky import KeptFactor, break_even, factorised
from rlm._lowrank.engines.policy import LINEAR_SOLVE
from rlm._lowrank.problem.factors import Factors, root_column
from rlm._lowrank.problem.objective import Objective, Problem, relative
from rlm._lowrank.problem.observed import COLUMNS, ROWS
from rlm._typing import Factor, Floats, Precision


class SchurSolver:
    """What one start has learnt of how to solve its linear systems."""

    def __init__(self, problem: Problem, tol: float, deadline: float) -> None:
        self.problem, self.observed = problem, problem.observed
        self.tol, self.deadline = tol, deadline
        width = problem.rank + 2 * problem.hyperparameters.biases
        self.break_even, self.kept_price = break_even(self.observed, width)
        """The cost of a direct solve, in CG iterations without a kept factor and with one."""
        self.direct = False
        self.kept: KeptFactor | None = None
        single = self.observed.size * width >= LINEAR_SOLVE.smallest_single
        self.precision: Precision = np.float32 if single else np.float64

    def rounded(self, factor: Factor) -> Factor:
        if factor.dtype == self.precision:
            return factor
        return combined(factor, None, 0.0, self.observed.threads, self.precision)


class SchurSystem:
    """At one point. Each piece is built when first needed.

    Works in the solver's present precision. `grams` are LᵀL and RᵀR, offsets included.
    """

    def __init__(
        self,
        solver: SchurSolver,
        point: Factors,
        objective: Objective,
        grams: tuple[Floats, Floats],
        row_blocks: Blocks | None = None,
        preconditioner: Blocks | None = None,
    ) -> None:
        self.precision = solver.precision
        self._row_blocks = row_blocks
        self.preconditioner = preconditioner
        self._solver, self._point, self._objective, self._grams = solver, point, objective, grams

    @property
    def row_blocks(self) -> Blocks:
        if self._row_blocks is None:
            self._row_blocks = self._objective.blocks(ROWS, self._right, np.diag(self._grams[1]))
        return self._row_blocks

    def solve(
        self, gradient: Factor, size: float, damping: Floats, radius: float, negligible: float
    ) -> Solution:
        """The step over `size`, the gradient's norm, which keeps it in the range of a float32.

        A finite `radius` asks for Newton's step, and an infinite one for Gauss-Newton's. CG may
        stop once all that it leaves is far below a `negligible` decrease.
        """
        solver, observed, objective = self._solver, self._objective.observed, self._objective
        newton, single = math.isfinite(radius), self.precision is np.float32
        shift = objective.shift(COLUMNS) + damping
        system = ReducedSystem(
            observed.by_row,
            observed.by_col,
            self._left,
            self._right,
            self.row_blocks,
            shift,
            observed.line_weights[COLUMNS],
            self._residuals if newton else (None, None),
        )
        kept, turn = self._kept_factor(shift) if solver.direct and not single else (None, None)
        cg = ConjugateGradients(
            system,
            kept.factor if kept else self._column_blocks(damping),
            combined(gradient, None, 0.0, observed.threads, self.precision, -1 / size),
            self._gauge if newton else None,
            turn,
        )
        # A step is worth solving only as well as the model holds, and no further than `tol` asks.
        first = math.sqrt(cg.energy)
        distance = size * first / observed.data_norm
        tightest, loosest = LINEAR_SOLVE.forcing
        forcing = min(loosest, max(math.sqrt(distance) if newton else distance, tightest))
        enough = min(LINEAR_SOLVE.margin * solver.tol, 0.1 * distance) * observed.data_norm / size
        unfelt = math.sqrt(2 * LINEAR_SOLVE.unfelt * negligible) / size
        enough = max(enough, min(unfelt, 0.1 * first))
        limit = LINEAR_SOLVE.single_cg_limit if single else LINEAR_SOLVE.cg_limit
        if kept and not kept.is_of(self._point):
            forcing, limit = max(forcing, LINEAR_SOLVE.kept_forcing), math.ceil(kept.price)
        solution = cg.solve(max(forcing * first, enough), radius / size, limit, solver.deadline)

        cut_off = not (solution.solved or solution.at_boundary)
        if kept:
            kept.record(solution.iterations)
            kept.worn |= cut_off
        if solution.iterations * (4 if cut_off and not single else 1) > solver.break_even:
            solver.direct = True
        if solver.direct or cut_off:
            solver.precision = np.float64
        return solution

    def _column_blocks(self, damping: Floats) -> Blocks:
        if self.preconditioner is None:
            squares = np.diag(self._grams[0])
            self.preconditioner = self._objective.blocks(COLUMNS, self._left, squares, damping)
        return self.preconditioner

    @cached_property
    def _left(self) -> Factor:
        return self._solver.rounded(self._point.left)

    @cached_property
    def _right(self) -> Factor:
        return self._solver.rounded(self._point.right)

    @cached_property
    def _residuals(self) -> tuple[Factor, Factor]:
        """W ∘ E by rows and by columns, for Newton's term."""
        observed = self._objective.observed
        by_row = observed.by_row.new_per_entry(np.float32)
        by_col = observed.by_col.new_per_entry(np.float32)
        residual_gradient(observed.by_row, self._left, self._right, weighted=by_row)
        residual_gradient(observed.by_col, self._right, self._left, weighted=by_col)
        return by_row, by_col

    @cached_property
    def _gauge(self) -> Gauge | None:
        """Without a ridge, all of R's span. With one, the rotations alone."""
        rank = self._point.rank
        if rank == 0:
            return None
        squares = np.diag(
            gram := self._objective.observed.gram(COLUMNS, self._point.right, rank, plain=True)
        )
        lengths = np.sqrt(squares)
        values, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
        # The symmetric root keeps each column of the basis beside its own column of R.
        to_basis = np.zeros((rank, self._point.width))
        to_basis[:, :rank] = axes / np.sqrt(np.maximum(values, 1e-14)) @ axes.T / lengths[:, None]
        basis = self._solver.rounded(transformed(self._point.right, to_basis, 1))
        if not self._objective.ridges.any():
            return Gauge(basis, np.ones((rank, rank)), np.zeros((rank, rank)))
        sums = squares[:, None] + squares
        return Gauge(basis, squares[:, None] / sums, np.sqrt(np.outer(squares, squares)) / sums)

    @cached_property
    def _dense_sums(self) -> Floats | None:
        """None if the time ran out."""
        observed, objective = self._objective.observed, self._objective
        sums = reduced_sums(
            observed.by_row,
            self._point.left,
            self._point.right,
            objective.shift(ROWS),
            relative(np.diag(self._grams[1])),
            objective.frozen(ROWS),
            observed.line_weights[ROWS],
            self._solver.deadline,
        )
        late = observed.comm.any(sums is None)
        return None if late or sums is None else observed.comm.sum(sums)

    def _kept_factor(self, shift: Floats) -> tuple[KeptFactor | None, Floats | None]:
        """With its turn, which is None if it is new."""
        solver, comm = self._solver, self._objective.observed.comm
        turn = solver.kept.turn(self._point) if solver.kept and not solver.kept.worn else None
        if turn is not None:
            return solver.kept, comm.agreed(turn)
        solver.kept = None
        factor = self._factorised(shift)
        if not comm.any(factor is None) and factor is not None:
            solver.kept = KeptFactor(factor, self._point, solver.kept_price)
        return solver.kept, None

    def _factorised(self, shift: Floats) -> DampedCholesky | None:
        if self._dense_sums is None:
            return None
        observed, (_, right, rank, has_offsets) = self._objective.observed, self._point
        diagonal = np.tile(shift, (len(right), 1))
        diagonal[:, :rank] *= root_column(observed.line_weights[COLUMNS]) ** 2
        if has_offsets:
            diagonal[:, -2] = 1e100  # the ones stay as they are
        gauge = (
            observed.density * np.diag(self._grams[0])[:rank] * (not self._objective.ridges.any())
        )
        return factorised(self._dense_sums, right[:, :rank], diagonal, gauge)
