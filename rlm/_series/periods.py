"""Finds the periods of a table by epoch folding (Leahy and others, 1983).

A period is real if the means of its phases differ by more than chance. The autocovariance ranks
all candidates at once. The best gets an F-test, its profile is removed, and the next is sought.
"""

import math

import numpy as np
from scipy import fft
from scipy.special import fdtrc

from rlm._typing import Flags, Floats

FEWEST_CYCLES = 2
_MOST_PERIODS = 3
_MOST_SERIES = 48  # that are looked at
_FALSE_ALARMS = 1e-3  # in one table
_CLIP = 4.0  # standard deviations
_LARGEST_MULTIPLE = 12
_WEAK, _STRONG = 0.01, 0.15  # shares of the variance
_EXACT = 1e-9  # of the variance; what is left below that is rounding
_SMALL_MULTIPLE = 3  # a period needs no lags of its own if so few cycles of it make another


def longest_period(length: int) -> int:
    return (length - 4) // FEWEST_CYCLES


def find_periods(table: Floats, likely: tuple[int, ...]) -> tuple[int, ...]:
    """`likely` are those of the calendar, which are tested first."""
    longest = longest_period(len(table))
    if longest < 2:
        return ()
    folding = _Folding(table[:, :: 1 + (table.shape[1] - 1) // _MOST_SERIES])
    found = [x for x in likely if 2 <= x <= longest and folding.removes(x, 1, 0.0)]
    while len(found) < _MOST_PERIODS:
        scores = folding.scores(longest)
        # A cycle whose shape drifts leaves traces near all its multiples. So a further period
        # must be a few cycles of the last, as a week is of a day, or else be strong.
        multiples = np.arange(2, _LARGEST_MULTIPLE + 1) * (max(found) if found else longest)
        multiples = multiples[multiples <= longest]
        searches = [(multiples, _WEAK), (np.arange(2, longest + 1), _STRONG if found else 0.0)]
        for candidates, least_share in searches:
            period = int(candidates[scores[candidates].argmax()]) if len(candidates) else 0
            if period and folding.removes(period, len(candidates), least_share):
                found.append(period)
                break
        else:
            break
    return tuple(x for x in sorted(set(found)) if not _is_overtone(x, found))


def _is_overtone(period: int, others: list[int]) -> bool:
    return any(period * x in others for x in range(2, _SMALL_MULTIPLE + 1))


class _Folding:
    """The series' changes, less the profiles of the periods that have been found."""

    def __init__(self, table: Floats) -> None:
        self._series, self._is_seen = _whitened(table)
        self._pairs = np.maximum(_autocovariance(self._is_seen.astype(np.float32)), 0)
        self._covariance = _autocovariance(self._series)
        self._total = self._covariance[0]

    def scores(self, longest: int) -> Floats:
        """For each period up to the longest: how far its phases agree, over that by chance."""
        sums, counts = (_over_multiples(x, longest) for x in (self._covariance, self._pairs))
        return np.asarray(sums / np.sqrt(counts + 1))

    def removes(self, period: int, rivals: int, least_share: float) -> bool:
        """Removes the period's profile, if that is real and has at least this share of the rest."""
        multiples = slice(period, None, period)
        share = self._covariance[multiples].sum() / (self._pairs[multiples].sum() + 1)
        variance = self._covariance[0] / (self._pairs[0] + 1)
        if self._covariance[0] <= _EXACT * self._total or share <= least_share * variance:
            return False
        rest, freedom = _without_profile(self._series, self._is_seen, period)
        covariance = _autocovariance(rest)
        chance = _chance(self._covariance[0], covariance, rest, self._is_seen, period, freedom)
        if chance * rivals >= _FALSE_ALARMS:
            return False
        self._series, self._covariance = rest, covariance
        return True


def _whitened(table: Floats) -> tuple[Floats, Flags]:
    """A row for each series: its standardised changes, with 0 in the gaps. Trends are gone."""
    is_seen = ~np.isnan(table.T)
    series, times = np.zeros(is_seen.shape, np.float32), np.arange(len(table))
    for values, seen, out in zip(table.T, is_seen, series, strict=True):
        known = values[seen] / np.abs(values[seen]).max()
        x = np.interp(times, times[seen], known - known.mean())
        slope = np.clip(x[1:] @ x[:-1] / (x @ x), 0, 1)
        seen[0] = False
        changes = (x[1:] - slope * x[:-1])[seen[1:]]
        for _ in range(2):  # the second time without the spikes
            changes -= changes.mean()
            changes = np.clip(changes / (changes.std() + 1e-12), -_CLIP, _CLIP)
        out[seen] = changes
    return series, is_seen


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
        np.pad(x, padding).reshape(count, -1, period).sum(axis=1, dtype=np.float32)
        for x in (series, is_seen)
    )
    profile = np.tile(sums / np.maximum(counts, 1), -(-length // period))[:, :length]
    return (series - profile) * is_seen, np.count_nonzero(counts) - count


def _chance(
    total: float, covariance: Floats, rest: Floats, is_seen: Flags, period: int, freedom: int
) -> float:
    """That noise would have so strong a profile. `covariance` is that of the `rest`."""
    left = np.count_nonzero(is_seen) - len(rest) - freedom
    if freedom < 1 or left < 1 or total <= 0:
        return 1.0
    if covariance[0] <= _EXACT * total:
        return 0.0
    # Values that move together, in time or across series, count for less (Bartlett, 1946).
    in_time = 1 + 2 * np.sum((covariance[1 : period // 2 + 1] / covariance[0]) ** 2)
    gram = (rest @ rest.T).astype(np.float64)
    across = len(gram) * np.sum(gram**2) / np.trace(gram) ** 2
    ratio = (total - covariance[0]) / freedom / (covariance[0] / left)
    return float(fdtrc(freedom / (in_time * across), left / (in_time * across), max(ratio, 0)))
