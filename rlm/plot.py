"""Pictures of a fit. They need matplotlib, and each returns what it drew on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rlm._data.inputs import aligned, seen_only
from rlm._io.charts import new_figure, titled_axes, with_concise_dates
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._optimize.report import ITERATING, Trace
from rlm._series.chart import axis_of, draw_series, shown_part

__all__ = [
    "convergence",
    "factors",
    "held_out",
    "intervals",
    "performance_profile",
    "race",
    "series",
    "singular_values",
    "summary",
]

_MOST_TERMS = 10  # as many as there are colours
_MOST_INTERVALS = 150
_LOG_RANGE = 30  # values that differ by more than this factor get a logarithmic axis


def convergence(result: Any, ax: Any = None) -> Any:
    """Plot how a run converged, step by step.

    A run of Levenberg-Marquardt alone shows the cost and the gradient's norm at each iteration.
    Most completions take steps of alternating least squares (ALS) too, during which the cost itself
    changes as the ridge is learnt. They show the size of the residual, relative to the data, after
    each step, in one colour for each stage. While the noise is being learnt, that is its estimate.

    Parameters
    ----------
    result : object
        Any result with a `report`, such as a `LowRankModel` or a `LeastSquaresResult`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import rlm
    >>> fit = rlm.least_squares(lambda x: x**2 - 2, [10.0])
    >>> ax = rlm.plot.convergence(fit)
    >>> [line.get_label() for line in ax.lines]
    ['cost', 'gradient norm']
    """
    if trace := result.report._trace:
        return _draw_trace(titled_axes(ax, "Convergence", "step", "residual / data"), trace)
    ax, history = titled_axes(ax, "Convergence", "iteration", ""), result.report.history
    if getattr(result, "unobserved_weight", 0):
        ax.set_xlabel("sweep (early ones try other settings)")
    if not history:
        return _say(ax, "the start was the answer")
    for name, label in (("cost", "cost"), ("grad_norm", "gradient norm")):
        values = np.array([getattr(record, name) for record in history])
        if name == "grad_norm" and not values.any():
            continue  # sweeps do not measure it
        ax.plot(range(1, len(values) + 1), np.where(values > 0, values, np.nan), ".-", label=label)
    if any(record.cost > 0 for record in history):
        ax.set_yscale("log")
    ax.set_xlim(0.5, len(history) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(frameon=False)
    return ax


def _draw_trace(ax: Any, trace: Trace) -> Any:
    misfits, stages = map(np.array, zip(*trace, strict=True))
    misfits = np.where(misfits > 0, misfits, np.nan)
    steps = np.arange(1, len(trace) + 1)
    for stage in dict.fromkeys(stages):
        style = "s-" if stage == ITERATING else ".-"
        ax.plot(steps, np.where(stages == stage, misfits, np.nan), style, markersize=5, label=stage)
    if np.fmax.reduce(misfits) > _LOG_RANGE * np.fmin.reduce(misfits):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(edgecolor="none", fontsize="small")
    return ax


def held_out(model: LowRankModel, ax: Any = None) -> Any:
    """Plot the held-out error after each of the ALS steps that learnt the hyperparameters.

    A model that was saved with a search over the ridge shows the error for each ridge. For one
    without held-out entries, the axes hold a note.

    Parameters
    ----------
    model : LowRankModel
        A result of `rlm.complete`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import rlm
    >>> planted = rlm.datasets.planted_matrix((40, 30), 2, 5, noise=0.1)
    >>> ax = rlm.plot.held_out(rlm.complete(planted.triplets))
    >>> ax.get_xlabel()
    'ALS step'
    """
    unit = " (standardised)" if model.standardize else ""
    curve = np.zeros(0) if model._curve is None else model._curve
    ax = titled_axes(
        ax, "Held-out error", "ALS step" if curve.ndim == 1 else "ridge", f"RMSE{unit}"
    )
    if not (curve if curve.ndim == 1 else curve[:, 0]).any():
        return _say(ax, "no entries were held out")
    if curve.ndim == 1:
        ax.plot(range(1, len(curve) + 1), curve, "o-")
        ax.locator_params(axis="x", integer=True)
        return ax
    ridges, errors = curve[curve[:, 0] > 0].T
    ax.semilogx(ridges, errors, "o-")
    ax.xaxis.set_minor_formatter("")
    ax.set_xticks(ticks := ridges[:: -(-len(ridges) // 5)], [f"{x:.3g}" for x in ticks])
    if model.ridge > 0:
        ax.axvline(model.ridge, color="0.4", linestyle="--", label=f"in use: {model.ridge:.3g}")
        ax.legend(frameon=False)
    return ax


def intervals(result: Any, data: Any, ax: Any = None, *, level: float = 0.9) -> Any:
    """Plot held-out values against their intervals, in the order of the predictions.

    Up to 150 are drawn, and the title counts all. A table's columns are each standardised.

    Parameters
    ----------
    result : Posterior
        A result of `rlm.posterior`.
    data : same forms as for `rlm.complete`
        Entries that the fit has not seen. Those of categories are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.
    level : float, default 0.9

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import rlm
    >>> rows, cols, values = rlm.datasets.planted_matrix((80, 60), 2, 6, noise=0.1).triplets
    >>> result = rlm.posterior((rows[9:], cols[9:], values[9:]), shape=(80, 60))
    >>> ax = rlm.plot.intervals(result, (rows[:9], cols[:9], values[:9]))
    >>> ax.get_ylabel()
    'value'
    """
    if not hasattr(result, "_within_limits"):
        raise TypeError(f"result must come from rlm.posterior, not be a {type(result).__name__}")
    held = seen_only(aligned("data", data, result._labels))
    held = held.take(~np.isin(held.cols, [*result._levels, *result._belief.unordered]))
    if not len(held.values):
        raise ValueError("data has no number in a row and a column of the result; check its ids")
    pairs = result.row_ids[held.rows], result.col_ids[held.cols]
    lines = np.array([result.predict(*pairs), *result.interval(*pairs, level), held.values])
    inside = (lines[1] <= lines[3]) & (lines[3] <= lines[2])
    centres, scales = result._belief.column_units
    if has_units := bool(np.ptp(scales)):
        lines = (lines - centres[held.cols]) / scales[held.cols]
    shown = np.random.default_rng(0).permutation(len(inside))[:_MOST_INTERVALS]
    shown = shown[np.argsort(lines[0, shown])]
    (mean, low, high, values), places = lines[:, shown], np.arange(1, len(shown) + 1)
    title = f"{inside.mean():.1%} of {len(inside):,} held-out values are in their intervals"
    ax = titled_axes(ax, title, "cells, by their prediction", "standardised " * has_units + "value")
    ax.vlines(places, low, high, color="C0", alpha=0.35, label=f"{100 * level:g}% interval")
    ax.plot(places, mean, color="C0", label="prediction")
    for chosen, style, label in (
        (inside[shown], "k.", "inside"),
        (~inside[shown], "C3x", "outside"),
    ):
        ax.plot(places[chosen], values[chosen], style, markersize=4, label=label)
    ax.legend(frameon=False, ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    return ax


def series(model: Any, cols: Any = None, *, forecast: int | None = None, level: float = 0.9) -> Any:
    """Draw some series with their fills, forecasts and intervals: a panel for each.

    It shows up to 300 times: the last ones before a forecast, or else a stretch that has gaps.

    Parameters
    ----------
    model : SeriesModel
        A result of `rlm.complete_series`.
    cols : list of ids, optional
        The series to draw. By default, up to four that have gaps.
    forecast : int, optional
        How many further times to draw.
    level : float, default 0.9

    Returns
    -------
    matplotlib.figure.Figure
        A new figure. It needs no screen and pyplot does not manage it, so use its ``savefig``.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> walk = np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=0)
    >>> walk[40:50] = np.nan
    >>> figure = rlm.plot.series(rlm.complete_series(walk), forecast=10)
    >>> [line.get_label() for line in figure.axes[0].lines]
    ['observed', 'filled', 'forecast']
    """
    if not hasattr(model, "forecast"):
        raise TypeError(
            f"model must come from rlm.complete_series, not be a {type(model).__name__}"
        )
    rows, columns = shown_part(model, cols, forecast is not None)
    parts = [(model, model.row_ids[rows])]
    if forecast is not None:
        ahead = model.forecast(forecast)
        parts.append((ahead, ahead.row_ids))
    times = axis_of(np.concatenate([ids for _, ids in parts]))
    figure = new_figure(len(columns), (10, 1.9), is_stacked=True)
    for column, ax in zip(columns, figure.axes, strict=True):
        name, known = model._labels[1].name(column), len(parts[0][1])
        lines = np.hstack([[x.predict(y, name), *x.interval(y, name, level)] for x, y in parts])
        is_gap = np.r_[model._belief.unknown[rows, column], np.ones(len(times) - known, bool)]
        draw_series(titled_axes(ax, "", "", ""), times, lines, is_gap, known, level)
        ax.set_title(str(name), loc="left", fontsize="medium", parse_math=False)
    if times.dtype.kind == "M":
        with_concise_dates(figure.axes[-1])
    entries = {
        y: x for ax in figure.axes for x, y in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    return figure


def singular_values(model: LowRankModel, ax: Any = None) -> Any:
    """Plot a model's singular values, but for those that are zero.

    Parameters
    ----------
    model : LowRankModel
        A result of `rlm.complete`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import rlm
    >>> planted = rlm.datasets.planted_matrix((40, 30), 2, 5, noise=0.1)
    >>> model = rlm.complete(planted.triplets, 2, ridge=0, biases=False)
    >>> ax = rlm.plot.singular_values(model)
    >>> len(ax.lines[0].get_ydata())
    2
    """
    ax, s = titled_axes(ax, "Singular values", "component", ""), model.s[model.s > 0]
    if not len(s):
        return _say(ax, "the model has no components")
    ax.plot(range(1, len(s) + 1), s, "o")
    if s[0] > _LOG_RANGE * s[-1]:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.08 * s[0])
    ax.set_xlim(0.5, len(s) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax


def summary(model: LowRankModel) -> Any:
    """Draw `convergence`, `held_out` if it applies, and `singular_values` side by side.

    Parameters
    ----------
    model : LowRankModel
        A result of `rlm.complete`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure. It needs no screen and pyplot does not manage it, so use its ``savefig``.

    Examples
    --------
    >>> import rlm
    >>> planted = rlm.datasets.planted_matrix((40, 30), 2, 5, noise=0.1)
    >>> figure = rlm.plot.summary(rlm.complete(planted.triplets))
    >>> [ax.get_title() for ax in figure.axes]
    ['Convergence', 'Held-out error', 'Singular values']
    >>> figure.savefig("fit.png")
    """
    plots = [convergence, *[held_out] * (model._curve is not None), singular_values]
    figure = new_figure(len(plots))
    for plot, ax in zip(plots, figure.axes, strict=True):
        plot(model, ax)
    return figure


def factors(result: tuple[Any, Sequence[Any]]) -> Any:
    """Draw a CP decomposition's factors: a panel a mode, and a line a term.

    Parameters
    ----------
    result : CPDecomposition or tuple
        Any pair ``(weights, factors)``. Its first ten terms are drawn. Those that diverge are
        dashed, and the legend says so.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure. It needs no screen and pyplot does not manage it, so use its ``savefig``.

    Examples
    --------
    >>> import rlm
    >>> planted = rlm.datasets.planted_tensor((8, 7, 6), 2)
    >>> figure = rlm.plot.factors(rlm.cp(planted.tensor, 2))
    >>> [ax.get_title() for ax in figure.axes]
    ['Mode 0', 'Mode 1', 'Mode 2']
    """
    weights, matrices = result
    facts = getattr(result, "_facts", None)
    diverging = facts.diverging if facts else ()
    figure = new_figure(len(matrices))
    for mode, (matrix, ax) in enumerate(zip(matrices, figure.axes, strict=True)):
        titled_axes(ax, "", "index", "" if mode else "entry of the unit vector")
        ax.set_title(
            facts.names[mode] if facts and facts.names else f"Mode {mode}", parse_math=False
        )
        ax.axhline(0, color="0.85", linewidth=0.8)
        lines = ax.plot(matrix[:, :_MOST_TERMS], "o-" if len(matrix) <= 20 else "-", markersize=4)
        for term, line in enumerate(lines):
            if term in diverging:
                line.set_linestyle("--")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    shown = f"\n(first {len(lines)} of {len(weights)})" * (len(weights) > len(lines))
    labels = [f"{i}: {weights[i]:.4g}" for i in range(len(lines))]
    labels = [f"{x} (diverges)" if i in diverging else x for i, x in enumerate(labels)]
    figure.legend(lines, labels, title=f"term: weight{shown}", loc="outside right", frameon=False)
    return figure


def race(results: Any, ax: Any = None) -> Any:
    """Plot the cost against time, for each method's first ten runs. A failed one ends in a cross.

    Parameters
    ----------
    results : RaceResults
        A result of `rlm.race`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import rlm
    >>> results = rlm.race(rlm.datasets.planted_matrix((40, 30), 2, 4), ["rlm", "rtr"], seeds=1)
    >>> rlm.plot.race(results).get_xlabel()
    'seconds'
    """
    from rlm._bench.summary import curves

    return curves(_of_race(results), ax)


def performance_profile(results: Any, ax: Any = None) -> Any:
    """Plot the performance profile of Dolan and Moré.

    At τ, a method's line gives the share of runs in which it succeeded within τ times the time of
    the quickest method. So it begins at the share that the method won, and ends at the share that
    it solved.

    Parameters
    ----------
    results : RaceResults or list of them
        From `rlm.race`. Each seed of each race counts once.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import rlm
    >>> results = rlm.race(rlm.datasets.planted_matrix((40, 30), 2, 4), ["rlm", "rtr"], seeds=2)
    >>> [float(line.get_ydata()[-1]) for line in rlm.plot.performance_profile(results).lines]
    [1.0, 1.0]
    """
    from rlm._bench.summary import profile

    races = results if isinstance(results, list | tuple) and results else [results]
    return profile(list(map(_of_race, races)), ax)


def _of_race(results: Any) -> Any:
    if not hasattr(results, "_results"):
        raise TypeError(f"results must come from rlm.race, not be a {type(results).__name__}")
    return results._results


def _say(ax: Any, text: str) -> Any:
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax
