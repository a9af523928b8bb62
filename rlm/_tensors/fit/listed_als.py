"""Alternating least squares on listed cells, with a ridge.

Each slice of a mode is a line, as a row of a matrix is, and the same kernel solves its system. The
other modes' columns are unit vectors meanwhile, so the solution carries the terms' weights.
"""

import math
from collections.abc import Callable

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.segre import refit_rows
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.loop import alternate
from rlm._optimize.monitor import Monitor
from rlm._tensors.algebra.listed_target import ListedTarget
from rlm._tensors.algebra.ridge import LEAST_WEIGHT, Ridge
from rlm._tensors.fit.hals import SWEEPS
from rlm._typing import Factor, Floats, Precision

_MOST_SWEEPS = 100  # a slower fit is in a swamp, which second-order steps cross sooner
BLURRED = 1e-12  # of the data's squares; below, a cost that is a difference has too few digits
# A fading ridge tips terms at this share of the weight that they would get by fitting noise alone.
# With less, spare terms seize on a few cells. With more, weak terms do not emerge.
CAUTION = 0.5
_VANISHED = 1e-2  # of the tipping weight; a smaller term is on its way to zero


class ListedAls:
    """`non_negative` is as in `Problem`, and the start must meet those bounds. They need a
    `precision` of float64.
    """

    def __init__(
        self,
        target: ListedTarget,
        start: Terms,
        non_negative: tuple[bool, ...],
        monitor: Monitor,
        precision: Precision = np.float64,
    ) -> None:
        self._target = target
        self._non_negative = non_negative or (False,) * len(target.shape)
        self._monitor = monitor
        self._precision = precision
        self._hold(start)
        self.misfit = target.norm**2
        """The sum of squared residuals after the last sweep."""

    @property
    def terms(self) -> Terms:
        return self._held._replace(vectors=np.array(self._held.vectors, np.float64, order="C"))

    def keep_strongest(self, count: int) -> None:
        self._hold(strongest(self.terms, count))

    def fade(self, tol: float, least: Ridge | None, caution: float = CAUTION) -> None:
        """Sweeps with a ridge that falls with the misfit, but not below `least`.

        No term vanishes. A weak one waits at a small weight, and turns to where it can grow.
        """
        floor = least or Ridge(0.0)

        def ridge() -> Ridge:
            size = ridge_against_noise(self._target, self.misfit, caution)
            return Ridge(max(size, floor.size), floor.centrings)

        self._repeat(ridge, tol, waiting=1.0)

    def settle(self, tol: float, ridge: Ridge) -> None:
        """Sweeps on the true penalty. The terms that it makes vanish end with the weight 0."""
        self._repeat(lambda: ridge, tol, waiting=_VANISHED / 10)
        weights = self._held.weights
        weights[weights < _VANISHED * self._tipping_weight(ridge)] = 0

    def _hold(self, terms: Terms) -> None:
        self._stack = padded(terms.vectors, self._precision)
        self._held = terms._replace(vectors=self._stack[:, : len(terms.weights)])

    def _tipping_weight(self, ridge: Ridge) -> float:
        return ridge.tipping_weight(len(self._target.shape), self._target.density)

    def _repeat(self, next_ridge: Callable[[], Ridge], tol: float, waiting: float) -> None:
        """Sweeps until the last two have each changed the cost by under the share `tol`.

        A term below `waiting` times the tipping weight is shrunk no harder than one at that weight.
        """
        costs: list[float] = []

        def sweep() -> float:
            ridge = next_ridge()
            least_weight = max(waiting * self._tipping_weight(ridge), LEAST_WEIGHT)
            for mode in reversed(range(len(self._target.shape))):
                self._refit(mode, ridge, least_weight)
            costs.append(self.misfit / 2 + ridge.penalty(self._held))
            return math.sqrt(max(self.misfit / (self._target.norm**2 or 1.0), BLURRED))

        def is_over() -> bool:
            if len(costs) == _MOST_SWEEPS or self.misfit <= BLURRED * self._target.norm**2:
                return True
            return len(costs) > 2 and max(costs[-3:]) - min(costs[-3:]) <= 2 * tol * costs[-1]

        alternate(sweep, is_over, self._monitor, "ALS")

    def _refit(self, mode: int, ridge: Ridge, least_weight: float) -> None:
        terms = self._held
        own = terms.factors[mode]
        start = own * terms.weights
        bound, means = ridge.by_rows(mode, start)
        curvatures = bound * ridge.curvatures(terms, least_weight)[mode]
        bounded_start = start if self._non_negative[mode] else None
        rows, explained = fit_lines(
            self._target, mode, self._stack, curvatures, means, bounded_start
        )

        squares = np.einsum("pi,pi->i", rows, rows)
        overlaps = 0.0 if means is None else np.einsum("pi,pi->i", rows, means)
        of_ridge = float(curvatures @ (squares - 2 * overlaps))
        self.misfit = max(self._target.norm**2 - explained - of_ridge, 0.0)
        # A term that has vanished keeps its vector, along which it may grow again.
        weights = np.sqrt(squares)
        np.divide(rows, weights, out=own, where=weights > 0)
        self._held = terms._replace(weights=weights)


