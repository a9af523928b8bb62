"""One ALS step that also learns the noise and the ridges, by variational Bayes.

The model has normal noise, and a normal prior on each component and on each side's offsets. A
line's best ridge on component k is then (Lim and Teh, 2007; Raiko, Ilin and Karhunen, 2007)

    noise / prior_k  +  count × (the other side's mean posterior variance of k).

The "blend" of line weights has that form, so one ridge a component remains. It is set so that the
penalty equals the one that this formula gives, with priors and noise by MacKay's updates (1992).
"""

import math
from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.engines.policy import VARIATIONAL
from rlm._lowrank.likelihoods.squares import SQUARES
from rlm._lowrank.priors.ridge import RidgePrior, SideGrams
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.state.factors import Factors, offset_column, ones_column
from rlm._lowrank.state.space import FactorSpace
from rlm._typing import Factor, Floats


class VariationalFit(NamedTuple):
    """Balanced factors, and what they say of the ridges. All is in the solver's units."""

    factors: Factors
    ridges: Floats
    bias_ridges: tuple[float, float] | None
    noise: float
    """Its variance."""
    shares: Floats
    """The variance that each component adds to the fitted values, over the noise's."""
    supported: int = 0
    """How many components call for a ridge below the spectral norm of the noise."""
    change: float = math.inf
    """Relative, of the noise in the last step."""
    steps: int = 0
    """At this rank."""


class SideFit(NamedTuple):
    """One side's lines, solved, with the sums over them that the updates need."""

    factor: Factor
    grams: SideGrams
    counted: Floats
    """The Gram matrix with each line weighted by its count."""
    explained: float
    """What the solve takes off the data's squares."""
    parameters: Floats
    """For each column of the factor, the effective number of parameters."""
    determined: Floats
    """For each component, MacKay's γ: how many lines the data and not the prior determines."""
    variance: Floats
    """For each component, the mean posterior variance over the entries, in units of the noise."""


def variational_step(
    training: Dataset, space: FactorSpace, at: VariationalFit, cap: float, free_side: int | None
) -> VariationalFit:
    """No ridge exceeds `cap` times the noise's spectral norm, so that a weak component can still
    grow. The offsets of `free_side` get no prior."""
    prior = RidgePrior(space, at.ridges, at.bias_ridges)
    objective, start = Objective(training, SQUARES, prior), at.factors
    rank, row_count = start.rank, training.shape[ROWS]
    b, c = offset_column(ROWS, rank), offset_column(COLUMNS, rank)

    squares = np.diag(space.gram(COLUMNS, start.right, start.width, plain=True))
    rows = fit_side(objective, ROWS, start, squares)
    squares = np.diag(rows.grams.plain).copy()
    if at.bias_ridges:  # a solve shrinks c to zero, so b carries the free mean for the moment
        mean = float(start.right[:, c].mean(dtype=np.float64))
        rows.factor[:, b] += mean
        squares[b] += row_count * mean**2
    cols = fit_side(objective, COLUMNS, start._replace(left=rows.factor), squares)

    noise = _next_noise(objective, rows, cols, at.noise)
    wanted, edge = _wanted_ridges(rows, cols, noise), space.noise_edge(noise)
    ridges = np.clip(wanted, 1e-9 * edge, cap * edge)
    bias_ridges = None
    if at.bias_ridges:
        free = VARIATIONAL.bias_ridges[0]
        bias_ridges = (
            free if free_side == ROWS else _bias_ridge(rows, ROWS, noise),
            free if free_side == COLUMNS else _bias_ridge(cols, COLUMNS, noise),
        )
        shift = mean + rows.grams.plain[b, ones_column(ROWS, rank)] / row_count
        rows.factor[:, b] -= shift
        cols.factor[:, c] += shift
        rows = _with_offsets_lowered(rows, shift - mean)

    shifts, spectrum = prior._replace(bias_ridges=bias_ridges).best_shifts(rows.grams, cols.grams)
    fitted = start._replace(left=rows.factor, right=cols.factor)
    factors = space.balanced(fitted, spectrum, waiting_size(training, ridges), first=shifts)
    shares = -np.sort(-np.diag(rows.counted * cols.counted)[:rank]) / training.size**2 / noise
    return VariationalFit(
        factors,
        ridges,
        bias_ridges,
        noise,
        shares,
        supported=int(np.sum(wanted < edge)),
        change=abs(noise / at.noise - 1),
        steps=at.steps + 1,
    )


