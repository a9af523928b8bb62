"""Data of exactly low rank needs no ridge, and no entry held out to show that."""

import numpy as np

from rlm._completion.fit.context import FitState
from rlm._completion.problem.hyperparameters import PartialHyperparameters
from rlm._completion.selection.selector import FIRST_RANK, Selection, is_narrow_table
from rlm._core.pattern import occupied
from rlm._data.triplets import Triplets
from rlm._solvers.report import Status
from rlm._solvers.restarts import Run

_TINY = 500  # entries; a probe on so few is quick, whatever their spectrum
_PREDICTABLE = 0.25  # a held-out error below this share of the spread may hide an exact fit
_EVIDENCE = 1.1  # entries a degree of freedom at which an exact fit is no accident
_INEXACT = (Status.STATIONARY, Status.STALLED, Status.DIVERGED, Status.GRAD_TARGET)


def first_probe_rank(entries: Triplets, asked: PartialHyperparameters, threads: int) -> int:
    """0 for no probe. A narrow table's spectrum seldom has a gap, which makes one slow."""
    slow = not _is_posed(asked) and entries.whole_size > _TINY and is_narrow_table(entries)
    if not asked.is_open or asked.ridge or slow:
        return 0
    return asked.rank or max(1, min(FIRST_RANK, _evident_rank(entries, threads)))


def second_probe_rank(
    entries: Triplets, asked: PartialHyperparameters, selection: Selection, threads: int
) -> int:
    if not asked.is_open or asked.ridge or not selection.relative_error < _PREDICTABLE:
        return 0
    return asked.rank or min(selection.hyperparameters.rank + 2, _evident_rank(entries, threads))


def refutes(probe: Run[FitState], entries: Triplets, asked: PartialHyperparameters) -> bool:
    """Whether the probe met noise, or fitted the entries only because they are so few."""
    if probe.stop.status in _INEXACT:
        return True
    found = max(1, int(np.count_nonzero(probe.point.point.s)))
    return probe.stop.converged and not _is_posed(asked) and found > _evident_rank(entries, 1, 1.0)


def _is_posed(asked: PartialHyperparameters) -> bool:
    return asked.rank is not None and asked.ridge is not None


def _evident_rank(entries: Triplets, threads: int, evidence: float = _EVIDENCE) -> int:
    """The highest whose degrees of freedom the entries outnumber by the factor `evidence`."""
    m = entries.comm.sum(int(occupied(entries.rows, entries.shape[0], threads).sum()))
    n = int(np.sum(entries.comm.sum(occupied(entries.cols, entries.shape[1], threads) * 1) > 0))
    ranks = np.arange(1, min(m, n) + 1)
    return int(np.count_nonzero(evidence * ranks * (m + n - ranks) < entries.whole_size))
