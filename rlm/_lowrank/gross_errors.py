"""Signs of gross errors in a plain fit. It leaves them in its residuals, or bends to them."""

import numpy as np

from rlm._lowrank.diagnostics import DoubtOfOutliers
from rlm._lowrank.fit.context import FitState
from rlm._lowrank.problem.factors import Factors
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.problem.observed import COLUMNS, ROWS, Observed
from rlm._lowrank.problem.robustness import CUTOFF, WIDTHS, LineScales
from rlm._manifolds.fixed_rank import Point
from rlm._optimize.report import Status
from rlm._optimize.restarts import Run
from rlm._typing import Floats

_FEWEST_FREE = 30  # entries beyond the degrees of freedom; fewer say nothing of their own tail
_ROUNDING = 1e-6  # of the data; smaller residuals harm nobody
_ISOLATED = 0.3  # of the squares; an outlier also raises the other residuals of its lines
_SCALE_STEPS = 6
_UNEVEN = 10.0  # times the noise; a line with more is no longer excused as merely noisy
_LOCAL = 0.8  # of a component's squares, in a few rows and in a few columns
_HEAVY = 0.1, 20  # a line's leverage, and that over the mean, from which it is looked at
_LONELY = 0.98  # a leverage at which a line has a component to itself
_BENT = 5.0  # a line's fitted RMS, over the mean size of its entries
_REMEDY = "Set loss='cauchy', and list them with model.outliers."


def signs(problem: Problem, run: Run[FitState]) -> list[str]:
    """A run that a limit or a target has ended is not judged."""
    status, (point, offsets, *_) = run.stop.status, run.point
    if status in (Status.STATIONARY, Status.STALLED, Status.DIVERGED):
        share = _left_over(problem, problem.observed.factors(point, offsets))
        if share > _ISOLATED:
            return [
                DoubtOfOutliers(
                    f"A few entries have {min(share, 1):.0%} of the squared residuals. They look "
                    f"like gross outliers, which can ruin a least-squares fit. {_REMEDY}"
                )
            ]
    if status in (Status.STATIONARY, Status.EXACT_FIT) and _is_distorted(problem.observed, point):
        return [
            DoubtOfOutliers(
                "The fit bends far out of its way in a few rows or columns, as it does to follow "
                f"gross outliers. {_REMEDY}"
            )
        ]
    return []


def _left_over(problem: Problem, at: Factors) -> float:
    """The share of the squares in residuals that stand out, in their own row and column too.

    Large ones that fill whole lines come from uneven noise, or from a missing component.
    """
    observed, freedom = problem.observed, problem.objective(at.rank).freedom(at)
    if observed.size * (1 - freedom.share) < _FEWEST_FREE:
        return 0.0
    sizes = observed.sizes(by_row := observed.residuals_by(ROWS, at))
    noise = max(sizes.noise(freedom.share), _ROUNDING)
    total = sizes.squares(noise)
    if sizes.squares(noise, CUTOFF * noise) <= total / 2:
        return 0.0
    floor, widths = WIDTHS["cauchy"] * noise, []
    for side, residuals in enumerate((by_row, observed.residuals_by(COLUMNS, at))):
        scales = LineScales(observed.patterns[side], observed.counts[side], floor)
        for _ in range(_SCALE_STEPS):
            scales.follow(residuals, freedom[:2][side], floor, widens=True)
        widths.append(np.minimum(scales.values / floor, _UNEVEN))
    pattern = observed.by_row
    ratios = np.abs(by_row, out=by_row)[: pattern.size]
    ratios *= (1 if pattern.weights is None else np.sqrt(pattern.weights[: pattern.size])) / noise
    far = np.flatnonzero(ratios > CUTOFF)
    rows = (np.searchsorted(pattern.starts, far, side="right") - 1) % max(pattern.lines, 1)
    limits = CUTOFF * np.maximum(widths[ROWS][rows], widths[COLUMNS][pattern.index[far]])
    gross = ratios[far][ratios[far] > limits]
    return observed.comm.sum(float(np.sum(gross**2))) / total


def _is_distorted(observed: Observed, point: Point) -> bool:
    """Lines with few entries may be so by chance, and those have a warning of their own."""
    rank, bases = len(point.s), (point.U, point.V)
    if observed.size < 2 * rank * (sum(observed.shape) - rank):
        return False
    leverages, shares = [np.einsum("ic,ic->i", x, x) for x in bases], []
    for side, basis in enumerate(bases):
        least = max(0.02, _HEAVY[1] / 2 / observed.shape[side])
        squares = basis[leverages[side] > least] ** 2
        shares.append(np.sum(squares * (squares > least), axis=0))
    local = np.minimum(observed.comm.sum(shares[ROWS]), shares[COLUMNS]) > _LOCAL
    local &= point.s > _ROUNDING * point.s.max(initial=0)
    return observed.comm.any(local.any()) or _has_bent_line(observed, point, leverages)


def _has_bent_line(observed: Observed, point: Point, of_lines: list[Floats]) -> bool:
    """One that has a component to itself, or is far larger than its entries."""
    comm, rank = observed.comm, len(point.s)
    for side, leverages in enumerate(of_lines):
        heavy = leverages > max(_HEAVY[0], _HEAVY[1] * rank / observed.shape[side])
        heavy &= observed.counts[side] > 2 * rank + 8
        if not comm.any(heavy.any()):
            continue
        heavy = comm.agreed(heavy) if side == COLUMNS else heavy
        at, pattern = observed.factors(point), observed.patterns[side]
        own, gram = at[:2][side][heavy, :rank], observed.grams(at, plain=True)[1 - side]
        fitted = np.sum(own @ gram * own, axis=1) / observed.shape[1 - side]
        nothing = observed.factors(point._replace(s=0 * point.s))
        values = np.abs(observed.residuals_by(side, nothing)[: pattern.size])
        sums = np.bincount(pattern.own_index(), values, pattern.lines)
        usual = ((comm.sum(sums) if side == COLUMNS else sums) / observed.counts[side])[heavy]
        if comm.any(np.any((leverages[heavy] > _LONELY) | (fitted > (_BENT * usual) ** 2))):
            return True
    return False
