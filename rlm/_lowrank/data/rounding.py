"""How coarsely the values were rounded, as counts, stars and answers of yes or no are."""

import numpy as np

from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._typing import Floats


def rounding_variances(dataset: Dataset) -> Floats:
    """Sheppard's step² / 12 for each of the user's columns that the solver has, in its units.

    A column in which no value repeats has 0, and one with a single value has infinity.
    """
    inside = dataset.inward(dataset.entries)[1]
    side = dataset.layout.turned(ROWS, COLUMNS)[COLUMNS]
    lines, values = (inside.rows, inside.cols)[side], inside.values
    if side == COLUMNS:  # each process has a part of every line
        lines, values = dataset.joined(lines), dataset.joined(values)
    order = np.lexsort((values, lines))
    lines, distances = lines[order], np.diff(values[order])
    are_neighbours, lines = lines[1:] == lines[:-1], lines[1:]

    steps = np.full(dataset.own_shape[side], np.inf)
    differ = are_neighbours & (distances > 0)
    np.minimum.at(steps, lines[differ], distances[differ])
    has_ties = np.bincount(lines[are_neighbours & ~differ], minlength=len(steps)) > 0
    return np.where(has_ties, steps**2 / 12, 0)
