"""The user's names for the rows or the columns, and their positions."""

import contextlib
import itertools
import numbers
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._core.pattern import occupied
from rlm._typing import Integers

UNSEEN = -1


def label_array(name: str, labels: Any) -> NDArray[Any]:
    """Integers as int64, dates as they are, and anything else as objects, each in its own type."""
    if isinstance(labels, list | tuple) and len(set(map(type, labels)) - {int}) > 0:
        array = np.fromiter(labels, object, len(labels))  # NumPy would turn [7, "a"] into text
    else:
        array = np.asarray(labels)
    if np.ma.is_masked(labels):
        raise ValueError(f"{name} has masked labels; every entry needs a row and a column")
    if array.dtype.kind == "M":
        return array
    if array.dtype.kind == "O" and array.size:
        kinds = set(map(type, array.flat))
        if any(issubclass(kind, list | np.ndarray) for kind in kinds):
            return label_array(name, np.array([label_array(name, x) for x in labels]))
        if all(issubclass(kind, numbers.Real) for kind in kinds):
            array = np.array(array.tolist())
        elif any(issubclass(kind, np.generic) for kind in kinds):
            plain = (x.item() if isinstance(x, np.str_ | np.number) else x for x in array.flat)
            array = np.fromiter(plain, object, array.size).reshape(array.shape)
    if array.dtype.kind in "iuf":
        with np.errstate(invalid="ignore"):
            whole = array.astype(np.int64, copy=False)
        if whole is array or np.array_equal(whole, array):
            return whole
    return array.astype(object, copy=False)


def _is_missing(label: Any) -> bool:
    return label is None or (label != label) is not False  # NaN, NaT and pandas' NA


class Labels:
    """`ids` is None where the lines have positions alone."""

    def __init__(self, size: int, ids: NDArray[Any] | None = None) -> None:
        self.size = size
        self.ids = ids

    @classmethod
    def listed(cls, name: str, labels: Any) -> Self:
        ids = label_array(name, labels).copy()
        if ids.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional, not of shape {ids.shape}")
        _require_present(name, ids)
        result = cls(len(ids), ids)
        if len(repeated := np.flatnonzero(result._find(ids) != np.arange(len(ids)))):
            raise ValueError(
                f"{name} has the label {result.name(repeated[0])!r} more than once; "
                "make them unique"
            )
        return result

    @classmethod
    def found_in(cls, name: str, labels: NDArray[Any]) -> tuple[Self, Integers]:
        """The distinct labels, sorted if they can be, and each one's position among them."""
        if (
            labels.dtype.kind == "i"
            and len(labels)
            and int(labels.max()) - int(labels.min()) < 4 * len(labels)
        ):
            shifted = labels - (least := labels.min())
            seen = occupied(shifted, int(shifted.max()) + 1, 1)
            ids, places = np.flatnonzero(seen) + least, np.cumsum(seen, dtype=shifted.dtype) - 1
            positions = shifted if seen.all() else places.take(shifted)
        elif labels.dtype.kind != "O":
            ids, positions = np.unique(labels, return_inverse=True)
            ids = label_array(name, ids)
        elif len(set(listed := labels.tolist())) == len(listed) and set(map(type, listed)) == {str}:
            order = np.array(sorted(range(len(listed)), key=listed.__getitem__))
            return cls(len(order), labels[order]), np.argsort(order)
        else:
            distinct = list(dict.fromkeys(listed))
            with contextlib.suppress(TypeError):  # mixed types keep their order of appearance
                distinct = sorted(distinct)
            ids = np.fromiter(distinct, object, len(distinct))
            positions = cls(len(ids), ids)._find(labels)
        _require_present(name, ids)
        return cls(len(ids), ids), positions

    @property
    def array(self) -> NDArray[Any]:
        return np.arange(self.size) if self.ids is None else self.ids

    def name(self, position: Any) -> Any:
        return int(position) if self.ids is None else self.ids[position : position + 1].tolist()[0]

    def positions(self, name: str, labels: Any) -> Integers:
        """UNSEEN for a label that is not ours. A position out of range is an error."""
        if self.ids is None:
            if (asked := np.asarray(labels)).dtype.kind in "OSU" and asked.size:
                self._refuse_other_type(name, label_array(name, labels).flat[0])
                labels = label_array(name, labels)
            return _checks.positions(name, labels, self.size)[0]
        if isinstance(labels, tuple) and self.ids.dtype == object and labels in self._table:
            return np.array(self._table[labels])  # one label of a MultiIndex
        asked = label_array(name, labels)
        positions = self._find(asked.ravel())
        unseen = asked.ravel()[positions == UNSEEN]
        _require_present(name, unseen)
        for label in dict.fromkeys(unseen.tolist()):
            self._refuse_other_type(name, label)
        return positions.reshape(asked.shape)

    def lookup(self, labels: Any) -> Integers:
        """As `positions`, where labels of any other type are to be expected."""
        return self._find(label_array("labels", labels))

    def _refuse_other_type(self, name: str, label: Any) -> None:
        """Text where we know numbers, or the reverse, is a slip and not a new line."""
        is_text = isinstance(label, str)
        if is_text in self._textual and (len(self._textual) == 1 or str(label) not in self._spelt):
            return
        known = self._spelt.get(str(label), self.name(0))
        raise TypeError(
            f"{name} has the id {label!r}, of type {type(label).__name__}, but the model knows ids "
            f"such as {known!r}, of type {type(known).__name__}; convert them to that type"
        )

    def _find(self, labels: NDArray[Any]) -> Integers:
        ids = self.array
        if ids.dtype.kind == "M" and labels.dtype.kind == "O":
            with contextlib.suppress(TypeError, ValueError):
                labels = labels.astype(ids.dtype)
        if ids.dtype.kind == labels.dtype.kind != "O" and len(ids):
            order, ordered = self._sorted
            at = np.minimum(np.searchsorted(ordered, labels), len(ids) - 1)
            return np.where(ordered[at] == labels, order[at], UNSEEN)
        found = map(self._table.get, labels.tolist(), itertools.repeat(UNSEEN))
        return np.fromiter(found, np.int64, len(labels))

    @cached_property
    def _sorted(self) -> tuple[Integers, NDArray[Any]]:
        order = np.argsort(self.array, kind="stable")
        return order, self.array[order]

    @cached_property
    def _table(self) -> dict[Any, int]:
        return {label: position for position, label in enumerate(self.array.tolist())}

    @cached_property
    def _spelt(self) -> dict[str, Any]:
        return {str(label): label for label in self.array.tolist()}

    @cached_property
    def _textual(self) -> set[bool]:
        is_object = self.ids is not None and self.ids.dtype == object
        return {isinstance(label, str) for label in self.array} if is_object else {False}

    def __reduce__(self) -> tuple[Any, ...]:
        return Labels, (self.size, self.ids)  # without the caches


def _require_present(name: str, ids: NDArray[Any]) -> None:
    if ids.dtype.kind != "i" and any(
        not isinstance(x, str) and _is_missing(x) for x in ids.tolist()
    ):
        raise ValueError(
            f"{name} has a missing label (None or NaN); drop those entries, or name them"
        )
