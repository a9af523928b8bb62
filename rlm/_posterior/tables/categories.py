"""Columns whose values have no order."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from rlm._posterior.policy import TABLE
from rlm._typing import Floats, Integers

_END = 8.0  # of a latent's range, in standard deviations


@dataclass(frozen=True)
class _Grouped:
    """Each common category is a group. The rare ones share the last, and go by their `shares`."""

    levels: Floats
    groups: Integers
    shares: Floats

    @property
    def size(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def frequencies(self) -> Floats:
        """Of the groups."""
        return np.asarray(np.bincount(self.groups, self.shares), np.float64)

    def groups_of(self, values: Floats) -> Integers:
        """−1 for a category that is new, and so says nothing."""
        at = np.searchsorted(self.levels, values).clip(max=len(self.levels) - 1)
        return np.where(self.levels[at] == values, self.groups[at], -1)

    def likeliest(self, chances: Floats) -> Floats:
        """Each row's category, from its chances of the groups."""
        order = np.lexsort((-self.shares, self.groups))
        best = order[np.r_[True, np.diff(self.groups[order]) > 0]]
        chances = chances * self.shares[best] / self.frequencies
        return np.asarray(self.levels[best[chances.argmax(axis=1)]])

    def drawn_from(self, groups: Integers, rng: np.random.Generator) -> Floats:
        values = np.empty(len(groups))
        for group in np.unique(groups):
            shares = self.shares * (self.groups == group)
            values[groups == group] = rng.choice(
                self.levels, np.count_nonzero(groups == group), p=shares / shares.sum()
            )
        return values

    def nearest(self, values: Floats) -> Floats:
        return values


@dataclass(frozen=True)
class Categories(_Grouped):
    """The groups are the levels of a discrete variable, so the column needs no latent."""

    width = 0

    @classmethod
    def of(cls, values: Floats) -> Self:
        levels, counts = np.unique(values, return_counts=True)
        places = np.argsort(np.argsort(-counts, kind="stable"))
        common = min(int(np.sum(counts > 1)), TABLE.most_categories - 1)
        return cls(levels, np.minimum(places, common), counts / len(values))


@dataclass(frozen=True)
class Thresholds(_Grouped):
    """Categories as files of version 1 have them: each group has a latent, and only the cell's own
    is above its threshold."""

    @property
    def width(self) -> int:
        """Two groups need one latent, and one needs none."""
        return self.size if self.size > 2 else self.size - 1

    @property
    def _thresholds(self) -> Floats:
        return np.asarray(-ndtri(self.frequencies[: self.width]))

    def bounds(self, values: Floats) -> tuple[Floats, Floats]:
        groups = self.groups_of(values)[:, None]
        is_own = groups == np.arange(self.width)
        low, high = (
            np.where(is_own, self._thresholds, -_END),
            np.where(is_own, _END, self._thresholds),
        )
        return np.where(groups < 0, -np.inf, low), np.where(groups < 0, np.inf, high)

    def mean(self, means: Floats, deviations: Floats) -> Floats:
        """The likeliest category."""
        chances = ndtr((means - self._thresholds) / deviations)
        if self.width < 2:
            chances = np.c_[chances, 1 - chances.sum(axis=1)]
        return self.likeliest(chances)

    def drawn(self, latents: Floats, rng: np.random.Generator) -> Floats:
        excess = latents - self._thresholds
        if self.width < 2:
            excess = np.c_[excess, np.zeros(len(excess))]
        return self.drawn_from(excess.argmax(axis=1), rng)
