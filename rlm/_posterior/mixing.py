"""Whether chains agree, and how many independent draws they are worth.

A `trace` has the axes draw, chain and quantity. The measures are those of Vehtari, Gelman, Simpson,
Carpenter and Bürkner (Bayesian Analysis, 2021).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from rlm._typing import Floats

_BLOCK = 1 << 14  # numbers
_UNKNOWN = 99.0  # the R-hat of too few draws to tell; a file cannot hold infinity


def effective_draws(trace: Floats) -> float:
    """The lower quartile over the quantities."""
    count, chains, _ = trace.shape
    times = _in_blocks(_correlation_times, trace) if count >= 4 else np.zeros(0)
    return float(count * chains / max(1.0, np.quantile(times, 0.75) if len(times) else 1.0))


def r_hats(trace: Floats) -> Floats:
    """Each quantity's rank-normalised split R-hat: the larger of its bulk's and its tails'."""
    if len(trace) < 4:
        return np.full(trace.shape[2], _UNKNOWN)
    return _in_blocks(_split_r_hats, trace)


def _in_blocks(measure: Callable[[Floats], Floats], trace: Floats) -> Floats:
    """A few quantities at a time, which keeps the temporaries small."""
    width = max(1, _BLOCK // (trace.shape[0] * trace.shape[1]))
    firsts = range(0, trace.shape[2], width)
    return np.concatenate([measure(trace[:, :, x : x + width]) for x in firsts])


def _correlation_times(trace: Floats) -> Floats:
    """Of the quantities that vary. What sets the chains apart counts as correlation.

    Autocorrelations are summed in pairs for as long as those are positive and fall (Geyer, 1992).
    """
    trace = trace[:, :, np.ptp(trace, axis=(0, 1)) > 0]
    (count, chains, _), means = trace.shape, trace.mean(axis=0)
    power = np.abs(np.fft.rfft(trace - means, 2 * count, axis=0)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1), axis=0)[: count // 2 * 2] / count
    if chains > 1:
        covariances += means.var(axis=0, ddof=1)
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    return np.asarray(2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1)


def _split_r_hats(trace: Floats) -> Floats:
    half = len(trace) // 2
    split = np.concatenate([trace[:half], trace[-half:]], axis=1)
    folded = np.abs(split - np.median(split, axis=(0, 1)))
    return np.maximum(_r_hats(_normal_scores(split)), _r_hats(_normal_scores(folded)))


def _normal_scores(trace: Floats) -> Floats:
    """Ties share their mean rank."""
    values = trace.reshape(-1, trace.shape[2]).T
    order = np.argsort(values, axis=1)
    ordered, count = np.take_along_axis(values, order, axis=1), values.shape[1]
    places, begins = np.arange(count), np.diff(ordered, axis=1, prepend=-np.inf) > 0
    first = np.maximum.accumulate(np.where(begins, places, 0), axis=1)
    ends = np.where(np.roll(begins, -1, axis=1), places, count)
    last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    table = ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25))
    scores = np.empty_like(values)
    np.put_along_axis(scores, order, table[first + last], axis=1)
    return scores.T.reshape(trace.shape)


def _r_hats(trace: Floats) -> Floats:
    within = trace.var(axis=0, ddof=1).mean(axis=0)
    overall = within * (1 - 1 / len(trace)) + trace.mean(axis=0).var(axis=0, ddof=1)
    return np.asarray(np.sqrt((overall + 1e-12) / (within + 1e-12)))
