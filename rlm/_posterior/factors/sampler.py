"""Bayesian matrix factorisation (Salakhutdinov and Mnih, 2008), from the optimum of `complete`.

The offsets are a further component, a line's prior mean is a regression on its features, and each
line has a noise scale of its own.
"""

from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES
from rlm._lowrank.engines.gibbs import GibbsSide, facing
from rlm._lowrank.likelihoods.censoring import Censoring
from rlm._lowrank.likelihoods.line_noise import LineNoise
from rlm._lowrank.priors.regression import Design, RegressionPrior
from rlm._posterior.factors.belief import FactorBelief, design, in_units
from rlm._posterior.factors.mean import RunningMean
from rlm._posterior.factors.pattern_features import pattern_features
from rlm._posterior.factors.start import ChainStart
from rlm._posterior.kept import KeptDraws
from rlm._posterior.limits import Limits
from rlm._posterior.policy import CHAIN, FACTORS
from rlm._posterior.watch import Watch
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
    """What the chains share: the data, the priors' constants, and the sums of their draws."""

    def __init__(self, start: ChainStart, limits: Limits, features: list[Floats | None]) -> None:
        dataset, rank = start.dataset, start.rank
        self.start = start
        self.shape = dataset.layout.shape
        self.width = rank + 1
        self.dtype = np.dtype(np.float32 if start.noise > FACTORS.single_noise else np.float64)
        self.warm_up = FACTORS.warm_up * (4 if limits.size else 1)
        self.draw_bytes = sum(self.shape) * self.width * self.dtype.itemsize
        self.work = (dataset.size + 4 * sum(self.shape)) * self.width**2
        need = 16.0 * dataset.size + (CHAIN.kept[0] + 24.0) * self.draw_bytes
        need += 400.0 * sum(self.shape)
        require_memory(need, "the posterior's draws", "lower the rank, or use rlm.complete")

        units = dataset.units
        self.cost_unit = float(np.median(units.column_scales[:999])) ** 2
        self.limits = in_units(limits, units.column_centres, units.column_scales)
        self.patterns = [dataset.with_all_lines(side) for side in SIDES]
        resolved = FACTORS.least_single_noise if self.dtype == np.float32 else FACTORS.least_noise
        self.rounding = resolved * self.patterns[COLUMNS].counts
        """The least squares that the arithmetic can tell in each column."""
        self._of_pattern = pattern_features(self.patterns, np.random.default_rng(0))
        self.feature_counts = [0 if x is None else x.shape[1] for x in features]
        self.designs: list[Design] = [
            design(self._of_pattern[side], self.patterns[side], features[side], self.dtype)
            for side in SIDES
        ]
        self.prior_scales = [_prior_scales(start, side) for side in SIDES]

        weights = [x.counts + x.counts.mean() for x in self.patterns]
        self.mean = RunningMean(rank + 2 + FACTORS.mean_rank, weights, dataset.threads)
        lines_a_component = min(dataset.shape) // (FACTORS.lines_a_drift * self.width)
        self.batch_length = int(np.clip(lines_a_component, 1, FACTORS.batch))
        self._chains: list[FactorChain] = []
        self._line_variance_sums = [np.zeros(lines) for lines in self.shape]
        self._variance_sum = 0.0
        self._counted = 0

    def new_chain(self, rng: np.random.Generator) -> "FactorChain":
        self._chains.append(FactorChain(self, rng))
        return self._chains[-1]

    def count_noise(self, noise: LineNoise) -> None:
        for side in SIDES:
            self._line_variance_sums[side] += noise.expected_variances[side]
        self._variance_sum += noise.variance
        self._counted += 1

    def belief(self, kept: KeptDraws) -> FactorBelief:
        """It ends the chains."""
        while self._chains:
            self._chains.pop().end_batch()
        draws, units = Draw(*kept.stacked()), self.start.dataset.units
        return FactorBelief(
            estimate=self.mean.estimate(units.column_centres, units.column_scales),
            rows=draws.rows,
            cols=draws.cols,
            slopes=draws.slopes,
            precisions=draws.precision,
            bare_precisions=draws.bare_precision,
            row_noise=self._line_variance_sums[ROWS] / self._counted,
            col_noise=self._line_variance_sums[COLUMNS] / self._counted,
            noise=self._variance_sum / self._counted,
            centres=units.column_centres,
            scales=units.column_scales,
            mean_weight=units.weight_unit,
            of_pattern=self._of_pattern[ROWS],
        )


