"""Bayesian matrix factorisation (Salakhutdinov and Mnih, 2008), from the optimum of `complete`.

The offsets are a further component, a line's prior mean is a regression on its features, and each
line has a noise scale of its own.
"""

import math
from typing import Any

import numpy as np

from rlm._core.dispatch import padded_rank
from rlm._data import moments
from rlm._data.triplets import Triplets
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._posterior.factors.belief import FactorBelief, Units, design
from rlm._posterior.factors.lines import Lines, facing
from rlm._posterior.factors.mean import RunningMean
from rlm._posterior.factors.pattern_features import pattern_features
from rlm._posterior.policy import CHAIN, FACTORS
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import threads_for
from rlm._typing import Factor, Floats


class FactorSampler:
    warm_up = FACTORS.warm_up

    def __init__(
        self,
        entries: Triplets,
        features: list[Floats | None],
        start: LowRankModel,
        rank: int | None,
        rng: np.random.Generator,
        threads: int,
    ) -> None:
        rank = rank or _rank_for(start, entries)
        self._rng, self._width, self._size = rng, rank + 1, len(entries.values)
        self._units = units = _units_of(entries, start.standardize)
        self._noise = self._first_noise = _noise_of(start, entries, units)
        self._prior_scales = (
            FACTORS.prior_scale * np.r_[np.full(rank, self._noise**0.5), self._noise]
        )
        dtype = np.dtype(np.float32 if self._noise > FACTORS.single_noise else np.float64)
        self.draw_bytes = sum(entries.shape) * self._width * dtype.itemsize
        need = (
            40.0 * self._size
            + (CHAIN.kept[0] + 16.0) * self.draw_bytes
            + 400.0 * sum(entries.shape)
        )
        require_memory(need, "the posterior's draws", "lower the rank, or use rlm.complete")
        threads = threads_for(self._size * padded_rank(rank + 2), threads)
        patterns = [units.pattern(entries, side, dtype, threads) for side in (0, 1)]
        self._of_pattern = pattern_features(patterns, rng)
        shapes = (
            FACTORS.noise_shape,
            FACTORS.unit_shape if start.standardize else FACTORS.noise_shape,
        )
        self._feature_counts = [0 if x is None else x.shape[1] for x in features]
        firsts = self._first_draws(start, rank)
        self._sides = [
            Lines(
                patterns[x],
                design(self._of_pattern[x], patterns[x], features[x]),
                firsts[x].astype(dtype),
                shapes[x],
            )
            for x in (0, 1)
        ]
        weights = [x.counts + x.counts.mean() for x in patterns]
        self._mean = RunningMean(rank + 2 + FACTORS.mean_rank, weights, threads)
        lines = min(np.count_nonzero(x.counts) for x in patterns)
        self._batch_length = int(
            np.clip(lines // (FACTORS.lines_a_drift * self._width), 1, FACTORS.batch)
        )
        self._batch: list[Any] = [0, 0, 0]
        self._variances, self._counted = [np.zeros(x) for x in (*entries.shape, 1)], 0
        self._probes = [
            x[rng.integers(self._size, size=CHAIN.probes)] for x in (entries.rows, entries.cols)
        ]

    def _first_draws(self, start: LowRankModel, rank: int) -> list[Floats]:
        (m, n), units, used = start.shape, self._units, min(rank, np.count_nonzero(start.s))
        ratios = start.col_scales / units.scales
        typical = float(np.quantile(ratios, 0.75))  # a constant column's is next to 0
        sizes = np.sqrt(start.s[:used] * typical)
        fitted = (
            start.U[:, :used] * sizes * (m / n) ** 0.25,
            start.Vt[:used].T * sizes * (n / m) ** 0.25 * (ratios / typical)[:, None],
        )
        offsets = (
            start.row_offsets * typical,
            (start.offset + start.col_offsets) * ratios - units.centres / units.scales,
        )
        # A weak component's factors are mostly uncertainty, which the optimum has shrunk away.
        shake = (FACTORS.spare_variance * self._noise / rank) ** 0.25
        draws = []
        for factor, offset in zip(fitted, offsets, strict=True):
            draw = shake * self._rng.standard_normal((len(factor), rank + 1))
            draw[:, :used] = factor + draw[:, :used] * min(1, shake / 0.2)
            draw[:, rank] = offset + draw[:, rank] * min(1, shake / 0.2)
            draws.append(draw)
        return draws

    def sweep(self, counts: bool) -> float:
        rows, cols = self._sides
        for side, (own, other) in enumerate(((rows, cols), (cols, rows))):
            prior = own.draw_prior(self._prior_scales, self._rng)
            bare = own.bare_precision(prior, self._feature_counts[side])
            if own is rows:
                self._row_prior = *prior, bare
            squares = own.redraw(
                other.draw, other.precisions, prior, self._noise, FACTORS.relax, self._rng, bare
            )
            # The prior is worth two entries at the optimum's noise.
            noise = (self._first_noise + squares / 2) / self._rng.standard_gamma(1 + self._size / 2)
            self._noise = max(noise, FACTORS.least_noise)
        if counts:
            self._count_draw()
        return squares / 2 * float(np.median(self._units.scales[:999])) ** 2

    def _count_draw(self) -> None:
        """Conditional means are steadier than draws, and so are the factors' means over a few
        sweeps. Those serve only where many lines keep the factors from turning meanwhile."""
        rows, cols = self._sides
        left = rows.mean if self._batch_length > 1 else rows.draw
        self._batch = [x + y for x, y in zip(self._batch, (left, cols.mean, 1), strict=True)]
        if self._batch[2] == self._batch_length:
            self._end_batch()
        self._variances[0] += rows.variances
        self._variances[1] += cols.variances
        self._variances[2] += self._noise
        self._counted += 1

    def _end_batch(self) -> None:
        left, right, count = self._batch
        if count:
            self._mean.add(
                left[:, : self._width + 1] / count,
                facing(right / count, self._width)[:, : self._width + 1],
                count,
            )
        self._batch = [0, 0, 0]

    def probed(self) -> Floats:
        left, right = (x.draw[at] for x, at in zip(self._sides, self._probes, strict=True))
        return np.asarray(np.sum(left * facing(right, self._width), axis=1, dtype=np.float64))

    def snapshot(self) -> tuple[Factor, ...]:
        return *(x.draw[:, : self._width].copy() for x in self._sides), *self._row_prior

    def belief(self, kept: list[tuple[Factor, ...]]) -> FactorBelief:
        self._end_batch()
        rows, cols, noise = (x / self._counted for x in self._variances)
        left, right, slopes, precisions, bare = map(np.array, zip(*kept, strict=True))
        estimate = self._mean.estimate(self._units.centres, self._units.scales)
        return FactorBelief(
            estimate,
            left,
            right,
            slopes,
            precisions,
            bare,
            rows,
            cols,
            float(noise[0]),
            self._units,
            self._of_pattern[0],
        )


def _rank_for(start: LowRankModel, entries: Triplets) -> int:
    """Exact data needs no spare components. Otherwise they fill the last vector."""
    used = int(np.count_nonzero(start.s))
    if start.report.status == "exact_fit":
        return max(1, used)
    wanted = used + used // 4 + FACTORS.spare_rank
    return min(8 * math.ceil((wanted + 2) / 8) - 2, *entries.shape)


def _units_of(entries: Triplets, standardize: bool) -> Units:
    weight = 1.0 if entries.weights is None else float(entries.weights.mean())
    if standardize:
        columns = moments.column_moments(entries)
        return Units(columns.means, columns.spreads, weight)
    centre = moments.mean(entries)
    spread = moments.root_mean_square(entries, centre) / math.sqrt(weight) or abs(centre) or 1.0
    return Units(np.full(entries.shape[1], centre), np.full(entries.shape[1], spread), weight)


def _noise_of(start: LowRankModel, entries: Triplets, units: Units) -> float:
    """The variance that the optimum leaves, in the sampler's units."""
    some = entries.take(slice(None, None, 1 + len(entries.values) // 20_000))
    errors = (start._estimate.at(some.rows, some.cols, 1) - some.values) / units.scales[some.cols]
    return max(float(np.average(errors**2, weights=some.weights)), FACTORS.least_noise)
