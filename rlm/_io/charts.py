"""The look that all pictures share. matplotlib loads only when one is drawn."""

from typing import Any

from rlm._runtime.optional import require


def new_figure(panels: int, size: tuple[float, float] = (4, 3.2), is_stacked: bool = False) -> Any:
    """`size` is a panel's, in inches. It needs no screen. Stacked panels share their x axis."""
    rows, columns = (panels, 1) if is_stacked else (1, panels)
    figure = require("matplotlib.figure", "plot", "plotting").Figure(
        figsize=(size[0] * columns, size[1] * rows + 0.6 * is_stacked), layout="constrained"
    )
    figure.subplots(rows, columns, sharex=is_stacked)
    return figure


def titled_axes(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot", "plotting").subplots(layout="constrained")
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def with_concise_dates(ax: Any) -> None:
    dates = require("matplotlib.dates", "plot", "plotting")
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