class FactorChain:
    def __init__(self, shared: FactorSampler, rng: np.random.Generator) -> None:
        self._shared, self._rng = shared, rng
        start, patterns = shared.start, shared.patterns
        column_shape = FACTORS.unit_shape if start.has_uneven_noise else FACTORS.noise_shape
        self._noise = LineNoise(start.noise, shared.shape, (FACTORS.noise_shape, column_shape))
        self._censoring = None
        if shared.limits.size:
            self._censoring = Censoring(patterns, *shared.limits)
            patterns = self._censoring.patterns
        self._sides = []
        for side in SIDES:
            first = _first_draw(start, side, shared.dtype, rng)
            prior = RegressionPrior(shared.designs[side])
            self._sides.append(GibbsSide(side, patterns[side], prior, first))
        self._sweeps = 0
        self._batch_sums: list[Factor] = []
        self._in_batch = 0

    def sweep(self, counts: bool) -> float:
        shared, noise, rng = self._shared, self._noise, self._rng
        rows, cols = self._sides
        for own, other in ((rows, cols), (cols, rows)):
            if self._sweeps == 0 and not counts:  # this drives the chains apart
                noise.variance = FACTORS.first_heat * shared.start.noise
            if self._censoring:
                self._censoring.redraw(rows.draw, facing(cols.draw, shared.width), noise, rng)
            # The more lines a side has, the less its prior can move in a sweep.
            period = np.clip(own.pattern.lines // FACTORS.lines_a_sweep, 1, FACTORS.longest_period)
            is_due = self._sweeps < shared.warm_up or self._sweeps % period == 0
            if is_due:
                self._draw_prior(own)
            by_line = own.redraw(other.draw, noise, FACTORS.relax, int(rng.integers(1 << 63)))
            if own.side == COLUMNS:  # or a column that others determine would lose all its noise
                by_line += shared.rounding
            if is_due:
                noise.draw_lines(own.side, own.pattern, by_line, rng)
            squares = float(noise.precisions[own.side] @ by_line)
            noise.draw_variance(own.pattern.size, squares, FACTORS.least_noise, rng)
        self._sweeps += 1
        if counts:
            self._count_draw()
        return squares / 2 * shared.cost_unit

    def _draw_prior(self, own: GibbsSide) -> None:
        regression = own.prior.draw(own.draw, self._shared.prior_scales[own.side], self._rng)
        bare = own.prior.bare_precision(regression, self._shared.feature_counts[own.side])
        own.set_prior(regression, bare)
        if own.side == ROWS:
            self._row_prior = regression.slopes, regression.precision, bare

    @property
    def log_noise(self) -> float:
        rows, cols = (x.mean() for x in self._noise.precisions)
        return float(np.log(self._noise.variance / rows / cols))

    def _count_draw(self) -> None:
        """Conditional means are steadier than draws, and so are the factors' means over a few
        sweeps. Those serve only where many lines keep the factors from turning meanwhile."""
        (rows, cols), length = self._sides, self._shared.batch_length
        left = rows.mean if length > 1 else rows.draw
        if self._in_batch == 0:
            self._batch_sums = [left.copy(), cols.mean.copy()]
        else:
            self._batch_sums[ROWS] += left
            self._batch_sums[COLUMNS] += cols.mean
        self._in_batch += 1
        if self._in_batch == length:
            self.end_batch()
        self._shared.count_noise(self._noise)

    def end_batch(self) -> None:
        if count := self._in_batch:
            (left, right), width = self._batch_sums, self._shared.width
            right = facing(right, width)[:, : width + 1] / count
            right[:, width - 1] = 1
            self._shared.mean.add(left[:, : width + 1] / count, right, count)
        self._in_batch = 0

    def watched(self, watch: Watch) -> Floats:
        left, right = self._sides[ROWS].draw[watch.rows], self._sides[COLUMNS].draw[watch.cols]
        products = left * facing(right, self._shared.width)
        return np.asarray(np.sum(products, axis=1, dtype=np.float64))

    def snapshot(self) -> Draw:
        rows, cols = (x.draw[:, : self._shared.width] for x in self._sides)
        return Draw(rows, cols, *self._row_prior)


def _prior_scales(start: ChainStart, side: int) -> Floats:
    """Of the Wishart prior on the lines' precision.

    Standardised columns look more alike than they are, since each was fitted to its own observed
    cells. So their prior is kept as wide as their factors are large.
    """
    scales = FACTORS.prior_scale * np.r_[[start.noise**0.5] * start.rank, start.noise]
    if start.is_standardized and side == COLUMNS:
        factor = start.factors[side]
        scales[: factor.shape[1]] += np.sum(factor**2, axis=0)
        scales[-1] += len(factor)
    return np.asarray(scales)


def _first_draw(start: ChainStart, side: int, dtype: np.dtype, rng: np.random.Generator) -> Factor:
    """A weak component's factors are mostly uncertainty, which the optimum has shrunk away."""
    factor, rank = start.factors[side], start.rank
    spare_size = float((FACTORS.spare_variance * start.noise / rank) ** 0.25)
    draw: Factor = spare_size * rng.standard_normal((len(factor), rank + 1), dtype)
    used, share = factor.shape[1], min(1, spare_size / 0.2)
    draw[:, :used] = factor + share * draw[:, :used]
    draw[:, rank] = start.offsets[side] + share * draw[:, rank]
    return draw
