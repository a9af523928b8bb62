"""`rlm.complete_series`: the public boundary, where arguments are checked."""

import datetime
import numbers
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from signal import SIGINT
from time import perf_counter
from typing import Any

import numpy as np

from rlm import _checks
from rlm._data.duplicates import POLICIES
from rlm._lowrank.api import Auto
from rlm._optimize.monitor import Session
from rlm._optimize.report import ConvergenceWarning
from rlm._optimize.settings import Callback, checked_settings
from rlm._runtime.blas import solving
from rlm._runtime.signals import handling
from rlm._runtime.threads import thread_count
from rlm._series.grid import Grid
from rlm._series.periods import longest_period
from rlm._series.pipeline import Task, complete_table
from rlm._series.policy import SEARCH
from rlm._series.result import SeriesModel
from rlm._series.stretch import Effort
from rlm._series.tables import as_columns, series_table
from rlm._series.timeline import Timeline
from rlm._typing import Seed

_FEWEST_TIMES = 3
_MOST_PERIODS = 8


def complete_series(
    table: Any,
    rank: int | Auto = "auto",
    *,
    periods: Any = "auto",
    duplicates: str = "error",
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    seed: Seed = 0,
    threads: int | None = None,
) -> SeriesModel:
    """Fill the gaps in series, from their own past and future and from one another.

    A few shared factors, and what each series has of its own, are autoregressions on recent and
    seasonal lags. Held-out gaps that are shaped like the real ones choose the model.

    Parameters
    ----------
    table : array_like, DataFrame, pandas.Series or Entries
        A row for each time and a column for each series, with NaN in the gaps. A frame's times are
        its index, or its one column of dates. They may be unsorted, and some may be absent. The
        rows of an array are taken as evenly spaced.
    rank : int or "auto", default "auto"
        The number of shared factors. With 0, each series is filled from itself alone.
    periods : int, duration, list of those, or "auto", default "auto"
        The lengths of the cycles: in rows or, where the rows are times, such as "1D" or "1W". An
        empty list means that there are none.
    duplicates : {"error", "mean", "last"}, default "error"
        What to do with a repeated time.
    max_iter : int, optional
        The most sweeps.
    max_time : float, optional
        The most seconds. A rough fill is still made after that.
    callback : callable, optional
        ``callback(iteration)`` gets an `Iteration` for each sweep, and stops the run by returning
        true. Its `cost` is the share of the variance that the past leaves open.
    progress, seed, threads : optional
        As for `complete`. A seed gives the same result on any number of threads.

    Returns
    -------
    SeriesModel

    Warns
    -----
    ConvergenceWarning
        If the run was stopped, or the fill did not settle.
    UnderdeterminedWarning
        If a series is empty, or has gaps that its values say too little about.
    OutlierWarning
        If wild spikes were set aside.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> rng = np.random.default_rng(0)
    >>> truth = np.outer(np.sin(np.arange(480) * np.pi / 12), [1.0, 2.0, 3.0])
    >>> table = truth + 0.1 * rng.normal(size=truth.shape)
    >>> table[200:230] = np.nan
    >>> model = rlm.complete_series(table)
    >>> model.periods
    (24,)
    >>> bool(np.abs(model.fill(table) - truth)[200:230].max() < 0.3)
    True
    """
    began = perf_counter()
    settings = checked_settings(
        max_iter=max_iter, max_time=max_time, callback=callback, progress=progress
    )
    factors = _checks.integer_or_auto("rank", rank, 0)
    _checks.choice("duplicates", duplicates, POLICIES)
    rng = np.random.default_rng(_checks.generator(seed).integers(1 << 63))
    threads = thread_count(threads)
    values, timeline, columns = series_table(as_columns(table)[0], duplicates)
    _require_enough(values, factors)
    calendar = timeline.grid.calendar(timeline.times) if timeline.grid and timeline.times else ()
    labels = timeline.labels, columns
    task = Task(values, labels, factors, _checked_periods(periods, timeline), calendar)
    with ExitStack() as stack:
        stack.enter_context(solving())
        session = stack.enter_context(Session(settings, began))
        stack.enter_context(handling(lambda *_: session.interrupt(), SIGINT))
        belief, ranges, rmse, report, found = complete_table(task, session, Effort(rng, threads))
    for warning in found:
        warnings.warn(warning.message, warning.category, stacklevel=2)
    if not report.converged:
        warnings.warn(report.message, ConvergenceWarning, stacklevel=2)
    return SeriesModel(belief, timeline, columns, ranges, rmse, report)


def _require_enough(values: Any, rank: int | None) -> None:
    if len(values) < _FEWEST_TIMES:
        raise ValueError(
            f"the table has {len(values)} rows, and needs at least {_FEWEST_TIMES}; each row must "
            "be a time, and each column a series"
        )
    if np.isnan(values).all():
        raise ValueError("the table has no observed value; give at least one")
    if rank is not None and rank > (most := min(*values.shape, SEARCH.ranks[-1])):
        raise ValueError(f"rank must be at most {most} for this table, not {rank}")


def _checked_periods(periods: Any, timeline: Timeline) -> tuple[int, ...] | None:
    if isinstance(periods, str) and periods == "auto":
        return None
    if periods is None:
        return ()
    is_one = isinstance(periods, str) or not isinstance(periods, Iterable)
    found = set()
    for period in [periods] if is_one else periods:
        if isinstance(period, str | datetime.timedelta | np.timedelta64):
            rows = (timeline.grid or Grid("number", 1)).rows_of_period(period, timeline.times)
        elif isinstance(period, numbers.Integral) and not isinstance(period, bool):
            rows = int(period)
        else:
            raise TypeError(
                "a period must be a whole number of rows, or a duration such as '1D', not "
                f"{period!r}"
            )
        if rows < 2:
            raise ValueError(f"a period must be at least 2 rows, but {period!r} is {rows}")
        if rows > longest_period(timeline.labels.size):
            raise ValueError(
                f"the period {period!r} needs over one and a half cycles to learn from, but the "
                f"table has {timeline.labels.size:,} rows; leave it out"
            )
        found.add(rows)
    if len(found) > _MOST_PERIODS:
        raise ValueError(f"give at most {_MOST_PERIODS} periods, not {len(found)}")
    return tuple(sorted(found))
