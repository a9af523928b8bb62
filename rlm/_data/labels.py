"""The user's names for the rows or the columns, and their positions."""

import contextlib
import itertools
import operator
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._core.pattern import occupied
from rlm._data.ids import as_numpy_time, composed, id_list, is_null, label_array, objects
from rlm._typing import Integers

UNSEEN = -1


class Labels:
    """`ids` is None where the lines have positions alone. They repeat only as a frame's index."""

    numbered = False
    """Whether the lines answer to positions as well as to their names, as polars' columns do."""
    label_column: str | None = None
    """Of a frame's columns: the name of the further column, or index, that labelled its rows."""

    def __init__(
        self,
        size: int,
        ids: NDArray[Any] | None = None,
        numbered: bool = False,
        label_column: str | None = None,
    ) -> None:
        self.size = size
        self.ids = ids
        self.numbered = numbered
        self.label_column = label_column

    @classmethod
    def listed(cls, name: str, labels: Any, may_repeat: bool = False) -> Self:
        ids = label_array(name, labels).copy()
        if ids.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional, not of shape {ids.shape}")
        if _are_distinct_texts(ids):
            return cls(len(ids), ids)
        _require_present(name, ids)
        if not may_repeat:
            distinct, places = cls.found_in(name, ids)
            if distinct.size < len(ids):
                repeated = distinct.name(np.bincount(places).argmax())
                raise ValueError(
                    f"{name} has the label {repeated!r} more than once; make them unique"
                )
        return cls(len(ids), ids)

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
            return cls(len(ids), ids), shifted if seen.all() else places.take(shifted)
        if labels.dtype.kind != "O":
            _require_present(name, labels)
            ids, positions = np.unique(labels, return_inverse=True)
            return cls(len(ids), label_array(name, ids)), positions
        listed = labels.tolist()
        is_ascending = _is_ascending_text(listed)
        distinct = listed if is_ascending else list(dict.fromkeys(listed))
        is_text = is_ascending or set(map(type, distinct)) == {str}
        if not is_text and any(map(is_null, distinct)):
            _require_present(name, labels)
        if not (is_text and unicodedata.is_normalized("NFC", "\n".join(distinct))):
            spellings = Counter(map(composed, distinct))
            distinct = [x for x in distinct if spellings[composed(x)] == 1]
            distinct += [x for x, count in spellings.items() if count > 1]
        elif is_ascending:
            return cls(len(labels), labels.copy()), np.arange(len(labels))
        order = list(range(len(distinct)))
        with contextlib.suppress(TypeError):  # mixed types keep their order of appearance
            order = sorted(order, key=distinct.__getitem__)
        places = np.array(order, np.int64)
        result = cls(len(order), objects(distinct)[places])
        return result, np.argsort(places) if len(order) == len(listed) else result._find(labels)

    @property
    def array(self) -> NDArray[Any]:
        return np.arange(self.size) if self.ids is None else self.ids

    @property
    def are_positions(self) -> bool:
        """Whether there are no ids, or only 0, 1, 2 and so on, as in pandas' default index."""
        ids = self.ids
        return ids is None or (ids.dtype.kind == "i" and np.array_equal(ids, np.arange(self.size)))

    def name(self, position: Any) -> Any:
        return int(position) if self.ids is None else id_list(self.ids[position : position + 1])[0]

    def positions(self, name: str, labels: Any) -> Integers:
        """UNSEEN for a label that is not ours. A position out of range is an error."""
        if self.ids is None or (self.numbered and np.asarray(labels).dtype.kind in "iu"):
            if (asked := np.asarray(labels)).dtype.kind in "OSU" and asked.size:
                self._refuse_other_type(name, label_array(name, labels).flat[0])
                labels = label_array(name, labels)
            return _checks.positions(name, labels, self.size)[0]
        if isinstance(labels, tuple) and self.ids.dtype == object and labels in self._table:
            return self._find(objects([labels])).reshape(())  # one label of a MultiIndex
        asked = label_array(name, labels)
        positions = self._find(asked.ravel())
        unseen = list(dict.fromkeys(id_list(asked.ravel()[positions == UNSEEN])))
        if any(map(is_null, unseen)):
            _require_present(name, asked.ravel())
        for label in unseen:
            self._refuse_other_type(name, label)
        return positions.reshape(asked.shape)

    def lookup(self, labels: Any) -> Integers:
        """As `positions`, where labels of any other type are to be expected."""
        return self._find(label_array("labels", labels))

    def lookup_as_text(self, texts: Iterable[str]) -> Integers:
        """As `lookup`, where the id 2020 is spelt "2020", as a column's name in polars must be."""
        places = {str(label): position for label, position in self._table.items()}
        return np.array([places.get(x, UNSEEN) for x in texts], np.int64)

    def near_twins(self, what: str = "ids") -> str | None:
        """A warning's text, if some ids differ only in case or outer spaces."""
        if self.ids is None or self.ids.dtype != object:
            return None
        texts = self.ids.tolist()
        try:
            joined = "".join(texts)
        except TypeError:
            joined = "".join(texts := [x for x in texts if isinstance(x, str)])
        stripped = list(map(str.strip, texts))
        if stripped == texts and joined in (joined.casefold(), joined.upper()):
            return None
        if _have_distinct_hashes(map(str.casefold, stripped)):
            return None
        first: dict[str, str] = {}
        twins = [(y, x) for x in texts if (y := first.setdefault(x.strip().casefold(), x)) != x]
        if not twins:
            return None
        return (
            f"the {what} {twins[0][0]!r} and {twins[0][1]!r} differ only in case or outer spaces "
            f"(such pairs in all: {len(twins):,}). They are kept apart; if they mean the same, "
            "spell them alike."
        )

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
        found: Integers
        if ids.dtype.kind in "Mm" and labels.dtype.kind == "O":
            labels = np.array([as_numpy_time(x, ids.dtype) for x in labels], ids.dtype.kind + "8")
        if ids.dtype.kind == labels.dtype.kind != "O" and len(ids):
            order, ordered = self._sorted
            at = np.minimum(np.searchsorted(ordered, labels), len(ids) - 1)
            found = np.where(ordered[at] == labels, order[at], UNSEEN)
        else:
            listed = id_list(labels)
            places = map(self._table.get, listed, itertools.repeat(UNSEEN))
            found = np.fromiter(places, np.int64, len(labels))
            if ids.dtype == object and len(unseen := np.flatnonzero(found == UNSEEN)):
                found[unseen] = [self._composed.get(composed(listed[x]), UNSEEN) for x in unseen]
        if len(self._repeated) and (doubtful := np.isin(found, self._repeated)).any():
            if len(labels) == len(ids) and id_list(labels) == id_list(ids):
                return np.arange(len(ids), dtype=np.int64)
            raise ValueError(
                f"the label {self.name(found[doubtful][0])!r} names more than one of the model's "
                "rows; pass the whole table as it was fitted, or fit it with a unique index"
            )
        return found

    @cached_property
    def _repeated(self) -> Integers:
        if self.array.dtype != object:
            order, ordered = self._sorted
            return order[:-1].compress(ordered[1:] == ordered[:-1])
        listed = enumerate(self.array.tolist() if len(self._table) < self.size else ())
        return np.array([self._table[x] for at, x in listed if self._table[x] != at], np.int64)

    @cached_property
    def _sorted(self) -> tuple[Integers, NDArray[Any]]:
        order = np.argsort(self.array, kind="stable")
        return order, self.array[order]

    @cached_property
    def _table(self) -> dict[Any, int]:
        return dict(zip(id_list(self.array), itertools.count()))

    @cached_property
    def _composed(self) -> dict[Any, int]:
        return {composed(label): position for label, position in self._table.items()}

    @cached_property
    def _spelt(self) -> dict[str, Any]:
        return {str(label): label for label in id_list(self.array)}

    @cached_property
    def _textual(self) -> set[bool]:
        is_object = self.ids is not None and self.ids.dtype == object
        return {isinstance(label, str) for label in self.array} if is_object else {False}

    def __reduce__(self) -> tuple[Any, ...]:
        return Labels, (self.size, self.ids, self.numbered, self.label_column)  # no caches


