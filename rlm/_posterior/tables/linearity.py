"""Which columns are better left on their own scale, as the parts of a sum are."""

import numpy as np

from rlm._posterior.policy import TABLE, TRIAL
from rlm._posterior.tables.marginals import Ordered
from rlm._posterior.tables.rows import Marginal
from rlm._typing import Floats, Integers


def on_their_own_scales(marginals: list[Marginal], table: Floats) -> list[Marginal]:
    """All the columns of numbers but the ordinal ones."""
    changed = list(marginals)
    for column, (marginal, cells) in enumerate(zip(marginals, table.T, strict=True)):
        if isinstance(marginal, Ordered) and not len(marginal.levels):
            values = cells[~np.isnan(cells)]
            changed[column] = Ordered.of(values, False, marginal.is_whole, keeps_scale=True)
    return changed


def with_linear_columns(
    marginals: list[Marginal], table: Floats, censored: Integers
) -> list[Marginal]:
    """Goes by how likely each continuous column is given the others, where enough rows have all.

    That also unmasks a column that looks skewed only because another decides where it is missing.
    """
    pairs = {}
    for column, marginal in enumerate(marginals):
        values = table[:, column][~np.isnan(table[:, column])]
        if isinstance(marginal, Ordered) and np.array_equal(*marginal.bounds(values)):
            pairs[column] = (
                marginal,
                Ordered.of(values, False, marginal.is_whole, True, tuple(censored[column])),
            )
    rows = table[:, list(pairs)]
    gaps = np.isnan(rows).mean(axis=0) + 0.01  # new rows may lack any column
    rows = rows[~np.isnan(rows).any(axis=1)]
    if not 1 < len(pairs) <= min(TRIAL.widest, len(rows) / 5):
        return marginals
    options = [
        (x, values) for pair, values in zip(pairs.values(), rows.T, strict=True) for x in pair
    ]
    covariance = np.cov(
        [x.bounds(values)[0][:, 0] for x, values in options]
    ) + TABLE.least_scale * np.eye(len(options))
    slopes = np.array([x.log_slopes(values).mean() for x, values in options])

    def likelihood(is_linear: Floats) -> float:
        chosen = 2 * np.arange(len(pairs)) + is_linear.astype(int)
        precisions = np.diag(np.linalg.inv(covariance[np.ix_(chosen, chosen)]))
        gain = np.average(slopes[chosen] + np.log(precisions) / 2, weights=gaps)
        return float(gain - TABLE.linear_margin * is_linear.mean())

    def improved(is_linear: Floats) -> Floats:
        for flip in np.eye(len(pairs)):
            is_linear = max(is_linear, np.abs(is_linear - flip), key=likelihood)
        return is_linear

    best = max((improved(np.full(len(pairs), x)) for x in (0.0, 1.0)), key=likelihood)
    chosen = {column: pair[int(x)] for (column, pair), x in zip(pairs.items(), best, strict=True)}
    return [chosen.get(column, marginal) for column, marginal in enumerate(marginals)]
