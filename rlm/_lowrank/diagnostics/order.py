"""A warning about rows whose order matters, as it does in time. The factor model ignores it."""

from collections.abc import Callable

import numpy as np

from rlm._data.triplets import Triplets
from rlm._lowrank.fit.findings import FitWarning
from rlm._typing import Floats, Integers

_LEAST_DENSITY = 0.15  # below that, a cell has no near neighbours
_FEWEST = 30  # values of a column
_MOST_ROWS, _MOST_COLUMNS = 2000, 24  # that are looked at
_CLEARLY = 0.8  # of the model's error, and of the column's standard deviation

Errors = Callable[[Floats, Integers, Integers], Floats]
"""A model's error in each column of a part of the table, given with its rows and its columns."""


def warn_of_order(entries: Triplets, errors_of: Errors) -> list[FitWarning]:
    """If, in most columns, the neighbouring rows predict a cell clearly better than the model."""
    m, n = entries.shape
    if entries.comm.size > 1 or m < _FEWEST or len(entries.values) < _LEAST_DENSITY * m * n:
        return []
    part, rows, cols = _part_of(entries)
    own, deviations = np.array([_interpolation_error(x) for x in part.T]).T
    is_judged = deviations > 0
    # Shuffled rows stop here, before the model is asked.
    if not is_judged.any() or np.median(own[is_judged] / deviations[is_judged]) > _CLEARLY:
        return []
    errors = errors_of(part, rows, cols)
    is_judged &= ~np.isnan(errors)
    if 2 * np.count_nonzero(is_judged & (own < _CLEARLY * errors)) <= np.count_nonzero(is_judged):
        return []
    message = (
        "The order of the rows matters: in most columns, the rows above and below predict a cell "
        "clearly better than this model does, which ignores that order. If the rows are times, use "
        "rlm.complete_series, or the flag --series."
    )
    return [FitWarning(message)]


def _part_of(entries: Triplets) -> tuple[Floats, Integers, Integers]:
    """Consecutive rows from the middle, in some columns."""
    m, n = entries.shape
    rows = max(m - _MOST_ROWS, 0) // 2 + np.arange(min(m, _MOST_ROWS))
    step = 1 + (n - 1) // _MOST_COLUMNS
    cols = np.arange(0, n, step)
    part = np.full((len(rows), len(cols)), np.nan)
    for batch in entries.batches():
        batch = batch.take((batch.rows >= rows[0]) & (batch.rows <= rows[-1]))
        batch = batch.take(batch.cols % step == 0)
        part[batch.rows - rows[0], batch.cols // step] = batch.values
    return part, rows, cols


def _interpolation_error(column: Floats) -> tuple[float, float]:
    """That of each value from its two nearest others, and the column's standard deviation."""
    times = np.flatnonzero(~np.isnan(column))
    if len(times) < _FEWEST or not (size := float(np.abs(column[times]).max())):
        return 0.0, 0.0
    values = column[times] / size
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    errors = values[:-2] + share * (values[2:] - values[:-2]) - values[1:-1]
    return size * float(np.sqrt(np.mean(errors**2))), size * float(values[1:-1].std())
