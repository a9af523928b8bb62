"""Every experiment of Adachi, Okuno and Takeda's paper, with `rlm` as an added column.

python bench/paper.py [cp] [one] [two] [rates]  [--protocol NAME] [--folder DIR]

It prints the tables, and draws the figures in the folder. An interrupted run resumes from there.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import paper_figures as figures
from common import begin, header, row

from rlm._bench.plan import Plan
from rlm._bench.race import race
from rlm._bench.results import Results
from rlm._bench.summary import summary

COMPLETION = ("rlm", "rlm-paper", "arnt", "rtr", "rcg", "rsd")
CP = ("rlm", "rlm-paper", "rgn", "rgn-hr")
FIGURE_RATIO = 0.97


@dataclass(frozen=True)
class Protocol:
    """The defaults are the paper's."""

    cp_shapes: Sequence[tuple[int, ...]] = ((13, 11, 9), (50, 50, 50))
    tensors: int = 10
    starts_a_tensor: int = 50
    ratios: Sequence[float] = tuple(x / 100 for x in range(90, 100))
    starts_one: int = 10
    seconds_one: float = 300
    sides: Sequence[tuple[int, int, float]] = tuple((x, 10, 300) for x in range(200, 1001, 200))
    """Of setting II, each with its starts and its seconds."""
    start_scale_two: float = 1.0


# From a random product of full size, RSD ends in a false valley in setting II; see docs/paper.md.
PROTOCOLS = {
    "full": Protocol(),
    "full-small-start": Protocol(start_scale_two=1e-3),
    "short": Protocol(
        starts_a_tensor=10,
        starts_one=3,
        seconds_one=2,
        sides=tuple((x, 2, x / 15) for x in range(200, 1001, 200)),
        start_scale_two=1e-3,
    ),
    "quick": Protocol(
        tensors=2,
        starts_a_tensor=2,
        ratios=(0.9, FIGURE_RATIO),
        starts_one=1,
        seconds_one=0.5,
        sides=((400, 1, 2),),
        start_scale_two=1e-3,
    ),
}


def cp(protocol: Protocol, folder: Path) -> None:
    header("size", "figure", *CP)
    races = []
    for shape in protocol.cp_shapes:
        plan = Plan(
            5,
            shape,
            noise=1e-5,
            difficulty=2,
            start="random",
            seeds_a_problem=protocol.starts_a_tensor,
            cost_target=1e-10,
            grad_target=1e-6,
            max_iter=1000,
            max_time=300,
        )
        seeds = range(protocol.tensors * protocol.starts_a_tensor)
        races.append(results := race(plan, CP, seeds, folder / f"cp-{shape[0]}.json"))
        runs, size = [results.of(method) for method in CP], " × ".join(map(str, shape))
        counts = [
            [sum(x.status == f"{y}_target" for x in r) for y in ("cost", "grad")] for r in runs
        ]
        row(
            size,
            f"successes of {len(seeds)} (c2 : c3)",
            *(f"{a + b} ({a} : {b})" for a, b in counts),
        )
        row("", "mean seconds", *(f"{summary(x).seconds or np.nan:.3f}" for x in runs))
    figures.cp(races[0], folder)


def completion(label: object, starts: int, path: Path, **problem: Any) -> Results:
    plan = Plan(
        **problem,
        min_entries=0,
        start="refined",
        seeds_a_problem=10,
        grad_target=1e-8,
        max_iter=10**9,
    )
    results, cells = race(plan, COMPLETION, range(starts), path), []
    for successes, _, iterations, time, _ in (summary(results.of(x)) for x in COMPLETION):
        cells.append(f"{successes}: {iterations:,.0f}, {time:.3g} s" if successes else "0")
    row(label, starts, *cells)
    return results


def one(protocol: Protocol, folder: Path) -> None:
    header("setting I: r_s", "starts", *COMPLETION)
    problem = {"rank": 3, "shape": (30, 30), "max_time": protocol.seconds_one}
    races = {
        x: completion(
            f"{x:.2f}", protocol.starts_one, folder / f"one-{x}.json", oversampling=x, **problem
        )
        for x in protocol.ratios
    }
    figures.setting(races, "r_s", folder / "paper-setting-one.png")
    figures.cost_by_time(races[FIGURE_RATIO], folder)


def two(protocol: Protocol, folder: Path) -> None:
    header("setting II: m", "starts", *COMPLETION)
    shared, races = {"oversampling": 1.2, "start_scale": protocol.start_scale_two}, {}
    for m, starts, seconds in protocol.sides:
        problem = {"rank": m // 10, "shape": (m, m), "max_time": seconds, **shared}
        races[m] = completion(m, starts, folder / f"two-{m}.json", **problem)
    figures.setting(races, "m = n", folder / "paper-setting-two.png")


def main() -> None:
    parts = {"cp": cp, "one": one, "two": two, "rates": lambda _, folder: figures.rates(folder)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--protocol", choices=PROTOCOLS, default="short")
    parser.add_argument("--folder", type=Path, help="by default build/paper-PROTOCOL")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    folder = options.folder or Path(__file__).parents[1] / "build" / f"paper-{options.protocol}"
    folder.mkdir(parents=True, exist_ok=True)
    begin()
    for name in options.parts or parts:
        parts[name](PROTOCOLS[options.protocol], folder)


if __name__ == "__main__":
    main()
