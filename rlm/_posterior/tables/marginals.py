"""A column's values as functions of latent normals: a Gaussian copula, with ties as intervals.

An ordered value is a point or an interval of one latent (Hoff, 2007). An unordered one has a latent
for each category, and only its own is above the threshold.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from rlm._posterior.policy import TABLE
from rlm._typing import Floats, Integers

_END = 8.0  # of a latent's range, in standard deviations
_NODES = ndtri((np.arange(32) + 0.5) / 32)
_NODES /= _NODES.std()


def unlikeness(values: Floats) -> float:
    """From 0, where chance explains how far `values` are from normal, to 1.

    Simulation gives a distance of about n^-0.9 for normal values.
    """
    distance = _distance_from_normal(values)
    return max(0.0, 1 - 2 * len(values) ** -0.9 / distance) if distance > 0 else 0.0


def _distance_from_normal(values: Floats) -> float:
    """One less Shapiro and Francia's (1972) statistic."""
    if (count := len(values)) < 8 or not np.ptp(values):
        return 0.0
    scores, ordered = ndtri((np.arange(count) + 0.625) / (count + 0.25)), np.sort(values)
    return float(1 - np.corrcoef(scores, (ordered - ordered[0]) / np.ptp(ordered))[0, 1] ** 2)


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
        cls, values: Floats, is_ordinal: bool, is_whole: bool, keeps_scale: bool = False
    ) -> Self:
        distinct, counts = np.unique(values, return_counts=True)
        edges = np.clip(ndtri(np.r_[0, np.cumsum(counts)] / len(values)), -_END, _END)
        is_heavy = (
            (counts >= max(4, TABLE.heavy_level * len(values))) | is_ordinal | (len(distinct) == 1)
        )
        middles = ndtri((np.cumsum(counts) - counts / 2) / len(values))
        if not is_heavy.any():
            # Normal scores make a column normal, but bend the sums and differences among columns.
            share = unlikeness(values) * min(1, TABLE.least_scores + _distance_from_normal(values))
            share *= not keeps_scale
            scaled = (values - distinct[0]) / np.ptp(distinct)
            linear = ((distinct - distinct[0]) / np.ptp(distinct) - scaled.mean()) / scaled.std()
            middles = share * middles + (1 - share) * linear
        steps = np.floor(middles * TABLE.knots / 6)
        is_knot = is_heavy | np.r_[True, np.diff(steps) > 0]
        is_knot[-1] = True
        both = np.c_[np.where(is_heavy, edges[:-1], middles), edges[1:]]
        kept = np.c_[is_knot, is_heavy]
        latents, knots = both[kept], np.c_[distinct, distinct][kept]
        if not is_heavy[0]:
            end, value = _continued(latents, knots)
            if knots[0] >= 0 > value:  # amounts stay amounts
                end, value = latents[0] + (end - latents[0]) * knots[0] / (knots[0] - value), 0.0
            latents, knots = np.r_[end, latents], np.r_[value, knots]
        if not is_heavy[-1]:
            end, value = _continued(-latents[::-1], knots[::-1])
            latents, knots = np.r_[latents, -end], np.r_[knots, value]
        return cls(latents, knots, distinct if is_ordinal else distinct[:0], is_whole)

    def bounds(self, values: Floats) -> tuple[Floats, Floats]:
        """Of the latent, with a column for it."""
        values = values.clip(self.values[0], self.values[-1])
        first, last = (np.searchsorted(self.values, values, side) for side in ("left", "right"))
        is_tie, point = last - first > 1, np.interp(values, self.values, self.latents)
        low = np.where(is_tie, self.latents[np.minimum(first, len(self.values) - 1)], point)
        return low[:, None], np.where(is_tie, self.latents[last - 1], point)[:, None]

    @property
    def dividers(self) -> Floats:
        """If the values are levels, a latent between the lower and the higher ones. Else NaN."""
        edges = self.latents[1:-1] if len(self.levels) > 1 else np.array([np.nan])
        return edges[[np.abs(edges).argmin()]]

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
        return values.round() + 0.0 if self.is_whole else values

    def drawn(self, latents: Floats, rng: np.random.Generator) -> Floats:
        return self.nearest(self.value(latents))


def _continued(latents: Floats, values: Floats) -> tuple[float, float]:
    """A knot far below the first, on the slope of the first standard deviation."""
    inner = min(len(latents) - 1, max(1, int(np.searchsorted(latents, latents[0] + 1))))
    inner = min(inner, len(latents) - 1 - int(latents[-1] >= _END and len(latents) > 2))
    slope = (values[inner] - values[0]) / (latents[inner] - latents[0])
    return latents[0] - _END, values[0] - _END * slope


@dataclass(frozen=True)
class Unordered:
    """Rare categories share the last latent, and within it go by their frequencies."""

    levels: Floats
    groups: Integers
    shares: Floats

    @classmethod
    def of(cls, values: Floats) -> Self:
        levels, counts = np.unique(values, return_counts=True)
        places = np.argsort(np.argsort(-counts, kind="stable"))
        common = int(np.sum(counts >= max(3, TABLE.rare_category * len(values))))
        return cls(
            levels, np.minimum(places, min(common, TABLE.most_categories - 1)), counts / len(values)
        )

    @property
    def width(self) -> int:
        """Two groups need one latent, and one needs none."""
        count = int(self.groups.max()) + 1
        return count if count > 2 else count - 1

    @property
    def dividers(self) -> Floats:
        return np.asarray(-ndtri(np.bincount(self.groups, self.shares)[: self.width]))

    def bounds(self, values: Floats) -> tuple[Floats, Floats]:
        """A category that is new says nothing."""
        at = np.searchsorted(self.levels, values).clip(max=len(self.levels) - 1)
        is_own, is_new = (
            self.groups[at, None] == np.arange(self.width),
            (self.levels[at] != values)[:, None],
        )
        low, high = (
            np.where(is_own, self.dividers, -_END),
            np.where(is_own, _END, self.dividers),
        )
        return np.where(is_new, -np.inf, low), np.where(is_new, np.inf, high)

    def mean(self, means: Floats, deviations: Floats) -> Floats:
        """The likeliest category."""
        chances = ndtr((means - self.dividers) / deviations)
        if self.width < 2:
            chances = np.c_[chances, 1 - chances.sum(axis=1)]
        order = np.lexsort((-self.shares, self.groups))
        best = order[np.r_[True, np.diff(self.groups[order]) > 0]]
        chances *= self.shares[best] / np.bincount(self.groups, self.shares)
        return np.asarray(self.levels[best[chances.argmax(axis=1)]])

    def nearest(self, values: Floats) -> Floats:
        return values

    def drawn(self, latents: Floats, rng: np.random.Generator) -> Floats:
        excess = latents - self.dividers
        groups = (np.c_[excess, np.zeros(len(excess))] if self.width < 2 else excess).argmax(axis=1)
        values = np.empty(len(groups))
        for group in np.unique(groups):
            shares = self.shares * (self.groups == group)
            values[groups == group] = rng.choice(
                self.levels, np.count_nonzero(groups == group), p=shares / shares.sum()
            )
        return values


Marginal = Ordered | Unordered
