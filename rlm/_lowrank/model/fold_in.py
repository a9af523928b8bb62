"""New rows or columns for a fitted model: each solves the system that one of the fit solves.

They are stored in the model's own basis, so that the other side of its estimate stays as it is.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.pattern import ONE_PANEL, Pattern
from rlm._data.moments import column_moments
from rlm._data.triplets import Triplets
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.likelihoods.base import residuals
from rlm._lowrank.likelihoods.line_scales import LineScales
from rlm._lowrank.likelihoods.robust import WIDTHS, RobustLoss, Robustness
from rlm._lowrank.likelihoods.squares import SQUARES
from rlm._lowrank.line_system import DataTerms, DiagonalTerms, LineSystem
from rlm._lowrank.model.bayes_fold_in import ColumnPosterior
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.state.factors import Factors, State, offset_column
from rlm._lowrank.state.space import FactorSpace
from rlm._manifolds.fixed_rank import Point
from rlm._typing import Floats, Integers

# In place of no ridge: it picks the shortest factor, and refinement takes out its bias.
_VANISHING = 1e-10
_REFINED_STEPS = 3
# Of a robust fit. Fixed counts keep a row's basin from depending on the rows that come with it.
_SCALE_STEPS, _CONVEX_STEPS, _TIGHTENING_STEPS, _MOST_STEPS = 15, 6, 30, 200
_SETTLED = 1e-10  # relative change


class RowModel(NamedTuple):
    """What a new line's system needs beside the hyperparameters."""

    balance: Floats | None = None
    """B, for which the fit's R is V √s B. None where that only drops the components of size 0."""
    weight: tuple[float, float] = (1.0, 0.0)
    """A row's weight in the ridge is `weight[0] + weight[1] * count`."""
    constant_columns: Integers | None = None
    """They say nothing about a row."""
    posterior: ColumnPosterior | None = None
    """For a model with whole covariances, in the place of `weight`."""

    @classmethod
    def of(cls, space: FactorSpace, state: State, svd: Point) -> "RowModel":
        flags = space.dataset.units.columns.constant
        constant = np.flatnonzero(flags) if flags.any() else None
        if state.posterior is not None:
            posterior = ColumnPosterior.of(space.dataset, state.posterior)
            balance = balance_of(svd, posterior.unit * posterior.means)
            return cls(balance, constant_columns=constant, posterior=posterior)
        if not space.is_weighted:
            return cls()
        layout, units, weight_units = space.dataset.layout, space.dataset.units, space.weight_units
        rows, cols = layout.turned(ROWS, COLUMNS)  # the solver's sides for the user's
        unit = units.value_unit * math.sqrt(weight_units[rows] / weight_units[cols])
        right = state.without_zeros().factors.components(cols) * math.sqrt(unit)
        weight = space.constant[rows] * weight_units[rows], space.slope[rows] * weight_units[rows]
        return cls(balance_of(svd, layout.with_empty_lines(COLUMNS, right)), weight, constant)

    def to_right(self, s: Floats) -> Floats:
        """The matrix that turns V into the fit's R."""
        return np.asarray(np.sqrt(s)[:, None] * self._balance_at(s))

    def to_left(self, s: Floats) -> Floats:
        """The matrix that turns U into the fit's L."""
        return np.asarray(np.sqrt(s)[:, None] * np.linalg.pinv(self._balance_at(s)).T)

    def _balance_at(self, s: Floats) -> Floats:
        return np.eye(len(s))[:, s > 0] if self.balance is None else self.balance

    @property
    def column_weight(self) -> tuple[float, float]:
        """In a blend, the two sides' constants add up to 1. Otherwise both sides are alike."""
        constant, slope = self.weight
        return (1 - constant, slope) if constant and slope else self.weight


def balance_of(svd: Point, right: Floats) -> Floats:
    """For a factor whose columns lie in the span of the SVD's V."""
    return np.asarray(_over(svd.V.T @ right, np.sqrt(svd.s)[:, None]))


def _over(values: Floats, sizes: Floats) -> Floats:
    """0 for a component of size 0."""
    return np.asarray(values / np.where(sizes > 0, sizes, np.inf))


class _NewRows:
    """`factors` has the model's R, and the rows found so far. `least` is a floor under Λ."""

    def __init__(self, factors: Factors, prior: DiagonalTerms, least: Floats) -> None:
        self.factors = factors
        self._prior = prior
        self._least = least
        self._squares = np.sum(factors.right[:, : factors.width] ** 2, axis=0)

    def improve(self, data: DataTerms, steps: int) -> None:
        """By Newton's steps, of which all but the first only refine."""
        system = LineSystem(self.factors.right, data, self._prior)
        blocks = system.factorise(self._squares, np.maximum(self._least - self._prior.diagonal, 0))
        for _ in range(steps):
            left = padded(
                self.factors.left - blocks.solve(system.gradient(self.factors.left)[1])[0]
            )
            self.factors = self.factors._replace(left=left)

    def fit_robustly(self, pattern: Pattern, robustness: Robustness) -> None:
        """As in the fit: each row tightens at a scale of its own, and then takes the loss."""
        floor = WIDTHS["cauchy"] * (robustness.noise or robustness.f_scale)
        freedom = np.minimum(np.count_nonzero(self._least), pattern.counts / 2)
        scales = LineScales(pattern, pattern.counts.astype(np.float64), floor)
        errors = residuals(ROWS, pattern, self.factors)
        for _ in range(_SCALE_STEPS):
            scales.follow(errors, freedom, floor, widens=True)
        for step in range(_TIGHTENING_STEPS):
            scales.follow(residuals(ROWS, pattern, self.factors, errors), freedom, floor)
            self.improve(scales.terms(errors, convex=step < _CONVEX_STEPS), 1)

        loss, unknowns = RobustLoss(robustness), np.count_nonzero(self._least)
        for _ in range(_MOST_STEPS):
            before = self.factors.left[:, :unknowns]
            self.improve(loss.terms(ROWS, pattern, self.factors), 1)
            after = self.factors.left[:, :unknowns]
            if np.abs(after - before).max() <= _SETTLED * np.abs(after).max():
                break


