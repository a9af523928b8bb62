"""How many independent draws a chain is worth."""

import numpy as np

from rlm._typing import Floats


def effective_draws(trace: Floats) -> float:
    """The lower quartile over the columns of `trace`, which has a row a draw.

    Autocorrelations are summed in pairs for as long as those are positive and fall (Geyer, 1992).
    """
    count, centred = len(trace), trace - trace.mean(axis=0)
    centred = centred[:, np.ptp(trace, axis=0) > 0]
    if count < 4 or not centred.size:
        return float(count)
    power = np.abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[: count // 2 * 2]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    times = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1
    return float(count / max(1.0, np.quantile(times, 0.75)))
