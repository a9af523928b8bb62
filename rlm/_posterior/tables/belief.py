"""What a run of the copula model leaves: the latents' moments, and draws of the covariance."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rlm._data.labels import UNSEEN
from rlm._data.triplets import Triplets
from rlm._lowrank.priors.regression import Regression
from rlm._posterior.policy import TABLE
from rlm._posterior.tables.marginals import Marginal, Ordered, Unordered
from rlm._posterior.tables.rows import Rows, latent_bounds
from rlm._storage import archive
from rlm._typing import Floats, Integers

_BATCH = 1 << 14  # cells


@dataclass(frozen=True)
class TableBelief:
    marginals: Sequence[Marginal]
    bounds: Floats
    moments: Floats
    """As `Rows` has them."""
    means: Floats
    precisions: Floats
    """By draw."""

    @property
    def estimate(self) -> Self:
        return self

    @property
    def unordered(self) -> list[int]:
        return [x for x, marginal in enumerate(self.marginals) if isinstance(marginal, Unordered)]

    @property
    def column_units(self) -> tuple[Floats, Floats]:
        """A centre and a spread for each."""
        normal = np.zeros((1, 1)), np.ones((1, 1))
        found = [
            (x.mean(*normal)[0], x.std(*normal)[0] or 1) if isinstance(x, Ordered) else (0, 1)
            for x in self.marginals
        ]
        centres, spreads = np.transpose(found)
        return centres, spreads

    @property
    def description(self) -> str:
        kinds = Counter(
            "category" if isinstance(x, Unordered) else "ordinal" if len(x.levels) else "real"
            for x in self.marginals
        )
        return (
            f"a table with columns of the kinds {', '.join(f'{x} ({y})' for x, y in kinds.items())}"
        )

    def at(self, rows: Integers, cols: Integers, threads: int = 1) -> Floats:
        return self._mapped(rows, cols, True, lambda x, *normal: x.mean(*normal))

    def of_rows(self, rows: Integers) -> Floats:
        width = len(self.marginals)
        return self.at(rows.repeat(width), np.tile(np.arange(width), len(rows))).reshape(-1, width)

    def std(self, rows: Integers, cols: Integers, noise: bool, threads: int) -> Floats:
        return self._mapped(rows, cols, noise, lambda x, *normal: x.std(*normal))

    def interval(
        self, rows: Integers, cols: Integers, level: float, noise: bool, threads: int
    ) -> tuple[Floats, Floats]:
        ends = self._mapped(rows, cols, noise, lambda x, *normal: x.interval(*normal, level), 2)
        return ends[:, 0], ends[:, 1]

    def likeliest(self, values: Floats, cols: Integers) -> Floats:
        result = values.copy()
        for column, cells in self._by_column(cols):
            result[cells] = self.marginals[column].nearest(values[cells])
        return result

    def samples(
        self,
        rows: Integers,
        cols: Integers,
        draws: Integers,
        rng: np.random.Generator,
        threads: int,
    ) -> Iterator[Floats]:
        lines, places = np.unique(rows, return_inverse=True)
        bounds = self.bounds[:, lines]
        bounds[:, lines == UNSEEN] = [[[-np.inf]], [[np.inf]]]
        for column, cells in self._by_column(cols):  # a gap here, whatever the fit saw there
            bounds[:, places[cells], self._latents(column)] = [[[-np.inf]], [[np.inf]]]
        for state in self._redrawn(bounds, draws, rng, threads):
            values = np.empty(len(rows))
            for column, cells in self._by_column(cols):
                latents = state.latents[places[cells], self._latents(column)]
                values[cells] = self.marginals[column].drawn(latents, rng)
            yield values

    def folded(
        self, new: Triplets, features: Floats | None, rng: np.random.Generator, threads: int
    ) -> Self:
        bounds = latent_bounds(self.marginals, new.dense(), features)
        *_, state = self._redrawn(bounds, np.arange(len(self.means)), rng, threads)
        return replace(self, bounds=bounds, moments=state.moments())

    def _redrawn(
        self, bounds: Floats, draws: Integers, rng: np.random.Generator, threads: int
    ) -> Iterator[Rows]:
        state, has_intervals = (
            Rows(bounds, threads),
            np.any(np.isfinite(bounds[0]) & (bounds[0] < bounds[1])),
        )
        for number, draw in enumerate(draws):
            prior = Regression(self.means[draw], self.precisions[draw])
            for _ in range(
                (TABLE.new_row_sweeps - 1 if number else TABLE.warm_up) * int(has_intervals)
            ):
                state.redraw(prior, False, rng)
            state.redraw(prior, True, rng)
            yield state

    def _mapped(
        self,
        rows: Integers,
        cols: Integers,
        noise: bool,
        function: Callable[..., Floats],
        *shape: int,
    ) -> Floats:
        """`function(marginal, means, deviations)` of the cells' latents."""
        result = np.empty((len(rows), *shape))
        for column, cells in self._by_column(cols):
            latents = self._latents(column)
            moments = self.moments[:, rows[cells], latents]
            if (unseen := rows[cells] == UNSEEN).any():
                moments[:, unseen] = self._of_a_new_row[:, None, latents]
            variances = moments[1] if noise else moments[1] - moments[2]
            result[cells] = function(self.marginals[column], moments[0], np.sqrt(variances))
        return result

    @cached_property
    def _of_a_new_row(self) -> Floats:
        spread = (
            np.diagonal(np.linalg.inv(self.precisions), axis1=1, axis2=2),
            1 / np.diagonal(self.precisions, axis1=1, axis2=2),
        )
        total, noise = np.mean(spread, axis=1) * TABLE.tails / (TABLE.tails - 2)
        return np.array(
            [self.means[:, 0].mean(axis=0), total + self.means[:, 0].var(axis=0), noise]
        )

    def _by_column(self, cols: Integers) -> Iterator[tuple[int, Integers]]:
        if UNSEEN in cols:
            raise ValueError(
                "a column is none of the table's, and each has a distribution of its own; "
                "check its name"
            )
        order = np.argsort(cols, kind="stable")
        for cells in np.split(order, np.flatnonzero(np.diff(cols[order])) + 1):
            for first in range(0, len(cells), _BATCH):
                yield int(cols[cells[0]]), cells[first : first + _BATCH]

    def _latents(self, column: int) -> slice:
        return slice(*self._starts[column : column + 2])

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *np.cumsum([x.width for x in self.marginals]).tolist()]

    def contents(self) -> tuple[dict[str, Any], archive.Arrays]:
        marginals = [
            {name: np.asarray(x).tolist() for name, x in vars(y).items()} for y in self.marginals
        ]
        arrays = {
            "bounds": self.bounds,
            "moments": self.moments,
            "means": self.means,
            "precisions": self.precisions,
        }
        return {"marginals": marginals}, arrays

    @classmethod
    def read(
        cls, header: dict[str, Any], arrays: archive.Arrays, shape: tuple[int, int], features: int
    ) -> Self:
        marginals = [_marginal(**x) for x in header["marginals"]]
        width, count = sum(x.width for x in marginals) + features, len(arrays["means"])
        if (
            len(marginals) != shape[1]
            or arrays["bounds"].shape != (2, shape[0], width)
            or not count
        ):
            raise ValueError("it is damaged: its columns do not agree")
        return cls(
            marginals,
            arrays["bounds"].astype(np.float64, casting="safe"),
            archive.floats(arrays, "moments", 3, shape[0], width),
            archive.floats(arrays, "means", count, 1, width),
            archive.floats(arrays, "precisions", count, width, width),
        )


def _marginal(levels: Any, **parts: Any) -> Marginal:
    levels = np.array(levels, np.float64)
    if "groups" in parts:
        groups, shares = np.array([parts["groups"], parts["shares"], levels], np.float64)[:2]
        return Unordered(levels, groups.astype(np.int64), shares)
    latents, values = np.array([parts["latents"], parts["values"]], np.float64)
    return Ordered(latents, values, levels, bool(parts["is_whole"]))
