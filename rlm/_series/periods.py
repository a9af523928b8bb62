"""Finds the periods of a table by epoch folding (Leahy and others, 1983).

A period is real if the means of its phases differ by more than chance. The autocovariance ranks
all candidates at once. The best gets an F-test, its profile is removed, and the next is sought.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import fdtrc

from rlm._typing import Flags, Floats

_MOST_PERIODS = 3
_MOST_SERIES = 48  # that are looked at
_FALSE_ALARMS = 1e-3  # in one search
_EXPECTED_ALARMS = 1e-2  # for a period of the calendar
_CLIP = 4.0  # standard deviations
_LARGEST_MULTIPLE = 12
_WEAK, _STRONG = 0.01, 0.15  # shares of the variance
_EXACT = 1e-6  # what is left below this share is rounding
_SMALL_MULTIPLE = 3  # a period needs no lags of its own if so few cycles of it make another


def longest_period(length: int) -> int:
    """Half a cycle more than one is the least to learn its lags from."""
    return (length - 4) * 2 // 3


def find_periods(table: Floats, likely: tuple[int, ...]) -> tuple[int, ...]:
    """`likely` are those of the calendar, which are tested first."""
    longest = longest_period(len(table))
    if longest < 2:
        return ()
    folding = _Folding(table[:, :: 1 + (table.shape[1] - 1) // _MOST_SERIES])
    found = [x for x in likely if 2 <= x <= longest and folding.removes(x, _EXPECTED_ALARMS, 0.0)]
    while len(found) < _MOST_PERIODS:
        scores = folding.scores(longest)
        # A cycle whose shape drifts leaves traces near all its multiples. So a further period
        # must be a few cycles of the last, as a week is of a day, or else be strong.
        multiples = np.arange(2, _LARGEST_MULTIPLE + 1) * (max(found) if found else longest)
        multiples = multiples[multiples <= longest]
        searches = [(np.arange(2, (len(table) - 4) // 2 + 1), 0.0)]
        if found:
            others = np.arange(2, (len(table) - 4) // 4 + 1)
            others = others[(others + 1) % min(found) > 2]  # not beside a multiple
            searches = [(multiples, _WEAK), (others, _STRONG)]
        for candidates, least_share in searches:
            period = int(candidates[scores[candidates].argmax()]) if len(candidates) else 0
            if period and folding.removes(period, _FALSE_ALARMS / len(candidates), least_share):
                found.append(period)
                break
        else:
            break
    return tuple(x for x in sorted(set(found)) if not _is_overtone(x, found))


def _is_overtone(period: int, others: list[int]) -> bool:
    return any(period * x in others for x in range(2, _SMALL_MULTIPLE + 1))


class _Folding:
    """The series, less the profiles of the periods that have been found. Each is a row."""

    def __init__(self, table: Floats) -> None:
        self._is_seen = ~np.isnan(table.T)
        levels = np.where(self._is_seen, table.T, 0)
        levels /= np.abs(levels).max(axis=1, keepdims=True)
        levels -= levels.sum(axis=1, keepdims=True) / self._is_seen.sum(axis=1, keepdims=True)
        self._levels = levels * self._is_seen
        self._floors = _EXACT * np.abs(self._levels).max(axis=1)
        self._has_change = self._is_seen & (np.arange(len(table)) > 0)
        self._pairs = np.maximum(_autocovariance(self._has_change.astype(np.float32)), 0)
        self._removed: list[int] = []
        self._find_changes()

    def _find_changes(self) -> None:
        """Standardised innovations of an autoregression of order 1, in which trends are gone."""
        changes: NDArray[Any] = np.zeros(self._is_seen.shape, np.float32)
        times = np.arange(changes.shape[1])
        for levels, seen, floor, out in zip(
            self._levels, self._is_seen, self._floors, changes, strict=True
        ):
            x = np.interp(times, times[seen], levels[seen])
            slope = np.clip(x[1:] @ x[:-1] / (x @ x + floor**2), 0, 1)
            own = (x[1:] - slope * x[:-1])[seen[1:]]
            own -= own.mean()
            if own.std() > floor:
                own = np.clip(own / own.std(), -_CLIP, _CLIP)
                out[1:][seen[1:]] = own - own.mean()
        for period in self._removed:
            changes, _ = _without_profile(changes, self._has_change, period)
        self._changes, self._covariance = changes, _autocovariance(changes)
        for period in self._removed:  # a profile's removal lowers the covariance at its multiples
            pairs = self._pairs[period::period]
            self._covariance[period::period] -= (
                pairs * self._covariance[period::period].sum() / (pairs.sum() + 1)
            )

    def scores(self, longest: int) -> Floats:
        """For each period up to the longest: how far its phases agree, over that by chance."""
        sums, counts = (_over_multiples(x, longest) for x in (self._covariance, self._pairs))
        return np.asarray(sums / np.sqrt(counts + 1))

    def removes(self, period: int, risk: float, least_share: float) -> bool:
        """Removes the period's profile, if that is real and has at least this share of the rest."""
        multiples = slice(period, None, period)
        share = self._covariance[multiples].sum() / (self._pairs[multiples].sum() + 1)
        variance = self._covariance[0] / (self._pairs[0] + 1)
        if variance <= _EXACT or share <= least_share * variance:
            return False
        rest, means = _without_profile(self._changes, self._has_change, period)
        nested = max((x for x in self._removed if period % x == 0), default=1)
        freedom = means * (1 - nested / period)
        left = int(np.count_nonzero(self._has_change)) - means
        if _chance(self._covariance[0], rest, period, freedom, left) >= risk:
            return False
        self._removed.append(period)
        self._levels, _ = _without_profile(self._levels, self._is_seen, period)
        self._find_changes()
        return True


