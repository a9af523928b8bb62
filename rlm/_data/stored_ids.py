"""Ids in a saved result: numbers and NumPy's times as an array, and any others as JSON."""

import datetime
import decimal
import fractions
import re
import sys
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from rlm._data.arrow import period_frequency
from rlm._data.labels import Labels
from rlm._runtime.optional import require
from rlm._storage.schema import Arrays, damaged

# The spellings that we write. Python would also take others, in which a few characters stand for a
# number or a type of any size.
_FRACTION = re.compile(r"-?\d+(/\d+)?")
_DECIMAL = re.compile(r"-?(\d+(\.\d+)?(E[-+]\d{1,4})?|Infinity)")
_TIME_TYPE = re.compile(r"[<>][Mm]8(\[\d{0,9}[A-Za-z]{1,2}\])?")
_ZONE = re.compile(r"[\w+-]{1,40}(/[\w+-]{1,40}){0,2}")


def _pandas() -> Any:
    return require("pandas", "", "loading a model with ids from pandas")


def _zone_name(time: Any) -> str | None:
    return getattr(time.tzinfo, "key", None) or getattr(time.tzinfo, "zone", None)


def _checked(form: re.Pattern[str], text: str) -> str:
    if not form.fullmatch(text):
        raise damaged(f"{text!r:.60} is no part of an id")
    return text


def _timestamp(text: str, zone: str | None, unit: str) -> Any:
    time = _pandas().Timestamp(text).as_unit(unit)
    return time.tz_convert(_checked(_ZONE, zone)) if zone else time


# By tag: the type's module and name, the id as JSON, and back. A subclass precedes its base.
_Form = tuple[str, Callable[[Any], Any], Callable[[Any], Any]]
_FORMS: dict[str, _Form] = {
    "timestamp": (
        "pandas.Timestamp",
        lambda x: [x.isoformat(), _zone_name(x), x.unit],
        lambda x: _timestamp(*x),
    ),
    "duration": (
        "pandas.Timedelta",
        lambda x: x.to_numpy(),
        lambda x: _pandas().Timedelta(decoded(x)),
    ),
    "period": (
        "pandas.Period",
        lambda x: [x.ordinal, x.freqstr],
        lambda x: _pandas().Period(ordinal=x[0], freq=period_frequency(x[1])),
    ),
    "interval": (
        "pandas.Interval",
        lambda x: [x.left, x.right, x.closed],
        lambda x: _pandas().Interval(*decoded(x)),
    ),
    "datetime": ("datetime.datetime", lambda x: x.isoformat(), datetime.datetime.fromisoformat),
    "date": ("datetime.date", lambda x: x.isoformat(), datetime.date.fromisoformat),
    "time": ("datetime.time", lambda x: x.isoformat(), datetime.time.fromisoformat),
    "timedelta": (
        "datetime.timedelta",
        lambda x: [x.days, x.seconds, x.microseconds],
        lambda x: datetime.timedelta(*x),
    ),
    "uuid": ("uuid.UUID", str, uuid.UUID),
    "bytes": ("builtins.bytes", bytes.hex, bytes.fromhex),
    "decimal": ("decimal.Decimal", str, lambda x: decimal.Decimal(_checked(_DECIMAL, x))),
    "fraction": ("fractions.Fraction", str, lambda x: fractions.Fraction(_checked(_FRACTION, x))),
    **{
        name: (
            f"numpy.{name}",
            lambda x: [int(x.astype(np.int64)), x.dtype.str],
            lambda x: np.int64(x[0]).astype(_checked(_TIME_TYPE, x[1])),
        )
        for name in ("datetime64", "timedelta64")
    },
}


def encoded(value: Any) -> Any:
    """For `json.dumps`, of what it does not know."""
    for tag, (path, encode, _) in _FORMS.items():
        module, name = path.split(".")
        if isinstance(value, getattr(sys.modules.get(module), name, ())):
            if tag == "decimal" and not _DECIMAL.fullmatch(str(value)):
                break
            zone = _zone_name(value) if tag == "datetime" else None
            return {tag: encode(value)} | ({"zone": zone} if zone else {})
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(
        f"cannot save the id {value!r}, of type {type(value).__name__}; use numbers, strings, "
        "bytes, UUIDs, times, or tuples of those"
    )


def decoded(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(map(decoded, label))
    if not isinstance(label, dict):
        return label
    (tag,) = label.keys() - {"zone"}
    try:
        value = _FORMS[tag][2](label[tag])
    except ArithmeticError as error:
        raise damaged(f"{label!s:.100} is no id") from error
    if "zone" not in label:
        return value
    return value.astimezone(zoneinfo.ZoneInfo(_checked(_ZONE, label["zone"])))


def without_object_ids(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Moves the arrays of objects, which only a pickle could hold, into the header."""
    listed = {name: array.tolist() for name, array in arrays.items() if array.dtype == object}
    return header | listed, {name: x for name, x in arrays.items() if name not in listed}


def notes_on_columns(columns: Labels) -> dict[str, Any]:
    """What a header says of the columns, beside their ids."""
    notes: dict[str, Any] = {"numbered": ["col_ids"] if columns.numbered else []}
    if columns.label_column is not None:
        notes["label_column"] = columns.label_column
    return notes


def stored_labels(header: dict[str, Any], arrays: Arrays, name: str, size: int) -> Labels:
    if name not in header and name not in arrays:
        return Labels(size)
    ids = arrays[name] if name in arrays else [decoded(x) for x in header[name]]
    if len(ids) != size:
        raise damaged(f"{name} should list {size} labels")
    labels = Labels.listed(name, ids, may_repeat=True)
    labels.numbered = name in header.get("numbered", ())
    if name == "col_ids":
        labels.label_column = header.get("label_column")
        if not isinstance(labels.label_column, str | None):
            raise damaged("label_column should be a text")
    return labels
