"""What the fitting commands print, draw and exit with."""

import json
import math
import os
from typing import Any

from rlm._io.charts import new_figure
from rlm._runtime.optional import require
from rlm._storage.files import replacing

_STEP_BY_STEP = "history", "_trace"  # too long for a summary
_NOT_CONVERGED = 3
_PLOTS = ("png", "svg", "pdf")


def plot_format(path: str) -> str:
    if (suffix := os.path.splitext(path)[1][1:].lower()) not in _PLOTS:
        raise ValueError(f"cannot tell the format of {path}; end its name in .png, .svg or .pdf")
    require("matplotlib", "plot", "--plot")
    return suffix


def beside(path: str, tag: str) -> str:
    """The path with a tag before its suffix."""
    packed = path[-3:] * path.lower().endswith(".gz")
    stem, suffix = os.path.splitext(path.removesuffix(packed))
    return f"{stem}-{tag}{suffix}{packed}"


def figure_of(plot: Any, *arguments: Any) -> Any:
    figure = new_figure(1, (6.4, 4.4))
    plot(*arguments, ax=figure.axes[0])
    return figure


def save_plot(figure: Any, path: str) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=plot_format(path), dpi=130)


def conclude(result: Any, facts: dict[str, Any], as_json: bool) -> int:
    """Prints the summary, and returns the exit code."""
    if as_json:
        facts = facts | {
            name: value
            for name, value in vars(result.report).items()
            if name not in _STEP_BY_STEP and value is not None
        }
        print(json.dumps({name: _finite(value) for name, value in facts.items()}))
    elif "rmse" not in facts:
        print(result)
    else:
        print(f"{result}\nRMSE {facts['rmse']:.7g} on the {facts['entries']:,} observed entries")
    return 0 if result.report.converged else _NOT_CONVERGED


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
