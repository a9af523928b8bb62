"""Several files as the parts of one matrix."""

from dataclasses import replace

import numpy as np

from rlm._data.labels import Labels
from rlm._data.triplets import Shape, checked_triplets
from rlm._io.tables import Table
from rlm._typing import Integers


def joined(tables: list[Table], shape: Shape | None) -> Table:
    """Lines are matched by label. Given a `shape`, integer labels are positions."""
    if len(tables) == 1 and shape is None:
        return tables[0]
    (row_labels, rows), (col_labels, cols) = (_side(tables, x, shape) for x in (0, 1))
    parts = [table.triplets for table in tables]
    weights = None
    if any(part.weights is not None for part in parts):
        weights = np.concatenate(
            [np.ones(len(x.rows)) if x.weights is None else x.weights for x in parts]
        )
    listed = rows, cols, np.concatenate([part.values for part in parts])
    triplets = checked_triplets(listed, (row_labels.size, col_labels.size), weights)
    return replace(tables[0], triplets=triplets, labels=(row_labels, col_labels), sheet=None)


def _side(tables: list[Table], side: int, shape: Shape | None) -> tuple[Labels, Integers]:
    labels = [table.labels[side] for table in tables]
    indices = [(table.triplets.rows, table.triplets.cols)[side] for table in tables]
    if all(x.ids is None for x in labels):
        return Labels(shape[side] if shape else max(x.size for x in labels)), np.concatenate(
            indices
        )
    ids = [x.array for x in labels]
    if shape is not None:
        if any(x.dtype.kind != "i" for x in ids):
            raise ValueError("--shape takes the ids as positions, so they must all be integers")
        return Labels(shape[side]), np.concatenate(
            [x[i] for x, i in zip(ids, indices, strict=True)]
        )
    if any(x.ids is None for x in labels):
        raise ValueError(
            "some of the inputs have labels and some have none; give them all one form"
        )
    if len({x.dtype for x in ids}) > 1:  # one part's ids happened to be all digits
        ids = [np.array([str(label) for label in x.tolist()], object) for x in ids]
    merged, positions = Labels.found_in("the ids", np.concatenate(ids))
    places = np.split(positions, np.cumsum([len(x) for x in ids])[:-1])
    return merged, np.concatenate([x[i] for x, i in zip(places, indices, strict=True)])
