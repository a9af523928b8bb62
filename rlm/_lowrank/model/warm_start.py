"""The `init` argument, checked and laid over the data's rows and columns."""

from typing import Any

import numpy as np

from rlm import _checks
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._lowrank.data.layout import SIDES
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Floats


def checked_init(init: Any, labels: BothLabels) -> Estimate:
    """Its bases need not be orthonormal."""
    m, n = labels[0].size, labels[1].size
    if isinstance(init, LowRankModel):
        return _matched(init, labels)
    if not isinstance(init, tuple | list) or len(init) != 3:
        raise TypeError(f"init must be an earlier model or (U, s, Vt), not {type(init).__name__}")
    U, s, Vt = (_checks.real_array("init", part).astype(np.float64) for part in init)
    if s.ndim != 1 or not len(s) or (U.shape, Vt.shape) != ((m, len(s)), (len(s), n)):
        raise ValueError(
            f"init must have the shapes ({m}, k), (k,) and (k, {n}), "
            f"not {U.shape}, {s.shape} and {Vt.shape}"
        )
    if not all(np.isfinite(part).all() for part in (U, s, Vt)):
        raise ValueError("init has NaN or infinite values; give a finite start, or none")
    return Estimate.plain(Point(U, s, Vt.T))


def _matched(model: LowRankModel, labels: BothLabels) -> Estimate:
    """New rows and columns start at zero."""
    rows, cols = ((model._labels[side], labels[side]) for side in SIDES)
    U, s, V = model._estimate.point
    point = Point(moved(U, *rows), s, moved(V, *cols))
    offsets = Offsets(
        model.offset, moved(model.row_offsets, *rows), moved(model.col_offsets, *cols)
    )
    return Estimate(point, offsets, moved(model.col_scales, *cols, 1.0))


def moved(values: Floats, theirs: Labels, ours: Labels, new: float = 0.0) -> Floats:
    """From a model's lines to the data's: by id, or else with any new lines at the end."""
    if theirs.ids is not None and ours.ids is not None:
        positions = theirs.positions("the data", ours.ids)
    elif theirs.size == ours.size:
        return values
    elif theirs.size < ours.size and theirs.ids is None and ours.ids is None:
        positions = np.r_[np.arange(theirs.size), np.full(ours.size - theirs.size, UNSEEN)]
    else:
        raise ValueError(
            f"init must have the data's shape, but has {theirs.size:,} lines on a side where the "
            f"data has {ours.size:,}; give both ids, or pass the shape"
        )
    result = values[positions]
    result[positions == UNSEEN] = new
    return result
