"""Which of a frame's columns the posterior can use, and the categories that they hold."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rlm._data.frames import Frame, Levels, SelectedFrame, as_frame
from rlm._data.ids import objects
from rlm._data.labels import UNSEEN, Labels
from rlm._data.triplets import Triplets
from rlm._lowrank.model.unseen import UnseenIdWarning
from rlm._optimize.report import UnderdeterminedWarning
from rlm._posterior.policy import TABLE


def usable_columns(data: Any) -> Any:
    """Without a frame's times, and without its empty columns if it has categories.

    Among numbers alone, the factor model can fill an empty column, as from its features.
    """
    if not (frame := as_frame(data)):
        return data
    times = [x for x in range(len(frame.names)) if frame.has_times(x)]
    rest = [x for x in range(len(frame.names)) if x not in times]
    is_mixed = any(frame.levels(x) for x in rest)
    empty = [x for x in rest if is_mixed and frame.is_empty(x)]
    if len(empty) == len(rest) or not (times or empty):
        return data
    if left := empty + [x for x in times if frame.gaps(x).any()]:
        others = f" The same goes for {len(left) - 1:,} more." if len(left) > 1 else ""
        warnings.warn(
            f"The column {frame.names[left[0]]!r} has {'no values' if empty else 'times'}, so it "
            f"is left out, and its gaps are not filled.{others}",
            UnderdeterminedWarning,
            stacklevel=3,
        )
    return SelectedFrame(frame, [x for x in rest if x not in empty])


def without_idle_columns(data: Any, known: Labels) -> Any:
    """New rows, without the columns that the fit lacks and that have no numbers."""
    if not (frame := as_frame(data)):
        return data
    is_new = known.lookup(frame.names) == UNSEEN
    kept = [x for x in range(len(is_new)) if not (is_new[x] and _has_no_numbers(frame, x))]
    return SelectedFrame(frame, kept) if 0 < len(kept) < len(is_new) else data


def _has_no_numbers(frame: Frame, column: int) -> bool:
    return frame.has_times(column) or frame.is_empty(column) or frame.levels(column) is not None


def levels_of(data: Any) -> dict[int, Levels]:
    """For each column of a frame that is not of numbers."""
    if not (frame := as_frame(data)):
        return {}
    found = {column: frame.levels(column) for column in range(len(frame.names))}
    return {column: levels for column, levels in found.items() if levels}


def with_new_levels(
    data: Any, columns: Labels, levels: Mapping[int, Levels]
) -> Mapping[int, Levels]:
    """Those of the fit, followed by any that only the new rows have."""
    if not (levels and (frame := as_frame(data))):
        return levels
    extended = dict(levels)
    for position, column in enumerate(columns.lookup(frame.names).tolist()):
        if column not in levels or (cells := frame.objects(position)) is None:
            continue
        known = levels[column].values
        is_new = np.isnan(frame.column(position, known, strict=False)) & ~frame.gaps(position)
        if new := list(dict.fromkeys(cells[is_new].tolist())):
            extended[column] = levels[column]._replace(values=objects([*known, *new]))
            warnings.warn(
                f"The column {columns.name(column)!r} has {new[0]!r}, which the fit did not see. "
                "Such cells are kept, and say nothing of their rows.",
                UnseenIdWarning,
                stacklevel=3,
            )
    return extended


def without_new_levels(entries: Triplets, levels: Mapping[int, Levels]) -> Triplets:
    counts = np.full(entries.shape[1], np.inf)
    counts[list(levels)] = [len(x.values) for x in levels.values()]
    return entries.take(entries.values < counts[entries.cols]) if levels else entries


def warn_of_levels(levels: Mapping[int, Levels], kinds: Mapping[int, str], columns: Labels) -> None:
    for column, found in levels.items():
        name = columns.name(column)
        if column not in kinds and _are_mostly_numbers(found):
            warnings.warn(
                f"the column {name!r} is taken as categories, though most of its texts are "
                "numbers. Convert it to numbers, or set its kind to 'category'.",
                stacklevel=3,
            )
        if twins := Labels(len(found.values), found.values).near_twins("categories"):
            warnings.warn(f"in the column {name!r}, {twins}", stacklevel=3)


def _are_mostly_numbers(levels: Levels) -> bool:
    numbers = sum(
        isinstance(x, str) and x.lstrip("-").replace(".", "", 1).isdigit() for x in levels.values
    )
    return numbers > max(TABLE.few_levels, len(levels.values) / 2)
