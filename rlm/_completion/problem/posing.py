"""From entries and hyperparameters to a problem that the kernels can work on."""

import numpy as np

from rlm._completion.problem.hyperparameters import Hyperparameters, column_spreads
from rlm._completion.problem.memory import require_room
from rlm._completion.problem.objective import Problem
from rlm._completion.problem.observed import observe, observe_plainly
from rlm._data.triplets import Triplets


def posed(
    entries: Triplets, chosen: Hyperparameters, threads: int, workers: int, plain: bool
) -> Problem:
    """`workers` starts will run at once. A `plain` problem stays in the user's own units."""
    require_room(entries, chosen, workers)
    scales = column_spreads(entries) if chosen.standardize else np.ones(entries.shape[1])
    if plain:
        return Problem(observe_plainly(entries, chosen.width, threads), chosen, entries, scales)
    scaled = entries.divided(scales) if chosen.standardize else entries
    observed = observe(
        scaled, chosen.width, threads, centre=chosen.biases, by_count=chosen.by_count
    )
    return Problem(observed, chosen, entries, scales)
