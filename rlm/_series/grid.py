"""The even spacing of a table's times: found from them, and continued past them."""

import datetime
import re
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rlm._series.notation import TICKS, Times
from rlm._typing import Flags, Integers

SCALES = ("number", "elapsed", "clock", "month")
_DAY = 86_400_000_000  # ticks
_WEEK, _YEAR = 7 * _DAY, 365.25 * _DAY
_WEEKEND = {5, 6}
_UNITS = {"ms": 1e3, "s": 1e6, "min": 6e7, "h": 3.6e9, "d": _DAY, "w": _WEEK}
_UNITS |= {"m": _YEAR / 12, "q": _YEAR / 4, "y": _YEAR}
_ROUNDING = 0.1  # of a step, by which a time that is a decimal fraction may be off
_SPARSEST = 10  # rows of the grid for each row of the table
_MOST_CLOSED = 20  # likewise, for the times that are passed over
_FEWEST_CYCLES = 5  # to be sure that some hour or weekday is always passed over
_MOVED_DAYS = 3  # by which a monthly time may move, as it does to avoid a weekend
_LAST_DAY = 31


class UnevenError(Exception):
    """The time at this position among those given is off the grid."""

    def __init__(self, position: int, problem: str) -> None:
        self.position, self.problem = position, problem


class Grid(NamedTuple):
    scale: str
    """What is evenly spaced: plain numbers, elapsed ticks, the local clock's ticks, or months."""
    step: float
    weekdays: tuple[int, ...] = ()
    hours: tuple[int, ...] = ()
    """If only some occur: the days of the week from Monday's 0, and the ticks since midnight."""

    @classmethod
    def of(cls, times: Times) -> Self:
        """Of distinct times."""
        if times.clock is None:
            return cls("number", _usual_step(times.elapsed))
        if _is_monthly(times.clock):
            return cls("month", _usual_step(_months(times.clock)))
        # The two scales differ across a change of the clocks.
        by_clock = cls._with_closures(times.clock)
        grids = [cls("elapsed", _usual_step(times.elapsed)), by_clock]
        if by_clock.step >= _DAY or by_clock.weekdays or by_clock.hours:
            grids.reverse()
        for grid in grids:
            try:
                grid.places(times)
            except UnevenError:
                continue
            return grid
        return grids[0]

    @classmethod
    def _with_closures(cls, clock: Integers) -> Self:
        step, span = _usual_step(clock), int(np.ptp(clock))
        if _DAY % step:
            return cls("clock", step)
        weekdays = tuple(np.unique(_weekdays(clock)).tolist())
        closed = set(range(7)) - set(weekdays)
        weeks = 1 if closed <= _WEEKEND else _FEWEST_CYCLES
        hours = tuple(np.unique(clock % _DAY).tolist())
        is_sure = span > _FEWEST_CYCLES * _DAY and len(clock) > len(hours) * _FEWEST_CYCLES / 2
        return cls(
            "clock",
            step,
            weekdays if closed and span > weeks * _WEEK else (),
            hours if is_sure and len(hours) < _DAY // step else (),
        )

    def coordinates(self, times: Times) -> NDArray[Any]:
        if self.scale in ("number", "elapsed"):
            return times.elapsed
        assert times.clock is not None
        return _months(times.clock) if self.scale == "month" else times.clock

    def places(self, times: Times) -> tuple[Integers, NDArray[Any]]:
        """Each time's row, and the coordinates of all rows from the first time to the last."""
        own = self.coordinates(times)
        if (int(own.max()) - int(own.min())) / self.step > _SPARSEST * _MOST_CLOSED * len(own):
            raise _after_longest_pause(own)
        counts = self._steps_from_first(own)
        every = own.min() + self.step * np.arange(counts.max() + 1)
        is_open = self.are_open(every)
        if not is_open[counts].all():
            raise UnevenError(int(is_open[counts].argmin()), "is on a day or hour that others skip")
        if np.count_nonzero(is_open) > _SPARSEST * len(own):
            raise _after_longest_pause(own)
        rows = (np.cumsum(is_open) - 1)[counts]
        if (shared := np.bincount(rows)[rows] > 1).any():
            raise UnevenError(int(shared.argmax()), "is too close to another")
        return rows, every[is_open]

    def _steps_from_first(self, own: NDArray[Any]) -> Integers:
        if own.dtype.kind == "f" or isinstance(self.step, float):
            steps = (own - own.min()) / self.step
            counts = np.round(steps).astype(np.int64)
            misfits = steps - counts
            is_off = np.abs(misfits - np.median(misfits)) > _ROUNDING
        else:
            counts, phases = np.divmod(own - own.min(), self.step)
            kinds, numbers = np.unique(phases, return_counts=True)
            is_off = phases != kinds[numbers.argmax()]
        if is_off.any():
            raise UnevenError(int(is_off.argmax()), "is out of step with the others")
        return np.asarray(counts)

    def are_open(self, coordinates: NDArray[Any]) -> Flags:
        is_open = np.ones(len(coordinates), bool)
        if self.weekdays:
            is_open &= np.isin(_weekdays(coordinates), self.weekdays)
        if self.hours:
            is_open &= np.isin(coordinates % _DAY, self.hours)
        return is_open

    def after(self, last: Any, count: int) -> NDArray[Any]:
        """The coordinates of the rows that follow one."""
        tried = count
        while True:
            candidates = last + self.step * np.arange(1, tried + 1)
            found: NDArray[Any] = candidates[self.are_open(candidates)]
            if len(found) >= count:
                return found[:count]
            tried *= 2

    def labels(self, coordinates: NDArray[Any], times: Times) -> NDArray[Any]:
        """Written as those `times` are."""
        if self.scale != "month":
            return times.labels(coordinates, self.scale == "clock")
        assert times.clock is not None
        days, to_end = _days_in_month(times.clock)
        day = _LAST_DAY if to_end.max() <= _MOVED_DAYS and not to_end.all() else np.median(days)
        starts, ends = (_month_starts(coordinates + x) for x in (0, 1))
        ticks = np.minimum(starts + int(day) * _DAY, ends - _DAY) + times.clock.max() % _DAY
        return times.labels(ticks, True)

    def rows_in(self, ticks: float, times: Times) -> float:
        """How many rows a duration has."""
        if self.scale == "month":
            return ticks / (_YEAR / 12) / self.step
        if self.scale == "number":
            assert times.ticks_in_one is not None
            return ticks / times.ticks_in_one / self.step
        rows = ticks / self.step
        if self.hours and ticks >= _DAY:
            rows *= len(self.hours) * self.step / _DAY
        if self.weekdays and ticks >= _WEEK:
            rows *= len(self.weekdays) / 7
        return rows

    def calendar(self, times: Times) -> tuple[int, ...]:
        """The rows in a day, a week and a year, as far as those can be periods."""
        if not has_durations(times):
            return ()
        day, week, year = (self.rows_in(x, times) for x in (_DAY, _WEEK, _YEAR))
        whole = [round(x) for x in (day, week) if abs(x - round(x)) < 1e-9]
        return tuple(x for x in (*whole, round(year) * (day <= 1)) if x >= 2)

    def rows_of_period(self, period: object, times: Times | None) -> int:
        """A period that is given as a duration."""
        ticks = _ticks_of(period)
        if times is None or not has_durations(times):
            raise ValueError(
                f"the period {period!r} is a duration, but the table's rows have no times; give it "
                "as a number of rows"
            )
        rows = self.rows_in(ticks, times)
        if abs(rows - round(rows)) > 1e-6 and ticks < _YEAR / 12:  # months are of uneven length
            raise ValueError(
                f"the period {period!r} is {rows:.4g} rows; give one that is a whole number of rows"
            )
        return round(rows)