def fold_in_rows(
    estimate: Estimate,
    rows: RowModel,
    chosen: Hyperparameters,
    robustness: Robustness,
    new: Triplets,
    threads: int,
) -> Estimate:
    """All is in the user's units, on the model's own columns."""
    if rows.constant_columns is not None:
        new = new.take(~np.isin(new.cols, rows.constant_columns))
    (_, s, V), (overall, _, col_offsets) = estimate.point, estimate.offsets
    with np.errstate(over="ignore"):
        values = new.values / estimate.scales[new.cols] - overall - col_offsets[new.cols]
    new, to_right = replace(new, values=values), rows.to_right(s)
    if rows.posterior is None:
        offset_ridge = chosen.bias_ridge if chosen.biases else None
        left, offsets = _solve_lines(
            new, V @ to_right, rows.weight, offset_ridge, chosen, robustness, threads
        )
    else:
        left, offsets = _infer_lines(new, rows.posterior, threads)
    point = Point(_over(left @ to_right.T, s), s, V)
    return Estimate(point, Offsets(overall, offsets, col_offsets), estimate.scales)


def fold_in_columns(
    estimate: Estimate,
    rows: RowModel,
    chosen: Hyperparameters,
    robustness: Robustness,
    new: Triplets,
    threads: int,
) -> tuple[Estimate, RowModel]:
    """Likewise on the model's own rows. Also returns what new rows would need of these columns."""
    (U, s, _), (overall, row_offsets, _) = estimate.point, estimate.offsets
    scales = _scales_of_columns(new, estimate, chosen)
    with np.errstate(over="ignore"):
        values = new.values / scales[new.cols] - overall - row_offsets[new.rows]
    by_column, to_left = replace(new, values=values).transposed(), rows.to_left(s)
    posterior = rows.posterior
    if posterior is None:
        offset_ridge = chosen.bias_ridge * chosen.ridge_scaling.col_offsets
        right, offsets = _solve_lines(
            by_column,
            U @ to_left,
            rows.column_weight,
            offset_ridge if chosen.biases else None,
            chosen,
            robustness,
            threads,
        )
    else:
        right, offsets = _infer_lines(by_column, posterior.of_rows(U @ to_left), threads)
        posterior = posterior.with_columns(right)
        right = posterior.unit * right
    point = Point(U, s, _over(right @ to_left.T, s))
    folded = Estimate(point, Offsets(overall, row_offsets, offsets), scales)
    return folded, rows._replace(constant_columns=None, posterior=posterior)


def _scales_of_columns(new: Triplets, estimate: Estimate, chosen: Hyperparameters) -> Floats:
    """A column that shows no spread gets that of a typical one."""
    if not (chosen.standardize and len(new.values)):
        return np.ones(new.shape[COLUMNS])
    deviations = column_moments(new).deviations
    return np.where(deviations > 0, deviations, np.median(estimate.scales))


def _infer_lines(new: Triplets, other: ColumnPosterior, threads: int) -> tuple[Floats, Floats]:
    listed = new.rows, new.cols, new.values, new.weights
    own, offsets = other.fit_rows(Pattern(*listed, new.shape, ONE_PANEL, threads, other.unit))
    return own, other.unit * offsets


def _solve_lines(
    new: Triplets,
    right: Floats,
    line_weight: tuple[float, float],
    offset_ridge: float | None,
    chosen: Hyperparameters,
    robustness: Robustness,
    threads: int,
) -> tuple[Floats, Floats]:
    """The factor and the offsets of the rows of `new`, at the optimum of the ridge problem."""
    values = new.values
    if not robustness.is_plain:  # no square may overflow
        values = values.clip(-1e50 * robustness.f_scale, 1e50 * robustness.f_scale)
    pattern = Pattern(new.rows, new.cols, values, new.weights, new.shape, ONE_PANEL, threads)
    m, rank = pattern.lines, right.shape[1]
    prior = DiagonalTerms(
        ridges=chosen.ridge * chosen.ridge_scaling.of_components(rank),
        line_weights=line_weight[0] + line_weight[1] * np.maximum(pattern.counts, 1.0),
        offset_ridge=offset_ridge,
    )
    mean_square = float(np.mean(right**2)) if right.any() else 1.0
    weight = 1.0
    if pattern.weights is not None and pattern.size:
        weight = float(np.mean(pattern.weights[: pattern.size]))
    least = np.full(rank, _VANISHING * weight * mean_square)
    offsets = None
    if chosen.biases:  # the columns' have been taken from the values
        least = np.append(least, [_VANISHING * weight, 0])
        offsets = np.zeros(m), np.zeros(len(right))
    found = _NewRows(Factors.joined(np.zeros((m, rank)), right, offsets), prior, least)
    if found.factors.width and robustness.is_plain:
        found.improve(SQUARES.terms(ROWS, pattern, found.factors), _REFINED_STEPS)
    elif found.factors.width:
        found.fit_robustly(pattern, robustness)
    left = found.factors.left
    return left[:, :rank], left[:, offset_column(ROWS, rank)] if chosen.biases else np.zeros(m)
