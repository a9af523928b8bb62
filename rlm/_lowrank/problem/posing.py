"""From entries and hyperparameters to a problem that the kernels can work on."""

from dataclasses import replace

import numpy as np

from rlm._data.moments import Columns, column_moments
from rlm._data.triplets import Triplets
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.sorting import sort_entries
from rlm._lowrank.data.units import ColumnUnits
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.memory import require_room
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.space import FactorSpace

_LEARNT = "blend", "bayes"
_SURELY_CONSTANT = 30  # equal values; so many are no accident, even among ratings


def pose_problem(
    entries: Triplets,
    chosen: Hyperparameters,
    threads: int,
    workers: int = 1,
    earlier: Dataset | None = None,
    moments: Columns | None = None,
    inliers: Triplets | None = None,
) -> Problem:
    """It sorts the entries, unless an `earlier` dataset has them in the units that are needed.

    `workers` starts will run at once. A robust fit names the `inliers`, which set the units.
    """
    if earlier is not None and earlier.entries is not entries:
        earlier = None
    require_room(entries, chosen, workers, earlier is not None, robust=inliers is not None)
    if moments is None and earlier is not None:
        moments = earlier.moments
    columns = ColumnUnits.unchanged(entries.shape[1])
    if chosen.standardize or chosen.ridge_scaling.lines in _LEARNT:
        moments = moments or column_moments(entries)
        columns = _column_units(moments, chosen)

    if earlier is not None and _serves(earlier, columns, chosen, workers):
        dataset = earlier if earlier.moments is moments else replace(earlier, moments=moments)
    else:
        dataset = sort_entries(
            entries, chosen.width, threads, columns, moments, chosen.biases, inliers
        )
    return Problem(FactorSpace.weighted_by(chosen.ridge_scaling.lines, dataset), chosen)


def _serves(dataset: Dataset, columns: ColumnUnits, chosen: Hyperparameters, workers: int) -> bool:
    """A model with offsets wants centred values, and one without must have them as they came."""
    suits_offsets = dataset.units.is_centred if chosen.biases else dataset.units.mean == 0
    suits_workers = workers == 1 or dataset.threads == 1
    return suits_offsets and suits_workers and columns.equals(dataset.units.columns)


def _column_units(moments: Columns, chosen: Hyperparameters) -> ColumnUnits:
    # Where the columns' offsets are free, centring changes no result, and keeps float32 exact.
    has_free_offsets = (
        chosen.standardize and chosen.biases and chosen.ridge_scaling.col_offsets == 0
    )
    constant = np.zeros(len(moments.counts), bool)
    if chosen.biases and chosen.ridge_scaling.lines in _LEARNT:
        fewest = 1 if has_free_offsets else _SURELY_CONSTANT
        constant = (moments.deviations == 0) & (moments.counts >= fewest)
        if not moments.counts[~constant].any():  # something must be left to fit
            constant[:] = False
    centre = has_free_offsets or chosen.ridge_scaling.lines == "bayes"
    return ColumnUnits.from_moments(moments, chosen.standardize, centre, constant)
