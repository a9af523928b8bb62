"""One ALS step that also learns the ridges, by variational Bayes.

The model has normal noise, and a normal prior on each component and on each side's offsets. A
line's best ridge on component k is then (Lim and Teh, 2007; Raiko, Ilin and Karhunen, 2007)

    noise / prior_k  +  count × (the other side's mean posterior variance of k).

The "blend" of line weights has that form, so one ridge a component remains. It is set so that the
penalty equals the one that this formula gives, with priors and noise by MacKay's updates (1992).
"""

import math
from typing import NamedTuple

import numpy as np

from rlm._core.factors import inner
from rlm._lowrank.fit.initial import power_start
from rlm._lowrank.problem.factors import Factors, balanced, mapped_right
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.problem.observed import COLUMNS, ROWS, Observed
from rlm._lowrank.selection.policy import LEARNING
from rlm._typing import Factor, Floats

BIAS_RIDGES = (1e-3, 1e6)  # beyond, an offset is as good as free, or as zero


class Belief(NamedTuple):
    """Balanced factors, and what they say of the ridges. All is in the solver's units."""

    factors: Factors
    ridges: Floats
    bias_ridges: tuple[float, float] | None
    noise: float
    """Its variance."""
    shares: Floats
    """The variance that each component adds to the fitted values, over the noise's."""
    supported: int = 0
    """How many components call for a ridge below the edge."""
    change: float = math.inf
    """Relative, of the noise in the last step."""
    steps: int = 0
    """At this rank."""


class _Side(NamedTuple):
    """One factor, refitted. Its Gram matrices weigh lines by 1, by counts, and by the blend."""

    factor: Factor
    plain: Floats
    counted: Floats
    weighted: Floats
    explained: float
    fitted: Floats
    """For each column, the effective number of parameters."""
    determined: Floats
    """For each component, MacKay's γ: how many lines the data and not the prior determines."""
    variance: Floats
    """For each component, the mean posterior variance over the entries, in units of the noise."""


def learning_step(observed: Observed, at: Belief, cap: float, free_side: int | None) -> Belief:
    """No ridge exceeds `cap` edges, so that a weak component can still grow. The offsets of
    `free_side` get no prior."""
    objective, rank = Objective(observed, at.ridges, at.bias_ridges), at.factors.rank
    squares = np.diag(observed.gram(COLUMNS, at.factors.right, at.factors.width, plain=True))
    rows = _refitted(objective, ROWS, at.factors.right, squares)
    squares = np.diag(rows.plain).copy()
    if at.bias_ridges:  # `blocks` shrinks c to zero, so b carries the free mean for the moment
        mean = float(at.factors.right[:, rank + 1].mean(dtype=np.float64))
        rows.factor[:, rank] += mean
        squares[rank] += observed.shape[0] * mean**2
    cols = _refitted(objective, COLUMNS, rows.factor, squares)
    entries, total = observed.training_sums
    misfit = total - cols.explained - objective.of_side(COLUMNS, cols.weighted, cols.plain)
    misfit = max(misfit, 10 * float(np.finfo(rows.factor.dtype).eps) * total)
    # With few entries to spare, MacKay's update overshoots. Part of EM's has the same fixed point.
    spare = entries - float(np.sum(rows.fitted + cols.fitted))
    inertia = max(0.0, LEARNING.spare_entries * entries - spare)
    noise = (misfit + inertia * at.noise) / (spare + inertia)

    # Each side's penalty over the noise: the prior's part, and the part for the other's variance.
    pairs = (rows, cols), (cols, rows)
    own = [x.determined + y.variance * np.diag(x.counted)[:rank] for x, y in pairs]
    sizes = np.diag(rows.weighted * cols.weighted)[:rank] + 1e-200
    wanted = np.sort(noise * np.sqrt(np.abs(own[0] * own[1]) / sizes))
    edge = noise_edge(observed, noise)
    ridges, bias_ridges = np.clip(wanted, 1e-9 * edge, cap * edge), None
    if at.bias_ridges:
        of_rows, of_cols = (_bias_ridge(x, side, noise) for side, x in enumerate((rows, cols)))
        free = BIAS_RIDGES[0]
        bias_ridges = free if free_side == ROWS else of_rows, free if free_side else of_cols
        shift = mean + rows.plain[rank, rank + 1] / observed.shape[0]
        rows.factor[:, rank] -= shift
        cols.factor[:, rank + 1] += shift
        rows = _centred(rows, rank, shift - mean)

    both = (rows.weighted, rows.plain), (cols.weighted, cols.plain)
    trades, known = Objective(observed, at.ridges, bias_ridges).trades(*both)
    fitted = at.factors._replace(left=rows.factor, right=cols.factor)
    floor = waiting_size(observed, ridges)
    factors = balanced(fitted, known, floor, observed, first=trades)
    shares = -np.sort(-np.diag(rows.counted * cols.counted)[:rank]) / observed.size**2 / noise
    progress = int(np.sum(wanted < edge)), abs(noise / at.noise - 1), at.steps + 1
    return Belief(factors, ridges, bias_ridges, noise, shares, *progress)


