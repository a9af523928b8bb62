"""The factor model on the logarithms of positive values, whose noise grows with their size."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rlm._data.triplets import Triplets
from rlm._posterior.cellwise import Cellwise
from rlm._posterior.factors.belief import FactorBelief
from rlm._posterior.factors.sampler import FactorSampler
from rlm._posterior.kept import KeptDraws
from rlm._posterior.limits import Limits
from rlm._storage.schema import Arrays
from rlm._typing import Floats, Integers


def in_logarithms(entries: Triplets, limits: Limits) -> tuple[Triplets, Limits]:
    if min(entries.values.min(initial=1), limits.high.min(initial=1)) <= 0:
        raise ValueError(
            "this posterior takes positive values alone; put gaps in the place of the others"
        )
    return replace(entries, values=np.log(entries.values, dtype=np.float64)), _logarithms(limits)


def _logarithms(limits: Limits) -> Limits:
    with np.errstate(divide="ignore"):
        return limits._replace(low=np.log(np.maximum(limits.low, 0)), high=np.log(limits.high))


class LogSampler(FactorSampler):
    def belief(self, kept: KeptDraws) -> Any:
        return LogBelief(super().belief(kept))


@dataclass(frozen=True)
class LogBelief(Cellwise):
    """A cell is lognormal, with the mean and the spread that `inner` gives its logarithm."""

    inner: FactorBelief

    @property
    def column_count(self) -> int:
        return len(self.inner.centres)

    @property
    def draws(self) -> int:
        return self.inner.draws

    @property
    def unordered(self) -> list[int]:
        return []

    @property
    def column_units(self) -> tuple[Floats, Floats]:
        return np.exp(self.inner.centres), np.exp(self.inner.centres)

    @property
    def description(self) -> str:
        return f"{self.inner.description}, of the logarithms"

    def at(self, rows: Integers, cols: Integers, threads: int = 1) -> Floats:
        rows, cols = (np.ascontiguousarray(x, np.int64) for x in (rows, cols))
        spreads = self.inner.std(rows, cols, True, threads)
        return np.exp(self.inner.estimate.at(rows, cols, threads) + spreads**2 / 2)

    def std(self, rows: Integers, cols: Integers, noise: bool, threads: int) -> Floats:
        spreads = self.inner.std(rows, cols, noise, threads)
        return np.asarray(self.at(rows, cols, threads) * np.sqrt(np.expm1(spreads**2)))

    def interval(
        self, rows: Integers, cols: Integers, level: float, noise: bool, threads: int
    ) -> tuple[Floats, Floats]:
        low, high = self.inner.interval(rows, cols, level, noise, threads)
        # The mean of a lognormal lies above its median, by half the noise's variance.
        shift = 0 if noise else self.inner.noise_variances(rows, cols) / 2
        return np.exp(low + shift), np.exp(high + shift)

    def likeliest(self, values: Floats, cols: Integers) -> Floats:
        return values

    def samples(
        self, gaps: Limits, draws: Integers, rng: np.random.Generator, threads: int
    ) -> Iterator[Floats]:
        for logs in self.inner.samples(_logarithms(gaps), draws, rng, threads):
            yield np.exp(logs).clip(gaps.low, gaps.high)

    def folded(
        self,
        new: Triplets,
        limits: Limits,
        features: Floats | None,
        rng: np.random.Generator,
        threads: int,
    ) -> "LogBelief":
        return LogBelief(self.inner.folded(*in_logarithms(new, limits), features, rng, threads))

    def contents(self) -> tuple[dict[str, Any], Arrays]:
        return self.inner.contents()

    @classmethod
    def read(cls, header: dict[str, Any], arrays: Arrays, features: int) -> Self:
        return cls(FactorBelief.read(header, arrays, features))
