"""Any form of `data`, as checked triplets with their labels."""

import warnings
from typing import Any

import numpy as np

from rlm._data.entries import Entries
from rlm._data.frames import Coding, as_frame, as_known_rows, as_new_rows, doubt_about
from rlm._data.ids import id_list
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.triplets import Triplets, checked_triplets
from rlm._typing import Integers


def labelled(
    data: Any,
    shape: Any = None,
    weights: Any = None,
    allow_empty: bool = False,
    levels: Coding | None = None,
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
    if frame := as_frame(data):
        labels, values = frame.labels(), frame.values(levels)
        if weight_frame := as_frame(weights):
            pairs = zip(labels, weight_frame.labels(), strict=True)
            if any(id_list(x.array) != id_list(y.array) for x, y in pairs):
                raise ValueError(
                    "weights must have the table's index and columns, in the same order"
                )
            weights = weight_frame.values()
        for doubt in filter(None, (doubt_about(frame.names, values), labels[0].near_twins())):
            warnings.warn(doubt, stacklevel=3)
        return checked_triplets(values, shape, weights, labels, allow_empty), labels
    triplets = checked_triplets(data, shape, weights, None, allow_empty)
    return triplets, (Labels(triplets.shape[0]), Labels(triplets.shape[1]))


def matched(name: str, side: int, theirs: Labels, ours: Labels, by_place: bool) -> Integers:
    """Our position for each of their lines, or UNSEEN.

    Lines without ids are matched `by_place`, as a matrix's are, or else their positions are ids.
    """
    is_named = ours.ids is not None and isinstance(ours.name(0), str)
    if not ((theirs.ids is None and by_place) or (theirs.numbered and not is_named)):
        return ours.positions(name, theirs.array)
    if theirs.size != ours.size:
        lines = ("rows", "columns")[side]
        raise ValueError(
            f"{name} must have the model's {ours.size} {lines}, not {theirs.size}: without labels "
            "the shapes must agree" + "; for new rows, use fold_in" * (side == 0)
        )
    if theirs.ids is None or ours.ids is None:
        return np.arange(ours.size)
    return _by_spelling(name, theirs, ours)


def _by_spelling(name: str, theirs: Labels, ours: Labels) -> Integers:
    """polars and Arrow name columns by texts alone, so "2020" stands for the model's 2020.

    Names that have nothing to do with the model's leave the columns in their places.
    """
    places = ours.lookup_as_text(theirs.array)
    is_unseen = places == UNSEEN
    if not is_unseen.any():
        return places
    if is_unseen.all() or ours.are_positions or (places == np.arange(ours.size))[~is_unseen].all():
        return np.arange(ours.size)
    raise ValueError(
        f"{name} has the column {theirs.name(is_unseen.argmax())!r}, which the model lacks, and "
        "some of the model's columns in other places; pass the columns of the fit"
    )


def _translated(
    name: str, side: int, listed: Triplets, theirs: Labels, ours: Labels, data: Any
) -> Integers:
    positions, by_place = (listed.rows, listed.cols)[side], not isinstance(data, tuple | Entries)
    if theirs.ids is None and not by_place:
        return ours.positions(name, positions)
    return matched(name, side, theirs, ours, by_place)[positions]


def aligned(name: str, data: Any, labels: BothLabels, weights: Any = None) -> Triplets:
    """The entries of `data` at our positions, which are UNSEEN for labels that we lack."""
    data, weights = (as_known_rows(x, labels) for x in (data, weights))
    listed, theirs = labelled(data, None, weights, allow_empty=True)
    rows, cols = (_translated(name, x, listed, theirs[x], labels[x], data) for x in (0, 1))
    return Triplets(rows, cols, listed.values, listed.weights, (labels[0].size, labels[1].size))


def new_lines(
    side: int, data: Any, weights: Any, ours: BothLabels, levels: Coding | None = None
) -> tuple[Triplets, BothLabels]:
    """The entries of `data` at its own lines of `side`, and those of `ours` that cross them."""
    known = ours[1 - side]
    if side == 0:
        data, weights = (as_new_rows(x, ours) for x in (data, weights))
    else:
        no_columns = Labels(0, label_column=ours[1].label_column)  # all of theirs are new
        data, weights = (as_known_rows(x, (known, no_columns)) for x in (data, weights))
    if levels and (frame := as_frame(data)):
        levels = {x: levels[y] for x, y in enumerate(known.lookup(frame.names)) if y in levels}
    listed, theirs = labelled(data, None, weights, True, levels)
    if listed.shape[side] == 0:
        raise ValueError(f"the data has no {('rows', 'columns')[side]}; give at least one")
    crossing = _translated("the data", 1 - side, listed, theirs[1 - side], known, data)
    if side == 0:
        rows, cols, labels = listed.rows, crossing, (theirs[0], known)
    else:
        rows, cols, labels = crossing, listed.cols, (known, theirs[1])
    places, shape = (rows.astype(np.int64), cols.astype(np.int64)), (labels[0].size, labels[1].size)
    return Triplets(*places, listed.values, listed.weights, shape), labels


def seen_only(triplets: Triplets) -> Triplets:
    return triplets.take((triplets.rows != UNSEEN) & (triplets.cols != UNSEEN))
