"""How much memory a fit will take, worked out before any is allocated."""

from rlm._core.dispatch import padded_rank
from rlm._data.triplets import Triplets
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._runtime.memory import require_memory

_LONGEST_SIDE = 2**31 - 1
_REWEIGHTING = 32  # bytes an entry: the weights of two points, by rows and by columns
_FACTORS = 8  # of each side, at once


def _entry_bytes(entries: Triplets, chosen: Hyperparameters) -> int:
    """At the peak: two sorted copies, and the larger of their sources and Newton's residuals."""
    weight = 0 if entries.weights is None else 8
    value = 8 if chosen.standardize else entries.values.itemsize
    sources = weight + (8 if chosen.standardize else 0)
    residuals = 8 if chosen.ridge > 0 else 0
    return 2 * (4 + value + weight) + max(sources, residuals)


def require_room(
    entries: Triplets,
    chosen: Hyperparameters,
    workers: int,
    sorted_already: bool,
    robust: bool = False,
) -> None:
    """Refuses a fit that would not fit in memory, with `workers` starts at once."""
    m, n = entries.shape
    count, width = len(entries.values), chosen.width
    per_entry = 8 if sorted_already else _entry_bytes(entries, chosen)
    if robust:
        per_entry += _REWEIGHTING * workers
    lines_in_use = min(m, count) + min(n, entries.whole_size)
    per_start = 8.0 * lines_in_use * (width * (width + 1) / 2 + _FACTORS * padded_rank(width))
    needed = per_entry * count + 8.0 * (m + n) * (3 * width + 4) + workers * per_start
    remedy = "lower the rank, or give ids with gaps as rlm.Entries"
    if per_entry * count > needed / 2:
        remedy = "use more machines through comm"
    what = f"completing a {m:,} × {n:,} matrix at rank {chosen.rank}"
    require_memory(needed, what, remedy, entries.comm.neighbours)
    if max(m, n) > _LONGEST_SIDE:
        raise ValueError(f"a side may be at most {_LONGEST_SIDE:,} long, not {max(m, n):,}")
