"""A race as a table and as a picture."""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Sequence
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
    rows = [("method", "successes", "iterations", "seconds", "unseen error", "ended by")]
    faults = []
    for method in results.methods:
        runs = results.of(method)
        successes, count, *figures = summary(runs)
        forms = zip(figures, (",.1f", ".3g", ".2e"), strict=True)
        iterations, seconds, error = ("-" if x is None else format(x, form) for x, form in forms)
        statuses = Counter(x.status for x in runs).most_common()
        endings = ", ".join(f"{status} {times}" for status, times in statuses)
        rows.append((method, f"{successes} of {count}", iterations, seconds, error, endings))
        faults += [f"{method}, seed {x.seed}: {x.message}" for x in runs if x.status == "error"][:1]
    width = max(10, *(len(row[0]) for row in rows))
    lines = [
        f"{name:<{width}}" + "".join(f"{cell:>14}" for cell in cells) + f"   {endings}"
        for name, *cells, endings in rows
    ]
    key = "A success met a stopping test. Iterations and seconds are means over the successes."
    return "\n".join([str(results.plan), *lines, key, *faults])


def colours(methods: list[str]) -> dict[str, Any]:
    """Ours keep their own. The others take those that are left."""
    taken = {COLOURS.get(x) for x in methods}
    free = itertools.cycle([f"C{x}" for x in range(10) if f"C{x}" not in taken])
    return {x: COLOURS.get(x) or next(free) for x in methods}


def curves(results: Results, ax: Any, by_time: bool = True) -> Any:
    """The cost of each method's first runs."""
    ax = titled_axes(ax, "", "seconds" if by_time else "iteration", "cost")
    ax.set(xscale="log", yscale="log")
    handles = {}
    for method, colour in colours(results.methods).items():
        for run in results.of(method)[:_MOST_CURVES]:
            points = np.array(run.curve, float).reshape(-1, 3)
            points[points <= 0] = np.nan
            (handles[method],) = ax.plot(
                points[:, int(by_time)],
                points[:, 2],
                "o-" if run.converged else "x-",
                markevery=[-1] if len(points) else None,
                markersize=3 if run.converged else 6,
                linewidth=1,
                color=colour,
            )
    return _with_legend(ax, handles)


def time_ratios(races: Sequence[Results]) -> dict[str, list[float]]:
    """For each method and problem, its time over the best one, or infinity if it failed.

    These are the ratios of Dolan and Moré (Mathematical Programming, 2002). A problem is one seed
    of one race. A method that did not enter a race has failed its problems.
    """
    ratios: dict[str, list[float]] = {x: [] for race in races for x in race.methods}
    for race in races:
        won = {(x.seed, x.method): x.seconds for x in race.runs if x.converged}
        for seed in race.seeds:
            times = {x: won[seed, x] for x in race.methods if (seed, x) in won}
            best = min(times.values(), default=0.0)
            for method, found in ratios.items():
                seconds = times.get(method, math.inf)
                found.append(1.0 if seconds == best else seconds / best if best else math.inf)
    return ratios


def profile(races: Sequence[Results], ax: Any) -> Any:
    ratios = time_ratios(races)
    ax = titled_axes(ax, "Performance profile", "time, over the quickest method's", "share of runs")
    end = 1.5 * max([2.0, *(x for found in ratios.values() for x in found if x < math.inf)])
    handles = {}
    for method, colour in colours(list(ratios)).items():
        found = np.sort(ratios[method])
        steps = np.concatenate([[1.0], found[np.isfinite(found)], [end]])
        shares = np.searchsorted(found, steps, side="right") / len(found)
        (handles[method],) = ax.step(steps, shares, where="post", color=colour)
    ax.set(xscale="log", xlim=(1, end), ylim=(-0.03, 1.03))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    if end < 300:
        ax.set_xticks([x for x in (1, 2, 5, 10, 20, 50, 100, 200) if x <= end])
    return _with_legend(ax, handles)


def _with_legend(ax: Any, handles: dict[str, Any]) -> Any:
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    legend = ax.legend(handles.values(), handles, frameon=False, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax


def picture(results: Results, as_profile: bool = False) -> Any:
    figure = new_figure(1, (7.5, 4.2))
    ax = profile([results], figure.axes[0]) if as_profile else curves(results, figure.axes[0])
    ax.set_title(str(results.plan), fontsize=10, wrap=True, parse_math=False)
    return figure
