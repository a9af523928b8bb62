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
from rlm._data.frames import Levels, as_frame
from rlm._data.inputs import labelled
from rlm._data.labels import BothLabels, Labels
from rlm._data.moments import column_ranges
from rlm._data.triplets import Triplets
from rlm._lowrank.api import Auto, require_enough
from rlm._optimize.monitor import Session
from rlm._optimize.report import ConvergenceWarning, UnderdeterminedWarning
from rlm._optimize.settings import Callback, checked_settings
from rlm._posterior.chain import Chain
from rlm._posterior.factors.sampler import FactorSampler
from rlm._posterior.factors.start import find_start
from rlm._posterior.features import Encoding, as_table, with_their_lines
from rlm._posterior.policy import TABLE
from rlm._posterior.result import Posterior
from rlm._posterior.tables.kinds import checked_kinds, is_table, marginals_of
from rlm._posterior.tables.sampler import TableSampler
from rlm._runtime.memory import require_memory
from rlm._runtime.signals import handling
from rlm._runtime.threads import solving, thread_count
from rlm._typing import Floats, Seed


def posterior(
    data: Any,
    rank: int | Auto = "auto",
    *,
    row_features: Any = None,
    col_features: Any = None,
    kinds: str | Mapping[Any, str] = "auto",
    draws: int | Auto = "auto",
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
    table whose columns differ in kind or shape gets a Gaussian copula.

    Parameters
    ----------
    data : same forms as for `complete`
        A DataFrame may also have columns of text, categories or booleans.
    rank : int or "auto", default "auto"
        The number of factors. Setting it asks for the factor model.
    row_features, col_features : array_like, sparse array or DataFrame, optional
        What is known of each row or column: in their order, or in a DataFrame indexed by id. Text
        is taken as categories, and gaps are allowed. An id without entries is added to the result.
    kinds : str or dict, default "auto"
        Maps a table's columns to "real", "ordinal" or "category"; one of those serves for all.
        "auto" goes by their types and values.
    draws : int or "auto", default "auto"
        The number of sweeps, with the warm-up. "auto" runs until the predictions have settled.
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
        If the run was stopped, or its draws are worth too few independent ones.
    UnderdeterminedWarning
        If the values are all equal, or have too heavy a tail for normal noise.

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
    factors = _count("rank", rank, 1)
    sweeps = _count("draws", draws, 2)
    _checks.choice("duplicates", duplicates, POLICIES)
    rng = _checks.generator(seed)
    threads = thread_count(threads)
    levels = _levels_of(data)
    entries, labels = labelled(data, shape, weights, levels=levels)
    asked = checked_kinds(kinds, labels[1])
    _warn_of_numbers_as_text(levels, asked, labels[1])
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
        labels, encodings, features = _with_features(
            labels, (as_table(row_features), as_table(col_features)), may_grow, rng
        )
        entries = replace(entries, shape=(labels[0].size, labels[1].size))
        require_enough(entries, factors)
        session = stack.enter_context(Session(settings, began))
        stack.enter_context(handling(lambda *_: session.interrupt(), SIGINT))

        takes_copula = is_mixed or (not given and row_features is None and is_table(entries))
        if takes_copula:
            entries = _distinct(entries, duplicates, labels, threads)
            takes_copula = is_mixed or is_table(entries)  # repeats may have made it look dense
        sampler: TableSampler | FactorSampler
        messages: list[str] = []
        if takes_copula:
            table = entries.dense()
            marginals = marginals_of(table, asked, levels, labels[1])
            sampler = TableSampler(marginals, table, features[0], rng, threads)
        else:
            start = find_start(entries, labels, factors, duplicates, session, rng, threads)
            entries, messages = start.dataset.entries, start.warnings
            sampler = FactorSampler(start, features, rng)
            levels = {}
            del start  # the sampler keeps what it needs of it
        chain = Chain(sampler, sweeps, session)
        report = chain.run()
        belief = sampler.belief(chain.kept)
        result = Posterior(belief, labels, levels, column_ranges(entries), encodings[0], report)
    for message in messages:
        warnings.warn(message, UnderdeterminedWarning, stacklevel=2)
    if not report.converged:
        warnings.warn(report.message, ConvergenceWarning, stacklevel=2)
    return result


def _levels_of(data: Any) -> dict[int, Levels]:
    """For each column of a frame that is not of numbers."""
    frame = as_frame(data)
    if not frame:
        return {}
    found = {column: frame.levels(column) for column in range(len(frame.names))}
    return {column: levels for column, levels in found.items() if levels}


def _warn_of_numbers_as_text(
    levels: Mapping[int, Levels], kinds: Mapping[int, str], columns: Labels
) -> None:
    for column, found in levels.items():
        if column not in kinds and _are_mostly_numbers(found):
            warnings.warn(
                f"the column {columns.name(column)!r} is taken as categories, though most of its "
                "texts are numbers. Convert it to numbers, or set its kind to 'category'.",
                stacklevel=3,
            )


def _are_mostly_numbers(levels: Levels) -> bool:
    numbers = sum(
        isinstance(x, str) and x.lstrip("-").replace(".", "", 1).isdigit() for x in levels.values
    )
    return numbers > max(TABLE.few_levels, len(levels.values) / 2)


def _count(name: str, value: object, lowest: int) -> int | None:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be 'auto' or an integer, not {value!r}")
    return None if isinstance(value, str) else _checks.integer(name, value, lowest)


def _distinct(entries: Triplets, policy: str, labels: BothLabels, threads: int) -> Triplets:
    """Our radix sort finds repeated pairs several times sooner than one that compares."""
    m, n = entries.shape
    require_memory(32.0 * m * n, f"a table of {m:,} × {n:,} cells", "use fewer rows")
    listed = entries.rows, entries.cols, entries.values, None
    by_row = Pattern(*listed, entries.shape, ONE_PANEL, threads)
    return without_duplicates(entries, policy, labels) if by_row.count_repeats() else entries


def _with_features(
    labels: BothLabels, given: tuple[Any, Any], may_grow: bool, rng: np.random.Generator
) -> tuple[BothLabels, list[Encoding | None], list[Floats | None]]:
    sides = list(labels)
    encodings: list[Encoding | None] = [None, None]
    features: list[Floats | None] = [None, None]
    for side, name in enumerate(("row_features", "col_features")):
        if given[side] is not None:
            sides[side], places = with_their_lines(name, given[side], labels[side], may_grow)
            encodings[side] = encoding = Encoding.learnt(name, given[side], rng)
            features[side] = encoding.of(name, given[side], places, sides[side].size)
    return (sides[0], sides[1]), encodings, features
