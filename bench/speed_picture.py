"""Draws docs/speed.png from the table of speeds in docs/benchmarks.md.

python bench/speed_picture.py
"""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
RACE = re.compile(r"^\| (.+?) \| cmfrec, .+? \| ([\d.]+) s \| ([\d.]+) s, ([\d.]+×)", re.MULTILINE)


def main() -> None:
    races = RACE.findall((DOCS / "benchmarks.md").read_text("utf-8"))
    names, theirs, ours, ratios = zip(*races, strict=True)
    figure = Figure(figsize=(8, 2.7), layout="constrained")
    ax = figure.subplots()
    for shift, solver, colour, times, notes in (
        (-0.2, "rlm", "#0b6fb8", ours, [f", {ratio} sooner" for ratio in ratios]),
        (0.2, "cmfrec", "#b4b8bd", theirs, [""] * len(races)),
    ):
        places = [place + shift for place in range(len(races))]
        bars = ax.barh(places, list(map(float, times)), 0.38, color=colour, label=solver)
        ax.bar_label(
            bars, [f"{x} s{note}" for x, note in zip(times, notes, strict=True)], padding=3
        )
    ax.set_yticks(range(len(races)), names)
    ax.set(xlabel="seconds to an error of 1e-8, on two cores")
    ax.margins(x=0.1)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper right")
    figure.savefig(DOCS / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
