"""Corrects the model's spreads by how they compared with the errors in held-out gaps."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from rlm._runtime.blas import solving
from rlm._runtime.threads import thread_count
from rlm._series import spreads
from rlm._series.dynamics import Dynamics
from rlm._series.holdout import gap_lengths
from rlm._series.scales import Scales
from rlm._series.search import Fold
from rlm._series.stretch import Effort, settled
from rlm._typing import Floats, Integers

_LEVELS = np.array([0.5, 0.8, 0.9, 0.95, 0.99])
_NORMAL_REACHES = ndtri((1 + _LEVELS) / 2)
_PRIOR_CELLS = 5  # beyond a level, that count for the normal distribution's shape
_LARGEST_SCORE = 10.0
_SLOPE_SPREAD = 0.05  # the prior's


class Calibration(NamedTuple):
    """An error is scale × (its gap's length)^slope × the model's deviation × a standard score."""

    scale: float
    slope: float
    longest: float
    """Of the held-out gaps. A longer one is corrected as that was."""
    reaches: Floats
    """The standard score's size, at each of a few levels of probability."""

    @classmethod
    def normal(cls) -> Self:
        return cls(1.0, 0.0, 1.0, _NORMAL_REACHES)

    @classmethod
    def of(cls, ratios: Floats, lengths: Integers) -> Self:
        """From the held-out cells' errors over the model's deviations, and their gaps' lengths."""
        scores = np.minimum(np.abs(ratios), _LARGEST_SCORE * np.median(np.abs(ratios)) + 1)
        slope = _slope(scores, lengths)
        scores = scores / lengths**slope
        scale = float(np.sqrt((np.sum(scores**2) + 1) / (len(scores) + 1)))
        beyond = len(scores) * (1 - _LEVELS)
        trust = beyond / (beyond + _PRIOR_CELLS)
        reaches = trust * np.quantile(scores / scale, _LEVELS) + (1 - trust) * _NORMAL_REACHES
        return cls(scale, slope, float(lengths.max()), np.maximum.accumulate(reaches))

    def factors(self, lengths: Integers) -> Floats:
        """On the model's deviations, in gaps of these lengths."""
        return np.asarray(self.scale * np.clip(lengths, 1, self.longest) ** self.slope)

    def reach(self, level: float) -> float:
        """How many standard deviations hold an error with this probability."""
        normal = ndtri((1 + level) / 2)
        if normal > _NORMAL_REACHES[-1]:
            return float(normal * self.reaches[-1] / _NORMAL_REACHES[-1])
        return float(np.interp(normal, np.r_[0, _NORMAL_REACHES], np.r_[0, self.reaches]))


def _slope(scores: Floats, lengths: Integers) -> float:
    """A ridge regression on the logarithms. A gap's cells err together, so each counts for less."""
    weights = 1 / np.sqrt(lengths)
    logs = np.log(lengths) - np.average(np.log(lengths), weights=weights)
    sizes = scores / (np.average(scores, weights=weights) + np.finfo(np.float64).tiny) - 1
    ridge = np.average(sizes**2, weights=weights) / _SLOPE_SPREAD**2
    return float((weights * logs) @ sizes / ((weights * logs) @ logs + ridge + 1))


def calibrated(
    folds: list[Fold], predictions: Floats, dynamics: Dynamics, scales: Scales
) -> Calibration:
    """Compares the folds' errors with the deviations that the final model has in their gaps."""
    effort = Effort(np.random.default_rng(0), thread_count())
    variances, lengths = [], []
    with solving():
        for fold in folds:
            stretch = settled(dynamics, scales.field(fold.table), effort)
            cells = fold.rows, fold.cols
            variances.append(spreads.variances(stretch, effort, 0.5 / len(folds))[cells])
            lengths.append(gap_lengths(np.isnan(fold.table))[cells])
    cols = np.concatenate([x.cols for x in folds])
    truth = np.concatenate([x.truth for x in folds])
    errors = scales.inward(truth, cols) - scales.inward(predictions, cols)
    deviations = np.sqrt(np.concatenate(variances) + np.finfo(np.float32).tiny)
    return Calibration.of(errors / deviations, np.concatenate(lengths))
