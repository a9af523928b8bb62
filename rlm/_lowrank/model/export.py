"""Between a `State` in the solver's units, and an `Estimate` in the user's."""

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._lowrank.state.factors import LineOffsets, State
from rlm._lowrank.state.space import FactorSpace
from rlm._manifolds.fixed_rank import Point


def export_svd(space: FactorSpace, state: State) -> Estimate:
    """With the thin SVD that a model shows. Components of size 0 are left out."""
    return _in_users_terms(space, space.svd(state), state.factors.offsets)


def export_factors(space: FactorSpace, state: State) -> Estimate:
    """The same predictions with no SVD, which is enough for a start or for residuals."""
    factors = state.factors
    point = Point(factors.components(ROWS), np.ones(factors.rank), factors.components(COLUMNS))
    return _in_users_terms(space, point, factors.offsets)


def _in_users_terms(space: FactorSpace, point: Point, offsets: LineOffsets | None) -> Estimate:
    dataset = space.dataset
    layout, units, columns = dataset.layout, dataset.units, dataset.units.columns
    unit = units.value_unit
    U, V = layout.outward(point.U, point.V)
    b, c = offsets or map(np.zeros, dataset.own_shape)
    rows, cols = layout.outward(b * unit, (c - c.mean()) * unit)
    overall = units.mean + float(c.mean()) * unit + columns.typical
    cols = cols + (columns.origins - columns.typical)
    return Estimate(Point(U, point.s * unit, V), Offsets(overall, rows, cols), columns.scales)


def import_state(space: FactorSpace, estimate: Estimate, with_offsets: bool) -> State:
    """The estimate's bases need not be orthonormal. If its offsets are all 0, it has none."""
    dataset = space.dataset
    layout, units, columns = dataset.layout, dataset.units, dataset.units.columns
    (U, s, V), (overall, rows, cols) = estimate.point, estimate.offsets
    ratios, unit = estimate.scales / columns.scales, units.value_unit
    offsets = None
    if with_offsets and dataset.anywhere(overall or rows.any() or cols.any()):
        cols = (cols + overall) * ratios - columns.origins - units.mean
        offsets = layout.inward(rows * np.median(ratios) / unit, cols / unit)
    left, right = layout.inward(U * (s / unit), V * ratios[:, None])
    return space.state_on_axes(space.principal_axes_by_qr(left, right), offsets)