def has_durations(times: Times) -> bool:
    return times.clock is not None or times.ticks_in_one is not None


def _ticks_of(duration: object) -> float:
    if isinstance(duration, datetime.timedelta):
        return duration / datetime.timedelta(microseconds=1)
    if isinstance(duration, np.timedelta64):
        unit, count = np.datetime_data(duration.dtype)
        duration = f"{int(duration.astype(np.int64)) * count}{'min' if unit == 'm' else unit}"
    parts = re.fullmatch(r"\s*(\d*\.?\d*)\s*([A-Za-z]+)\s*", str(duration))
    # "1m" could be a minute or a month.
    if not parts or parts[1] == "." or parts[2] in ("m", "MS") or parts[2].lower() not in _UNITS:
        raise ValueError(
            "a period must be a whole number of rows, or a duration such as '1D', not "
            f"{duration!r}; the units are ms, s, min, h, D, W, M, Q and Y"
        )
    return float(parts[1] or 1) * _UNITS[parts[2].lower()]


def _usual_step(coordinates: NDArray[Any]) -> float:
    """The least of the steps that are common. An integer, if the coordinates are."""
    steps = np.diff(np.unique(coordinates))
    if not len(steps):
        return 1
    if coordinates.dtype.kind == "f":
        rough = np.quantile(steps, 0.25, method="lower")
        rough = steps[np.abs(steps / rough - 1) < 0.25].mean()
        return float(steps.sum() / np.round(steps / rough).sum())
    kinds, numbers = np.unique(steps, return_counts=True)
    return int(kinds[3 * numbers >= numbers.max()][0])


def _after_longest_pause(coordinates: NDArray[Any]) -> UnevenError:
    order = np.argsort(coordinates)
    position = int(order[np.diff(coordinates[order].astype(np.float64)).argmax() + 1])
    return UnevenError(position, "follows so long a pause that nearly all rows would be absent")


def _weekdays(clock: NDArray[Any]) -> Integers:
    return np.asarray((clock // _DAY + 3) % 7)  # 1970 began on a Thursday


def _months(clock: Integers) -> Integers:
    return clock.astype(TICKS).astype("datetime64[M]").astype(np.int64)


def _month_starts(months: Integers) -> Integers:
    return months.astype("datetime64[M]").astype(TICKS).astype(np.int64)


def _days_in_month(clock: Integers) -> tuple[Integers, Integers]:
    """The whole days since each time's month began, and those that it has left."""
    starts, ends = (_month_starts(_months(clock) + x) for x in (0, 1))
    return (clock - starts) // _DAY, (ends - 1 - clock) // _DAY


def _is_monthly(clock: Integers) -> bool:
    if len(np.unique(_months(clock))) < len(clock):
        return False
    moved = min(int(np.ptp(x)) for x in _days_in_month(clock))
    is_even = len(np.unique(np.diff(np.sort(clock)))) == 1
    return moved == 0 or (moved <= _MOVED_DAYS and not is_even)
