"""A table's latent rows, their Gibbs step, and what that adds up of each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rlm._core.copula import draw_rows
from rlm._posterior.limits import Limits
from rlm._posterior.policy import TABLE
from rlm._posterior.tables.categories import Categories, Thresholds
from rlm._posterior.tables.marginals import Ordered
from rlm._posterior.tables.mixture import Mixture
from rlm._runtime.threads import threads_for
from rlm._typing import Floats, Integers

Marginal = Ordered | Categories | Thresholds
MISSING = -1


class Columns:
    """Where a table's columns lie in the model. Features are further latents.

    The discrete variables are the component, and then each column of `Categories`.
    """

    def __init__(self, marginals: Sequence[Marginal], components: int) -> None:
        self.marginals = marginals
        self.components = components
        self.categories = {x: y for x, y in enumerate(marginals) if isinstance(y, Categories)}
        sizes = [0, components, *(x.size for x in self.categories.values())]
        self.starts = np.cumsum(sizes, dtype=np.int32)
        """The first level of each discrete variable."""
        self.first_latents = np.cumsum([0, *(x.width for x in marginals)])
        self.variables = np.full(len(marginals), MISSING)
        """Each column's discrete variable, if it has one."""
        self.variables[list(self.categories)] = np.arange(len(self.categories)) + 1

    def latents(self, column: int) -> slice:
        return slice(*self.first_latents[column : column + 2])


@dataclass(frozen=True)
class Cells:
    """What is known of each row."""

    bounds: Floats
    """The lowest and the highest of each latent."""
    groups: Integers
    """Each discrete variable's level, counted from 0, or MISSING."""

    @classmethod
    def of(cls, columns: Columns, table: Floats, limits: Limits, features: Floats | None) -> Self:
        width = columns.first_latents[-1] + (0 if features is None else features.shape[1])
        bounds = np.empty((2, len(table), width))
        bounds[0], bounds[1] = -np.inf, np.inf
        groups = np.full((len(table), len(columns.starts) - 1), MISSING, np.int32)
        for column, marginal in enumerate(columns.marginals):
            seen = ~np.isnan(table[:, column])
            if isinstance(marginal, Categories):
                groups[seen, columns.variables[column]] = marginal.groups_of(table[seen, column])
            else:
                bounds[:, seen, columns.latents(column)] = marginal.bounds(table[seen, column])
        if features is not None:
            of_features = bounds[:, :, columns.first_latents[-1] :]
            np.copyto(of_features, features, where=~np.isnan(features))
        cells = cls(bounds, groups)
        cells.open_up(columns, limits)
        return cells

    def open_up(self, columns: Columns, gaps: Limits) -> None:
        """Forgets all that is known of these cells but their limits."""
        for column in np.unique(gaps.cols).tolist():
            own, marginal = gaps.take(gaps.cols == column), columns.marginals[column]
            if isinstance(marginal, Categories):
                self.groups[own.rows, columns.variables[column]] = MISSING
            elif isinstance(marginal, Ordered):
                self.bounds[:, own.rows, columns.latents(column)] = marginal.between(
                    own.low, own.high
                )
            else:
                self.bounds[:, own.rows, columns.latents(column)] = [[[-np.inf]], [[np.inf]]]


class Tally:
    """Sums over the sweeps of all chains."""

    def __init__(self, columns: Columns, cells: Cells) -> None:
        self._columns, self._cells = columns, cells
        self.of_latents = np.zeros((3, *cells.bounds.shape[1:]))
        self.of_levels = np.zeros((len(cells.groups), columns.starts[-1] - columns.components))
        self.count = 0

    def moments(self) -> Floats:
        """Of each latent given the rest of its row: mean, variance, and its noise's variance."""
        mean, square, noise = self.of_latents / self.count
        return np.array([mean, np.maximum(square - mean**2, noise), noise])

    def likeliest(self) -> Floats:
        """The category of each row, in each column of `Categories`."""
        columns, groups = self._columns, self._cells.groups
        found, starts = np.empty((len(groups), len(columns.categories))), columns.starts[1:]
        for place, categories in enumerate(columns.categories.values()):
            first, end = starts[place : place + 2] - columns.components
            is_own = groups[:, [place + 1]] == np.arange(categories.size)
            found[:, place] = categories.likeliest(self.of_levels[:, first:end] + is_own)
        return found


class Rows:
    """One chain's draw of all that is not known of them."""

    def __init__(self, columns: Columns, cells: Cells, threads: int) -> None:
        self.starts = columns.starts
        self.bounds = np.ascontiguousarray(cells.bounds)
        inner = np.clip(self.bounds, -2.5, 2.5)
        self.latents = np.clip((inner[0] + inner[1]) / 2, *self.bounds)
        self.known = cells.groups != MISSING
        self.codes = (np.maximum(cells.groups, 0) + self.starts[:-1]).astype(np.int32, order="C")
        """Each discrete variable's level, in the numbering of a `Mixture`."""
        self.weights = np.ones(len(self.latents))
        """Each row's precision, beside the common one."""
        rows, width = self.latents.shape
        self._threads = threads_for(4 * rows * (width + 4) * (width + columns.components), threads)

    def redraw(self, mixture: Mixture, tally: Tally | None, rng: np.random.Generator) -> float:
        """Returns the rows' squared distances from their means."""
        sums = level_sums = None
        if tally:
            sums, level_sums = tally.of_latents, tally.of_levels
            tally.count += 1
        key = int(rng.integers(1 << 63))
        return draw_rows(self, mixture, TABLE.tails, sums, level_sums, key, self._threads)