def ridge_against_noise(target: ListedTarget, misfit: float, caution: float = CAUTION) -> float:
    """The ridge that tips terms at `caution` times the weight of one that fits only this misfit."""
    share = segre.dimension(target.shape) / target.cells
    of_noise = math.sqrt(share * misfit / target.density)
    return Ridge.tipping_at(caution * of_noise, len(target.shape), target.density).size


def fit_lines(
    target: ListedTarget,
    mode: int,
    stack: Factor,
    curvatures: Floats,
    means: Floats | None,
    non_negative_start: Floats | None,
) -> tuple[Floats, float]:
    """Solves (Σ p pᵀ + ρ) x = Σ y p + ρ m for each line of a mode, whose m is its row of `means`.

    Given a start, it takes steps of coordinate descent that keep x at 0 or more instead. Returns
    the rows x, and the sum of 2 x · (the right-hand side) − xᵀ (the matrix) x.
    """
    rank = len(curvatures)
    pull = None if means is None else curvatures * means
    if non_negative_start is not None:
        grams, sums = target.line_sums(mode, stack, rank)
        grams += np.diag(curvatures)
        rows = np.ascontiguousarray(non_negative_start)
        right_sides = np.ascontiguousarray(sums if pull is None else sums + pull)
        return rows, -2 * refit_rows(rows, right_sides, grams, True, SWEEPS)

    blocks = target.factorised_blocks(mode, stack, curvatures, fit=True, keep=pull is not None)
    rows = blocks.fitted[:, :rank].astype(np.float64, copy=False)
    if pull is None:
        return rows, blocks.explained
    pulled, energy = blocks.solve(padded(pull, stack.dtype))
    explained = blocks.explained + 2 * float(np.einsum("pi,pi->", pull, rows)) + energy
    return rows + pulled[:, :rank], explained


def strongest(terms: Terms, count: int) -> Terms:
    """Drops terms one by one, each time the one that the others can best make up for."""
    cosines = np.prod([a.T @ a for a in terms.factors], axis=0)
    cosines += 1e-10 * np.eye(len(cosines))  # in case terms coincide
    kept = np.arange(len(cosines))
    weights = terms.weights
    while len(kept) > count:
        inverse = np.linalg.inv(cosines[np.ix_(kept, kept)])
        weakest = int(np.argmin(weights**2 / inverse.diagonal()))
        weights = weights - inverse[weakest] * weights[weakest] / inverse[weakest, weakest]
        weights = np.delete(weights, weakest)
        kept = np.delete(kept, weakest)
    return terms.take(kept)
