"""Ids of any type, as arrays that lose nothing."""

import datetime
import numbers
import unicodedata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.arrow import is_foreign_column, typed_cells


def label_array(name: str, labels: Any) -> NDArray[Any]:
    """Integers as int64 if they fit, NumPy's times as they are, and anything else as objects."""
    if is_foreign_column(labels):
        array = typed_cells(labels)
    elif isinstance(labels, list | tuple | range):
        array = objects(labels)  # NumPy would turn [7, "a"] into text, and [1, 2**63] into floats
    elif isinstance(labels, bytes):
        array = objects([labels]).reshape(())  # NumPy would drop its last zeros
    else:
        array = np.asarray(labels)
    if np.ma.is_masked(labels):
        raise ValueError(f"{name} has masked labels; every entry needs a row and a column")
    if array.dtype.kind == "O":
        kinds = set(map(type, array.flat))
        if any(issubclass(kind, list | np.ndarray) for kind in kinds):
            parts = [label_array(name, x) for x in labels]
            mixed = len({x.dtype for x in parts}) > 1
            return label_array(name, np.array(parts, object if mixed else None))
        array = _narrowed(array, kinds)
    if array.dtype.kind in "iuf":
        with np.errstate(invalid="ignore"):
            whole = array.astype(np.int64, copy=False)
        if whole is array or np.array_equal(whole, array):
            return whole
    return array if array.dtype.kind in "Mm" else array.astype(object, copy=False)


def _narrowed(array: NDArray[Any], kinds: set[type]) -> NDArray[Any]:
    if kinds in ({np.datetime64}, {np.timedelta64}):
        return np.array(array.tolist())
    if any(issubclass(kind, np.generic) for kind in kinds):
        plain = [x.item() if _has_plain_twin(x) else x for x in array.flat]
        array = objects(plain).reshape(array.shape)
    if kinds != {bool} and all(issubclass(kind, numbers.Real) for kind in kinds):
        try:
            whole = array.astype(np.int64)
        except (OverflowError, ValueError, TypeError):
            return array
        return whole if kinds == {int} or (whole.astype(object) == array).all() else array
    return array


def _has_plain_twin(label: Any) -> bool:
    return isinstance(label, np.generic) and label.dtype.kind not in "Mm"


def objects(labels: Any) -> NDArray[np.object_]:
    return np.fromiter(labels, object, len(labels))


def id_list(ids: NDArray[Any]) -> list[Any]:
    """As `tolist`, which would make integers of nanosecond times."""
    listed = ids.tolist()
    is_lossy = ids.dtype.kind in "Mm" and any(isinstance(x, int) for x in listed)
    return list(ids) if is_lossy else list(listed)


def is_null(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(is_null, label))
    same = label == label  # not for NaN, NaT and pandas' NA
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def composed(label: Any) -> Any:
    """In Unicode's normal form C, where é is one character however it was typed."""
    if isinstance(label, tuple):
        return tuple(map(composed, label))
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def as_numpy_time(label: Any, dtype: np.dtype[Any]) -> Any:
    """At its own precision, so that noon does not pass for midnight. NaT if it is no such time."""
    if hasattr(label, "to_numpy"):  # pandas, whose nanoseconds NumPy would drop
        label = label if getattr(label, "tzinfo", None) else label.to_numpy()
    times = str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    try:
        if isinstance(label, times) and not getattr(label, "tzinfo", None):
            return dtype.type(label)
    except (TypeError, ValueError):
        pass
    return np.array("NaT", dtype)[()]
