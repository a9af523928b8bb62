"""Patterns of entries that cannot determine the matrix, whatever the solver."""

from collections.abc import Callable

import numpy as np

from rlm._completion.problem.observed import Observed
from rlm._core.connectivity import column_roots
from rlm._typing import Flags, Integers


def doubts(observed: Observed, rank: int, ridge: float) -> str | None:
    """One sentence with all the findings, or None. A ridge settles what few entries leave open."""
    comm, counts = observed.comm, [observed.by_row.counts, observed.col_counts]
    if observed.scaling.transposed:
        counts.reverse()

    def tally(test: Callable[[Integers], Flags]) -> list[int]:
        rows, cols = (int(np.count_nonzero(test(x))) for x in counts)
        return [comm.sum(rows), cols]

    filled, findings, (m, n) = tally(lambda x: x > 0), [], observed.scaling.shape
    empty = [comm.sum(m) - filled[0], n - filled[1]]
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
        return None
    remedy = "Add entries" + (", lower the rank or set a ridge" if ridge == 0 else "")
    return f"The data does not determine the whole matrix: {'; '.join(findings)}. {remedy}."


def _blocks(observed: Observed) -> int:
    roots = observed.comm.joined(column_roots(observed.by_row, observed.by_col))
    if (n := observed.shape[1]) < len(roots) and roots.any():
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        links = np.ones(len(roots), bool), (np.arange(len(roots)) % n, roots)
        roots = connected_components(coo_array(links, shape=(n, n)), directed=False)[1]
    return len(np.unique(roots[:n][observed.col_counts > 0]))


def _lines(counts: list[int]) -> str:
    named = zip(counts, ("row", "column"), strict=True)
    return " and ".join(f"{count:,} {name}{'s' * (count != 1)}" for count, name in named if count)