def _autocovariance(series: Floats) -> Floats:
    """The sum of the products at each lag, over all series."""
    length = series.shape[1]
    size = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(series, size)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=0, dtype=np.float64)
    return np.asarray(fft.irfft(power, size)[:length])


def _over_multiples(x: Floats, longest: int) -> Floats:
    """For each period up to the longest, the sum of x at its multiples."""
    sums = np.zeros(longest + 1)
    root = math.isqrt(len(x))
    for multiple in range(1, root + 1):
        part = x[::multiple][: longest + 1]
        sums[: len(part)] += part
    for period in range(2, min(root, longest) + 1):  # the others have no further multiples
        sums[period] += x[period * (root + 1) :: period].sum()
    return sums


def _without_profile(series: Floats, is_seen: Flags, period: int) -> tuple[Floats, int]:
    """The series less the means of their phases, and how many such means there are."""
    count, length = series.shape
    padding = ((0, 0), (0, -length % period))
    sums, counts = (
        np.pad(x, padding).reshape(count, -1, period).sum(axis=1, dtype=series.dtype)
        for x in (series, is_seen)
    )
    profile = np.tile(sums / np.maximum(counts, 1), -(-length // period))[:, :length]
    return (series - profile) * is_seen, int(np.count_nonzero(counts))


def _chance(total: float, rest: Floats, period: int, freedom: float, left: int) -> float:
    """That a profile of noise would take the sum of squares from `total` to the `rest`'s."""
    if freedom < 1 or left < 1:
        return 1.0
    covariance = _autocovariance(rest)
    if covariance[0] <= _EXACT * total:
        return 0.0
    # Values that move together, in time or across series, count for less (Bartlett, 1946).
    in_time = 1 + 2 * np.sum((covariance[1 : period // 2 + 1] / covariance[0]) ** 2)
    gram = (rest @ rest.T).astype(np.float64)
    across = len(gram) * np.sum(gram**2) / np.trace(gram) ** 2
    ratio = (total - covariance[0]) / freedom / (covariance[0] / left)
    return float(fdtrc(freedom / (in_time * across), left / (in_time * across), max(ratio, 0)))
