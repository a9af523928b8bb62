"""A large dense Jacobian, used by its products for as long as CG is quicker than a factor."""

from functools import cached_property

import numpy as np

from rlm._least_squares.jacobians.dense import Dense
from rlm._least_squares.jacobians.linear import Bend, Solver
from rlm._least_squares.jacobians.matrix_free import Along, Prober, cg_solver
from rlm._optimize.subproblems.cg import Solution
from rlm._typing import Floats

_COLUMNS_PER_PRODUCT = 12  # a factorisation costs about one product with J*J per this many columns
_FEWEST_PRODUCTS = 12  # with fewer, CG could not finish even where J is well conditioned
_LOOSENING = 10  # multiplies CG's tolerance, since a new point gains more than further digits
_UNDAMPED_TOL = 1e-8  # an undamped step decides convergence, so it must find weak directions too


class Attempt:
    """Whether a run still tries CG. It gives up at the first solve that needs over `products`."""

    def __init__(self, columns: int, deadline: float) -> None:
        self.products = columns // _COLUMNS_PER_PRODUCT
        self.deadline = deadline

    @property
    def is_open(self) -> bool:
        return self.products >= _FEWEST_PRODUCTS


class Unformed(Dense):
    """A dense Jacobian whose matrix in tangent coordinates is computed only if it is needed."""

    def __init__(self, operator: Along, error: float, attempt: Attempt, prober: Prober) -> None:
        self.operator = operator
        self._error = error
        self._attempt = attempt
        if operator.frame.flat:
            self.column_norms = np.sqrt(np.einsum("ij,ij->j", self.matrix, self.matrix))
        else:
            self.column_norms = prober.column_norms(operator)

    @cached_property
    def matrix(self) -> Floats:
        return self.operator.toarray()

    @property
    def kept(self) -> Along:
        return self.operator

    def times(self, step: Floats) -> Floats:
        return self.operator.times(step)

    def transpose_times(self, residual: Floats) -> Floats:
        return self.operator.transpose_times(residual)

    def term_size(self, direction: Floats, sizes: Floats) -> float:
        if self.operator.frame.flat:
            return super().term_size(direction, sizes)
        return self._rough_term_size(direction, sizes)

    def solver(self, damping: float, scales: Floats, tolerance: float) -> Solver | None:
        return self._cg_then_direct(None, damping, scales, tolerance)

    def bent_solver(
        self, bend: Bend, damping: float, scales: Floats, tolerance: float
    ) -> Solver | None:
        return self._cg_then_direct(bend, damping, scales, tolerance)

    def _direct_solver(
        self, bend: Bend | None, damping: float, scales: Floats, tolerance: float
    ) -> Solver | None:
        if bend is None:
            return super().solver(damping, scales, tolerance)
        return super().bent_solver(bend, damping, scales, tolerance)

    def _cg_then_direct(
        self, bend: Bend | None, damping: float, scales: Floats, tolerance: float
    ) -> Solver | None:
        attempt = self._attempt
        tolerance = _LOOSENING * tolerance if damping else _UNDAMPED_TOL
        if not attempt.is_open:
            return self._direct_solver(bend, damping, scales, tolerance)
        iterative = cg_solver(
            self, damping, scales, tolerance, attempt.deadline, bend, attempt.products
        )
        direct: Solver | None = None

        def solve(residual: Floats) -> Solution:
            nonlocal direct
            if direct is None:
                if (solution := iterative(residual)).solved:
                    return solution
                attempt.products = 0
                if (direct := self._direct_solver(bend, damping, scales, tolerance)) is None:
                    return solution
            return direct(residual)

        return solve
