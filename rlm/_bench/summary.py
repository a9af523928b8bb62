"""A race as a table and as a picture."""

import statistics
from typing import Any, NamedTuple

import numpy as np

from rlm._bench.results import Results, Run
from rlm._io.charts import new_figure, titled_axes

COLOURS = {
    "rlm": "black",
    "rlm-paper": "C3",
    "rtr": "C0",
    "arnt": "C2",
    "rcg": "C1",
    "rsd": "C4",
    "rgn": "C1",
    "rgn-hr": "C0",
}
_MOST_CURVES = 10


class Summary(NamedTuple):
    """Means over the runs that converged, as in the paper, and the median error over all."""

    successes: int
    runs: int
    iterations: float | None
    seconds: float | None
    error: float | None


def summary(runs: list[Run]) -> Summary:
    good, errors = [x for x in runs if x.converged], [x.error for x in runs if x.error is not None]
    return Summary(
        len(good),
        len(runs),
        statistics.fmean(x.iterations for x in good) if good else None,
        statistics.fmean(x.seconds for x in good) if good else None,
        statistics.median(errors) if errors else None,
    )


def table(results: Results) -> str:
    rows = [("method", "successes", "iterations", "seconds", "unseen error")]
    for method in results.methods:
        successes, runs, *figures = summary(results.of(method))
        forms = zip(figures, (",.1f", ".3g", ".2e"), strict=True)
        iterations, seconds, error = ("-" if x is None else format(x, form) for x, form in forms)
        rows.append((method, f"{successes} of {runs}", iterations, seconds, error))
    lines = [f"{row[0]:<10}" + "".join(f"{cell:>14}" for cell in row[1:]) for row in rows]
    key = "A success met the stopping test. Iterations and seconds are means over the successes."
    return "\n".join([str(results.plan), *lines, key])


def curves(results: Results, ax: Any, by_time: bool = True) -> Any:
    """The cost of each method's first runs."""
    titled_axes(ax, "", "seconds" if by_time else "iteration", "cost")
    ax.set(xscale="log", yscale="log")
    for method in results.methods:
        for count, run in enumerate(results.of(method)[:_MOST_CURVES]):
            points = np.array(run.curve, float).reshape(-1, 3)
            points[points <= 0] = np.nan
            ax.plot(
                points[:, int(by_time)],
                points[:, 2],
                "o-",
                markevery=[-1] if len(points) else None,
                markersize=3,
                linewidth=1,
                color=COLOURS[method],
                label=None if count else method,
            )
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def picture(results: Results) -> Any:
    figure = new_figure(1, (7.5, 4.2))
    title = curves(results, figure.axes[0]).set_title(str(results.plan), fontsize=10, wrap=True)
    title.set_parse_math(False)
    return figure
