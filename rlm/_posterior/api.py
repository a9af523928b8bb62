"""`rlm.posterior`: the public boundary, where arguments are checked and a model is chosen."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from signal import SIGINT
from time import perf_counter
from typing import Any

import numpy as np

from rlm import _checks
from rlm._core.pattern import ONE_PANEL, Pattern
from rlm._data.duplicates import POLICIES, without_duplicates
from rlm._data.frames import by_label_column
from rlm._data.inputs import labelled
from rlm._data.labels import BothLabels
from rlm._data.moments import column_ranges
from rlm._data.triplets import Triplets
from rlm._lowrank.api import Auto, require_enough
from rlm._optimize.monitor import Session
from rlm._optimize.report import ConvergenceWarning, OutlierWarning, UnderdeterminedWarning
from rlm._optimize.settings import Callback, checked_settings
from rlm._posterior.chain import Chains
from rlm._posterior.choice import candidates, choose_model, may_be_table
from rlm._posterior.columns import levels_of, usable_columns, warn_of_levels
from rlm._posterior.factors.belief import FactorBelief
from rlm._posterior.features import Encoding, as_table, keyed, with_their_lines
from rlm._posterior.gross_errors import message_of_gross_errors
from rlm._posterior.limits import Limits, checked_limits
from rlm._posterior.models import Data
from rlm._posterior.order import messages_of_order
from rlm._posterior.result import Posterior
from rlm._posterior.tables.kinds import checked_kinds
from rlm._posterior.watch import Watch
from rlm._runtime.blas import solving
from rlm._runtime.memory import require_memory
from rlm._runtime.signals import handling
from rlm._runtime.threads import thread_count
from rlm._typing import Floats, Seed


def posterior(
    data: Any,
    rank: int | Auto = "auto",
    *,
    row_features: Any = None,
    col_features: Any = None,
    kinds: str | Mapping[Any, str] = "auto",
    below: Any = None,
    above: Any = None,
    draws: int | Auto = "auto",
    chains: int | Auto = "auto",
    shape: tuple[int, int] | None = None,
    weights: Any = None,
    duplicates: str = "error",
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    seed: Seed = 0,
    threads: int | None = None,
) -> Posterior:
    """Average over all the completions that the observed entries allow, by Gibbs sampling.

    Ratings and other matrices get a factor model, which starts from the optimum of `complete`. A
    table with categories gets a copula or a mixture. Held-out cells choose where several would do.

    Parameters
    ----------
    data : same forms as for `complete`
        A DataFrame may also have columns of text, categories or booleans. Columns of dates are
        passed over, and `fill` leaves them as they are.
    rank : int or "auto", default "auto"
        The number of factors. Setting it asks for the factor model.
    row_features, col_features : array_like, sparse array or DataFrame, optional
        What is known of each row or column: in their order, or in a DataFrame indexed by id. Text
        is taken as categories, a list as a set of them, and gaps are allowed. An id without entries
        is added to the result.
    kinds : str or dict, default "auto"
        Maps a table's columns to "real", "ordinal" or "category"; one of those serves for all.
        "auto" goes by their types and values.
    below, above : float, array_like, dict or "observed", optional
        The gaps are known to lie under, or over, this limit. It is one number, one for each column,
        or an array of the table's shape, with NaN for no limit. "observed" takes each column's
        least or greatest value.
    draws : int or "auto", default "auto"
        The sweeps of each chain, with the warm-up. "auto" runs until the chains agree, and the
        predictions have settled.
    chains : int or "auto", default "auto"
        "auto" is four, or two for large data.
    shape, weights, duplicates : optional
        As for `complete`. Weights are precisions, and a new observation has their mean.
    max_time : float, optional
        The most seconds for the whole call. At least two sweeps are made.
    callback : callable, optional
        ``callback(iteration)`` gets an `Iteration` for each sweep, with its `cost` and `seconds`,
        and stops the run by returning true.
    progress, seed, threads : optional
        As for `complete`. A seed gives the same draws on any number of threads.

    Returns
    -------
    Posterior

    Warns
    -----
    ConvergenceWarning
        If the run was stopped, its chains disagree, or its draws are worth too few.
    UnderdeterminedWarning
        If the values are all equal, or have too heavy a tail for normal noise; or if the rows seem
        to be times, for `complete_series`.
    OutlierWarning
        If some values lie far from all the others, as a code such as -999 does.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> rng = np.random.default_rng(0)
    >>> values = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 100))
    >>> values += 0.3 * rng.normal(size=values.shape)
    >>> hidden = rng.random(values.shape) < 0.7
    >>> result = rlm.posterior(np.where(hidden, np.nan, values))
    >>> low, high = result.interval(*np.nonzero(hidden), level=0.9)
    >>> print(f"{np.mean((low < values[hidden]) & (values[hidden] < high)):.1f}")
    0.9
    """
    began = perf_counter()
    settings = checked_settings(max_time=max_time, callback=callback, progress=progress)
    factors = _checks.integer_or_auto("rank", rank, 1)
    sweeps = _checks.integer_or_auto("draws", draws, 2)
    chain_count = _checks.integer_or_auto("chains", chains, 1)
    _checks.choice("duplicates", duplicates, POLICIES)
    rng = _checks.generator(seed)
    threads = thread_count(threads)
    data = usable_columns(data)
    levels = levels_of(data)
    entries, labels = labelled(data, shape, weights, levels=levels)
    asked = checked_kinds(kinds, labels[1])
    warn_of_levels(levels, asked, labels[1])
    of_factors = {"rank": factors, "weights": entries.weights, "col_features": col_features}
    given = [name for name, x in of_factors.items() if x is not None]
    has_text = any(not x.is_boolean for x in levels.values())
    is_mixed = has_text or any(kind != "real" for kind in asked.values())
    if is_mixed and given:
        raise ValueError(
            f"{given[0]} does not go with columns of categories or ordinals; leave it out, or "
            "pass numbers alone"
        )
    with ExitStack() as stack:
        stack.enter_context(solving())
        may_grow = isinstance(data, tuple) and shape is None
        limits, column_limits = Limits.none(), None
        if below is not None or above is not None:
            entries = _distinct(entries, duplicates, labels, threads)
            coded = {*levels, *(x for x, kind in asked.items() if kind != "real")}
            limits, column_limits = checked_limits(below, above, entries.dense(), labels, coded)
        labels, encodings, features = _with_features(
            labels, (as_table(row_features), as_table(col_features)), may_grow
        )
        entries = replace(entries, shape=(labels[0].size, labels[1].size))
        require_enough(entries, factors)
        session = stack.enter_context(Session(settings, began))
        stack.enter_context(handling(lambda *_: session.interrupt(), SIGINT))

        checked = Data(entries, labels, limits, levels, asked, features, factors, duplicates)
        is_table = is_mixed or (not given and may_be_table(checked))
        if is_table:
            checked = replace(checked, entries=_distinct(entries, duplicates, labels, threads))
        model = choose_model(checked, candidates(checked, is_mixed, is_table), session, threads)
        sampler, messages = model(checked, session, threads)
        running = Chains(sampler, chain_count, sweeps, Watch.of(entries, rng), session, rng)
        report = running.run()
        belief = sampler.belief(running.kept)
        if is_table and isinstance(belief, FactorBelief):
            belief = replace(belief, marginals=checked.marginals)
        if not limits.size:
            messages = [*messages, *messages_of_order(checked.entries, belief, threads)]
        ranges = column_ranges(checked.entries)
        levels = levels if is_table else {}
        result = Posterior(
            belief, labels, levels, ranges, encodings[0], report, limits, column_limits
        )
    categorical = {*levels, *(x for x, kind in asked.items() if kind == "category")}
    if gross := message_of_gross_errors(checked.entries, categorical):
        warnings.warn(gross, OutlierWarning, stacklevel=2)
    for message in messages:
        warnings.warn(message, UnderdeterminedWarning, stacklevel=2)
    if not report.converged:
        warnings.warn(report.message, ConvergenceWarning, stacklevel=2)
    return result


def _distinct(entries: Triplets, policy: str, labels: BothLabels, threads: int) -> Triplets:
    """Our radix sort finds repeated pairs several times sooner than one that compares."""
    m, n = entries.shape
    require_memory(32.0 * m * n, f"a table of {m:,} × {n:,} cells", "use fewer rows")
    listed = entries.rows, entries.cols, entries.values, None
    by_row = Pattern(*listed, entries.shape, ONE_PANEL, threads)
    return without_duplicates(entries, policy, labels) if by_row.count_repeats() else entries


def _with_features(
    labels: BothLabels, given: tuple[Any, Any], may_grow: bool
) -> tuple[BothLabels, list[Encoding | None], list[Floats | None]]:
    sides = list(labels)
    given = by_label_column(given[0], labels[1]), given[1]
    encodings: list[Encoding | None] = [None, None]
    features: list[Floats | None] = [None, None]
    for side, name in enumerate(("row_features", "col_features")):
        if given[side] is not None:
            own = keyed(name, given[side], labels[side])
            sides[side], places = with_their_lines(name, own, labels[side], may_grow)
            encodings[side] = encoding = Encoding.learnt(name, own, np.random.default_rng(0))
            features[side] = encoding.of(name, own, places, sides[side].size)
    return (sides[0], sides[1]), encodings, features
