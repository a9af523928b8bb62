"""Gaps that come in blocks are harder to fill than scattered ones.

To see how much harder, lines borrow each other's gaps: what a borrower has where its lender has
nothing is held out.
"""

from typing import NamedTuple

import numpy as np

from rlm._data.hashing import row_hashes
from rlm._data.triplets import Triplets
from rlm._lowrank.selection.policy import HOLDOUT, TABLE
from rlm._typing import Flags, Integers


class Borrowed(NamedTuple):
    places: tuple[Integers, Integers]
    """Among this process's entries: those that rows have lost, and those that columns have."""
    gapped: tuple[int, int]
    """How many rows and how many columns have real gaps."""


def borrowed_gaps(entries: Triplets, salt: int) -> Borrowed | None:
    """None if the real gaps are scattered, or are most of the matrix."""
    (m, n), comm = entries.whole_shape, entries.comm
    if not (1 - HOLDOUT.densest_gaps) * m * n <= entries.whole_size < m * n:
        return None
    # A panel of rows that does not depend on their order or process. Rare gaps get their share.
    hashes, counts = (
        row_hashes(entries, salt),
        np.bincount(entries.rows, minlength=entries.shape[0]),
    )
    in_panel, height = np.zeros(len(counts), bool), max(64, HOLDOUT.panel // n)
    for among, most in ((counts > 0, height), ((counts > 0) & (counts < n), height // 4)):
        in_panel |= among & (hashes <= np.sort(comm.joined(hashes[among]))[:most].max(initial=0))
    order = np.sort(comm.joined(hashes[in_panel]))
    places = np.flatnonzero(in_panel.take(entries.rows))
    cells = np.searchsorted(order, hashes)[entries.rows[places]], entries.cols[places]
    marks = np.zeros((len(order), n), np.int8)
    marks[cells] = 1
    seen, rng = comm.sum(marks) > 0, np.random.default_rng(salt)
    gaps = ~seen & seen.any(axis=0)
    shuffled = rng.permuted(gaps.ravel()).reshape(gaps.shape)
    if comm.agreed(_spectral_norm(gaps) <= HOLDOUT.structure * _spectral_norm(shuffled) + 0.5):
        return None
    by_rows, by_cols = _lost(seen, gaps, rng)[cells], _lost(seen.T, gaps.T, rng).T[cells]
    gapped = int(gaps.any(axis=1).sum()), int(gaps.any(axis=0).sum())
    return Borrowed((places[by_rows], places[by_cols]), gapped)


def _spectral_norm(flags: Flags) -> float:
    """About the mean."""
    centred = (flags if len(flags) >= flags.shape[1] else flags.T) - np.float32(flags.mean())
    return float(np.sqrt(np.linalg.eigvalsh(centred.T @ centred)[-1]))


def _lost(seen: Flags, gaps: Flags, rng: np.random.Generator) -> Flags:
    """The cells that rows lose to borrowed gaps. None keeps fewer entries than any line with
    real gaps has, or its error would say nothing of theirs.
    """
    lost = np.zeros(seen.shape, bool)
    if len(seen) >= TABLE.fewest_entries:
        lenders = rng.choice(np.flatnonzero(gaps.any(axis=1)), len(seen))
        borrowers = rng.permutation(len(seen))
        cells = seen[borrowers] & gaps[lenders]
        counts = cells.sum(axis=1)
        sizes = seen.sum(axis=1)
        fewest = sizes[gaps.any(axis=1) & (sizes > 0)].min(initial=sizes.max())
        counts *= sizes[borrowers] - counts >= max(1, fewest)
        taken = (counts > 0) & (np.cumsum(counts) - counts < 0.7 * HOLDOUT.share * seen.sum())
        lost[borrowers[taken]] = cells[taken]
    return lost