def _refitted(objective: Objective, side: int, other: Factor, squares: Floats) -> _Side:
    observed, rank, shift = objective.observed, len(objective.ridges), objective.shift(side)
    counts, lines = observed.counts[side], observed.shape[side]
    constant, slope = (pair[side] for pair in observed.weighting[:2])
    blocks = objective.blocks(side, other, squares, fit=True, counts=counts)
    factor, (inverse, counted_inverse) = blocks.fitted, blocks.variances
    plain = observed.gram(side, factor, len(shift), plain=True)
    counted = inner(factor, factor, len(shift), observed.threads, counts) if rank else plain
    counted = (
        (observed.comm.sum if side == ROWS else observed.comm.agreed)(counted) if rank else counted
    )
    determined = lines - objective.ridges * constant * inverse[:rank]
    fitted = lines - shift * inverse
    fitted[:rank] = determined - objective.ridges * slope * counted_inverse[:rank]
    fitted[np.arange(len(shift)) == objective.frozen(side)] = 0
    grams = plain, counted, constant * plain + slope * counted
    variance = counted_inverse[:rank] / observed.size
    return _Side(factor, *grams, blocks.explained, fitted, determined, variance)


def _bias_ridge(of: _Side, side: int, noise: float) -> float:
    offset, ones = len(of.plain) - 2 + side, len(of.plain) - 1 - side
    squares = of.plain[offset, offset] - of.plain[offset, ones] ** 2 / of.plain[ones, ones]
    return float(np.clip(noise * of.fitted[offset] / max(squares, 1e-200), *BIAS_RIDGES))


def _centred(rows: _Side, rank: int, mean: float) -> _Side:
    """Its plain Gram matrix, after `mean` has been taken from b."""
    move = np.eye(rank + 2)
    move[rank + 1, rank] = -mean
    return rows._replace(plain=move.T @ rows.plain @ move)


def waiting_size(observed: Observed, ridges: Floats) -> Floats:
    """A hidden component keeps a right factor as if it had this size, and so can grow."""
    return LEARNING.waiting_size * ridges / observed.density


def noise_edge(observed: Observed, noise: float) -> float:
    """The spectral norm of noise on the entries, with the lines weighted as in the ridge."""
    rows, cols = observed.unweighted_counts
    squares = noise * rows * cols / observed.size
    return math.sqrt(squares) * sum(side**-0.5 for side in observed.shape)


def widened(observed: Observed, at: Belief, extra: int, rng: np.random.Generator) -> Belief:
    """With more components, along the residual's leading vectors. The further one stands above the
    noise, the less it is shrunk."""
    more = power_start(observed, extra, at.factors, LEARNING.power_iterations, rng)
    known, edge = observed.spectrum(more), noise_edge(observed, at.noise)
    ridges = edge * edge / np.maximum(known.s, edge)
    sizes = np.maximum(known.s - ridges, LEARNING.first_size * edge) / observed.density
    right = mapped_right(more.right, known.to_v * np.sqrt(sizes), observed)
    factors = at.factors.beside(Factors(np.zeros_like(more.left), right, extra))
    shares = np.pad(at.shares, (0, extra))
    return Belief(factors, np.append(at.ridges, ridges), at.bias_ridges, at.noise, shares)
