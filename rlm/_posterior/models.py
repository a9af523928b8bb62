"""A call's checked data, and the models that can be put on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from rlm._data.frames import Levels
from rlm._data.labels import BothLabels
from rlm._data.triplets import Triplets
from rlm._optimize.monitor import Session
from rlm._posterior.chain import Sampler
from rlm._posterior.factors.logarithms import LogSampler, in_logarithms
from rlm._posterior.factors.sampler import FactorSampler
from rlm._posterior.factors.start import find_start
from rlm._posterior.limits import Limits
from rlm._posterior.tables.kinds import marginals_of
from rlm._posterior.tables.linearity import on_their_own_scales
from rlm._posterior.tables.rows import Marginal
from rlm._posterior.tables.sampler import TableSampler
from rlm._typing import Floats


@dataclass(frozen=True)
class Data:
    entries: Triplets
    labels: BothLabels
    limits: Limits
    levels: Mapping[int, Levels]
    kinds: dict[int, str]
    features: list[Floats | None]
    rank: int | None
    duplicates: str

    @cached_property
    def table(self) -> Floats:
        return self.entries.dense()

    @cached_property
    def marginals(self) -> list[Marginal]:
        return marginals_of(self.table, self.limits, self.kinds, self.levels, self.labels[1])


Model = Callable[[Data, Session, int], tuple[Sampler, list[str]]]
"""Takes a number of threads, and returns any warnings too."""


def linear_table(data: Data, session: Session, threads: int) -> tuple[Sampler, list[str]]:
    """One covariance relates all the latents."""
    return TableSampler(
        data.marginals, data.table, data.limits, data.features[0], False, threads
    ), []


def plain_table(data: Data, session: Session, threads: int) -> tuple[Sampler, list[str]]:
    """The same with each column on its own scale. Normal scores flatten a table's giant rows."""
    marginals = on_their_own_scales(data.marginals, data.table)
    return TableSampler(marginals, data.table, data.limits, data.features[0], False, threads), []


def mixture_table(data: Data, session: Session, threads: int) -> tuple[Sampler, list[str]]:
    """Components with means of their own can follow groups and curves too."""
    return TableSampler(
        data.marginals, data.table, data.limits, data.features[0], True, threads
    ), []


def factor_model(data: Data, session: Session, threads: int) -> tuple[Sampler, list[str]]:
    entries = data.limits.added_to(data.entries)
    start = find_start(entries, data.labels, data.rank, data.duplicates, session, threads)
    return FactorSampler(start, data.limits, data.features), start.warnings


def log_factor_model(data: Data, session: Session, threads: int) -> tuple[Sampler, list[str]]:
    entries, limits = in_logarithms(data.entries, data.limits)
    entries = limits.added_to(entries)
    start = find_start(entries, data.labels, data.rank, data.duplicates, session, threads)
    return LogSampler(start, limits, data.features), start.warnings
