"""What a run of the table model leaves: each cell's moments, and draws of the parameters."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rlm._data.labels import UNSEEN
from rlm._data.triplets import Triplets
from rlm._posterior.cellwise import Cellwise
from rlm._posterior.limits import Limits
from rlm._posterior.policy import TABLE
from rlm._posterior.tables.categories import Categories, Thresholds
from rlm._posterior.tables.marginals import Ordered
from rlm._posterior.tables.mixture import Mixture
from rlm._posterior.tables.rows import MISSING, Cells, Columns, Marginal, Rows, Tally
from rlm._storage import archive
from rlm._storage.schema import Arrays, require
from rlm._typing import Floats, Integers

_BATCH = 1 << 14  # cells


@dataclass(frozen=True)
class TableBelief(Cellwise):
    columns: Columns
    cells: Cells
    moments: Floats
    categories: Floats
    """These two are as a `Tally` gives them."""
    mixtures: Mixture
    """By draw."""

    @property
    def column_count(self) -> int:
        return len(self.columns.marginals)

    @property
    def draws(self) -> int:
        return len(self.mixtures.precision)

    @property
    def unordered(self) -> list[int]:
        return [x for x, y in enumerate(self.columns.marginals) if not isinstance(y, Ordered)]

    @property
    def column_units(self) -> tuple[Floats, Floats]:
        """A centre and a spread for each."""
        normal = np.zeros((1, 1)), np.ones((1, 1))
        found = [
            (x.mean(*normal)[0], x.std(*normal)[0] or 1) if isinstance(x, Ordered) else (0, 1)
            for x in self.columns.marginals
        ]
        centres, spreads = np.transpose(found)
        return centres, spreads

    @property
    def description(self) -> str:
        kinds = Counter(
            "category" if not isinstance(x, Ordered) else "ordinal" if len(x.levels) else "real"
            for x in self.columns.marginals
        )
        return (
            f"a table with columns of the kinds {', '.join(f'{x} ({y})' for x, y in kinds.items())}"
        )

    def at(self, rows: Integers, cols: Integers, threads: int = 1) -> Floats:
        return self._mapped(rows, cols, True, lambda x, *normal: x.mean(*normal))

    def std(self, rows: Integers, cols: Integers, noise: bool, threads: int) -> Floats:
        return self._mapped(rows, cols, noise, lambda x, *normal: x.std(*normal))

    def interval(
        self, rows: Integers, cols: Integers, level: float, noise: bool, threads: int
    ) -> tuple[Floats, Floats]:
        ends = self._mapped(rows, cols, noise, lambda x, *normal: x.interval(*normal, level), 2)
        return ends[:, 0], ends[:, 1]

    def likeliest(self, values: Floats, cols: Integers) -> Floats:
        return nearest_held(self.columns.marginals, values, cols)

    def samples(
        self, gaps: Limits, draws: Integers, rng: np.random.Generator, threads: int
    ) -> Iterator[Floats]:
        columns, by_column = self.columns, list(_by_column(gaps.cols))
        lines, places = np.unique(gaps.rows, return_inverse=True)
        cells = Cells(self.cells.bounds[:, lines], self.cells.groups[lines])
        cells.bounds[:, lines == UNSEEN] = [[[-np.inf]], [[np.inf]]]
        cells.groups[lines == UNSEEN] = MISSING
        cells.open_up(columns, gaps._replace(rows=places))  # whatever the fit saw there
        has_limits = np.isfinite(gaps.low).any() or np.isfinite(gaps.high).any()
        for state in self._redrawn(cells, draws, None, rng, threads):
            values = np.empty(len(places))
            for column, own in by_column:
                marginal, variable = columns.marginals[column], columns.variables[column]
                if isinstance(marginal, Categories):
                    groups = state.codes[places[own], variable] - columns.starts[variable]
                    values[own] = marginal.drawn_from(groups, rng)
                else:
                    latents = state.latents[places[own], columns.latents(column)]
                    if has_limits:
                        ends = cells.bounds[:, places[own], columns.latents(column)]
                        latents = _stretched(latents, ends, rng)
                    values[own] = marginal.drawn(latents, rng)
            yield values.clip(gaps.low, gaps.high)

    def folded(
        self,
        new: Triplets,
        limits: Limits,
        features: Floats | None,
        rng: np.random.Generator,
        threads: int,
    ) -> Self:
        cells = Cells.of(self.columns, new.dense(), limits, features)
        tally = Tally(self.columns, cells)
        for _ in self._redrawn(cells, np.arange(self.draws), tally, rng, threads):
            pass
        return replace(self, cells=cells, moments=tally.moments(), categories=tally.likeliest())

    def _redrawn(
        self,
        cells: Cells,
        draws: Integers,
        tally: Tally | None,
        rng: np.random.Generator,
        threads: int,
    ) -> Iterator[Rows]:
        state = Rows(self.columns, cells, threads)
        for number, draw in enumerate(draws):
            mixture = Mixture(*(x[draw] for x in self.mixtures))
            for _ in range(TABLE.new_row_sweeps - 1 if number else TABLE.warm_up):
                state.redraw(mixture, None, rng)
            state.redraw(mixture, tally, rng)
            yield state

    def _mapped(
        self,
        rows: Integers,
        cols: Integers,
        noise: bool,
        function: Callable[..., Floats],
        *shape: int,
    ) -> Floats:
        """`function(marginal, means, deviations)` of the cells' latents, or else their category."""
        result = np.empty((len(rows), *shape))
        for column, cells in _by_column(cols):
            marginal, unseen = self.columns.marginals[column], rows[cells] == UNSEEN
            if isinstance(marginal, Categories):
                likeliest = self.categories[rows[cells], self.columns.variables[column] - 1]
                result[cells] = np.where(
                    unseen, marginal.levels[marginal.shares.argmax()], likeliest
                )
                continue
            latents = self.columns.latents(column)
            moments = self.moments[:, rows[cells], latents]
            if unseen.any():
                moments[:, unseen] = self._of_a_new_row[:, None, latents]
            variances = moments[1] if noise else moments[1] - moments[2]
            result[cells] = function(marginal, moments[0], np.sqrt(variances))
        return result

    @cached_property
    def _of_a_new_row(self) -> Floats:
        """Its moments, as the mean over some rows of which nothing is known."""
        shape, width = (32, len(self.columns.marginals)), self.moments.shape[2]
        features = np.full((shape[0], width - self.columns.first_latents[-1]), np.nan)
        rng = np.random.default_rng(0)
        moments = self.folded(Triplets.empty(shape), Limits.none(), features, rng, 1).moments
        return np.asarray(moments.mean(axis=1))

    def contents(self) -> tuple[dict[str, Any], Arrays]:
        arrays = {
            "bounds": self.cells.bounds,
            "groups": self.cells.groups,
            "moments": self.moments,
            "categories": self.categories,
            "effects": self.mixtures.effects,
            "precisions": self.mixtures.precision,
            "chances": self.mixtures.chances,
        }
        return {"marginals": stored_marginals(self.columns.marginals)}, arrays

    @classmethod
    def read(cls, header: dict[str, Any], arrays: Arrays, features: int) -> Self:
        """The arrays have passed their schema."""
        m, n = arrays["bounds"].shape[1], arrays["col_ranges"].shape[1]
        count = len(arrays["precisions"])
        if "means" in arrays:  # version 1 has one component, and no discrete variable besides
            arrays = dict(arrays) | {
                "groups": np.full((m, 1), MISSING),
                "categories": np.zeros((m, 0)),
                "effects": arrays["means"],
                "chances": np.ones((count, 1, 1)),
            }
        columns = Columns(read_marginals(header["marginals"]), arrays["chances"].shape[1])
        width, sizes = int(columns.first_latents[-1]) + features, np.diff(columns.starts)
        floats, groups = functools.partial(archive.floats, arrays), arrays["groups"]
        require(len(columns.marginals) == n and count and sizes.all(), "its columns")
        require(arrays["effects"].shape[1:] == (sizes.sum(), width), "its number of latents")
        require(groups.shape[1] == arrays["categories"].shape[1] + 1 == len(sizes), "its groups")
        require(np.all((groups >= MISSING) & (groups < sizes)), "its groups")
        return cls(
            columns,
            Cells(floats("bounds"), groups.astype(np.int32)),
            floats("moments"),
            floats("categories"),
            Mixture(floats("effects"), floats("precisions"), floats("chances")),
        )


