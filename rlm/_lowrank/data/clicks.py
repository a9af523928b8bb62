"""Clicks in the solver's form. Every value is 1, so a pattern stores the weights in their place."""

import numpy as np

from rlm._core.pattern import ONE_PANEL, Pattern
from rlm._data.triplets import Shape, Triplets
from rlm._typing import Integers

_COUNTS = 1e-6, 1e30  # the range that float32 serves for
_BATCH = 1 << 16


def click_pattern(
    entries: Triplets,
    shape: Shape,
    threads: int,
    numbering: tuple[Integers | None, Integers | None] = (None, None),
) -> Pattern:
    """By rows. Repeated pairs add up, and a count c then has the weight log₂(1 + c)."""
    listed = entries.rows, entries.cols, entries.values, None
    pattern = Pattern(*listed, shape, ONE_PANEL, threads, numbering=numbering, narrow=True)
    pattern.add_up_repeats()
    for first in range(0, pattern.size, _BATCH):
        counts = pattern.values[first : min(first + _BATCH, pattern.size)]
        if (counts != 1).any():
            counts[:] = np.log1p(counts.clip(*_COUNTS), dtype=np.float64) / np.log(2)
    return pattern.as_clicks()
