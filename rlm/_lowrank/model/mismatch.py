"""Whether a table that is to be filled has the rows that the model was fitted on."""

import warnings

import numpy as np

from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.filling import Sample
from rlm._typing import Floats

_FEWEST_ROWS = 5
_SURENESS = 3.0  # standard errors


def warn_if_other_rows(estimate: Estimate, sample: Sample, column_rmse: Floats | None) -> None:
    """Within each column, the values of a model's own rows rise with its predictions, with a slope
    of 1 or more. Those of other rows do not. The slope must be below a half, and clearly so unless
    most cells also miss by more than a gap is expected to."""
    values, rows, cols = sample
    if len(rows) < _FEWEST_ROWS:
        return
    seen = np.isfinite(values)
    predicted = estimate.at(np.repeat(rows, len(cols)), np.tile(cols, len(rows)), 1)
    sureness = _SURENESS
    if column_rmse is not None:
        misses = np.abs(values - predicted.reshape(seen.shape)) > column_rmse[cols]
        if 2 * np.count_nonzero(misses) > np.count_nonzero(seen):
            sureness = 0.0
    counts = np.maximum(seen.sum(axis=0), 1)
    with np.errstate(all="ignore"):  # values of any size are compared, and may give NaN
        both = np.where(seen, [values, predicted.reshape(seen.shape)], 0) / estimate.scales[cols]
        values, predicted = np.where(seen, both - both.sum(axis=1, keepdims=True) / counts, 0)
        if not np.sum(predicted**2) > 1e-6 * np.sum(values**2) > 0:
            return
        by_row = np.sum(predicted * (values - predicted / 2), axis=1)
        contradicts = by_row.mean() < -sureness * by_row.std() / np.sqrt(len(rows))
    if contradicts:
        warnings.warn(
            "The table's observed cells contradict the model, so its rows seem not to be the ones "
            "that were fitted, though their labels or positions are. For new rows, use "
            "model.fold_in(table).fill(table).",
            stacklevel=4,
        )
