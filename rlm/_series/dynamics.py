"""The parameters of the dynamic factor model

    z[t] = offsets + loadings @ f[t] + e[t],

in which each factor f and each series' own part e is an autoregression (Geweke, 1977).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rlm._series.fields import as_table, bundles_for, by_lane
from rlm._series.lags import Lags
from rlm._typing import Field, Floats

# The golden ratio spreads them evenly, and in step with no period.
_FREQUENCIES = np.pi * (np.arange(1, 90) * (np.sqrt(5) - 1) / 2 % 1)
_SLOPES = np.r_[-0.6, -0.3, 1 - np.geomspace(1, 0.01, 20)]
_FIRST_SLOPE = 0.9


class Autoregressions(NamedTuple):
    coefficients: Floats
    """Of the shape (count, stages, taps)."""
    variances: Floats
    """Of the innovations, at a time of the usual volatility: (count, stages)."""

    @classmethod
    def smooth(cls, count: int, lags: Lags) -> Self:
        """A start for standardised series, which nearly interpolates them."""
        coefficients = np.zeros((count, len(lags.starts), lags.tap_counts[-1]))
        coefficients[:, 1:, 0] = _FIRST_SLOPE
        variances = np.ones((count, len(lags.starts)))
        variances[:, 1:] -= _FIRST_SLOPE**2
        return cls(coefficients, variances)


@dataclass(frozen=True)
class Dynamics:
    lags: Lags
    own: Autoregressions
    factors: Autoregressions
    loadings: Floats
    offsets: Floats

    @classmethod
    def initial(cls, width: int, lags: Lags) -> Self:
        own, factors = Autoregressions.smooth(width, lags), Autoregressions.smooth(0, lags)
        return cls(lags, own, factors, np.zeros((width, 0)), np.zeros(width))

    @property
    def width(self) -> int:
        return len(self.loadings)

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def own_bundles(self) -> int:
        """In a state, the factors' bundles follow these."""
        return bundles_for(self.width)

    @property
    def innovation_variances(self) -> Floats:
        """Of each series: what is left open by the past of all."""
        shared = self.loadings**2 @ self.factors.variances[:, -1]
        return np.asarray(self.own.variances[:, -1] + shared)

    @property
    def unexplained(self) -> float:
        """The share of the variance that the past leaves open."""
        return float(self.innovation_variances.mean())

    @cached_property
    def coefficients(self) -> Field:
        """Of all bundles, for the kernels."""
        return np.concatenate([by_lane(x.coefficients) for x in (self.own, self.factors)])

    @cached_property
    def usual_precisions(self) -> Field:
        return np.concatenate([by_lane(1 / x.variances, 1) for x in (self.own, self.factors)])

    @cached_property
    def stand_ins(self) -> tuple[Field, Field]:
        """The slopes and scales of the autoregressions of order 1 that precondition these."""
        own, factors = (_first_order(x.coefficients, self.lags) for x in (self.own, self.factors))
        slopes = np.concatenate([by_lane(own[0]), by_lane(factors[0])])
        return slopes, np.concatenate([by_lane(own[1], 1), by_lane(factors[1], 1)])

    def factors_of(self, state: Field) -> Field:
        """As a table."""
        return as_table(state[self.own_bundles :], self.rank)

    def sum_of_parts(self, state: Field) -> Field:
        """The table of z less the offsets."""
        table: Field = self.factors_of(state) @ self.loadings.T.astype(np.float32)
        table += as_table(state[: self.own_bundles], self.width)
        return table

    def z_of(self, state: Field) -> Field:
        """As a table."""
        table = self.sum_of_parts(state)
        table += self.offsets.astype(np.float32)
        return table


def _first_order(coefficients: Floats, lags: Lags) -> tuple[Floats, Floats]:
    """The slopes and scales whose spectra are nearest to the actual ones, in the logarithm."""
    shift = np.exp(-1j * _FREQUENCIES)
    responses = []
    for channel, lag, width in lags.terms:
        gain = np.ones_like(shift)
        if channel:
            period, span = lags.memories[channel - 1]
            gain /= span - (span - 1) * shift**period
        responses += [gain * shift ** (lag + x) for x in range(width)]
    flat = coefficients.reshape(-1, len(responses))
    actual = np.log(np.abs(1 - flat @ np.array(responses)) ** 2 + 1e-6)
    candidates = np.log(np.abs(1 - _SLOPES[:, None] * shift) ** 2)
    centred = candidates - candidates.mean(axis=1, keepdims=True)
    best = ((centred**2).sum(axis=1) - 2 * actual @ centred.T).argmin(axis=1)
    scales = np.exp(actual.mean(axis=1) - candidates.mean(axis=1)[best])
    shape = coefficients.shape[:2]
    return _SLOPES[best].reshape(shape), scales.reshape(shape)
