"""Patterns of entries that cannot determine the matrix, whatever the solver."""

import numpy as np

from rlm._completion.observed import Observed
from rlm._core.connectivity import count_blocks


def doubts(observed: Observed, rank: int, ridge: float) -> str | None:
    """One sentence with all the findings, or None. A ridge settles what few entries leave open."""
    counts = [observed.by_row.counts, observed.by_col.counts]
    if observed.frame.transposed:
        counts.reverse()
    filled = [int(np.count_nonzero(x)) for x in counts]
    findings = []
    empty = [size - count for size, count in zip(observed.frame.shape, filled, strict=True)]
    if any(empty):
        findings.append(f"there are no entries in {_lines(empty)}, so the factors are zero there")
    if (
        blocks := count_blocks(observed.by_row, observed.by_col) - sum(observed.shape) + sum(filled)
    ) > 1:
        findings.append(
            f"the entries fall into {blocks:,} disconnected blocks with no row or column in "
            "common, so the cells between the blocks are arbitrary"
        )
    if ridge == 0:
        rank = min(rank, *filled)
        short = [int(np.count_nonzero((x > 0) & (x < rank))) for x in counts]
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


def _lines(counts: list[int]) -> str:
    named = zip(counts, ("row", "column"), strict=True)
    return " and ".join(f"{count:,} {name}{'s' * (count != 1)}" for count, name in named if count)
