"""A belief in which some gaps are known to lie beyond a limit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlm._posterior.cellwise import Cellwise
from rlm._posterior.factors.belief import FactorBelief
from rlm._posterior.factors.logarithms import LogBelief
from rlm._posterior.limits import Limits
from rlm._posterior.policy import CHAIN
from rlm._posterior.tables.belief import TableBelief
from rlm._runtime.blas import solving
from rlm._runtime.threads import thread_count
from rlm._typing import Floats, Integers

Belief = FactorBelief | LogBelief | TableBelief


@dataclass(frozen=True)
class CensoredBelief(Cellwise):
    """The `model` speaks of a cell's value as such. Where that is known to be within `limits`, the
    answers come from draws that keep to them."""

    model: Belief
    limits: Limits
    width: int
    """Of the table."""

    @property
    def column_count(self) -> int:
        return self.width

    def at(self, rows: Integers, cols: Integers, threads: int = 1) -> Floats:
        values = self.model.estimate.at(rows, cols, threads)
        found, places = self.limits.find(rows, cols, self.width)
        values[found] = self._draws[places].mean(axis=1)
        return values

    def std(self, rows: Integers, cols: Integers, noise: bool, threads: int) -> Floats:
        values = self.model.std(rows, cols, noise, threads)
        if noise:
            found, places = self.limits.find(rows, cols, self.width)
            values[found] = self._draws[places].std(axis=1, ddof=1)
        return values

    def interval(
        self, rows: Integers, cols: Integers, level: float, noise: bool, threads: int
    ) -> tuple[Floats, Floats]:
        low, high = self.model.interval(rows, cols, level, noise, threads)
        found, places = self.limits.find(rows, cols, self.width)
        if noise and len(found):
            shares = [(1 - level) / 2, (1 + level) / 2]
            low[found], high[found] = np.quantile(self._draws[places], shares, 1, method="weibull")
        return low, high

    def samples(
        self, gaps: Limits, draws: Integers, rng: np.random.Generator, threads: int
    ) -> Iterator[Floats]:
        found, places = self.limits.find(gaps.rows, gaps.cols, self.width)
        low, high = gaps.low.copy(), gaps.high.copy()
        low[found], high[found] = self.limits.low[places], self.limits.high[places]
        return self.model.samples(gaps._replace(low=low, high=high), draws, rng, threads)

    @cached_property
    def _draws(self) -> Floats:
        """A row for each cell."""
        count = int(np.clip(CHAIN.kept_bytes // (8 * self.limits.size), CHAIN.kept[0], 200))
        draws, rng = np.arange(count) * self.model.draws // count, np.random.default_rng(0)
        with solving():
            return np.column_stack(
                list(self.model.samples(self.limits, draws, rng, thread_count()))
            )


def within_limits(belief: Belief, limits: Limits, width: int) -> Belief | CensoredBelief:
    return CensoredBelief(belief, limits, width) if limits.size else belief
