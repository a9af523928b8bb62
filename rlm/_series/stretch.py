"""Inference on one stretch of the series, given the parameters: means, draws and volatility.

Real series have calm times and wild ones. So each innovation's variance is the usual one times a
volatility, which is estimated from the innovations near it: in all series, and in its own.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rlm._core.filters import BUNDLE, empty_field
from rlm._core.smoothing import Smoother
from rlm._runtime.threads import threads_for
from rlm._series.dynamics import Dynamics
from rlm._series.fields import bundles_for, by_lane, joined
from rlm._series.holdout import gap_lengths
from rlm._series.policy import LEARNING, SOLVING, VOLATILITY
from rlm._typing import Field, Flags, Integers

_WORK_A_CELL = 20
_REACH = 8
_COMMON_WEIGHTS = np.float32(VOLATILITY.common_decay) ** np.abs(
    np.arange(-_REACH, _REACH + 1, dtype=np.float32)
)


def _never() -> None:
    """The check of a run without limits."""


@dataclass(frozen=True)
class Effort:
    """What a computation may use."""

    rng: np.random.Generator
    threads: int
    check: Callable[[], None] = _never
    """Raises `Halt` at a limit."""

    def key(self) -> int:
        return int(self.rng.integers(1, 1 << 63))


class Stretch:
    """Its `state` is a field of the own parts and then the factors: a draw, or their mean."""

    def __init__(self, dynamics: Dynamics, values: Field, state: Field, precisions: Field) -> None:
        """`values` are z less the offsets, with NaN in the gaps."""
        self.dynamics = dynamics
        self.values = values
        self.state = state
        self.precisions = precisions
        self.length = values.shape[1]
        self.filter = dynamics.lags.filter(self.length)
        self._gaps = sum(int(np.count_nonzero(np.isnan(bundle))) for bundle in values)

    @classmethod
    def of(cls, dynamics: Dynamics, z: Field) -> Self:
        """With the usual volatility throughout. It takes over `z`."""
        z -= by_lane(dynamics.offsets)[:, None]
        bundles, length = len(z) + bundles_for(dynamics.rank), z.shape[1]
        state, precisions = empty_field(bundles, length), empty_field(bundles, length)
        state[:] = 0
        boundaries = dynamics.lags.boundaries(length)
        for stage, usual in enumerate(dynamics.usual_precisions.swapaxes(0, 1)):
            precisions[:, boundaries[stage] : boundaries[stage + 1]] = usual[:, None]
        return cls(dynamics, z, state, precisions)

    def copy(self) -> "Stretch":
        fields = (joined(x) for x in (self.values, self.state, self.precisions))
        return self.with_the_same_gaps(Stretch(self.dynamics, *fields))

    def with_the_same_gaps(self, other: "Stretch") -> "Stretch":
        """Hands on what is known of them."""
        other.is_informative = self.is_informative
        other.informative_rows = self.informative_rows
        return other

    @cached_property
    def is_informative(self) -> Flags:
        """Of the own parts, as a field: all but the cells in long gaps."""
        flags = np.empty(self.values.shape, bool)
        for bundle, out in zip(self.values, flags, strict=True):
            out[:] = gap_lengths(np.isnan(bundle)) <= LEARNING.longest_informative_gap
        return flags

    @cached_property
    def informative_rows(self) -> Integers:
        """How many of those each lane has in each stage."""
        stages = itertools.pairwise(self.dynamics.lags.boundaries(self.length))
        counts = [self.is_informative[:, begin:end].sum(axis=1).ravel() for begin, end in stages]
        return np.transpose(counts)

    def threads(self, effort: Effort) -> int:
        return threads_for(_WORK_A_CELL * self.state.size, effort.threads)

    def smoother(self, effort: Effort) -> Smoother:
        dynamics = self.dynamics
        return Smoother(
            self.filter,
            dynamics.coefficients,
            self.precisions,
            *dynamics.stand_ins,
            dynamics.loadings,
            self.values,
            self.threads(effort),
        )

    def draw(self, smoother: Smoother, effort: Effort) -> int:
        """Replaces the state by a rough draw from its posterior. Returns the steps of CG."""
        limits = self._limits(SOLVING.learning)
        return smoother.solve(self.state, self.values, effort.key(), *limits, effort.check)[0]

    def mean(self, accuracy: tuple[float, int], effort: Effort, start: Field) -> bool:
        """Turns `start` into the state's posterior mean. Returns whether CG converged."""
        limits = self._limits(accuracy)
        return self.smoother(effort).solve(start, self.values, 0, *limits, effort.check)[1]

    def deviation(self, smoother: Smoother, effort: Effort) -> tuple[Field, int]:
        """A draw of the state less its mean, and the steps of CG that it took."""
        state = empty_field(len(self.state), self.length)
        state[:] = 0
        limits = self._limits(SOLVING.drawing)
        return state, smoother.solve(state, None, effort.key(), *limits, effort.check)[0]

    def _limits(self, accuracy: tuple[float, int]) -> tuple[float, int]:
        tolerance, most_steps = accuracy
        return tolerance * (1 + self._gaps + self.dynamics.rank * self.length), most_steps

    def update_volatility(self, effort: Effort) -> None:
        """From the state, which must be a draw: a mean is too smooth in the gaps."""
        dynamics, threads = self.dynamics, self.threads(effort)
        innovations = self.filter.whiten(dynamics.coefficients, self.state, threads)
        first = dynamics.own_bundles
        for part, count in ((slice(first), dynamics.width), (slice(first, None), dynamics.rank)):
            if count == 0:
                continue
            usual = dynamics.usual_precisions[part]
            squares = self.filter.summed_squares(innovations[part], usual, count, VOLATILITY.cap)
            nearby = np.convolve(np.pad(squares, _REACH, "edge"), _COMMON_WEIGHTS, "valid")
            cells = count * float(_COMMON_WEIGHTS.sum())
            common = (nearby + VOLATILITY.prior) / (cells + VOLATILITY.prior)
            self.filter.local_precisions(
                innovations[part],
                usual,
                common,
                VOLATILITY.decay,
                VOLATILITY.prior,
                self.precisions[part],
                threads,
            )
            self.precisions[part][-1, :, 1 + (count - 1) % BUNDLE :] = 1  # the unused lanes


def settled(dynamics: Dynamics, z: Field, effort: Effort) -> Stretch:
    """A new stretch, with its own volatility."""
    stretch = Stretch.of(dynamics, z)
    for _ in range(SOLVING.settling_draws):
        stretch.draw(stretch.smoother(effort), effort)
        stretch.update_volatility(effort)
    return stretch
