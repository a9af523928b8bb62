"""The warnings about series."""

import numpy as np

from rlm._data.labels import Labels
from rlm._lowrank.fit.findings import FitWarning
from rlm._optimize.report import OutlierWarning
from rlm._series.fields import as_table, column_blocks
from rlm._series.holdout import runs_of
from rlm._series.screening import spikes_of
from rlm._series.stretch import Stretch
from rlm._typing import Floats, Integers

FEWEST_VALUES = 3  # with fewer, a series may be constant by chance
_MANY_PAIRS = 10  # of neighbours that chance would give, so that having none is no chance
_MISFIT = 5.0  # times the usual volatility, which is the root of a ratio of variances


def warn_of_idle(ranges: Floats, columns: Labels) -> list[FitWarning]:
    low, high, counts = ranges
    unknown = np.flatnonzero((counts < FEWEST_VALUES) & ~(low < high))
    if not len(unknown):
        return []
    message = (
        f"{len(unknown):,} of the series, such as {columns.name(unknown[0])!r}, have too few "
        "values to learn from. One that has none gets the mean of the others, and the rest keep "
        "their one value. Leave them out."
    )
    return [FitWarning(message)]


def without_spikes(
    table: Floats, labels: tuple[Labels, Labels], first: int = 0
) -> tuple[Floats, list[FitWarning]]:
    spikes = spikes_of(table)
    if not spikes.any():
        return table, []
    rows, cols = np.nonzero(spikes[first:])
    found = []
    if len(rows):
        message = (
            f"{len(rows):,} of the values are wild spikes, such as "
            f"{table[first + rows[0], cols[0]]:.6g} in {labels[1].name(cols[0])!r} at "
            f"{labels[0].name(first + rows[0])}. They stay in the table, but nothing is learnt or "
            "filled from them. If they are faults, make them gaps."
        )
        found.append(FitWarning(message, OutlierWarning))
    return np.where(spikes, np.nan, table), found


def warn_of_gaps(table: Floats, modelled: Integers, columns: Labels) -> list[FitWarning]:
    """Of gaps that no held-out ones can be like. `table` has the `modelled` columns."""
    length, width = table.shape
    counts, longest, neighbours = np.zeros((3, width), np.int64)
    for block in column_blocks(length, width):
        is_seen = ~np.isnan(table[:, block])
        counts[block], neighbours[block] = (
            is_seen.sum(axis=0),
            (is_seen[1:] & is_seen[:-1]).sum(axis=0),
        )
        series, _, lengths = runs_of(~is_seen)
        np.maximum.at(longest[block], series, lengths)
    found = []
    if (is_brief := longest > np.maximum(counts, length // 2)).any():
        message = (
            f"{np.count_nonzero(is_brief):,} of the series, such as "
            f"{columns.name(modelled[is_brief.argmax()])!r}, are blank for over half of the "
            "table at a stretch. Held-out gaps cannot be so long, so validation_rmse and the "
            "intervals may understate the error there."
        )
        found.append(FitWarning(message))
    by_chance = counts**2 / length
    if (is_spaced := (neighbours == 0) & (by_chance > _MANY_PAIRS)).any():
        message = (
            f"{np.count_nonzero(is_spaced):,} of the series, such as "
            f"{columns.name(modelled[is_spaced.argmax()])!r}, are never observed in two rows "
            "running. The data cannot tell how much they vary between their values, so their "
            "intervals may be too narrow."
        )
        found.append(FitWarning(message))
    return found


def warn_of_misfit(
    stretch: Stretch, first: int, modelled: Integers, columns: Labels
) -> list[FitWarning]:
    """Of series whose rows from `first` on are far from what the model expects."""
    dynamics = stretch.dynamics
    stages = dynamics.lags.stages_at(np.arange(first, stretch.length))
    precisions = as_table(stretch.precisions[: dynamics.own_bundles, first:], dynamics.width)
    volatility = np.mean(1 / (precisions * dynamics.own.variances.T[stages]), axis=0)
    if not (is_odd := volatility > _MISFIT).any():
        return []
    message = (
        f"{np.count_nonzero(is_odd):,} of the series, such as "
        f"{columns.name(modelled[volatility.argmax()])!r}, behave very differently from when "
        "the model was fitted, so fills and forecasts may be far off. Check their units, or fit "
        "again."
    )
    return [FitWarning(message)]
