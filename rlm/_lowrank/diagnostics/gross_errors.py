"""Signs of gross errors in a plain fit. It leaves them in its residuals, or bends to them."""

import functools
from dataclasses import replace

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES, other_side
from rlm._lowrank.fit.findings import FitWarning
from rlm._lowrank.likelihoods.base import residuals
from rlm._lowrank.likelihoods.line_scales import LineScales
from rlm._lowrank.likelihoods.robust import CUTOFF, WIDTHS
from rlm._lowrank.priors import pooling
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import Factors, State
from rlm._lowrank.state.space import FactorSpace
from rlm._optimize.report import OutlierWarning, Status
from rlm._optimize.restarts import Run
from rlm._typing import Floats

_FEWEST_FREE = 30  # entries beyond the degrees of freedom; fewer say nothing of their own tail
_ROUNDING = 1e-6  # of the data; smaller residuals harm nobody
_ISOLATED = 0.3  # of the squares; an outlier also raises the other residuals of its lines
_RULING = 0.7  # the same for a model that has learnt to give noisy lines less weight
_SCALE_STEPS = 6
_UNEVEN = 10.0  # times the noise; a line with more is no longer excused as merely noisy
_LOCAL = 0.8  # of a component's squares, in a few rows and in a few columns
_HEAVY = 0.1, 20  # a line's leverage, and that over the mean, from which it is looked at
_LONELY = 0.98  # a leverage at which a line has a component to itself
_BENT = 5.0  # a line's fitted RMS, over the mean size of its entries
_REMEDY = "Set loss='cauchy', and list them with model.outliers."


def warn_of_gross_errors(problem: Problem, run: Run[State]) -> list[FitWarning]:
    """A run that a limit or a target has ended is not judged."""
    status, state = run.stop.status, run.point.without_zeros()
    if status in (Status.STATIONARY, Status.STALLED, Status.DIVERGED):
        if run.point.posterior is None:
            share, most = _share_of_outliers(problem, state.factors, _ROUNDING), _ISOLATED
        else:
            alike = _with_columns_alike(problem, state)
            share, most = _share_of_outliers(alike, state.factors, 1.0), _RULING
        if share > most:
            message = (
                f"A few entries have {min(share, 1):.0%} of the squared residuals. They look "
                f"like gross outliers, which can ruin a least-squares fit. {_REMEDY}"
            )
            return [FitWarning(message, OutlierWarning)]
    if status in (Status.STATIONARY, Status.EXACT_FIT) and _is_distorted(problem.space, state):
        message = (
            "The fit bends far out of its way in a few rows or columns, as it does to follow "
            f"gross outliers. {_REMEDY}"
        )
        return [FitWarning(message, OutlierWarning)]
    return []


def _with_columns_alike(problem: Problem, state: State) -> Problem:
    """Where each column has a noise level of its own, its residuals are judged against their usual
    size. That is taken from their roots, which one huge residual hardly moves."""
    dataset = problem.dataset
    users_rows, side = dataset.layout.turned(ROWS, COLUMNS)
    pattern = dataset.patterns[side]
    roots = np.sqrt(np.abs(residuals(side, pattern, state.factors)[: pattern.size]))
    sums = dataset.totals_by_line(side, np.bincount(pattern.own_index(), roots, pattern.lines))
    usual = np.maximum((sums / dataset.counts[side]) ** 2, _ROUNDING)
    typical = pooling.typical(usual, functools.partial(dataset.total_over_lines, side))
    usual = np.maximum(usual, typical)  # a small error in a very precise column harms nothing
    variances = dataset.layout.turned(np.ones(dataset.own_shape[users_rows]), usual**2)
    alike = dataset.with_variances(*variances)
    return replace(problem, space=replace(problem.space, dataset=alike))


