"""The posterior's side of the warning about rows in time."""

import numpy as np

from rlm._data.triplets import Triplets
from rlm._lowrank.diagnostics.order import warn_of_order
from rlm._posterior.censored import Belief
from rlm._typing import Floats, Integers

_GAPS = 30  # of a column, whose spreads stand for its error


def messages_of_order(entries: Triplets, belief: Belief, threads: int) -> list[str]:
    def errors_of(part: Floats, rows: Integers, cols: Integers) -> Floats:
        errors = np.full(len(cols), np.nan)
        for place, column in enumerate(cols.tolist()):
            gaps = rows[np.isnan(part[:, place])]
            if len(gaps) and column not in belief.unordered:
                gaps = np.ascontiguousarray(gaps[:: 1 + len(gaps) // _GAPS])
                spreads = belief.std(gaps, np.full(len(gaps), column), True, threads)
                errors[place] = np.hypot.reduce(spreads) / np.sqrt(len(gaps))
        return errors

    return [x.message for x in warn_of_order(entries, errors_of)]
