"""What a user's solver is given, and how its iterates are measured."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rlm import _checks
from rlm._core.cells import values_at
from rlm._manifolds import segre
from rlm._manifolds.fixed_rank import from_factors
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.cells import Cells
from rlm._tensors.fit.start import random_terms
from rlm._typing import Floats

Factors = Sequence[Floats]
"""One matrix for each mode, with a column for each term. A matrix is left @ right.T."""


class Task:
    """The problem of one run. The arrays are the solver's own copies. docs/racing.md lists them."""

    def __init__(
        self, cells: Cells, rank: int, start: Factors | None, seed: int, threads: int
    ) -> None:
        self.indices = tuple(x.astype(np.intp) for x in cells.indices)
        self.rows, self.cols = self.indices[:2]
        self.values = cells.values.astype(np.float64)
        self.shape: Any = cells.shape
        self.rank = rank
        self.seed = seed
        self.threads = threads
        self._cells = cells
        self._shared_start = start

    @cached_property
    def start(self) -> tuple[Floats, ...]:
        """The start that all methods share. Without one, it is made now, on the solver's clock."""
        if self._shared_start is not None:
            return tuple(x.copy() for x in self._shared_start)
        rng = np.random.default_rng([self.seed, 3])
        if len(self.shape) == 2:
            return _spectral_factors(self._cells, self.rank, rng)
        size = math.sqrt(np.mean(self._cells.values**2) * math.prod(self.shape) / self.rank)
        vectors = random_terms(self.shape, self.rank, rng).factors
        return tuple(x * size ** (1 / len(self.shape)) for x in vectors)


def _spectral_factors(cells: Cells, rank: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The leading part of the matrix with zeros in its gaps, scaled up for those."""
    matrix = _sparse(cells, cells.values * (math.prod(cells.shape) / len(cells.values)))
    right = rng.standard_normal((cells.shape[1], rank + 5))
    for _ in range(4):
        left = np.linalg.qr(matrix @ right)[0]
        right = matrix.T @ left
    U, s, V = from_factors(left, right)
    return (U * np.sqrt(s))[:, :rank].copy(), (V * np.sqrt(s))[:, :rank].copy()


def _sparse(cells: Cells, values: Floats) -> Any:
    from scipy.sparse import coo_array

    entries: Any = values, cells.indices
    return coo_array(entries, cells.shape)


class Measurement(NamedTuple):
    """With the names that the stopping tests read."""

    factors: Factors
    cost: float
    data_norm: float
    gradient_norm: Callable[[], float]

    @property
    def residual_norm(self) -> float:
        return math.sqrt(2 * self.cost)

    @property
    def stated_cost(self) -> float:
        return self.cost

    @property
    def stated_grad_norm(self) -> float:
        return self.gradient_norm()


class Gauge:
    """Measures any solver's factors as our own methods measure theirs."""

    def __init__(self, cells: Cells, rank: int) -> None:
        self._cells = cells
        self._rank = rank
        self._data_norm = float(np.linalg.norm(cells.values.astype(np.float64)))

    def measure(self, given: Sequence[Any]) -> Measurement:
        factors = self._checked(given)
        residuals = values_of(factors, self._cells) - self._cells.values
        cost = float(np.sum(residuals**2)) / 2
        return Measurement(
            factors, cost, self._data_norm, lambda: self._gradient_norm(factors, residuals)
        )

    def _checked(self, given: Sequence[Any]) -> list[Floats]:
        wanted = [(side, self._rank) for side in self._cells.shape]
        factors = [np.array(_checks.real_array("a factor", x), np.float64) for x in given]
        if (shapes := [x.shape for x in factors]) != wanted:
            raise ValueError(f"record needs factors of the shapes {wanted}, not {shapes}")
        return factors

    def _gradient_norm(self, factors: Factors, residuals: Floats) -> float:
        """Of the Riemannian gradient, which does not depend on how the factors are scaled."""
        if len(factors) > 2:
            terms = segre.from_factors(factors)
            gradient = segre.project(terms, self._target.residual_gradient(terms)[1])
            return float(np.linalg.norm(gradient))
        matrix = _sparse(self._cells, residuals)
        U, _, V = from_factors(factors[0], factors[1])
        times_v = matrix @ V
        across = matrix.T @ U - V @ (times_v.T @ U)
        return math.hypot(np.linalg.norm(times_v), np.linalg.norm(across))

    @cached_property
    def _target(self) -> ListedTarget:
        return ListedTarget.sort(self._cells.indices, self._cells.values, self._cells.shape, 1.0, 1)


def values_of(factors: Factors, cells: Cells) -> Floats:
    """The model's values at the cells."""
    stack = np.ascontiguousarray(np.concatenate(factors))
    return values_at(np.ones(stack.shape[1]), stack, segre.edges(cells.shape), cells.indices)