def _share_of_outliers(problem: Problem, at: Factors, least_noise: float) -> float:
    """The share of the squares in residuals that stand out, in their own row and column too.

    Large ones that fill whole lines come from uneven noise, or from a missing component.
    """
    dataset, objective = problem.dataset, problem.objective(at.rank)
    freedom = objective.freedom(at)
    if dataset.size * (1 - freedom.share) < _FEWEST_FREE:
        return 0.0
    by_row = objective.residuals(ROWS, at)
    sizes = dataset.residual_sizes(by_row)
    noise = max(sizes.noise(freedom.share), least_noise)
    total = sizes.squares(noise)
    if sizes.squares(noise, CUTOFF * noise) <= total / 2:
        return 0.0

    floor = WIDTHS["cauchy"] * noise
    noisiness = []
    for side, by_line in enumerate((by_row, objective.residuals(COLUMNS, at))):
        scales = LineScales(dataset.patterns[side], dataset.counts[side], floor)
        for _ in range(_SCALE_STEPS):
            scales.follow(by_line, freedom.by_line[side], floor, widens=True)
        noisiness.append(np.minimum(scales.values / floor, _UNEVEN))

    pattern = dataset.by_row
    ratios = np.abs(by_row, out=by_row)[: pattern.size]
    ratios *= (1 if pattern.weights is None else np.sqrt(pattern.weights[: pattern.size])) / noise
    far = np.flatnonzero(ratios > CUTOFF)
    rows = (np.searchsorted(pattern.starts, far, side="right") - 1) % max(pattern.lines, 1)
    limits = CUTOFF * np.maximum(noisiness[ROWS][rows], noisiness[COLUMNS][pattern.index[far]])
    gross = ratios[far][ratios[far] > limits]
    return dataset.total(float(np.sum(gross**2))) / total


def _is_distorted(space: FactorSpace, state: State) -> bool:
    """Lines with few entries may be so by chance, and those have a warning of their own."""
    dataset, sizes = space.dataset, state.sizes
    if dataset.size < 2 * dataset.degrees_of_freedom(len(sizes)):
        return False
    leverages, shares = [], []
    for side in SIDES:
        lines, weights = state.factors.components(side), space.line_weights[side]
        leverage = np.einsum("ic,ic,c->i", lines, lines, 1 / sizes)
        if weights is not None:
            leverage *= weights
        least = max(0.02, _HEAVY[1] / 2 / dataset.shape[side])
        heavy = leverage > least
        squares = lines[heavy] ** 2 / sizes
        if weights is not None:
            squares *= weights[heavy, None]
        leverages.append(leverage)
        shares.append(dataset.total_over_lines(side, np.sum(squares * (squares > least), axis=0)))
    is_local = (np.minimum(*shares) > _LOCAL) & (sizes > _ROUNDING * sizes.max(initial=0))
    if dataset.anywhere(is_local.any()):
        return True
    return any(_has_bent_line(space, state.factors, side, leverages[side]) for side in SIDES)


def _has_bent_line(space: FactorSpace, at: Factors, side: int, leverages: Floats) -> bool:
    """One that has a component to itself, or is far larger than its entries."""
    dataset, other = space.dataset, other_side(side)
    heavy = leverages > max(_HEAVY[0], _HEAVY[1] * at.rank / dataset.shape[side])
    heavy &= dataset.counts[side] > 2 * at.rank + 8
    if not dataset.anywhere(heavy.any()):
        return False
    if side == COLUMNS:
        heavy = dataset.agreed(heavy)
    own, gram = at.components(side)[heavy], space.gram(other, at.on(other), at.rank, plain=True)
    fitted_squares = np.sum(own @ gram * own, axis=1) / dataset.shape[other]
    pattern = dataset.patterns[side]
    values = np.abs(pattern.scaled_values()[: pattern.size])
    sums = dataset.totals_by_line(side, np.bincount(pattern.own_index(), values, pattern.lines))
    usual = (sums / dataset.counts[side])[heavy]
    bent = (leverages[heavy] > _LONELY) | (fitted_squares > (_BENT * usual) ** 2)
    return dataset.anywhere(bent.any())
