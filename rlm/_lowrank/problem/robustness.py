"""A robust loss, ½ Σ C² ρ(w r² / C²), and measures of the noise that outliers do not move."""

import functools
from typing import Any, NamedTuple

import numpy as np

from rlm import _checks
from rlm._core import losses
from rlm._core.pattern import Pattern
from rlm._optimize.losses import NAMES
from rlm._runtime.communicator import Communicator
from rlm._typing import Floats

# C over the noise, at which a loss is 98% as efficient as least squares if the noise is normal.
WIDTHS = {"soft_l1": 2.06, "huber": 1.75, "cauchy": 3.40, "arctan": 3.15}
CUTOFF = 4.0  # times the noise; normal noise goes beyond once in 16,000 entries
LEAST_NOISE = 2.5e-7  # of the data's spread; with less, the entries that are owned count as exact
_NORMAL_MEDIAN = 0.6745  # of |x|
_MOST_FITTED = 0.8  # of the entries; the noise is read from a quantile that leaves some to spare
_edges = functools.cache(losses.bin_edges)


class Robustness(NamedTuple):
    """In the unit of √w r, on standardised columns if the model's are."""

    loss: str = "linear"
    f_scale: float = 1.0
    noise: float = 0.0
    """Its standard deviation, but no less than `f_scale` stands for. It is 0 in a plain fit."""
    column_noise: tuple[float, ...] = ()
    """Each column's own, if the columns are standardised."""

    @property
    def is_plain(self) -> bool:
        return self.loss == "linear"


class LossRequest(NamedTuple):
    loss: str = "linear"
    f_scale: float | None = None
    """None stands for "auto"."""

    @property
    def least_noise(self) -> float:
        return (self.f_scale or 0.0) / WIDTHS[self.loss]

    def at(self, noise: float) -> Robustness:
        if self.f_scale is None:
            return Robustness(self.loss, noise * WIDTHS[self.loss], noise)
        return Robustness(self.loss, self.f_scale, max(noise, self.least_noise))


def checked_loss_request(method: str, loss: Any, f_scale: Any) -> LossRequest:
    _checks.choice("loss", loss, NAMES)
    if loss != "linear" and method != "rlm":
        raise ValueError(
            f"method {method!r} solves the plain problem alone; leave out loss, or use method='rlm'"
        )
    if not isinstance(f_scale, str):
        return LossRequest(loss, _checks.number("f_scale", f_scale, positive=True))
    if f_scale != "auto":
        raise ValueError(f"f_scale must be 'auto' or a number, not {f_scale!r}")
    return LossRequest(loss)


class Sizes:
    """A histogram of √w |r|, which depends neither on the entries' order nor on their processes."""

    def __init__(
        self, residuals: Floats, weights: Floats | None, size: int, comm: Communicator, threads: int
    ) -> None:
        self._counts = comm.sum(losses.size_histogram(residuals, weights, size, threads))

    def noise(self, fitted: float = 0.0) -> float:
        """From the median. A fit whose degrees of freedom are the share `fitted` of the entries can
        make as many residuals zero, so those are passed over (Maronna, Martin and Yohai, 2006)."""
        totals = np.cumsum(self._counts)
        wanted = totals[-1] * (1 + min(fitted, _MOST_FITTED)) / 2
        if (place := int(np.searchsorted(totals, wanted))) == 0:
            return 0.0
        low, high = _edges()[place : place + 2]
        within = (wanted - totals[place - 1]) / self._counts[place]
        return float(low + within * (high - low)) / _NORMAL_MEDIAN

    def squares(self, unit: float, above: float = 0.0) -> float:
        """The sum for the sizes `above` a limit, roughly, and in that `unit`."""
        used = np.flatnonzero(self._counts)
        used = used[_edges()[used] >= above]
        middles = (_edges()[used] / unit + _edges()[used + 1] / unit) / 2
        return float(np.sum(self._counts[used] * middles**2))


class LineScales:
    """A scale C for each line, which follows that line's own residuals down to a common floor.

    A line that lags behind the others keeps a wide scale, and so cannot lock on to outliers. At
    rest, half of a line's free residuals lie beyond C / `_MEDIANS`, as in an S-estimator.
    """

    _MEDIANS = 3.0  # a wider C locks on less often, and lets outliers pull for longer
    _PACE = 0.75  # with more, a scale may swing about its rest
    _LEAP = 8.0  # the largest factor of a step
    _FAR, _ANNEALING = 10.0, 0.8  # so far above the floor, a scale falls by this factor at least

    def __init__(self, pattern: Pattern, counts: Floats, first: float) -> None:
        self._pattern, self._counts = pattern, np.maximum(counts, 1)
        self.values = np.full(pattern.lines, first)

    def follow(
        self, residuals: Floats, freedom: Floats | float, floor: float, widens: bool = False
    ) -> None:
        """`freedom` is each line's degrees of freedom. Unless it freely `widens`, a scale far above
        the floor is forced down: at rest there, it would leave its line torn between two fits."""
        beyond = losses.counts_beyond(self._pattern, residuals, self.values / self._MEDIANS)
        wanted = np.maximum(self._counts - freedom, 0.5) / 2
        odds = beyond * (self._counts - wanted) / (wanted * (self._counts - beyond + 1e-9))
        factors = np.clip(odds**self._PACE, 1 / self._LEAP, self._LEAP)
        if not widens:
            far = self.values > self._FAR * floor
            factors[far] = np.minimum(factors[far], self._ANNEALING)
        self.values = np.maximum(self.values * factors, floor)
        if self._pattern.shared:
            self.values = self._pattern.comm.agreed(self.values)

    def reweighted(self, residuals: Floats, convex: bool) -> Pattern:
        """By Huber's loss or else by Cauchy's. The weights take the place of `residuals`."""
        loss = "huber" if convex else "cauchy"
        losses.reweigh(
            self._pattern, residuals, loss, self.values * WIDTHS[loss] / WIDTHS["cauchy"]
        )
        return self._pattern.with_weights(residuals)