def fit_side(objective: Objective, side: int, at: Factors, squares: Floats) -> SideFit:
    """`squares` is the diagonal of the other factor's Gram matrix."""
    space, rank = objective.space, at.rank
    counts, lines = space.dataset.counts[side], space.dataset.shape[side]
    constant, slope = space.constant[side], space.slope[side]
    system = objective.system(side, at)
    blocks = system.solve(squares, counts)
    factor, (inverse, counted_inverse) = blocks.fitted, blocks.variances
    plain = space.gram(side, factor, at.width, plain=True)
    counted = space.gram_with(side, factor, at.width, counts) if rank else plain

    ridges = system.prior.ridges
    determined = lines - ridges * constant * inverse[:rank]
    parameters = lines - system.prior.diagonal * inverse
    parameters[:rank] = determined - ridges * slope * counted_inverse[:rank]
    if at.has_offsets:
        parameters[system.prior.frozen] = 0
    grams = SideGrams(constant * plain + slope * counted, plain)
    variance = counted_inverse[:rank] / space.dataset.size
    return SideFit(factor, grams, counted, blocks.explained, parameters, determined, variance)


def _next_noise(objective: Objective, rows: SideFit, cols: SideFit, noise: float) -> float:
    """The squared residuals, over the degrees of freedom that the fit leaves."""
    entries, total = objective.dataset.training_sums
    misfit = total - cols.explained - objective.prior.quadratic_form(COLUMNS, cols.grams)
    misfit = max(misfit, 10 * float(np.finfo(rows.factor.dtype).eps) * total)
    # With few entries to spare, MacKay's update overshoots. Part of EM's has the same fixed point.
    spare = entries - float(np.sum(rows.parameters + cols.parameters))
    inertia = max(0.0, VARIATIONAL.spare_entries * entries - spare)
    return (misfit + inertia * noise) / (spare + inertia)


def _wanted_ridges(rows: SideFit, cols: SideFit, noise: float) -> Floats:
    """In ascending order."""
    rank = len(rows.determined)
    # Each side's penalty over the noise: the prior's part, and the part for the other's variance.
    of_rows = rows.determined + cols.variance * np.diag(rows.counted)[:rank]
    of_cols = cols.determined + rows.variance * np.diag(cols.counted)[:rank]
    sizes = np.diag(rows.grams.weighted * cols.grams.weighted)[:rank] + 1e-200
    return np.sort(noise * np.sqrt(np.abs(of_rows * of_cols) / sizes))


def _bias_ridge(fit: SideFit, side: int, noise: float) -> float:
    gram, rank = fit.grams.plain, len(fit.determined)
    offset, ones = offset_column(side, rank), ones_column(side, rank)
    squares = gram[offset, offset] - gram[offset, ones] ** 2 / gram[ones, ones]
    ridge = noise * fit.parameters[offset] / max(squares, 1e-200)
    return float(np.clip(ridge, *VARIATIONAL.bias_ridges))


def _with_offsets_lowered(rows: SideFit, amount: float) -> SideFit:
    """With the plain Gram matrix that L has after `amount` is taken from b."""
    rank = len(rows.determined)
    move = np.eye(rank + 2)
    move[ones_column(ROWS, rank), offset_column(ROWS, rank)] = -amount
    return rows._replace(grams=rows.grams._replace(plain=move.T @ rows.grams.plain @ move))


def waiting_size(dataset: Dataset, ridges: Floats) -> Floats:
    """A hidden component keeps a right factor as if it had this size, and so can grow."""
    return VARIATIONAL.waiting_size * ridges / dataset.density
