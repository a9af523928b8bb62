"""New rows for a fitted model: each is the ridge regression that a row of the fit solves."""

import math
from typing import NamedTuple

import numpy as np

from rlm._core.blocks import Blocks
from rlm._core.dispatch import padded
from rlm._core.losses import reweigh
from rlm._core.pattern import Pattern
from rlm._core.sampling import residual_gradient
from rlm._data.triplets import Triplets
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.objective import Problem, relative
from rlm._lowrank.problem.observed import COLUMNS, ROWS
from rlm._lowrank.problem.robustness import WIDTHS, LineScales, Robustness
from rlm._manifolds import fixed_rank
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Floats, Integers

# In place of no ridge: it picks the shortest factor, and refinement takes out its bias.
_VANISHING = 1e-10
# Of a robust fit. Fixed counts keep a row's basin from depending on the rows that come with it.
_SCALE_STEPS, _CONVEX_STEPS, _TIGHTENING_STEPS, _MOST_STEPS = 15, 6, 30, 200
_SETTLED = 1e-10  # relative change


class RowModel(NamedTuple):
    """What a new row's regression needs beside the hyperparameters."""

    right: Floats | None = None
    """The balanced R, where that is not V √s."""
    weight: tuple[float, float] = (1.0, 0.0)
    """A row's weight in the ridge is `weight[0] + weight[1] * count`."""
    constant_columns: Integers | None = None
    """They say nothing about a row."""

    @classmethod
    def of(cls, problem: Problem, point: Point) -> "RowModel":
        observed, constant = problem.observed, np.flatnonzero(problem.columns.constant)
        scaling, (base, slope, units) = observed.scaling, observed.weighting
        rows, cols = scaling.turned(ROWS, COLUMNS)
        if (weights := observed.line_weights[cols]) is None:
            return cls()
        sizes = point.s * scaling.value_unit * math.sqrt(units[rows] / units[cols])
        right = (point.U, point.V)[cols] * np.sqrt(sizes / weights[:, None])
        unused = np.zeros((observed.own_shape[rows], 0))
        right = scaling.outward(*scaling.turned(unused, right))[1]
        weight = base[rows] * units[rows], slope[rows] * units[rows]
        return cls(right, weight, constant if len(constant) else None)


class _Regression(NamedTuple):
    """Of each row on `other`. Only its first `rank` columns have the ridge times `per_row`."""

    other: Floats
    shift: Floats
    floor: Floats
    frozen: int
    rank: int
    per_row: Floats

    def improved(self, pattern: Pattern, left: Floats, steps: int) -> Floats:
        """By Newton's steps, of which all but the first only refine."""
        other, width = padded(self.other), len(self.shift)
        least, metric = np.maximum(self.shift, self.floor), relative(np.sum(self.other**2, axis=0))
        blocks = Blocks(pattern, other, least, metric, self.frozen, self.per_row)
        shifts = np.tile(self.shift, (len(left), 1))
        shifts[:, : self.rank] *= self.per_row[:, None]
        for _ in range(steps):
            misfit = residual_gradient(pattern, padded(left), other)[1][:, :width]
            left = left - blocks.solve(padded(misfit + shifts * left))[0][:, :width]
        return left


def _robustly_fitted(
    regression: _Regression, pattern: Pattern, left: Floats, robustness: Robustness
) -> Floats:
    """As in the fit: each row tightens at a scale of its own, and then takes the model's loss."""
    other, residuals = padded(regression.other), pattern.new_per_entry(np.float64)
    floor = WIDTHS["cauchy"] * (robustness.noise or robustness.f_scale)
    freedom = np.minimum(np.count_nonzero(regression.floor), pattern.counts / 2)

    def measured(at: Floats) -> Floats:
        residual_gradient(pattern, padded(at), other, samples=residuals)
        return residuals

    scales = LineScales(pattern, pattern.counts.astype(np.float64), floor)
    measured(left)
    for _ in range(_SCALE_STEPS):
        scales.follow(residuals, freedom, floor, widens=True)
    for step in range(_TIGHTENING_STEPS):
        scales.follow(measured(left), freedom, floor)
        left = regression.improved(scales.reweighted(residuals, step < _CONVEX_STEPS), left, 1)
    for _ in range(_MOST_STEPS):
        scale = np.full(len(left), robustness.f_scale)
        reweigh(pattern, measured(left), robustness.loss, scale)
        before, left = left, regression.improved(pattern.with_weights(residuals), left, 1)
        if np.abs(left - before).max() <= _SETTLED * np.abs(left).max():
            break
    return left


def folded(
    estimate: Estimate,
    rows: RowModel,
    hyperparameters: Hyperparameters,
    robustness: Robustness,
    new: Triplets,
    threads: int,
) -> Estimate:
    right = rows.right
    assert right is not None
    if rows.constant_columns is not None:
        new = new.take(~np.isin(new.cols, rows.constant_columns))
    m, rank, weights = new.shape[0], right.shape[1], new.weights
    overall, _, col_offsets = estimate.offsets
    with np.errstate(over="ignore"):
        values = new.values / estimate.scales[new.cols] - overall - col_offsets[new.cols]
    if not robustness.is_plain:  # no square may overflow
        values = values.clip(-1e50 * robustness.f_scale, 1e50 * robustness.f_scale)
    per_row = rows.weight[0] + rows.weight[1] * np.maximum(np.bincount(new.rows, minlength=m), 1.0)
    pattern = Pattern(new.rows, new.cols, values, weights, new.shape, 31, threads)

    typical = float(np.mean(right**2)) if right.any() else 1.0
    weight = float(np.mean(weights)) if weights is not None and len(weights) else 1.0
    other, shift = right, hyperparameters.ridge * hyperparameters.ridge_scaling.of_components(rank)
    floor = np.full(rank, _VANISHING * weight * typical)
    if hyperparameters.biases:
        other = np.c_[right, np.ones(len(right)), np.zeros(len(right))]
        shift, floor = (
            np.r_[shift, hyperparameters.bias_ridge, 0],
            np.r_[floor, _VANISHING * weight, 0],
        )
    left = np.zeros((m, other.shape[1]))
    if other.size:
        frozen = rank + 1 if hyperparameters.biases else -1
        regression = _Regression(other, shift, floor, frozen, rank, per_row)
        if robustness.is_plain:
            left = regression.improved(pattern, left, 3)
        else:
            left = _robustly_fitted(regression, pattern, left, robustness)

    point = fixed_rank.from_factors(left[:, :rank], right) if rank else fixed_rank.zero(new.shape)
    offsets = Offsets(
        overall, left[:, rank].copy() if hyperparameters.biases else np.zeros(m), col_offsets
    )
    return Estimate(
        fixed_rank.extended(point, min(hyperparameters.rank, m)), offsets, estimate.scales
    )
