"""Which kind each column of a table is."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rlm import _checks
from rlm._data.frames import Levels
from rlm._data.labels import UNSEEN, Labels
from rlm._posterior.limits import Limits
from rlm._posterior.policy import TABLE
from rlm._posterior.tables.categories import Categories
from rlm._posterior.tables.linearity import with_linear_columns
from rlm._posterior.tables.marginals import Ordered
from rlm._posterior.tables.rows import Marginal
from rlm._typing import Floats

KINDS = ("real", "ordinal", "category")


def checked_kinds(kinds: Any, columns: Labels) -> dict[int, str]:
    """By position: those that the user has set."""
    if isinstance(kinds, str):
        kind = _checks.choice("kinds", kinds, ("auto", *KINDS))
        return {} if kind == "auto" else dict.fromkeys(range(columns.size), kind)
    if not isinstance(kinds, Mapping):
        raise TypeError(
            f"kinds must be 'auto', or map columns to {', '.join(KINDS)}, not {kinds!r}"
        )
    found = {}
    for name, kind in kinds.items():
        position = int(columns.lookup([name])[0])
        if (
            position == UNSEEN
            and isinstance(name, int)
            and 0 <= name < columns.size
            and isinstance(columns.name(0), str)
        ):
            position = name
        if position == UNSEEN:
            raise ValueError(
                f"kinds has {name!r}, which is none of the columns, such as {columns.name(0)!r}"
            )
        if _checks.choice(f"kinds[{name!r}]", kind, ("auto", *KINDS)) != "auto":
            found[position] = kind
    return found


def has_few_levels(values: Floats) -> bool:
    return 1 < len(np.unique(values)) <= min(TABLE.few_levels, len(values) / 3)


def marginals_of(
    table: Floats,
    limits: Limits,
    kinds: dict[int, str],
    levels: Mapping[int, Levels],
    columns: Labels,
) -> list[Marginal]:
    marginals: list[Marginal] = []
    censored = limits.counts(table.shape[1])
    for column, cells in enumerate(table.T):
        if not len(values := cells[~np.isnan(cells)]):
            raise ValueError(
                f"the column {columns.name(column)!r} has no values to learn from; drop it"
            )
        kind = kinds.get(column)
        if column in levels:
            if kind == "real":
                raise ValueError(
                    f"the column {columns.name(column)!r} is text or yes/no, so it cannot be 'real'"
                )
            if (
                kind == "ordinal"
                and not levels[column].is_ordered
                and len(levels[column].values) > 2
            ):
                raise ValueError(
                    f"the column {columns.name(column)!r} has texts, whose order is not known; "
                    "make it an ordered categorical or numbers, or leave it a category"
                )
            kind = kind or ("ordinal" if levels[column].is_ordered else "category")
        if censored[column].any():  # its values beyond the limits are none of those seen
            marginals.append(Ordered.of(values, False, False, censored=tuple(censored[column])))
        elif kind == "category":
            marginals.append(Categories.of(values))
        else:
            is_ordinal = kind == "ordinal" or (kind is None and has_few_levels(values))
            is_whole = kind is None and bool((values == values.round()).all())
            marginals.append(Ordered.of(values, is_ordinal, is_whole))
    return with_linear_columns(marginals, table, censored)
