"""Pictures of a fit. They need matplotlib, and each returns what it drew on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rlm._charts import new_figure, titled_axes
from rlm._completion.model.low_rank_model import LowRankModel

__all__ = ["convergence", "factors", "held_out", "singular_values", "summary"]

_MOST_TERMS = 10  # as many as there are colours


def convergence(result: Any, ax: Any = None) -> Any:
    """The cost and the gradient's norm at each iteration, for any result with a `report`."""
    ax, history = titled_axes(ax, "Convergence", "iteration", ""), result.report.history
    if not history:
        return _say(ax, "the start was the answer")
    for name, label in (("cost", "cost"), ("grad_norm", "gradient norm")):
        values = np.array([getattr(record, name) for record in history])
        ax.plot(range(1, len(values) + 1), np.where(values > 0, values, np.nan), ".-", label=label)
    if any(record.cost > 0 for record in history):
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def held_out(model: LowRankModel, ax: Any = None) -> Any:
    """The held-out error along the ridge path, before the rank and the ridges were refined."""
    unit = " (standardised)" if model.standardize else ""
    ax = titled_axes(ax, "Held-out error", "ridge", f"RMSE{unit}")
    if model._curve is None or not (model._curve[:, 0] > 0).any():
        return _say(ax, "no entries were held out")
    ridges, errors = model._curve[model._curve[:, 0] > 0].T
    ax.semilogx(ridges, errors, "o-")
    ax.xaxis.set_minor_formatter("")
    ax.set_xticks(ticks := ridges[:: -(-len(ridges) // 5)], [f"{x:.3g}" for x in ticks])
    if model.ridge > 0:
        ax.axvline(model.ridge, color="0.4", linestyle="--", label=f"in use: {model.ridge:.3g}")
        ax.legend(frameon=False)
    return ax


def singular_values(model: LowRankModel, ax: Any = None) -> Any:
    """Those of the components in use."""
    ax, s = titled_axes(ax, "Singular values", "component", ""), model.s[model.s > 0]
    if not len(s):
        return _say(ax, "no component is in use")
    ax.plot(range(1, len(s) + 1), s, "o")
    if s[0] > 30 * s[-1]:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.08 * s[0])
    ax.set_xlim(0.5, len(s) + 0.5)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax


def summary(model: LowRankModel) -> Any:
    """One figure with every plot that applies. It needs no screen."""
    plots = [convergence, *[held_out] * (model._curve is not None), singular_values]
    figure = new_figure(len(plots))
    for plot, ax in zip(plots, figure.axes, strict=True):
        plot(model, ax)
    return figure


def factors(result: tuple[Any, Sequence[Any]]) -> Any:
    """A figure of a CP decomposition: a panel a mode, and a line a term, up to ten."""
    weights, matrices = result
    figure = new_figure(len(matrices))
    for mode, (matrix, ax) in enumerate(zip(matrices, figure.axes, strict=True)):
        titled_axes(ax, f"Mode {mode}", "index", "" if mode else "entry of the unit vector")
        ax.axhline(0, color="0.85", linewidth=0.8)
        lines = ax.plot(matrix[:, :_MOST_TERMS], "o-" if len(matrix) <= 20 else "-", markersize=4)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    shown = f"\n(first {len(lines)} of {len(weights)})" * (len(weights) > len(lines))
    labels = [f"{i}: {weights[i]:.4g}" for i in range(len(lines))]
    figure.legend(lines, labels, title=f"term: weight{shown}", loc="outside right", frameon=False)
    return figure


def _say(ax: Any, text: str) -> Any:
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax
