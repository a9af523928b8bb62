"""Any form of `data`, as checked triplets with their labels."""

from typing import Any

import numpy as np

from rlm._data.entries import Entries
from rlm._data.frames import frame_labels, frame_values, is_frame
from rlm._data.labels import UNSEEN, Labels
from rlm._data.triplets import Triplets, checked_triplets
from rlm._typing import Integers

BothLabels = tuple[Labels, Labels]


def labelled(
    data: Any, shape: Any = None, weights: Any = None, allow_empty: bool = False
) -> tuple[Triplets, BothLabels]:
    if isinstance(data, Entries):
        triplets, labels = data._triplets, data._labels
        if shape is not None and tuple(shape) != triplets.shape:
            raise ValueError(
                f"shape is {shape}, but the data's own is {triplets.shape}; leave it out"
            )
        if weights is None:
            return triplets, labels
        if triplets.weights is not None:
            raise ValueError("these Entries have their own weights; give weights in one place only")
        listed = triplets.rows, triplets.cols, triplets.values
        return checked_triplets(listed, triplets.shape, weights, labels), labels
    if is_frame(data):
        labels = frame_labels(data)
        if is_frame(weights):
            if not (weights.index.equals(data.index) and weights.columns.equals(data.columns)):
                raise ValueError(
                    "weights must have the table's index and columns, in the same order"
                )
            weights = frame_values(weights)
        return checked_triplets(frame_values(data), shape, weights, labels, allow_empty), labels
    triplets = checked_triplets(data, shape, weights, None, allow_empty)
    return triplets, (Labels(triplets.shape[0]), Labels(triplets.shape[1]))


def translated(name: str, positions: Integers, theirs: Labels, ours: Labels) -> Integers:
    """Their positions as ours, or UNSEEN. Where they have no labels, positions are labels."""
    if theirs.ids is None:
        return ours.positions(name, positions)
    return ours.positions(name, theirs.ids)[positions]


def aligned(name: str, data: Any, labels: BothLabels) -> Triplets:
    """The entries of `data` at our positions, which are UNSEEN for labels that we lack."""
    triplets, theirs = labelled(data, allow_empty=True)
    shape = labels[0].size, labels[1].size
    if _is_bare_matrix(data):
        if triplets.shape != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {triplets.shape}")
        return triplets
    rows = translated(name, triplets.rows, theirs[0], labels[0])
    cols = translated(name, triplets.cols, theirs[1], labels[1])
    return Triplets(rows, cols, triplets.values, triplets.weights, shape)


def new_rows(data: Any, weights: Any, columns: Labels) -> tuple[Triplets, Labels]:
    """The entries of `data` at its own rows and our columns, and the labels of those rows."""
    triplets, theirs = labelled(data, None, weights, allow_empty=True)
    if triplets.shape[0] == 0:
        raise ValueError("the data has no rows; give at least one")
    cols = triplets.cols
    if not _is_bare_matrix(data):
        cols = translated("the data's columns", cols, theirs[1], columns)
    elif triplets.shape[1] != columns.size:
        raise ValueError(
            f"the data must have the model's {columns.size} columns, not {triplets.shape[1]}"
        )
    rows, cols = triplets.rows.astype(np.int64), cols.astype(np.int64)
    return Triplets(
        rows, cols, triplets.values, triplets.weights, (theirs[0].size, columns.size)
    ), theirs[0]


def _is_bare_matrix(data: Any) -> bool:
    return not isinstance(data, tuple | Entries) and not is_frame(data)


def seen_only(triplets: Triplets) -> Triplets:
    return triplets.take((triplets.rows != UNSEEN) & (triplets.cols != UNSEEN))