def _stretched(latents: Floats, ends: Floats, rng: np.random.Generator) -> Floats:
    """Beyond a limit, a column's function is only a guess. So each draw gives it another slope."""
    limits = np.where(np.isinf(ends[0]), ends[1], ends[0])
    is_beyond = np.isinf(ends[0]) != np.isinf(ends[1])
    slope = rng.lognormal(-(TABLE.tail_doubt**2) / 2, TABLE.tail_doubt)
    return latents + (slope - 1) * np.where(is_beyond, latents - limits, 0)


def nearest_held(marginals: Sequence[Marginal], values: Floats, cols: Integers) -> Floats:
    """The nearest values that their columns can hold."""
    result = values.copy()
    for column, cells in _by_column(cols):
        result[cells] = marginals[column].nearest(values[cells])
    return result


def _by_column(cols: Integers) -> Iterator[tuple[int, Integers]]:
    if UNSEEN in cols:
        raise ValueError(
            "a column is none of the table's, and so has no distribution; check its name"
        )
    order = np.argsort(cols, kind="stable")
    for cells in np.split(order, np.flatnonzero(np.diff(cols[order])) + 1):
        for first in range(0, len(cells), _BATCH):
            yield int(cols[cells[0]]), cells[first : first + _BATCH]


def stored_marginals(marginals: Sequence[Marginal]) -> list[dict[str, Any]]:
    return [
        {name: np.asarray(x).tolist() for name, x in vars(marginal).items()}
        | {"is_discrete": isinstance(marginal, Categories)}
        for marginal in marginals
    ]


def read_marginals(stored: list[dict[str, Any]]) -> list[Marginal]:
    return [_marginal(**x) for x in stored]


def _marginal(levels: Any, is_discrete: bool = False, **parts: Any) -> Marginal:
    levels = np.array(levels, np.float64)
    require(levels.ndim == 1, "a column's levels")
    if "groups" in parts:
        groups, shares = np.array([parts["groups"], parts["shares"], levels], np.float64)[:2]
        return (Categories if is_discrete else Thresholds)(levels, groups.astype(np.int64), shares)
    latents, values = np.array([parts["latents"], parts["values"]], np.float64)
    return Ordered(latents, values, levels, bool(parts["is_whole"]))
