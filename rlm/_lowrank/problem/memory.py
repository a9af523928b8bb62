"""How much memory a fit will take, worked out before any is allocated."""

from rlm._core.dispatch import padded_rank
from rlm._data.triplets import Triplets
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._runtime.memory import require_memory

_LONGEST_SIDE = 2**31 - 1
_REWEIGHTING = 32  # bytes an entry: the weights of two points, by rows and by columns
_FACTORS = 8  # of each side, at once


def entry_bytes(triplets: Triplets, chosen: Hyperparameters) -> int:
    """At the peak: two sorted copies, and the larger of their sources and Newton's residuals."""
    weighted = triplets.weights is not None
    copies = 2 * (4 + (8 if chosen.standardize else triplets.values.itemsize) + 8 * weighted)
    return copies + max(8 * chosen.standardize + 8 * weighted, 8 * (chosen.ridge > 0))


def require_room(
    triplets: Triplets,
    hyperparameters: Hyperparameters,
    workers: int,
    sorted_already: bool,
    robust: bool = False,
) -> None:
    (m, n), entries, width = triplets.shape, len(triplets.values), hyperparameters.width
    per_entry = 8 if sorted_already else entry_bytes(triplets, hyperparameters)
    per_entry += robust * _REWEIGHTING * workers
    in_use = min(m, entries) + min(n, triplets.whole_size)
    a_start = 8.0 * in_use * (width * (width + 1) / 2 + _FACTORS * padded_rank(width))
    needed = per_entry * entries + 8.0 * (m + n) * (3 * width + 4) + workers * a_start
    remedy = "lower the rank, or give ids with gaps as rlm.Entries"
    if per_entry * entries > needed / 2:
        remedy = "use more machines through comm"
    what = f"completing a {m:,} × {n:,} matrix at rank {hyperparameters.rank}"
    require_memory(needed, what, remedy, triplets.comm.neighbours)
    if max(m, n) > _LONGEST_SIDE:
        raise ValueError(f"a side may be at most {_LONGEST_SIDE:,} long, not {max(m, n):,}")
