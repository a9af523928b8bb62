"""What the user knows of the rows or the columns, as standardised numbers in the lines' order."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.frames import (
    Frame,
    SelectedFrame,
    as_frame,
    as_known_rows,
    as_new_rows,
    by_label_column,
    is_list,
)
from rlm._data.ids import id_list, is_null, label_array, objects
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.names import names_ids
from rlm._data.triplets import is_sparse
from rlm._posterior.policy import FEATURES
from rlm._runtime.memory import require_memory
from rlm._typing import Floats, Integers


def as_table(features: Any) -> Any:
    """A Series is matched by its index too."""
    return features.to_frame() if hasattr(features, "to_frame") else features


def labelled_like(features: Any, labels: BothLabels, names: list[Any], are_new: bool) -> Any:
    """Later row features, labelled by a column that is none of the fit's feature `names`.

    That column need not be called as the data's is. Unless the rows `are_new`, it has their ids.
    """
    rows, columns = labels
    known = Labels(len(names), objects(names))
    named = Labels(known.size, known.ids, label_column=columns.label_column)
    features = by_label_column(features, named)
    if are_new or rows.are_positions:
        return as_new_rows(features, (rows, known))
    return as_known_rows(features, (rows, known))


def keyed(
    name: str, features: Any, lines: Labels | None, encoding: "Encoding | None" = None
) -> Any:
    """A frame whose index is mere numbers, with any column of ids in their place.

    `lines` is None if the features alone are to give them. Columns of the `encoding` stay features.
    """
    if not (frame := as_frame(features)) or (index := frame.labels()[0].array).dtype.kind != "i":
        return features
    is_default = np.array_equal(index, np.arange(frame.height))
    for position, column in enumerate(frame.names):
        if encoding and column in (encoding.names or ()):
            continue
        if not (isinstance(column, str) and names_ids(column)) or _has_tags(frame, position):
            continue
        if frame.gaps(position).any():
            continue
        ids = label_array(name, frame.cells(position))
        if Labels.found_in(name, ids)[0].size < frame.height:
            continue
        rest = [x for x in range(len(frame.names)) if x != position]
        if not is_default:  # it was filtered or sorted, or else its index holds the ids already
            if lines is None or _found(ids, lines) < max(1, _found(index, lines)):
                continue
            if getattr(getattr(features, "index", None), "name", None) is not None:
                continue
        if lines is None or _name_the_lines(ids, lines):
            return SelectedFrame(frame, rest, Labels.listed(name, ids))
        warnings.warn(
            f"{name} has the column {column!r}, which looks like ids but does not match the data. "
            "It is left out, and the features are matched by their index. If that is wrong, index "
            "them by the data's ids, as with set_index.",
            stacklevel=4,
        )
        return SelectedFrame(frame, rest)
    return features


def _found(ids: NDArray[Any], lines: Labels) -> int:
    return int(np.count_nonzero(lines.lookup(ids) != UNSEEN))


def _name_the_lines(ids: NDArray[Any], lines: Labels) -> bool:
    """Ids from 1, beside a plain matrix of as many lines, are one off from its positions."""
    found = _found(ids, lines)
    is_plain = lines.ids is None or np.array_equal(lines.ids, np.arange(lines.size))
    if is_plain and len(ids) == lines.size:
        return bool(found == len(ids))
    return bool(2 * found > min(lines.size, len(ids)))


def _has_tags(frame: Frame, position: int) -> bool:
    cells = frame.objects(position)
    return cells is not None and any(is_list(x) or isinstance(x, tuple) for x in cells)


def _tags(frame: Frame, position: int) -> tuple[Integers, list[Any]]:
    """The row of each, and the tags. A cell that is no list is one tag, and so is an empty list."""
    cells = frame.objects(position)
    assert cells is not None
    lists = (x if is_list(x) or isinstance(x, tuple) else [x] for x in cells)
    pairs = [
        (row, x) for row, tags in enumerate(lists) for x in set(tags) or {""} if not is_null(x)
    ]
    return np.array([row for row, _ in pairs], np.int64), [x for _, x in pairs]


def _levels(frame: Frame, position: int) -> NDArray[Any] | None:
    if _has_tags(frame, position):
        return objects(sorted(set(id_list(objects(_tags(frame, position)[1]))), key=str))
    levels = frame.levels(position)
    return levels.values if levels else None


def with_their_lines(
    name: str, features: Any, lines: Labels, may_grow: bool, must_meet: bool = True
) -> tuple[Labels, Integers]:
    """`lines` and those that only `features` has, and the line of each of its rows.

    An array's rows are in the lines' order, and add lines only if these `may_grow`.
    """
    frame = as_frame(features)
    own = frame.labels()[0] if frame else None
    if own is None or own.ids is None:
        count = frame.height if frame else _matrix(name, features).shape[0]
        if count != lines.size and not (may_grow and count > lines.size):
            raise ValueError(
                f"{name} must have a row for each of the {lines.size:,} lines, not {count:,}; "
                "or pass a DataFrame indexed by id"
            )
        return lines if count == lines.size else Labels(count), np.arange(count)
    ids = Labels.listed(f"the index of {name}", own.ids).array
    if not lines.size:
        return Labels(len(ids), ids), np.arange(len(ids))
    if lines.ids is None:
        places, size = _checks.positions(f"the index of {name}", ids, None)
        if not may_grow and size == len(places) + 1 == lines.size + 1 and places.min() == 1:
            raise ValueError(
                f"the ids of {name} run from 1, but the data has no ids, and its lines count "
                "from 0; subtract 1"
            )
        require_memory(400.0 * size, f"the {size:,} lines that {name} implies", "check its index")
        return Labels(max(size, lines.size)), places
    places = lines.positions(f"the index of {name}", ids)
    if (new := places == UNSEEN).all() and must_meet:
        raise ValueError(
            f"{name} has none of the data's ids, such as {lines.name(0)!r}; index it by them, as "
            "with set_index"
        )
    places[new] = lines.size + np.arange(np.count_nonzero(new))
    every = label_array(name, id_list(lines.ids) + id_list(ids[new])) if new.any() else lines.ids
    return Labels(len(every), every, lines.numbered, lines.label_column), places


def _matrix(name: str, features: Any) -> Any:
    matrix: Any = features if is_sparse(features) else _checks.real_array(name, features)
    matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(
            f"{name} must have a row a line and a column a feature, not the shape {matrix.shape}"
        )
    return matrix.astype(np.float64)


@dataclass(frozen=True)
class Encoding:
    """A gap in a number is its mean, and a category is a column of 0 and 1 for each level."""

    names: list[Any] | None
    levels: list[NDArray[Any] | None]
    means: Floats
    scales: Floats
    basis: Floats | None = None

    @classmethod
    def learnt(cls, name: str, features: Any, rng: np.random.Generator) -> Self:
        frame = as_frame(features)
        levels = [_levels(frame, x) for x in range(len(frame.names))] if frame else []
        if frame and not levels:
            raise ValueError(f"{name} has no columns; leave it out")
        plain = cls(frame.names if frame else None, levels, np.zeros(0), np.zeros(0))
        raw = plain._raw(name, features)
        gaps = np.isnan(raw.data)
        counts = np.maximum(raw.shape[0] - np.bincount(raw.col[gaps], minlength=raw.shape[1]), 1)
        cols, values = raw.col[~gaps], raw.data[~gaps]
        means = np.bincount(cols, values, raw.shape[1]) / counts
        zeros = counts - np.bincount(cols, minlength=raw.shape[1])
        squares = np.bincount(cols, (values - means[cols]) ** 2, raw.shape[1]) + zeros * means**2
        # A rare 1 must not be blown up to many standard deviations.
        is_flag = np.bincount(cols, values != 1, raw.shape[1]) == 0
        spreads = np.maximum(np.sqrt(squares / counts), 0.25 * is_flag)
        scales = (spreads > 1e-12 * np.abs(means)) / np.where(spreads > 0, spreads, 1)
        encoding = replace(plain, means=means, scales=scales)
        if raw.shape[1] <= FEATURES.most:
            return encoding
        matrix, basis = encoding._scaled(raw), rng.standard_normal((raw.shape[1], FEATURES.most))
        for _ in range(FEATURES.power_iterations):
            image = matrix @ basis - (means * scales) @ basis
            basis = np.linalg.qr(matrix.T @ image)[0]
        size = np.std(matrix @ basis, axis=0).mean()
        return replace(encoding, basis=basis / (size or 1.0))

    @property
    def width(self) -> int:
        return len(self.means) if self.basis is None else self.basis.shape[1]

    def of(self, name: str, features: Any, places: Integers, lines: int) -> Floats:
        """NaN for a line that `places` lacks, or that has only gaps."""
        raw = self._raw(name, features)
        if raw.shape[1] != len(self.means):
            raise ValueError(
                f"{name} must have the {len(self.means)} columns that it had in the fit"
            )
        matrix, shift = self._scaled(raw), self.means * self.scales
        result = np.full((lines, self.width), np.nan)
        result[places] = (
            matrix.toarray() - shift
            if self.basis is None
            else matrix @ self.basis - shift @ self.basis
        )
        numbers = sum(x is None for x in self.levels) if self.levels else raw.shape[1]
        gaps, stored = (
            np.bincount(x, minlength=raw.shape[0]) for x in (raw.row[np.isnan(raw.data)], raw.row)
        )
        result[places[(gaps == numbers) & (stored == numbers)]] = np.nan
        return result

    def _scaled(self, raw: Any) -> Any:
        values = np.where(np.isnan(raw.data), self.means[raw.col], raw.data) * self.scales[raw.col]
        return sp.csr_array((values, (raw.row, raw.col)), raw.shape)

    def _raw(self, name: str, features: Any) -> Any:
        if frame := as_frame(features):
            raw = sp.hstack(self._blocks(name, frame), format="coo")
        elif any(x is not None for x in self.levels):
            raise TypeError(
                f"{name} must be a DataFrame with the columns {self.names}, as in the fit"
            )
        else:
            raw = sp.coo_array(_matrix(name, features))
        if np.isinf(raw.data).any():
            raise ValueError(f"{name} has infinite values; put NaN in their place")
        return raw

    def _blocks(self, name: str, frame: Frame) -> list[Any]:
        if self.names is None:
            return [sp.coo_array(frame.values())]
        blocks = []
        for column, levels in zip(self.names, self.levels, strict=True):
            if column not in frame.names:
                raise ValueError(f"{name} lacks the column {column!r}, which it had in the fit")
            position = frame.names.index(column)
            if levels is not None and _has_tags(frame, position):
                rows, tags = _tags(frame, position)
                codes = Labels(len(levels), levels).lookup(objects(tags))
                cells = rows[codes != UNSEEN], codes[codes != UNSEEN]
                blocks.append(
                    sp.coo_array((np.ones(len(cells[0])), cells), (frame.height, len(levels)))
                )
                continue
            values = frame.column(position, levels, strict=False)
            if levels is None:
                blocks.append(sp.coo_array(values[:, None]))
            else:
                rows = np.flatnonzero(~np.isnan(values))
                ones = np.ones(len(rows)), (rows, values[rows].astype(np.int64))
                blocks.append(sp.coo_array(ones, (frame.height, len(levels))))
        return blocks
