"""Which model a table gets: each is tried in short, and held-out cells decide.

The trial has its own order of the rows and its own seed, so neither can change the choice.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._data.labels import Labels
from rlm._data.triplets import checked_triplets
from rlm._optimize.monitor import Halt, Session
from rlm._posterior.censored import within_limits
from rlm._posterior.chain import Chains
from rlm._posterior.limits import Limits
from rlm._posterior.models import (
    Data,
    Model,
    factor_model,
    linear_table,
    log_factor_model,
    mixture_table,
    plain_table,
)
from rlm._posterior.policy import TRIAL
from rlm._posterior.tables.kinds import has_few_levels
from rlm._posterior.tables.marginals import Ordered
from rlm._typing import Flags, Floats, Integers


def may_be_table(data: Data) -> bool:
    """Whether the table model can be afforded, and has something to learn each column from."""
    m, n = data.entries.shape
    size = len(data.entries.values) + data.limits.size
    if n == 1:
        return True
    if n > TRIAL.widest_mixed or size < TRIAL.least_density * m * n:
        return False
    columns = [x[~np.isnan(x)] for x in data.table.T]
    if not all(map(len, columns)):
        return False
    if data.limits.size:
        return True
    return n <= m and (n <= TRIAL.widest or 0 < sum(map(has_few_levels, columns)) < n)


def candidates(data: Data, is_mixed: bool, is_table: bool) -> list[Model]:
    """Positive values that have limits are mostly concentrations or intensities, and so skewed."""
    models: list[Model] = [linear_table, mixture_table] if is_table else []
    if is_mixed or (is_table and data.entries.shape[1] < TRIAL.narrowest_factors):
        return models
    ends = np.r_[data.limits.low, data.limits.high]
    if data.limits.size and min(data.entries.values.min(), ends[np.isfinite(ends)].min()) > 0:
        return [*models, factor_model, log_factor_model]
    if is_table and not data.limits.size:
        return [*models, factor_model, plain_table]
    return [*models, factor_model]


def choose_model(data: Data, models: list[Model], session: Session, threads: int) -> Model:
    """From the first on, each takes the lead if it predicts better by more than chance."""
    if len(models) == 1:
        return models[0]
    rng, session = np.random.default_rng(0), session.with_settings(callback=None)
    session.tell("choosing the model")
    try:
        by_fold = [
            [_score(x, fold, session, rng, threads) for x in models] for fold in _folds(data, rng)
        ]
    except Halt:
        by_fold = []  # the chains meet the same limit, and report it
    if not by_fold:
        return models[0]
    (scores, squares), leader = np.concatenate(by_fold, axis=2).swapaxes(0, 1), 0
    for rival in range(1, len(models)):
        gains = scores[rival] - scores[leader]
        sureness = TRIAL.mixture_sureness if models[rival] is mixture_table else TRIAL.sureness
        is_likelier = gains.mean() > sureness * gains.std() / math.sqrt(len(gains))
        # The density forgives a few large misses, as in the huge rows of a skewed table.
        own, leading = squares[rival].sum(), squares[leader].sum()
        misses_less = own < TRIAL.fewer_squares * leading
        misses_more = leading < TRIAL.fewer_squares * own
        if misses_less or (is_likelier and not misses_more):
            leader = rival
    return models[leader]


class _Fold(NamedTuple):
    training: Data
    table: Floats
    held: Flags
    """The cells of the table that the training lacks."""
    resolutions: Floats
    deviations: Floats
    """Those two are by column."""


def _score(
    model: Model, fold: _Fold, session: Session, rng: np.random.Generator, threads: int
) -> Floats:
    """Each held-out cell's log density, and its squared error in its column's deviations."""
    training, table, held, resolutions, deviations = fold
    session.check()
    sampler, _ = model(training, session, threads)
    chains = Chains(sampler, 1, sampler.warm_up + TRIAL.sweeps, None, session, rng)
    chains.run()
    belief = within_limits(sampler.belief(chains.kept), training.limits, table.shape[1])
    rows, cols = map(np.ascontiguousarray, np.nonzero(held))
    errors = belief.estimate.at(rows, cols, threads) - table[held]
    spreads = belief.std(rows, cols, True, threads)
    squares = (errors / np.hypot(deviations, resolutions)[cols]) ** 2
    return np.array([_log_scores(errors, np.hypot(spreads, resolutions[cols])), squares])


def _folds(data: Data, rng: np.random.Generator) -> Iterator[_Fold]:
    rows = _some_rows(data.table, rng)
    table, (below, above) = data.table[rows], _limits_by_cell(data)[:, rows]
    of_rows, of_cols = data.features
    features = [None if of_rows is None else of_rows[rows], of_cols]
    seen = ~np.isnan(table)
    if data.levels or data.kinds:  # numbers alone judge
        seen[:, [not isinstance(x, Ordered) for x in data.marginals]] = False
    if not seen.any():
        return
    if data.limits.size:
        held_by_fold = [_beyond_tighter_limits(table, below, above)]
    else:
        size = math.ceil(TRIAL.share * np.count_nonzero(seen))
        numbers = np.full(table.shape, -1)
        numbers[seen] = rng.permutation(np.count_nonzero(seen)) // size
        count = min(math.ceil(TRIAL.least_held / size), TRIAL.most_folds)
        held_by_fold = [numbers == x for x in range(count)]
    by_column = _resolutions(table), np.ma.masked_invalid(table).std(axis=0).filled(0)
    for held in held_by_fold:
        held &= (seen & ~held).any(axis=0)
        if held.any() and min(table.shape) > 1:
            rest = np.where(held, np.nan, table)
            training = replace(
                data,
                entries=checked_triplets(rest),
                labels=(Labels(len(rest)), data.labels[1]),
                limits=Limits.of_gaps(rest, below, above),
                features=features,
            )
            yield _Fold(training, table, held, *by_column)


def _some_rows(table: Floats, rng: np.random.Generator) -> Integers:
    order = np.lexsort(table.T)
    rows = rng.permutation(order)[: TRIAL.rows]
    # A rare column must keep an entry.
    firsts = order[np.argmin(np.isnan(table[order]), axis=0)]
    return np.asarray(
        np.r_[rows, np.array([x for x in dict.fromkeys(firsts) if x not in rows], np.int64)]
    )


def _limits_by_cell(data: Data) -> Floats:
    """Those that the gaps lie below, and above. NaN is none."""
    ends, limits = np.full((2, *data.table.shape), np.nan), data.limits
    ends[:, limits.rows, limits.cols] = limits.high, limits.low
    return np.where(np.isinf(ends), np.nan, ends)


def _beyond_tighter_limits(table: Floats, below: Floats, above: Floats) -> Flags:
    """The values nearest to a column's limit are most like its gaps. This holds them out, and
    gives them a limit in `below` or `above`."""
    held = np.zeros(table.shape, bool)
    for limits, sign in ((below, 1), (above, -1)):
        for column in np.flatnonzero(~np.isnan(limits).all(axis=0)):
            values = sign * table[:, column]
            if np.isnan(values).all():
                continue
            limit = np.nanquantile(values, TRIAL.share, method="higher")
            is_beyond = (values < limit) & ~held[:, column]
            held[is_beyond, column], limits[is_beyond, column] = True, sign * limit
    return held


def _resolutions(table: Floats) -> Floats:
    """The deviation of each column's rounding. No model is to be more certain than that."""
    steps = np.diff(np.sort(table, axis=0), axis=0)
    least = np.min(steps, axis=0, where=steps > 0, initial=np.inf)
    of_constants = np.abs(np.fmax.reduce(table)) + 1
    return np.asarray(np.where(np.isinf(least), of_constants, least / math.sqrt(12)))


def _log_scores(errors: Floats, deviations: Floats) -> Floats:
    """Under Student's t with four degrees of freedom, so that no one cell decides."""
    return np.asarray(-np.log(deviations) - 2.5 * np.log1p((errors / deviations) ** 2 / 2))
