"""A row for every time, with its label: what a table's own labels imply."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rlm._data.ids import id_list, objects
from rlm._data.labels import UNSEEN, Labels
from rlm._series.grid import Grid, UnevenError
from rlm._series.notation import Times, times_of
from rlm._typing import Integers


@dataclass(frozen=True)
class Timeline:
    labels: Labels
    grid: Grid | None
    """None if the labels are not times."""

    @classmethod
    def of(
        cls, given: Labels, grid: Grid | None = None, warns: bool = True
    ) -> tuple[Self, Integers]:
        """And the row of each given label. Equal times share one."""
        if given.ids is None:
            return cls(given, Grid("number", 1)), np.arange(given.size)
        times = times_of(given.ids)
        if times is None:
            if warns:
                warnings.warn(
                    f"The rows' labels, such as {given.name(0)!r}, are not times, so the rows are "
                    "taken in the order given. Each row must be a time, and each column a series.",
                    stacklevel=4,
                )
            return cls(given, None), np.arange(given.size)
        _, firsts, same = np.unique(times.elapsed, return_index=True, return_inverse=True)
        times = times._replace(
            elapsed=times.elapsed[firsts],
            clock=None if times.clock is None else times.clock[firsts],
        )
        fault = "the times are not spaced as the model's are"
        if grid is None or (grid.scale == "number") != (times.clock is None):
            grid, fault = Grid.of(times), "the times are not evenly spaced"
        try:
            rows, coordinates = grid.places(times)
        except UnevenError as error:
            raise ValueError(
                f"{fault}: {given.name(firsts[error.position])} "
                f"{error.problem}. Put them on an even grid, as frame.resample(step).mean() does, "
                "or drop them, if the rows are in order and evenly spaced"
            ) from None
        ids = np.empty(len(coordinates), given.ids.dtype)
        is_absent = np.ones(len(ids), bool)
        ids[rows], is_absent[rows] = given.ids[firsts], False
        ids[is_absent] = grid.labels(coordinates[is_absent], times)
        return cls(Labels(len(ids), ids), grid), rows[same]

    @cached_property
    def times(self) -> Times | None:
        return times_of(self.labels.array) if self.grid else None

    def as_written(self, asked: NDArray[Any]) -> NDArray[Any]:
        """Where our labels are text, ours for times that are written in another way."""
        if not isinstance(self.labels.name(0), str) or (ours := self.times) is None:
            return asked
        result = asked.ravel().copy()
        unknown = np.flatnonzero(self.labels.lookup(result) == UNSEEN)
        if len(unknown) and (theirs := times_of(result[unknown])):
            places = Labels(self.labels.size, ours.elapsed).lookup(theirs.elapsed)
            result = result.astype(object)
            result[unknown[places != UNSEEN]] = self.labels.array[places[places != UNSEEN]]
        return result.reshape(asked.shape)

    def part(self, rows: slice) -> "Timeline":
        ids = self.labels.array[rows]
        return Timeline(Labels(len(ids), ids), self.grid)

    def following(self, count: int, skipped: int) -> NDArray[Any]:
        """The labels of so many further rows, after some that are `skipped`."""
        if self.grid is None or self.times is None:
            return objects([f"+{x + 1}" for x in range(skipped, skipped + count)])
        last = self.grid.coordinates(self.times)[-1]
        try:
            return self.grid.labels(self.grid.after(last, skipped + count)[skipped:], self.times)
        except OverflowError:
            raise ValueError(
                f"{count:,} steps lead past the calendar's end; ask for fewer"
            ) from None

    def lead_in_to(self, later: "Timeline", most: int) -> tuple[slice, int] | None:
        """Our last rows before another stretch, and how many lie between; if it is near."""
        ours, theirs, grid = self.times, later.times, self.grid
        if ours is None or theirs is None or grid is None or later.grid != grid:
            return None
        if type(self.labels.name(0)) is not type(later.labels.name(0)):
            return None
        known = grid.coordinates(ours)
        reachable = np.r_[known, grid.after(known[-1], most)]
        distances = np.abs(reachable - grid.coordinates(theirs)[0])
        start = int(distances.argmin())
        if start == 0 or distances[start] > grid.step / 10:
            return None
        return slice(max(start - most, 0), min(start, len(known))), max(start - len(known), 0)

    def joined(self, between: int, later: "Timeline") -> "Timeline":
        parts = self.labels.array, self.following(between, 0), later.labels.array
        if len({x.dtype.kind for x in parts}) > 1:
            ids = objects([y for x in parts for y in id_list(x)])
        else:
            ids = np.concatenate(parts)
        return Timeline(Labels(len(ids), ids), self.grid)
