"""The latents of a table's rows are multivariate t, with a whole covariance matrix to draw."""

from collections.abc import Sequence

import numpy as np

from rlm._lowrank.priors.regression import Regression, Sums, draw_regression
from rlm._posterior.policy import CHAIN, TABLE
from rlm._posterior.tables.belief import TableBelief
from rlm._posterior.tables.marginals import Marginal
from rlm._posterior.tables.rows import Rows, latent_bounds
from rlm._runtime.memory import require_memory
from rlm._typing import Floats


class TableSampler:
    warm_up = TABLE.warm_up

    def __init__(
        self,
        marginals: Sequence[Marginal],
        table: Floats,
        features: Floats | None,
        rng: np.random.Generator,
        threads: int,
    ) -> None:
        width = sum(x.width for x in marginals) + (0 if features is None else features.shape[1])
        if width > TABLE.most_latents:
            raise ValueError(
                f"the table's columns, categories and features come to {width:,}, and the limit "
                f"with mixed columns is {TABLE.most_latents:,}; drop some, or pass numbers alone"
            )
        require_memory(120.0 * len(table) * width, "this table's latent values", "use fewer rows")
        self._marginals, self._rng = marginals, rng
        self._bounds = latent_bounds(marginals, table, features)
        self._rows, self._scales = Rows(self._bounds, threads), np.ones(width)
        self.draw_bytes = 8 * width**2
        gaps = np.flatnonzero(np.isinf(self._bounds[0]))
        self._has_gaps, cells = (
            len(gaps) > 0,
            gaps if len(gaps) else np.arange(self._bounds[0].size),
        )
        self._probes = np.divmod(
            rng.choice(cells, min(len(cells), CHAIN.probes), replace=False), max(1, width)
        )
        dividers = np.concatenate([*(x.dividers for x in marginals), np.full(width, np.nan)])
        self._dividers = dividers[self._probes[1]]

    def sweep(self, counts: bool) -> float:
        """Each column's prior scale is drawn too, so that the prior fits how well the others
        predict it (Huang and Wand, 2013)."""
        latents, weights, rng = self._rows.latents, self._rows.weights, self._rng
        weighted, dof = latents.T * weights, len(self._scales) + TABLE.prior_rows
        sums = Sums(
            weights.sum(keepdims=True)[None],
            weighted.sum(axis=1)[None],
            weighted @ latents,
            len(latents),
        )
        self._prior = draw_regression(sums, np.ones(1), self._scales, dof, rng)
        rates = np.diag(self._prior.precision) / 2 + 0.1 / dof
        self._scales = rng.standard_gamma((dof + 1) / 2, len(rates)) / rates + TABLE.least_scale
        return self._rows.redraw(self._prior, counts, rng) / 2

    def probed(self) -> Floats:
        """In the gaps or, without any, as if other cells were. A level's latent has no scale of
        its own, so only its side counts."""
        (rows, cols), (mean, precision) = self._probes, self._prior
        latents = self._rows.latents[rows, cols]
        if not self._has_gaps:
            pull = np.sum((self._rows.latents[rows] - mean) * precision[cols], axis=1)
            own = precision[cols, cols]
            latents = latents - pull / own + self._rng.standard_normal(len(cols)) / np.sqrt(own)
        return np.asarray(np.where(np.isnan(self._dividers), latents, latents > self._dividers))

    def snapshot(self) -> Regression:
        return self._prior

    def belief(self, kept: list[Regression]) -> TableBelief:
        means, precisions = map(np.array, zip(*kept, strict=True))
        return TableBelief(self._marginals, self._bounds, self._rows.moments(), means, precisions)
