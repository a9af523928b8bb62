"""The cells by whose predictions the chains are judged."""

from typing import NamedTuple, Self

import numpy as np

from rlm._data.triplets import Triplets
from rlm._posterior.policy import CHAIN
from rlm._typing import Flags, Floats, Integers


class Watch(NamedTuple):
    """Scattered gaps, and then the gaps of the lines that have the most, as a block's lines do."""

    rows: Integers
    cols: Integers
    sums: Floats
    """For each of those lines, a column that flags its cells."""
    has_gaps: bool
    """If there are none, observed cells are watched."""

    @classmethod
    def of(cls, entries: Triplets, rng: np.random.Generator) -> Self:
        sides = [
            _panel(x, size, rng)
            for x, size in zip((entries.rows, entries.cols), entries.shape, strict=True)
        ]
        gaps = _gaps_among(entries, *sides)
        has_gaps = bool(gaps.any())
        cells = np.argwhere(gaps if has_gaps else ~gaps)
        chosen = [rng.permutation(cells)[: CHAIN.watched]]
        for side in range(2 * has_gaps):
            counts = gaps.sum(axis=1 - side)
            for line in np.argsort(-counts, kind="stable")[: CHAIN.summed_lines]:
                if counts[line] > 1:
                    own = cells[cells[:, side] == line]
                    chosen.append(rng.permutation(own)[: CHAIN.watched // 4])
        rows, cols = np.concatenate(chosen).T
        groups = np.repeat(np.arange(len(chosen)), [len(x) for x in chosen])
        sums = 1.0 * (groups[:, None] == np.arange(1, len(chosen)))
        return cls(sides[0][rows], sides[1][cols], sums, has_gaps)


def _panel(index: Integers, lines: int, rng: np.random.Generator) -> Integers:
    """Some lines like those of the entries, and those with the fewest entries but none."""
    if lines <= 2 * CHAIN.watched:
        return np.arange(lines)
    counts = np.bincount(index, minlength=lines)
    fewest = np.argpartition(np.where(counts > 0, counts, len(index)), CHAIN.watched)
    return np.union1d(index[rng.integers(len(index), size=CHAIN.watched)], fewest[: CHAIN.watched])


def _gaps_among(entries: Triplets, rows: Integers, cols: Integers) -> Flags:
    places = [np.full(size, -1, np.int16) for size in entries.shape]
    places[0][rows], places[1][cols] = np.arange(len(rows)), np.arange(len(cols))
    gaps = np.ones((len(rows) + 1, len(cols) + 1), bool)  # the last of each takes all other lines
    for batch in entries.batches():
        gaps[places[0][batch.rows], places[1][batch.cols]] = False
    return gaps[:-1, :-1]
