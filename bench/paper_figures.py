"""The figures of bench/paper.py."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import rlm
from rlm._bench.results import Results
from rlm._bench.summary import COLOURS, curves, summary
from rlm._io.charts import new_figure, titled_axes

DPI = 100


def cp(results: Results, folder: Path) -> None:
    figure = new_figure(1, (7, 3.6))
    shown = replace(results, methods=["rlm", "rlm-paper", "rgn-hr"], seeds=results.seeds[:3])
    curves(shown, figure.axes[0], by_time=False).set_title("CP, 13 × 11 × 9: three starts")
    figure.savefig(folder / "paper-cp.png", dpi=DPI)


def cost_by_time(results: Results, folder: Path) -> None:
    figure = new_figure(1, (7, 3.6))
    ax = curves(replace(results, seeds=results.seeds[:3]), figure.axes[0])
    ax.set_title(f"Setting I at r_s = {results.plan.oversampling}: three starts")
    figure.savefig(folder / "paper-cost-by-time.png", dpi=DPI)


def setting(races: dict[float, Results], name: str, path: Path) -> None:
    figure, methods = new_figure(3, (3.6, 3.2)), next(iter(races.values())).methods
    titles = "share of starts that succeed", "their mean iterations", "their mean seconds"
    for order, method in enumerate(methods):
        found = [summary(results.of(method)) for results in races.values()]
        values = np.array([(x.successes / x.runs, x.iterations, x.seconds) for x in found], float)
        for ax, column in zip(figure.axes, values.T, strict=True):
            # Sizes differ so that markers in one place all show.
            style = {"color": COLOURS[method], "markersize": 9 - 1.3 * order, "linewidth": 1}
            ax.plot(list(races), column, "o-", label=method, **style)
    for ax, title in zip(figure.axes, titles, strict=True):
        titled_axes(ax, title, name, "").set_yscale("linear" if ax is figure.axes[0] else "log")
    figure.axes[0].set_ylim(-0.05, 1.05)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(path, dpi=DPI)


def distances(noise: float, method: str, steps: int) -> list[float]:
    """From each iterate to the minimiser, as a share of that, starting near it."""
    planted = rlm.datasets.planted_matrix((60, 60), 3, 3, noise=noise)
    plain = {"data": planted.triplets, "rank": 3, "ridge": 0, "biases": False, "grad_target": 0}
    best, rng = rlm.complete(**plain), np.random.default_rng(1)
    U, Vt = (x + 0.005 * rng.standard_normal(x.shape) for x in (best.U, best.Vt))
    start = U, best.s, Vt
    options = {"nonzero_residual": bool(noise)}
    iterates = (
        rlm.complete(**plain, method=method, options=options, init=start, max_iter=k).to_dense()
        for k in range(steps + 1)
    )
    return [np.linalg.norm(x - best.to_dense()) / np.linalg.norm(best.s) for x in iterates]


def rates(folder: Path) -> None:
    figure = new_figure(2)
    panels = (0.0, 9, "Zero residual"), (0.02, 40, "Non-zero residual (2% noise)")
    for ax, (noise, steps, title) in zip(figure.axes, panels, strict=True):
        titled_axes(ax, title, "iteration", "relative distance to the minimiser")
        for method in ("rlm-paper", "rlm"):
            ax.semilogy(distances(noise, method, steps), ".-", color=COLOURS[method], label=method)
        ax.set_ylim(1e-16, 1)
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False)
    figure.savefig(folder / "paper-rates.png", dpi=DPI)
