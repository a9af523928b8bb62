"""A table's latent rows, their Gibbs step, and what that adds up of each cell."""

from collections.abc import Sequence

import numpy as np

from rlm._core.copula import draw_rows
from rlm._lowrank.priors.regression import Regression
from rlm._posterior.policy import TABLE
from rlm._posterior.tables.marginals import Marginal
from rlm._runtime.threads import threads_for
from rlm._typing import Floats


def latent_bounds(marginals: Sequence[Marginal], table: Floats, features: Floats | None) -> Floats:
    """The lowest and highest of each latent. Features are further latents."""
    parts = []
    for marginal, values in zip(marginals, table.T, strict=True):
        seen, part = ~np.isnan(values), np.empty((2, len(values), marginal.width))
        part[0], part[1] = -np.inf, np.inf
        part[:, seen] = marginal.bounds(values[seen])
        parts.append(part)
    if features is not None:
        parts.append(np.where(np.isnan(features), [[[-np.inf]], [[np.inf]]], features))
    return np.concatenate(parts, axis=2)


class Rows:
    def __init__(self, bounds: Floats, threads: int) -> None:
        self._bounds = np.ascontiguousarray(bounds)
        inner = np.clip(bounds, -2.5, 2.5)
        self.latents = np.clip((inner[0] + inner[1]) / 2, *bounds)
        self.weights = np.ones(bounds.shape[1])
        """Each row's precision, beside the common one."""
        self._sums, self._counted = np.zeros((3, *bounds.shape[1:])), 0
        self._threads = threads_for(4 * bounds[0].size * bounds.shape[2], threads)

    def redraw(self, prior: Regression, counts: bool, rng: np.random.Generator) -> float:
        """Returns the rows' squared distances from the mean."""
        self._counted += counts
        sums, key = self._sums if counts else None, int(rng.integers(1 << 63))
        state = self.latents, self.weights, self._bounds
        return draw_rows(
            *state, prior.slopes[0], prior.precision, TABLE.tails, sums, key, self._threads
        )

    def moments(self) -> Floats:
        """Of each latent given the rest of its row: mean, variance, and its noise's variance."""
        mean, square, noise = self._sums / self._counted
        return np.array([mean, np.maximum(square - mean**2, noise), noise])
