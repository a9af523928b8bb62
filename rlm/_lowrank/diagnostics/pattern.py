"""Warnings about entries that are too few or too far apart to determine the matrix."""

from collections.abc import Callable

import numpy as np

from rlm._core.connectivity import column_roots
from rlm._data.labels import Labels
from rlm._data.triplets import Triplets
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, SIDES
from rlm._lowrank.fit.findings import FitWarning
from rlm._lowrank.problem.problem import Problem
from rlm._typing import Flags, Integers

_JUDGED = 8  # entries; under a ridge, a shorter line is mostly the prior's anyway


def warn_of_pattern(problem: Problem, columns: Labels) -> list[FitWarning]:
    """All findings in one sentence. A ridge settles what few entries leave open."""
    dataset, chosen = problem.dataset, problem.hyperparameters
    row_counts, col_counts = dataset.layout.turned(dataset.by_row.counts, dataset.col_counts)

    def count_lines(test: Callable[[Integers], Flags]) -> tuple[int, int]:
        rows = dataset.total(int(np.count_nonzero(test(row_counts))))
        return rows, int(np.count_nonzero(test(col_counts)))

    findings = []
    m, n = dataset.layout.shape
    rows, cols = count_lines(lambda counts: counts > 0)
    empty = dataset.total(m) - rows, n - cols - int(dataset.units.columns.constant.sum())
    if any(empty):
        findings.append(f"there are no entries in {_lines(*empty)}, so the factors are zero there")
    if empty[COLUMNS]:
        fitted = dataset.layout.with_empty_lines(COLUMNS, col_counts.astype(np.float64)) > 0
        first = np.flatnonzero(~fitted & ~dataset.units.columns.constant)[0]
        findings.append(
            f"the fill of an empty column, such as {columns.name(first)!r}, means nothing"
        )
    if (blocks := _count_blocks(dataset)) > 1:
        findings.append(
            f"the entries fall into {blocks:,} disconnected blocks with no row or column in "
            "common, so the cells between the blocks are arbitrary"
        )
    remedy = "Add entries"
    if chosen.ridge == 0:
        remedy = "Add entries, lower the rank or set a ridge"
        rank = min(chosen.rank, rows, cols)
        short = count_lines(lambda counts: (counts > 0) & (counts < rank))
        if any(short):
            findings.append(f"there are fewer entries than the rank, {rank}, in {_lines(*short)}")
        if dataset.size < (freedom := rank * (rows + cols - rank)):
            findings.append(
                f"{dataset.size:,} entries are fewer than the {freedom:,} degrees of freedom "
                f"at rank {rank}"
            )
    if not findings:
        return []
    message = f"The data does not determine the whole matrix: {'; '.join(findings)}. {remedy}."
    return [FitWarning(message)]


def warn_of_few_inliers(
    dataset: Dataset, entries: Triplets, inliers: Flags, rank: int
) -> list[FitWarning]:
    """Of lines in which a robust fit may have taken the wrong side. `rank` is 0 under a ridge."""
    fewest_judged = 0 if rank > 0 else _JUDGED
    counts = []
    for side, lines in zip(SIDES, (entries.rows, entries.cols), strict=True):
        both = [np.bincount(x, minlength=entries.shape[side]) for x in (lines, lines[inliers])]
        given, kept = dataset.totals_by_line(side, np.array(both))
        # Any `rank` entries of a line fit, so only the others vouch for it.
        doubtful = (given - kept >= np.maximum(kept - rank, 1)) & (given >= fewest_judged)
        counts.append(dataset.total_over_lines(side, int(np.count_nonzero(doubtful))))
    if not any(counts):
        return []
    message = (
        f"The fit disowns so many of the entries in {_lines(*counts)} that it may be wrong "
        "there. Look at model.outliers, and add entries or raise f_scale."
    )
    return [FitWarning(message)]


def _count_blocks(dataset: Dataset) -> int:
    n = dataset.shape[COLUMNS]
    roots = dataset.joined(column_roots(dataset.by_row, dataset.by_col))
    if n < len(roots) and roots.any():  # several processes each know some of the links
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        links = np.ones(len(roots), bool), (np.arange(len(roots)) % n, roots)
        roots = connected_components(coo_array(links, shape=(n, n)), directed=False)[1]
    return int(np.count_nonzero(np.bincount(roots[:n][dataset.col_counts > 0])))


def _lines(rows: int, cols: int) -> str:
    parts = []
    for count, name in ((rows, "row"), (cols, "column")):
        if count:
            parts.append(f"1 {name}" if count == 1 else f"{count:,} {name}s")
    return " and ".join(parts)
