"""Signs that a frame which is fitted as a wide table is something else."""

import itertools
from typing import Any

import numpy as np

from rlm._data.frames.base import FROM_FRAME
from rlm._data.names import by_role, names_ids
from rlm._typing import Floats

_WIDEST_UNNAMED_LONG = 5


def doubt_about(names: list[Any], values: Floats) -> str | None:
    """A warning's text, if a frame that is fitted as a wide table has columns of ids."""
    texts = {x: name for x, name in enumerate(names) if isinstance(name, str)}
    width = len(names)

    def is_whole(column: int) -> bool:
        return bool((values[:, column] == np.round(values[:, column])).all())

    def is_key(pair: tuple[int, ...]) -> bool:
        if not all(map(is_whole, pair)):
            return False
        distinct = [len(np.unique(values[:, x])) for x in pair]
        pairs = len(np.unique(values[:, pair[0]] + 1j * values[:, pair[1]]))
        repeats = (min if width == 3 else max)(distinct) <= 0.8 * len(values)
        return repeats and pairs > 0.9 * len(values) and pairs > max(distinct) * (width > 3)

    ids = [x for x, name in texts.items() if names_ids(name) and is_whole(x)]
    roles = by_role(texts, 2)
    pairs = itertools.combinations(range(3), 2) if width == 3 else [(0, 1)]
    is_small = 3 <= width <= _WIDEST_UNNAMED_LONG and np.isnan(values).any(axis=0).sum() < 2
    if (width > 2 and roles and all(map(is_whole, roles))) or (
        is_small and any(map(is_key, pairs))
    ):
        return (
            f"the table is fitted as {len(values):,} rows by {width} columns, but it looks like a "
            f"list of entries. If it has one line an entry, pass {FROM_FRAME}."
        )
    if ids:
        return (
            f"the column {names[ids[0]]!r} is fitted as data, but it looks like ids. Make it the "
            f"index or drop it; a table with one line an entry goes in {FROM_FRAME}."
        )
    return None
