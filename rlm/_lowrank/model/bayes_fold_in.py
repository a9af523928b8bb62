"""New rows for a model with whole covariances: each gets a posterior as the fitted rows did."""

from typing import NamedTuple, Self

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.pattern import Pattern
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.line_system import DataTerms, DiagonalTerms, LineSystem
from rlm._lowrank.priors.pooling import VariancePrior
from rlm._lowrank.state.factors import Factors, offset_column
from rlm._lowrank.state.posterior import Posterior, outer_products, pack, unpack
from rlm._typing import Floats

_STEPS = 20  # a fixed number keeps a row's result from depending on the rows that come with it
_VAGUE_SHAPE = 2.0  # of the priors on a new column's noise and scale
_FREE_OFFSET = 1e-12  # its offset's precision


class ColumnPosterior(NamedTuple):
    """What a new row's posterior needs. It is for values over `unit`, less the model's offsets."""

    unit: float
    means: Floats
    """R."""
    covariances: Floats
    """Of each column's [r, 1, c], as a packed lower triangle."""
    precisions: Floats
    """Of each column's noise at the user's weight 1, or 0 for a column that says nothing."""
    prior: Floats
    """The precisions of a row's components, and last of its offset."""
    row_variances: Floats
    """The shape and the centre of the prior on a row's noise; those of the prior on its scale;
    and the noise's slope in the scale."""

    @classmethod
    def of(cls, dataset: Dataset, posterior: Posterior) -> Self:
        layout, rank, width = dataset.layout, posterior.rank, posterior.width
        rows, cols = layout.turned(*posterior.sides)
        covariances = unpack(cols.moments - outer_products(cols.mean, width), width)
        if layout.transposed:  # the solver's rows have their offset before their 1
            order = [*range(rank), rank + 1, rank]
            covariances = covariances[:, order][:, :, order]
        covariances = pack(covariances)[:, : width * (width + 1) // 2]
        precisions = 1 / (cols.noise.values * dataset.units.weight_unit)
        noise, scales = rows.noise, rows.scales
        return cls(
            dataset.units.value_unit,
            layout.with_empty_lines(COLUMNS, cols.mean[:, :rank]),
            layout.with_empty_lines(COLUMNS, covariances),
            layout.with_empty_lines(COLUMNS, precisions),
            np.append(posterior.precisions, rows.offset_precision),
            np.array([noise.shape, noise.centre, scales.shape, scales.centre, noise.slope]),
        )

    def of_rows(self, left: Floats) -> "ColumnPosterior":
        """Its twin for new columns. The rows count as certain, since only their means are kept."""
        rank, in_use = self.means.shape[1], self.precisions > 0
        variances = unpack(self.covariances, rank + 2).diagonal(0, 1, 2)[:, :rank]
        squares = np.mean((self.means**2 + variances)[in_use], axis=0)
        noise = self.row_variances[1] / np.median(self.precisions[in_use])
        return ColumnPosterior(
            self.unit,
            left,
            np.zeros((len(left), self.covariances.shape[1])),
            np.ones(len(left)),
            np.append(1 / np.maximum(squares, 1e-100), _FREE_OFFSET),
            np.array([_VAGUE_SHAPE, noise, _VAGUE_SHAPE, 1.0, 0.0]),
        )

    def with_columns(self, means: Floats) -> "ColumnPosterior":
        """For other columns, which count as certain, and as having the usual noise."""
        usual = np.median(self.precisions[self.precisions > 0])
        covariances = np.zeros((len(means), self.covariances.shape[1]))
        return self._replace(
            means=means, covariances=covariances, precisions=np.full(len(means), usual)
        )

    def fit_rows(self, pattern: Pattern) -> tuple[Floats, Floats]:
        """L and b. The pattern's values are over `unit` already."""
        (n, rank), m = self.means.shape, pattern.lines
        right = Factors.joined(np.zeros((0, rank)), self.means, (np.zeros(0), np.zeros(n))).right
        moments = padded(outer_products(right, rank + 2) + padded(self.covariances))
        noise_shape, noise_centre, scale_shape, scale_centre, slope = self.row_variances
        noise, scales = np.full(m, noise_centre), np.full(m, scale_centre)
        counts, value_squares = pattern.counts.astype(np.float64), pattern.scaled_values() ** 2
        for _ in range(_STEPS):
            data = DataTerms(pattern, line_precisions=(1 / noise, self.precisions))
            system = LineSystem(
                right, data, DiagonalTerms(self.prior[:-1], 1 / scales, self.prior[-1])
            )
            found = system.infer(moments, np.zeros(m))
            squares = np.maximum(found.squares + system.line_sums(value_squares), 0)
            sizes = (found.mean[:, :rank] ** 2 + found.variances[:, :rank]) @ self.prior[:-1]
            scales = VariancePrior(scale_shape, scale_centre).shrink(sizes, np.full(m, float(rank)))
            noise = VariancePrior(noise_shape, noise_centre * scales**slope).shrink(squares, counts)
        return found.mean[:, :rank], found.mean[:, offset_column(ROWS, rank)]
