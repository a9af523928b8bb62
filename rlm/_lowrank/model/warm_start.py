"""The `init` argument, checked and laid over the data's rows and columns."""

from typing import Any

import numpy as np

from rlm import _checks
from rlm._data.labels import UNSEEN, BothLabels, Labels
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
    return Estimate(Point(U, s, Vt.T), Offsets(0.0, np.zeros(m), np.zeros(n)), np.ones(n))


def _matched(model: LowRankModel, labels: BothLabels) -> Estimate:
    """By id, where both have ids. New rows and columns start at zero."""
    shape = labels[0].size, labels[1].size

    def moved(values: Floats, side: int, new: float = 0.0) -> Floats:
        theirs: Labels = model._labels[side]
        if theirs.ids is None or labels[side].ids is None:
            if theirs.size != shape[side]:
                raise ValueError(f"init must have the data's shape {shape}, not {model.shape}")
            return values
        positions = theirs.positions("the data", labels[side].ids)
        result = np.full((len(positions), *values.shape[1:]), new)
        result[positions != UNSEEN] = values[positions[positions != UNSEEN]]
        return result

    point = Point(moved(model.U, 0), model.s, moved(model.Vt.T, 1))
    offsets = Offsets(model.offset, moved(model.row_offsets, 0), moved(model.col_offsets, 1))
    return Estimate(point, offsets, moved(model.col_scales, 1, 1.0))
