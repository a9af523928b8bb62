"""First guesses at the factors."""

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import combined, transformed
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES, other_side
from rlm._lowrank.fit.policy import START
from rlm._lowrank.likelihoods.squares import SQUARES
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import Factors, LineOffsets
from rlm._lowrank.state.space import FactorSpace
from rlm._typing import Factor, Floats


def first_offsets(problem: Problem) -> LineOffsets | None:
    """Offsets alone, by one ALS step, so that the factors do not start by imitating them."""
    if problem.bias_ridges is None:
        return None
    objective = problem.objective(0)._replace(likelihood=SQUARES)
    at = problem.space.without_components(problem.zero_offsets, np.float64)
    for side in SIDES:
        at = at.replacing(side, objective.system(side, at).solve(np.ones(2)).fitted)
    return at.offsets


def with_offsets_for(problem: Problem, guess: Factors) -> Factors:
    """A guess that lacks the offsets that the problem has gets first ones."""
    if guess.has_offsets == problem.hyperparameters.biases:
        return guess
    return guess.with_offsets(first_offsets(problem))


def power_start(
    dataset: Dataset,
    space: FactorSpace,
    rank: int,
    base: Factors,
    iterations: int,
    rng: np.random.Generator,
    levelled: bool = False,
) -> Factors:
    """The residual of `base` on a random basis, which power iterations turn to its leading vectors.

    The result has `rank` components, no offsets, and the precision of `base`. If `levelled`, the
    iterations divide each line by its weight of entries, so that the fullest lines do not rule.
    """
    residual = _Residual(dataset, space, base, rank)
    divisors = list(space.line_weights)
    if levelled and not space.is_weighted:
        for side in SIDES:
            mean_mass = dataset.density * dataset.shape[other_side(side)]
            divisors[side] = dataset.masses[side] + START.levelling * mean_mass

    right = padded(rng.random((dataset.shape[COLUMNS], rank), np.float32) - 0.5, base.left.dtype)
    for _ in range(iterations):
        left = residual.times(ROWS, residual.wrap(right), divisors[ROWS])
        right = residual.unwrap(residual.times(COLUMNS, left, divisors[COLUMNS]))
        right = space.orthonormal_right(right, rank, rng)
    if iterations == 0:
        right = space.orthonormal_right(right, rank, rng)
    left = residual.times(ROWS, residual.wrap(right), space.line_weights[ROWS])
    return Factors(residual.unwrap(left), right, rank)


class _Residual:
    """Products of the data less `base` with a block of `rank` vectors, in one pass each.

    A block is *wrapped* into spare columns beside the factor of `base` on its side. The kernel that
    multiplies the residuals by that factor then multiplies them by the block too.
    """

    def __init__(self, dataset: Dataset, space: FactorSpace, base: Factors, rank: int) -> None:
        self._dataset = dataset
        self._to_spare = np.eye(rank, base.width + rank, base.width)
        self._base = None
        if base.width:
            with_spare = np.eye(base.width, base.width + rank)
            self._base = space.mapped(base, with_spare, with_spare)

    def wrap(self, right: Factor) -> Factor:
        if self._base is None:
            return right
        block = transformed(right, self._to_spare, self._dataset.threads)
        return self._beside_base(COLUMNS, block, 1, None)

    def unwrap(self, wrapped: Factor) -> Factor:
        if self._base is None:
            return wrapped
        return transformed(wrapped, self._to_spare.T, self._dataset.threads)

    def times(self, side: int, wrapped: Factor, divisors: Floats | None) -> Factor:
        """The wrapped product for the lines of `side`, each over its divisor."""
        scales = None if divisors is None else 1 / divisors
        if self._base is not None:
            product = self._dataset.residual_product(side, self._base.on(side), wrapped)
            return self._beside_base(side, product, -1, scales)
        product = self._dataset.multiply(side, wrapped)
        return product if scales is None else self._beside_base(side, product, 1, scales)

    def _beside_base(self, side: int, block: Factor, sign: float, scales: Floats | None) -> Factor:
        """The base's factor, with the spare columns of `block` times the sign and the scales."""
        in_spare, threads = sign * self._to_spare.sum(axis=0), self._dataset.threads
        if self._base is None:
            return combined(block, block, in_spare, threads, block.dtype, 0, scales)
        return combined(self._base.on(side), block, in_spare, threads, block.dtype, 1, scales)
