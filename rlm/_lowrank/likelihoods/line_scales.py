"""A robust loss with a scale for each line, which leads a fit away from outliers."""

import numpy as np

from rlm._core import losses
from rlm._core.pattern import Pattern
from rlm._lowrank.likelihoods.robust import WIDTHS
from rlm._lowrank.line_system import DataTerms
from rlm._typing import Floats

_MEDIANS = 3.0  # a wider C follows outliers less often, and lets them pull for longer
_PACE = 0.75  # with more, a scale may swing about its rest
_LEAP = 8.0  # the largest factor of a step
_FAR, _ANNEALING = 10.0, 0.8  # so far above the floor, a scale falls by this factor at least


class LineScales:
    """A scale C for each line of one side. It follows that line's residuals down to a floor.

    A line that lags behind the others keeps a wide scale, and so cannot settle on its outliers. At
    rest, half of a line's free residuals lie beyond C / `_MEDIANS`, as in an S-estimator.
    """

    def __init__(self, pattern: Pattern, counts: Floats, first: float) -> None:
        self._pattern = pattern
        self._counts = np.maximum(counts, 1)
        self.values = np.full(pattern.lines, first)

    def follow(
        self, residuals: Floats, freedom: Floats | float, floor: float, widens: bool = False
    ) -> None:
        """Moves each scale towards its rest. `freedom` is each line's degrees of freedom.

        Unless it freely `widens`, a scale far above the floor is forced down. At rest there, it
        would leave its line torn between two fits.
        """
        beyond = losses.counts_beyond(self._pattern, residuals, self.values / _MEDIANS)
        wanted = np.maximum(self._counts - freedom, 0.5) / 2
        odds = beyond * (self._counts - wanted) / (wanted * (self._counts - beyond + 1e-9))
        factors = np.clip(odds**_PACE, 1 / _LEAP, _LEAP)
        if not widens:
            far = self.values > _FAR * floor
            factors[far] = np.minimum(factors[far], _ANNEALING)
        self.values = np.maximum(self.values * factors, floor)
        if self._pattern.shared:
            self.values = self._pattern.comm.agreed(self.values)

    def terms(self, residuals: Floats, convex: bool) -> DataTerms:
        """Of Huber's loss, or else of Cauchy's. Their weights overwrite `residuals`."""
        loss = "huber" if convex else "cauchy"
        scales = self.values * WIDTHS[loss] / WIDTHS["cauchy"]
        losses.reweigh(self._pattern, residuals, loss, scales)
        return DataTerms(self._pattern.with_weights(residuals))
