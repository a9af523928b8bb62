"""The arguments `among` and `exclude`, as what each row may have."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rlm._data.clicks import with_ones
from rlm._data.entries import Entries
from rlm._data.frames import as_frame
from rlm._data.inputs import aligned, seen_only
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.row_lists import RowLists, Spans
from rlm._data.triplets import is_sparse
from rlm._lowrank.model.ranking import Restrictions
from rlm._lowrank.model.unseen import UnseenIdWarning
from rlm._typing import Flags, Integers


def listed_lines(name: str, ids: Any, labels: Labels) -> tuple[Flags, int]:
    """Whether each line is among the `ids`, and how many of those are unknown."""
    if isinstance(ids, set | frozenset | range) or hasattr(ids, "isdisjoint"):
        ids = list(ids)
    is_listed = np.zeros(labels.size, bool)
    if hasattr(ids, "__len__") and not isinstance(ids, str) and len(ids) == 0:
        return is_listed, 0
    if getattr(ids, "dtype", None) == np.bool_:
        raise TypeError(f"{name} must list ids, and not be a mask; pick the ids by it first")
    if isinstance(ids, Mapping):
        raise TypeError(f"{name} must be one list of ids for all rows, not a dict")
    positions = labels.positions(name, ids)
    if positions.ndim > 1 and positions.shape[1:] != (1,):
        raise ValueError(f"{name} must be one list of ids, not of shape {positions.shape}")
    is_listed[positions[positions != UNSEEN]] = True
    return is_listed, int(np.count_nonzero(positions == UNSEEN))


def restrictions_of(
    exclude: Any, allowed: Flags | None, rows: Integers, labels: BothLabels, seen: RowLists | None
) -> Restrictions:
    """`seen` are a model's own clicks."""
    is_switch = isinstance(exclude, bool | np.bool_)
    if is_switch and exclude and seen is None:
        raise ValueError("only a model of clicks keeps its entries; pass them as exclude")
    lists = [] if seen is None or (is_switch and not exclude) else [seen.spans(rows)]
    if exclude is None or is_switch:
        return Restrictions(allowed, lists)
    if _lists_columns(exclude):
        is_barred, unknown = listed_lines("exclude", exclude, labels[1])
        is_free = ~is_barred
        if unknown and is_free.all():
            _warn_of_no_match()
        return Restrictions(is_free if allowed is None else allowed & is_free, lists)
    return Restrictions(allowed, [*lists, _spans(exclude, rows, labels, seen is not None)])


def _warn_of_no_match() -> None:
    warnings.warn(
        "exclude names no column that the model has, so it leaves nothing out. Check the ids' "
        "spelling, and that rows and columns are not swapped",
        UnseenIdWarning,
        stacklevel=5,
    )


def _lists_columns(exclude: Any) -> bool:
    if isinstance(exclude, Entries) or is_sparse(exclude) or as_frame(exclude):
        return False
    if isinstance(exclude, list | tuple):
        # The ids of a MultiIndex are tuples, and so may be the parts of triplets.
        nested = list if isinstance(exclude, list) else list | tuple
        return not any(isinstance(x, nested) or getattr(x, "ndim", 0) for x in exclude[:1])
    return getattr(exclude, "ndim", 1) < 2


def _spans(data: Any, rows: Integers, labels: BothLabels, skips_zeros: bool) -> Spans:
    """The columns that these rows have in `data`."""
    shape = labels[0].size, labels[1].size
    if isinstance(data, Entries):
        # Entries never change, so they can keep their lists for the next call.
        kept = data._lists
        if kept is None or kept[0] is not labels or kept[1] != skips_zeros:
            data._lists = kept = labels, skips_zeros, _all_lists(data, labels, skips_zeros)
        return kept[2].spans(rows)
    is_matrix = isinstance(data, np.ndarray) or (is_sparse(data) and data.format != "dia")
    if not (is_matrix and data.shape == shape and getattr(data, "format", "") != "bsr"):
        return _all_lists(data, labels, skips_zeros).spans(rows)

    distinct, numbers = np.unique(np.maximum(rows, 0), return_inverse=True)
    if is_sparse(data):
        owners, cols, values = _stored_in(data, distinct)
    else:
        part = aligned("exclude", data[distinct], (Labels(len(distinct)), labels[1]))
        owners, cols, values = part.rows, part.cols, part.values
    if skips_zeros:
        owners, cols = owners[values != 0], cols[values != 0]
    lists = RowLists.of_pairs(owners, cols, (len(distinct), shape[1]))
    return lists.spans(np.where(rows == UNSEEN, UNSEEN, numbers))


def _stored_in(matrix: Any, rows: Integers) -> tuple[Integers, Integers, Any]:
    """The entries of some ascending rows, which are numbered from 0."""
    if matrix.format == "csr":
        owners, places = RowLists(matrix.indptr, matrix.indices).spans(rows).places()
        return owners, matrix.indices[places], matrix.data[places]
    stored = matrix.tocoo(copy=False)
    places = np.flatnonzero(stored.row == rows[0] if len(rows) == 1 else np.isin(stored.row, rows))
    return np.searchsorted(rows, stored.row[places]), stored.col[places], stored.data[places]


def _all_lists(data: Any, labels: BothLabels, skips_zeros: bool) -> RowLists:
    given = aligned("exclude", with_ones(data), labels)
    entries = seen_only(given)
    # A model of new rows lacks the old ones, and may well be passed their entries.
    if len(given.values) and np.all(given.cols == UNSEEN):
        _warn_of_no_match()
    if skips_zeros:
        entries = entries.take(entries.values != 0)
    return RowLists.of_pairs(entries.rows, entries.cols, entries.shape)
