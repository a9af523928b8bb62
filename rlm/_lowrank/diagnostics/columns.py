"""A warning about columns that the others do not help to fill."""

import numpy as np

from rlm._data.labels import Labels
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.fit.findings import FitWarning
from rlm._lowrank.likelihoods.base import residuals
from rlm._lowrank.state.factors import State
from rlm._lowrank.state.posterior import Posterior
from rlm._typing import Flags, Floats

_NO_BETTER = 0.9  # of a column's standard deviation
_UNFITTED = 0.7  # the same, for the residuals, which a fit has made smaller
_STANDS_OUT = 2.0  # times the median column's error; a column that hardly varies is no concern
_FEWEST = 20  # entries; with fewer, a standard deviation is too rough to judge by


def barely_seen(dataset: Dataset) -> Flags:
    """The columns that pass for constant on one or two entries, and have more gaps than that."""
    constant, moments = dataset.units.columns.constant, dataset.moments
    if moments is None:
        return np.zeros_like(constant)
    return constant & (moments.counts <= 2) & (2 * moments.counts < dataset.entries.whole_shape[0])


def warn_of_barely_seen_columns(dataset: Dataset, columns: Labels) -> list[FitWarning]:
    if not (flags := barely_seen(dataset)).any():
        return []
    message = (
        f"Column {columns.name(flags.argmax())!r} has too few entries to show how it varies, so "
        "its gaps all get its one value, and their error is not known. Add entries, or drop it."
    )
    return [FitWarning(message)]


def warn_of_unpredictable_columns(
    dataset: Dataset, at: State, column_rmse: Floats | None, columns: Labels
) -> list[FitWarning]:
    moments = dataset.moments
    if column_rmse is None or moments is None:
        return []
    judged = np.flatnonzero((moments.counts >= _FEWEST) & (moments.deviations > 0))
    if len(judged) < 3:
        return []
    shares = column_rmse[judged] / moments.deviations[judged]
    errors = column_rmse[judged] / dataset.units.column_scales[judged]
    has_gaps = moments.counts[judged] < dataset.entries.whole_shape[0]
    poor = has_gaps & (shares > _NO_BETTER) & (errors > _STANDS_OUT * np.median(errors))
    if not poor.any() or np.median(shares) > _NO_BETTER / _STANDS_OUT:
        return []
    # An estimate from a few held-out entries may be high by chance, so all entries must agree.
    poor &= _residual_rms(dataset, at)[judged] > _UNFITTED * moments.deviations[judged]
    if not poor.any():
        return []
    subject = f"Column {columns.name(judged[poor][0])!r} is"
    if (count := int(poor.sum())) > 1:
        subject = f"{count:,} columns, such as {columns.name(judged[poor][0])!r}, are"
    message = (
        f"{subject} filled no better than by the column's mean, though most others are: the other "
        "columns say little about it. model.column_rmse has the error to expect in each."
    )
    return [FitWarning(message)]


def _residual_rms(dataset: Dataset, at: State) -> Floats:
    """For each of the user's columns, in its own unit."""
    side = dataset.layout.turned(ROWS, COLUMNS)[COLUMNS]
    pattern = dataset.patterns[side]
    squares = residuals(side, pattern, at.factors)[: pattern.size] ** 2
    sums = dataset.totals_by_line(side, np.bincount(pattern.own_index(), squares, pattern.lines))
    rms = np.sqrt(sums / dataset.counts[side])
    if at.posterior is not None:  # a column that stands alone may have a component to itself
        rms /= 1 - _leverages(dataset, at.posterior, side)
    return np.asarray(dataset.layout.with_empty_lines(COLUMNS, rms) * dataset.units.column_scales)


def _leverages(dataset: Dataset, posterior: Posterior, side: int) -> Floats:
    """How far each column draws the fit of a typical, complete row toward its own value."""
    own = posterior.sides[side]
    lines = own.mean[:, : posterior.rank] / np.sqrt(own.noise.values)[:, None]
    precision = dataset.total_over_lines(side, lines.T @ lines) + np.diag(posterior.precisions)
    leverages = np.sum(lines @ np.linalg.pinv(precision) * lines, axis=1)
    return np.asarray(np.minimum(leverages, 1 - 1e-9))
