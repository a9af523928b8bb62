"""A column's values as a function of a latent: a copula, with ties as intervals.

A value is a point or an interval of its latent (Hoff, 2007).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from rlm._posterior.policy import TABLE
from rlm._typing import Flags, Floats, Integers

_END = 8.0  # of a latent's range, in standard deviations
_FAR = 100.0  # times as far again
_TAIL = np.array([_END, 4, 2, 1.4, 0.8, 0.4])
_NODES = ndtri((np.arange(32) + 0.5) / 32)
_NODES /= _NODES.std()


def _share_of_scores(values: Floats, censored: tuple[int, int]) -> float:
    """Normal scores make a column normal, but bend the sums and differences among columns. So they
    count as far as chance does not explain its distance from normal.

    That distance is one less Shapiro and Francia's (1972) statistic. Simulation gives about n^-0.9
    for normal values.
    """
    if (count := len(values)) < 8 or not np.ptp(values):
        return 0.0
    places = (censored[0] + np.arange(count) + 0.625) / (count + sum(censored) + 0.25)
    ordered = (np.sort(values) - values.min()) / np.ptp(values)
    distance = float(1 - np.corrcoef(ndtri(places), ordered)[0, 1] ** 2)
    if distance <= 0:
        return 0.0
    return max(0.0, 1 - 2 * count**-0.9 / distance) * min(1, TABLE.least_scores + distance)


def _spikes(counts: Integers) -> Flags:
    """The values that repeat far more often than their neighbours, as a zero among amounts does."""
    padded = np.r_[0, 0, counts, 0, 0]
    beside = np.max([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)
    is_large = counts >= max(4, TABLE.heavy_level * counts.sum())
    stands_out = (counts >= TABLE.spike * (beside + 1)) & (
        counts >= TABLE.least_spike * counts.sum()
    )
    return np.asarray(is_large | stands_out)


@dataclass(frozen=True)
class Ordered:
    """The value is linear in the latent between knots, and so flat over an interval."""

    latents: Floats
    values: Floats
    levels: Floats
    """All that the column can hold, if it is ordinal."""
    is_whole: bool
    width = 1

    @classmethod
    def of(
        cls,
        values: Floats,
        is_ordinal: bool,
        is_whole: bool,
        keeps_scale: bool = False,
        censored: tuple[int, int] = (0, 0),
    ) -> Self:
        """So many `censored` cells lie under the values, and so many over them.

        A latent that `keeps_scale` is linear in the values, if they have no spike but the lowest.
        """
        distinct, counts = np.unique(values, return_counts=True)
        ranks, total = censored[0] + np.r_[0, np.cumsum(counts)], len(values) + sum(censored)
        edges = np.clip(ndtri(ranks / total), -_END, _END)
        is_heavy = _spikes(counts) | is_ordinal | (len(distinct) == 1)
        middles = ndtri((ranks[1:] - counts / 2) / total)
        has_floor = keeps_scale and is_heavy[0] and len(distinct) > 1 and not is_heavy[1:].any()
        if has_floor or not is_heavy.any():
            share = 0.0 if keeps_scale else _share_of_scores(values, censored)
            scaled = (distinct - distinct[0]) / np.ptp(distinct)
            both = np.repeat([scaled, middles], counts, axis=1)
            means, deviations = both.mean(axis=1), both.std(axis=1)
            linear = means[1] + (scaled - means[0]) * deviations[1] / deviations[0]
            middles = share * middles + (1 - share) * linear
        if has_floor:  # as in Tobin's (1958) model
            edges[:2] = middles[0] - _END, middles[0]
        steps = np.floor(middles * TABLE.knots / 6)
        is_knot = is_heavy | np.r_[True, np.diff(steps) > 0]
        is_knot[-1] = True
        both = np.c_[np.where(is_heavy, edges[:-1], middles), edges[1:]]
        kept = np.c_[is_knot, is_heavy]
        latents, knots = both[kept], np.c_[distinct, distinct][kept]
        if not is_heavy[0] or censored[0]:
            ends, values = _lower_tail(latents, knots)
            latents, knots = np.r_[ends, latents], np.r_[values, knots]
        if not is_heavy[-1] or censored[1]:
            end, value = _continued(-latents[::-1], knots[::-1])
            latents, knots = np.r_[latents, -end], np.r_[knots, value]
        if keeps_scale:  # a giant row's gap may lie far beyond all that its column has shown
            for ends in (latents, knots):
                ends[-1] += _FAR * (ends[-1] - ends[-2])
                if distinct[0] < 0:
                    ends[0] += _FAR * (ends[0] - ends[1])
        return cls(latents, knots, distinct if is_ordinal else distinct[:0], is_whole)

    def bounds(self, values: Floats) -> tuple[Floats, Floats]:
        """Of the latent, with a column for it."""
        values = values.clip(self.values[0], self.values[-1])
        first, last = (np.searchsorted(self.values, values, side) for side in ("left", "right"))
        is_tie, point = last - first > 1, np.interp(values, self.values, self.latents)
        low = np.where(is_tie, self.latents[np.minimum(first, len(self.values) - 1)], point)
        return low[:, None], np.where(is_tie, self.latents[last - 1], point)[:, None]

    def between(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The same for values that are only known to lie within limits, which may be infinite."""
        return (
            np.where(np.isinf(low)[:, None], -np.inf, self.bounds(low)[1]),
            np.where(np.isinf(high)[:, None], np.inf, self.bounds(high)[0]),
        )

    @property
    def divider(self) -> float:
        """If the values are levels, a latent between the lower and the higher ones. Else NaN."""
        edges = self.latents[1:-1] if len(self.levels) > 1 else np.array([np.nan])
        return float(edges[np.abs(edges).argmin()])

    def log_slopes(self, values: Floats) -> Floats:
        """Of the latent as a function of the value, where that has no intervals."""
        piece = np.searchsorted(self.values, values, "right").clip(1, len(self.values) - 1) - 1
        return np.asarray(np.log(np.diff(self.latents)[piece] / np.diff(self.values)[piece]))

    def value(self, latents: Floats) -> Floats:
        return np.interp(latents[..., 0], self.latents, self.values)

    def std(self, means: Floats, deviations: Floats) -> Floats:
        values, size = (
            self.value((means + deviations * _NODES)[..., None]),
            np.ptp(self.values) or 1.0,
        )
        return np.asarray(size * np.std((values - values[:, :1]) / size, axis=1))

    def mean(self, means: Floats, deviations: Floats) -> Floats:
        """Of the value, where the latent is normal."""
        return np.asarray(self.value((means + deviations * _NODES)[..., None]).mean(axis=1))

    def interval(self, means: Floats, deviations: Floats, level: float) -> Floats:
        """Both ends. Levels cannot hold just that share, so they get the nearest that they can."""
        reach = ndtri(np.array([1 - level, 1 + level]) / 2)
        ends = self.value((means + deviations * reach)[..., None])
        if not 1 < len(self.levels) <= TABLE.few_levels:
            return ends
        edges = np.r_[-np.inf, self.latents[1:-1:2], np.inf]
        below, cells = ndtr((edges - means) / deviations.clip(1e-300)), np.arange(len(ends))
        low, high = np.searchsorted(self.levels, self.nearest(ends)).T
        lows, highs = (
            np.array([low, low + 1, low, low + 1]),
            np.array([high, high, high - 1, high - 1]),
        )
        misses = np.where(
            lows <= highs, np.abs(below[cells, highs + 1] - below[cells, lows] - level), 2
        )
        best = misses.argmin(axis=0)
        return self.levels[np.c_[lows[best, cells], highs[best, cells]]]

    def nearest(self, values: Floats) -> Floats:
        """That the column can hold."""
        if len(self.levels):
            return self.levels[np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, values)]
        values = values.clip(self.values[0], self.values[-1])
        if not self.is_whole:
            return values
        return np.asarray(np.maximum(values.round(), np.ceil(self.values[0])) + 0.0)

    def drawn(self, latents: Floats, rng: np.random.Generator) -> Floats:
        return self.nearest(self.value(latents))


def _lower_tail(latents: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Knots below the first. Positive values fall towards zero, and never reach it."""
    end, value = _continued(latents, values)
    if not values[0] >= 0 >= value:
        return np.array([end]), np.array([value])
    if values[0] == 0:
        return np.array([end]), np.zeros(1)
    rate = (values[0] - value) / _END / values[0]
    steps = _TAIL * min(1.0, 2 / rate)
    tail = values[0] * np.exp(-rate * steps)
    return latents[0] - steps, tail


def _continued(latents: Floats, values: Floats) -> tuple[float, float]:
    """A knot far below the first, on the slope of the first standard deviation."""
    if len(latents) == 2 and values[0] == values[1]:  # one value shows no slope
        return latents[0] - _END, values[0]
    inner = min(len(latents) - 1, max(1, int(np.searchsorted(latents, latents[0] + 1))))
    inner = min(inner, len(latents) - 1 - int(latents[-1] >= _END and len(latents) > 2))
    slope = (values[inner] - values[0]) / (latents[inner] - latents[0])
    return latents[0] - _END, values[0] - _END * slope