BothLabels = tuple[Labels, Labels]


def _have_distinct_hashes(texts: Iterable[str]) -> bool:
    """This takes less time and memory than a set does."""
    hashes = np.sort(np.fromiter(map(hash, texts), np.int64))
    return bool((hashes[1:] != hashes[:-1]).all())


def _are_distinct_texts(ids: NDArray[Any]) -> bool:
    """A quick test. Two spellings of one letter fail it."""
    if ids.dtype != object or set(map(type, texts := ids.tolist())) != {str}:
        return False
    return _have_distinct_hashes(texts) and unicodedata.is_normalized("NFC", "\n".join(texts))


def _is_ascending_text(labels: list[Any]) -> bool:
    try:
        return (
            bool(labels)
            and isinstance(labels[0], str)
            and all(map(operator.lt, labels, labels[1:]))
        )
    except TypeError:
        return False


def _require_present(name: str, ids: NDArray[Any]) -> None:
    if ids.dtype.kind in "iu":
        return
    for position, label in enumerate(ids.tolist() if ids.dtype == object else ids[:0]):
        if not isinstance(label, str) and is_null(label):
            raise _null_at(name, position)
    if ids.dtype != object and (nulls := ids != ids).any():
        raise _null_at(name, int(nulls.argmax()))


def _null_at(name: str, position: int) -> ValueError:
    return ValueError(
        f"{name} has a missing label (None or NaN) at position {position:,}, counted from 0; drop "
        "those entries, or name them"
    )
