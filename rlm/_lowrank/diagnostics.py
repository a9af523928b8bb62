"""Warnings about data that cannot determine the matrix, whatever the solver."""

from collections.abc import Callable

import numpy as np

from rlm._core.connectivity import column_roots
from rlm._data.triplets import Triplets
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.problem.observed import COLUMNS, Observed
from rlm._lowrank.selection.policy import TABLE
from rlm._typing import Flags, Integers

_POOR_FIT = 0.5  # of the variance
_JUDGED = 8  # entries; under a ridge, a shorter line is mostly the prior's anyway


class DoubtOfValues(str):
    """It holds for any model of the data, and not for this fit alone."""


class DoubtOfOutliers(str):
    """A robust loss would settle it. It becomes an `OutlierWarning`."""


class _DoubtOfTail(DoubtOfValues, DoubtOfOutliers):
    pass


def of_values(learnt: Problem, noise: float) -> list[str]:
    """`noise` is the share of the variance that the fit leaves."""
    moments = learnt.moments
    assert moments is not None
    if not moments.deviations.any() and np.ptp(moments.means[moments.counts > 0]) == 0:
        return [
            DoubtOfValues(
                "All the observed values are equal, which says nothing about the other cells: each "
                "gets that same value. If these are clicks or purchases, add entries of 0 as well."
            )
        ]
    if (far := learnt.observed.largest_value) > TABLE.heavy_tail and noise > _POOR_FIT:
        return [
            _DoubtOfTail(
                f"The values have a heavy tail: one is {far:.0f} standard deviations from the "
                "mean, and such values rule a least-squares fit. Look for faulty values, or set "
                "loss='cauchy'. If these are counts or amounts, try their logarithms, as from "
                "numpy.log1p."
            )
        ]
    return []


FOLLOWED = (
    "On all entries, this loss let the outliers draw the fit far towards them. So the fit and its "
    "cost are those of the other entries alone."
)
UNSETTLED = (
    "The fit kept changing its mind on which entries are outliers, and may be wrong. Look at "
    "model.outliers, and set rank or f_scale."
)


def of_disowned(entries: Triplets, owned: Flags, rank: int) -> list[str]:
    """Lines in which a robust fit may have taken the wrong side. `rank` is 0 under a ridge."""
    comm, counts = entries.comm, []
    for side, index in enumerate((entries.rows, entries.cols)):
        both = np.array(
            [np.bincount(x, minlength=entries.shape[side]) for x in (index, index[owned])]
        )
        given, kept = comm.sum(both) if side == COLUMNS else both
        # Any `rank` entries of a line fit, so only the others vouch for it.
        doubtful = (given - kept >= np.maximum(kept - rank, 1)) & (given >= (_JUDGED, 0)[rank > 0])
        counts.append(int(np.count_nonzero(doubtful)))
    counts[0] = comm.sum(counts[0])
    if not any(counts):
        return []
    return [
        f"The fit disowns so many of the entries in {_lines(counts)} that it may be wrong "
        "there. Look at model.outliers, and add entries or raise f_scale."
    ]


def of_pattern(problem: Problem) -> list[str]:
    """All findings in one sentence. A ridge settles what few entries leave open."""
    observed, (rank, ridge) = problem.observed, problem.hyperparameters[:2]
    comm, counts = observed.comm, [observed.by_row.counts, observed.col_counts]
    if observed.scaling.transposed:
        counts.reverse()

    def tally(test: Callable[[Integers], Flags]) -> list[int]:
        rows, cols = (int(np.count_nonzero(test(x))) for x in counts)
        return [comm.sum(rows), cols]

    filled, findings, (m, n) = tally(lambda x: x > 0), [], observed.scaling.shape
    empty = [comm.sum(m) - filled[0], n - filled[1] - int(problem.columns.constant.sum())]
    if any(empty):
        findings.append(f"there are no entries in {_lines(empty)}, so the factors are zero there")
    if (blocks := _blocks(observed)) > 1:
        findings.append(
            f"the entries fall into {blocks:,} disconnected blocks with no row or column in "
            "common, so the cells between the blocks are arbitrary"
        )
    if ridge == 0:
        rank = min(rank, *filled)
        short = tally(lambda x: (x > 0) & (x < rank))
        if any(short):
            findings.append(f"there are fewer entries than the rank, {rank}, in {_lines(short)}")
        if observed.size < (freedom := rank * (sum(filled) - rank)):
            findings.append(
                f"{observed.size:,} entries are fewer than the {freedom:,} degrees of freedom "
                f"at rank {rank}"
            )
    if not findings:
        return []
    remedy = "Add entries" + (", lower the rank or set a ridge" if ridge == 0 else "")
    return [f"The data does not determine the whole matrix: {'; '.join(findings)}. {remedy}."]


def _blocks(observed: Observed) -> int:
    roots = observed.comm.joined(column_roots(observed.by_row, observed.by_col))
    if (n := observed.shape[1]) < len(roots) and roots.any():
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        links = np.ones(len(roots), bool), (np.arange(len(roots)) % n, roots)
        roots = connected_components(coo_array(links, shape=(n, n)), directed=False)[1]
    return int(np.count_nonzero(np.bincount(roots[:n][observed.col_counts > 0])))


def _lines(counts: list[int]) -> str:
    named = zip(counts, ("row", "column"), strict=True)
    return " and ".join(f"{count:,} {name}{'s' * (count != 1)}" for count, name in named if count)
