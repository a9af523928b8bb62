"""Measures of the noise that outliers do not move."""

import functools

import numpy as np

from rlm._core import losses
from rlm._runtime.communicator import Communicator
from rlm._typing import Floats

_NORMAL_MEDIAN = 0.6745  # of |x|
_MOST_FITTED = 0.8  # of the entries; the noise is read from a quantile that leaves some to spare
_edges = functools.cache(losses.bin_edges)


class ResidualSizes:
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
