"""Bayesian matrix factorisation (Salakhutdinov and Mnih, 2008), from the optimum of `complete`.

The offsets are a further component, a line's prior mean is a regression on its features, and each
line has a noise scale of its own.
"""

from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES
from rlm._lowrank.engines.gibbs import GibbsSide, facing
from rlm._lowrank.likelihoods.line_noise import LineNoise
from rlm._posterior.factors.belief import FactorBelief, design
from rlm._posterior.factors.mean import RunningMean
from rlm._posterior.factors.pattern_features import pattern_features
from rlm._posterior.factors.start import ChainStart
from rlm._posterior.policy import CHAIN, FACTORS
from rlm._runtime.memory import require_memory
from rlm._typing import Factor, Floats


class Draw(NamedTuple):
    rows: Factor
    cols: Factor
    slopes: Floats
    precision: Floats
    bare_precision: Floats
    """These three are the rows' prior, which new rows need."""


class FactorSampler:
    warm_up = FACTORS.warm_up

    def __init__(
        self, start: ChainStart, features: list[Floats | None], rng: np.random.Generator
    ) -> None:
        dataset, rank = start.dataset, start.rank
        entries, shape = dataset.entries, dataset.layout.shape
        self._rng = rng
        self._width = rank + 1
        self._size = dataset.size
        self._units = dataset.units
        self._cost_unit = float(np.median(dataset.units.column_scales[:999])) ** 2
        dtype = np.dtype(np.float32 if start.noise > FACTORS.single_noise else np.float64)
        self.draw_bytes = sum(shape) * self._width * dtype.itemsize
        need = 16.0 * self._size + (CHAIN.kept[0] + 16.0) * self.draw_bytes + 400.0 * sum(shape)
        require_memory(need, "the posterior's draws", "lower the rank, or use rlm.complete")

        column_shape = FACTORS.unit_shape if start.standardize else FACTORS.noise_shape
        self._noise = LineNoise(start.noise, shape, (FACTORS.noise_shape, column_shape))
        self._prior_scales = FACTORS.prior_scale * np.r_[[start.noise**0.5] * rank, start.noise]
        patterns = [dataset.with_all_lines(side) for side in SIDES]
        self._of_pattern = pattern_features(patterns, rng)
        self._feature_counts = [0 if x is None else x.shape[1] for x in features]
        self._sides = []
        for side in SIDES:
            known = design(self._of_pattern[side], patterns[side], features[side])
            first = _first_draw(start, side, rng).astype(dtype)
            self._sides.append(GibbsSide(side, patterns[side], known, first))

        weights = [x.counts + x.counts.mean() for x in patterns]
        self._mean = RunningMean(rank + 2 + FACTORS.mean_rank, weights, dataset.threads)
        lines_a_component = min(dataset.shape) // (FACTORS.lines_a_drift * self._width)
        self._batch_length = int(np.clip(lines_a_component, 1, FACTORS.batch))
        self._batch_sums: list[Factor] = []
        self._in_batch = 0
        self._line_variance_sums = [np.zeros(lines) for lines in shape]
        self._variance_sum = 0.0
        self._counted = 0
        self._probes = [
            x[rng.integers(self._size, size=CHAIN.probes)] for x in (entries.rows, entries.cols)
        ]

    def sweep(self, counts: bool) -> float:
        rows, cols = self._sides
        for own, other in ((rows, cols), (cols, rows)):
            regression = own.prior.draw(own.draw, self._prior_scales, self._rng)
            bare = own.prior.bare_precision(regression, self._feature_counts[own.side])
            if own is rows:
                self._row_prior = regression.slopes, regression.precision, bare
            squares = own.redraw(
                other.draw, self._noise, regression, FACTORS.relax, self._rng, bare
            )
            self._noise.draw_variance(self._size, squares, FACTORS.least_noise, self._rng)
        if counts:
            self._count_draw()
        return squares / 2 * self._cost_unit

    def _count_draw(self) -> None:
        """Conditional means are steadier than draws, and so are the factors' means over a few
        sweeps. Those serve only where many lines keep the factors from turning meanwhile."""
        rows, cols = self._sides
        left = rows.mean if self._batch_length > 1 else rows.draw
        if self._in_batch == 0:
            self._batch_sums = [left.copy(), cols.mean.copy()]
        else:
            self._batch_sums[ROWS] += left
            self._batch_sums[COLUMNS] += cols.mean
        self._in_batch += 1
        if self._in_batch == self._batch_length:
            self._end_batch()
        for side in SIDES:
            self._line_variance_sums[side] += self._noise.expected_variances[side]
        self._variance_sum += self._noise.variance
        self._counted += 1

    def _end_batch(self) -> None:
        if count := self._in_batch:
            left, right = self._batch_sums
            used = self._width + 1
            self._mean.add(
                left[:, :used] / count, facing(right / count, self._width)[:, :used], count
            )
        self._in_batch = 0

    def probed(self) -> Floats:
        left, right = (x.draw[at] for x, at in zip(self._sides, self._probes, strict=True))
        return np.asarray(np.sum(left * facing(right, self._width), axis=1, dtype=np.float64))

    def snapshot(self) -> Draw:
        rows, cols = (x.draw[:, : self._width].copy() for x in self._sides)
        return Draw(rows, cols, *self._row_prior)

    def belief(self, kept: list[Draw]) -> FactorBelief:
        """It empties `kept`."""
        self._end_batch()
        draws = _stack(kept)
        centres, scales = self._units.column_centres, self._units.column_scales
        return FactorBelief(
            estimate=self._mean.estimate(centres, scales),
            rows=draws.rows,
            cols=draws.cols,
            slopes=draws.slopes,
            precisions=draws.precision,
            bare_precisions=draws.bare_precision,
            row_noise=self._line_variance_sums[ROWS] / self._counted,
            col_noise=self._line_variance_sums[COLUMNS] / self._counted,
            noise=self._variance_sum / self._counted,
            centres=centres,
            scales=scales,
            mean_weight=self._units.weight_unit,
            of_pattern=self._of_pattern[ROWS],
        )


def _first_draw(start: ChainStart, side: int, rng: np.random.Generator) -> Floats:
    """A weak component's factors are mostly uncertainty, which the optimum has shrunk away."""
    factor, rank = start.factors[side], start.rank
    spare_size = (FACTORS.spare_variance * start.noise / rank) ** 0.25
    draw: Floats = spare_size * rng.standard_normal((len(factor), rank + 1))
    used, share = factor.shape[1], min(1, spare_size / 0.2)
    draw[:, :used] = factor + share * draw[:, :used]
    draw[:, rank] = start.offsets[side] + share * draw[:, rank]
    return draw


def _stack(kept: list[Draw]) -> Draw:
    """Each draw is freed once it is copied, so that they are never all held twice."""
    stacked = Draw(*(np.empty((len(kept), *x.shape), x.dtype) for x in kept[0]))
    while kept:
        for whole, part in zip(stacked, kept.pop(), strict=True):
            whole[len(kept)] = part
    return stacked
