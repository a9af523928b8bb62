"""From entries and hyperparameters to a problem that the kernels can work on."""

import numpy as np

from rlm._data.moments import Columns, column_moments
from rlm._data.triplets import Triplets
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.memory import require_room
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.problem.observed import observe, observe_plainly
from rlm._lowrank.problem.scaling import ColumnScaling

_SURELY_CONSTANT = 30  # equal values; so many are no accident, even among ratings


def posed(
    entries: Triplets,
    chosen: Hyperparameters,
    threads: int,
    workers: int,
    plain: bool = False,
    earlier: Problem | None = None,
    moments: Columns | None = None,
    sound: Triplets | None = None,
) -> Problem:
    """`workers` starts will run at once. A `plain` problem stays in the user's own units.

    The sorted entries of an `earlier` problem are used again if they can be. A robust fit names
    the entries that are `sound`.
    """
    earlier = earlier if earlier and earlier.entries is entries else None
    require_room(entries, chosen, workers, earlier is not None, robust=sound is not None)
    lines, n = chosen.ridge_scaling.lines, entries.shape[1]
    columns = ColumnScaling(np.ones(n), np.zeros(n), np.zeros(n, bool))
    if plain:
        return Problem(
            entries, observe_plainly(entries, chosen.width, threads), chosen, columns, None
        )
    moments = moments or (earlier.moments if earlier else None)
    if chosen.standardize or lines == "blend":
        columns = _column_scaling(moments := moments or column_moments(entries), chosen)
    if (
        earlier
        and all(map(np.array_equal, columns[:3], earlier.columns[:3]))
        and (earlier.hyperparameters.biases if chosen.biases else not earlier.observed.scaling.mean)
        and (workers == 1 or earlier.observed.threads == 1)
    ):
        observed = earlier.observed
    else:
        sound = sound and columns.applied(sound)
        observed = observe(columns.applied(entries), chosen.width, threads, chosen.biases, sound)
    return Problem(entries, observed.with_weights(lines), chosen, columns, moments)


def _column_scaling(moments: Columns, chosen: Hyperparameters) -> ColumnScaling:
    """Where the columns' offsets are free, centring changes no result, and keeps float32 exact."""
    free = chosen.standardize and chosen.biases and chosen.ridge_scaling.col_offsets == 0
    constant = (moments.deviations == 0) & (moments.counts >= (1 if free else _SURELY_CONSTANT))
    constant &= chosen.biases and chosen.ridge_scaling.lines == "blend"
    constant &= moments.counts[~constant].any()  # something must be left to fit
    scales = moments.spreads if chosen.standardize else np.ones(len(constant))
    return ColumnScaling.of(
        scales, np.where(constant | free, moments.means, 0.0), constant, moments.counts == 0
    )
