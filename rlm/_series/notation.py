"""Reads the labels of rows as times, and writes further times in the same way."""

import datetime
import itertools
import numbers
import re
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from rlm._data.ids import objects
from rlm._typing import Integers

TICKS = "datetime64[us]"
_EPOCH = datetime.datetime(1970, 1, 1)
_TICK = datetime.timedelta(microseconds=1)
_TICKS_IN_UNIT = {"ns": 1e-3, "us": 1.0, "ms": 1e3, "s": 1e6, "m": 6e7, "h": 3.6e9, "D": 8.64e10}
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y"),
    *("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d-%b-%Y", "%d-%b-%y"),
)
_HOURS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%H.%M.%S", "%I:%M %p", "%I:%M:%S %p")
# Beyond strptime's own, %q is a quarter, and %V a week without its day.
_TEXT_FORMATS = (
    *_DATES,
    *("%Y-%m", "%Y/%m", "%m/%Y", "%YM%m", "%b %Y", "%B %Y", "%Y %b", "%b-%y", "%Y"),
    *("%YQ%q", "%Y Q%q", "%Y-Q%q", "%G-W%V", "%GW%V"),
    *map("".join, itertools.product(_DATES, " T", _HOURS, ("", "%z"))),
)
_DIGIT_FORMATS = {  # by their length
    5: ("%Y%q",),
    6: ("%Y%m", "%G%V"),
    7: ("%Y%j",),
    8: ("%Y%m%d",),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
_DIGIT_YEARS = range(1800, 2200)


class Times(NamedTuple):
    """Plain numbers, or else ticks: microseconds since 1970."""

    elapsed: NDArray[Any]
    clock: Integers | None
    """The ticks that a local clock shows. None for plain numbers."""
    labels: Callable[[NDArray[Any], bool], NDArray[Any]]
    """Of other numbers or ticks, given whether those are the local clock's."""
    ticks_in_one: float | None = None
    """For plain numbers that are durations."""


def times_of(ids: NDArray[Any]) -> Times | None:
    """None if they are not times."""
    if ids.dtype.kind in "Mm":
        return _of_numpy(ids)
    if ids.dtype.kind == "i":
        return _of_digits(ids) or Times(ids, None, lambda x, _: x)
    labels = ids.tolist()
    if all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in labels):
        values = np.array(labels, np.float64)
        return Times(values, None, _written_numbers) if np.isfinite(values).all() else None
    if len({type(x) for x in labels}) > 1:
        return None
    first = labels[0]
    if isinstance(first, str):
        return _of_text(labels) or _of_decimals(labels)
    if isinstance(first, datetime.datetime):
        return _of_datetimes(labels, _like(first))
    if isinstance(first, datetime.date):
        midnights = [datetime.datetime(x.year, x.month, x.day) for x in labels]
        return _of_datetimes(midnights, datetime.datetime.date)
    if isinstance(first, datetime.timedelta):
        ticks = np.array([x // _TICK for x in labels])
        return Times(ticks, None, lambda x, _: objects([y * _TICK for y in x.tolist()]), 1)
    if "pandas" in sys.modules and isinstance(first, period := sys.modules["pandas"].Period):
        starts = [x.start_time.to_pydatetime() for x in labels]
        return _of_datetimes(starts, lambda x: period(x, freq=first.freq))
    return None


def _written_numbers(values: NDArray[Any], _: bool) -> NDArray[Any]:
    return objects([float(f"{x:.12g}") for x in values.tolist()])


def _of_numpy(ids: NDArray[Any]) -> Times:
    if ids.dtype.kind == "M" and np.array_equal(ids.astype(TICKS), ids):
        ticks = ids.astype(TICKS).astype(np.int64)
        return Times(ticks, ticks, lambda x, _: x.astype(TICKS).astype(ids.dtype))
    one = _TICKS_IN_UNIT.get(np.datetime_data(ids.dtype)[0])
    return Times(ids.astype(np.int64), None, lambda x, _: x.astype(ids.dtype), one)


def _like(example: Any) -> Callable[[datetime.datetime], Any]:
    if hasattr(example, "as_unit"):  # pandas' Timestamp
        return lambda x: type(example)(x).as_unit(example.unit)
    return lambda x: x


def _of_datetimes(moments: list[Any], written: Callable[[datetime.datetime], Any]) -> Times | None:
    offsets = [x.utcoffset() for x in moments]
    is_zoned = offsets[0] is not None
    if any((x is not None) != is_zoned for x in offsets):
        return None
    # Made afresh, since arithmetic on pandas' own type is slow.
    naive = (
        datetime.datetime(x.year, x.month, x.day, x.hour, x.minute, x.second, x.microsecond)
        for x in moments
    )
    clock = np.array([(x - _EPOCH) // _TICK for x in naive], np.int64)
    elapsed = clock - np.array([x // _TICK for x in offsets], np.int64) if is_zoned else clock
    zone = moments[int(elapsed.argmax())].tzinfo

    def moment(ticks: int, is_local: bool) -> datetime.datetime:
        time = _EPOCH + ticks * _TICK
        if not is_zoned:
            return time
        if not is_local:
            return time.replace(tzinfo=datetime.UTC).astimezone(zone)
        if hasattr(zone, "localize"):  # pytz's zones, which `replace` would get wrong
            return cast(datetime.datetime, zone.localize(time))
        return time.replace(tzinfo=zone)

    def labels(ticks: NDArray[Any], is_local: bool) -> NDArray[Any]:
        return objects([written(moment(x, is_local)) for x in ticks.tolist()])

    return Times(elapsed, clock, labels)


def _of_format(texts: list[str], form: str, kind: type) -> Times | None:
    """Further times are written in the same `form`, as this `kind`."""
    longest = max(texts, key=len).strip()
    # Spreadsheets write a midnight as its date alone.
    date_form = re.split("[ T](?=%[HI])", form)[0]
    try:
        _parsed(longest, form)
        moments = [_parsed(x, form if ":" in x or ":" not in longest else date_form) for x in texts]
    except ValueError:
        return None
    has_colon = form.endswith("%z") and longest[-3] == ":"
    return _of_datetimes(moments, lambda x: kind(_written(x, form, has_colon)))


def _parsed(text: str, form: str) -> datetime.datetime:
    text = text.strip()
    if form.endswith("%q"):
        text, form = f"{text[:-1]}{3 * int(text[-1:]) - 2:02}", form.replace("%q", "%m")
    if form.endswith("%V"):
        text, form = f"{text} 1", f"{form} %u"
    return datetime.datetime.strptime(text, form)


def _written(moment: datetime.datetime, form: str, has_colon_in_zone: bool) -> str:
    text = moment.strftime(form.replace("%q", str((moment.month + 2) // 3)))
    return f"{text[:-2]}:{text[-2:]}" if has_colon_in_zone else text


def _of_text(texts: list[str]) -> Times | None:
    """Where the day and the month could be either way round, the more even spacing decides."""
    readings = (_of_format(texts, form, str) for form in _TEXT_FORMATS)
    return min(filter(None, readings), key=_unevenness, default=None)


def _of_decimals(texts: list[str]) -> Times | None:
    """A file's labels stay text unless they are whole numbers."""
    if not all(re.fullmatch(r"-?\d+(\.\d+)?", x) for x in texts):
        return None
    values = np.array(texts, np.float64)
    return Times(values, None, lambda x, _: objects([f"{y:.12g}" for y in x.tolist()]))


def _unevenness(times: Times) -> float:
    steps = np.diff(np.unique(times.elapsed))
    return float(steps.max() / steps.min()) if len(steps) else 1.0


def _of_digits(ids: Integers) -> Times | None:
    """Dates such as 20240131."""
    first, last = str(ids.min()), str(ids.max())
    if len(last) != len(first) or len(first) not in _DIGIT_FORMATS:
        return None
    if int(first[:4]) not in _DIGIT_YEARS or int(last[:4]) not in _DIGIT_YEARS:
        return None
    texts = [str(x) for x in ids.tolist()]
    readings = (_of_format(texts, form, int) for form in _DIGIT_FORMATS[len(first)])
    times = next(filter(None, readings), None)
    if times is None:
        return None
    return times._replace(labels=lambda x, is_local: times.labels(x, is_local).astype(np.int64))


def are_dates(cells: NDArray[Any]) -> bool:
    """Whether these are text that reads as dates."""
    is_text = len(cells) > 0 and all(isinstance(x, str) and len(x) > len("2000") for x in cells)
    return is_text and _of_text(cells.tolist()) is not None
