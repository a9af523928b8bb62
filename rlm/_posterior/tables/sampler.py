"""The table model's chains: the parameters of `mixture.py` and the rows, in turn."""

from collections.abc import Sequence

import numpy as np

from rlm._posterior.kept import KeptDraws
from rlm._posterior.limits import Limits
from rlm._posterior.policy import TABLE
from rlm._posterior.tables.belief import TableBelief
from rlm._posterior.tables.categories import Categories
from rlm._posterior.tables.marginals import Ordered
from rlm._posterior.tables.mixture import Mixture, MixtureSampler
from rlm._posterior.tables.rows import MISSING, Cells, Columns, Marginal, Rows, Tally
from rlm._posterior.watch import Watch
from rlm._runtime.memory import require_memory
from rlm._typing import Floats


class TableSampler:
    warm_up = TABLE.warm_up

    def __init__(
        self,
        marginals: Sequence[Marginal],
        table: Floats,
        limits: Limits,
        features: Floats | None,
        have_effects: bool,
        threads: int,
    ) -> None:
        """Unless the components `have_effects`, they only relate the columns of categories."""
        self._have_effects = have_effects
        components = int(np.clip(len(table) // TABLE.rows_a_component, 1, TABLE.most_components))
        if not have_effects and sum(isinstance(x, Categories) for x in marginals) < 2:
            components = 1
        self._columns = columns = Columns(marginals, components)
        width = columns.first_latents[-1] + (0 if features is None else features.shape[1])
        if width > TABLE.most_latents:
            raise ValueError(
                f"the table's columns and features come to {width:,}, and the limit with mixed "
                f"columns is {TABLE.most_latents:,}; drop some, or pass numbers alone"
            )
        levels = int(columns.starts[-1])
        need = len(table) * (150.0 * width + 8.0 * levels) + 16.0 * levels**2
        require_memory(need, "this table's latent values", "use fewer rows or categories")
        self._threads = threads
        self._cells = Cells.of(columns, table, limits, features)
        self._tally = Tally(columns, self._cells)
        self.draw_bytes = 8 * (width**2 + levels * (width + components))
        self.work = len(table) * (width + 4) * (width + components)

    def new_chain(self, rng: np.random.Generator) -> "TableChain":
        rows = Rows(self._columns, self._cells, self._threads)
        return TableChain(self._columns, self._cells, rows, self._tally, self._have_effects, rng)

    def belief(self, kept: KeptDraws) -> TableBelief:
        draws = Mixture(*kept.stacked())
        tally = self._tally
        return TableBelief(self._columns, self._cells, tally.moments(), tally.likeliest(), draws)


class TableChain:
    def __init__(
        self,
        columns: Columns,
        cells: Cells,
        rows: Rows,
        tally: Tally,
        have_effects: bool,
        rng: np.random.Generator,
    ) -> None:
        self._columns, self._rows, self._tally, self._rng = columns, rows, tally, rng
        self._dividers = np.array(
            [x.divider if isinstance(x, Ordered) else np.nan for x in columns.marginals]
        )
        even = np.full(columns.components, 1 / columns.components)
        frequencies = np.concatenate([even, *(x.frequencies for x in columns.categories.values())])
        self._parameters = MixtureSampler(
            columns.starts, frequencies, rows.latents.shape[1], have_effects
        )
        self._mixture = self._about_random_rows(cells, frequencies)
        if not have_effects:
            self._mixture.effects.fill(0)
        rows.redraw(self._mixture, None, rng)

    def _about_random_rows(self, cells: Cells, frequencies: Floats) -> Mixture:
        """A start. Each chain has other rows for its components, and another number in use."""
        rows, components, rng = self._rows, self._columns.components, self._rng
        seeds = rng.choice(len(rows.latents), components, replace=False)
        effects = np.zeros((len(frequencies), rows.latents.shape[1]))
        effects[:components] = rows.latents[seeds]
        chances = np.tile(frequencies, (components, 1))
        for own, seed in zip(chances, seeds, strict=True):
            for variable in np.flatnonzero(cells.groups[seed] != MISSING):
                own[slice(*rows.starts[variable : variable + 2])] *= 0.1
                own[rows.codes[seed, variable]] += 0.9
        chances[:, :components] = rng.dirichlet(np.ones(components))
        return Mixture(effects, np.eye(effects.shape[1]), chances)

    def sweep(self, counts: bool) -> float:
        rows = self._rows
        self._mixture = self._parameters.draw(rows.codes, rows.weights, rows.latents, self._rng)
        return rows.redraw(self._mixture, self._tally if counts else None, self._rng) / 2

    @property
    def log_noise(self) -> float:
        logs = np.log(np.diag(self._mixture.precision))
        return -float(logs.mean()) if len(logs) else 0.0

    def watched(self, watch: Watch) -> Floats:
        """A level's latent has no scale of its own, so only its side counts. A category counts by
        whether it is the commonest. An observed number is drawn as if it were missing."""
        rows, mixture = self._rows, self._mixture
        values, variables = np.zeros(len(watch.rows)), self._columns.variables[watch.cols]
        is_number = variables == MISSING
        codes = rows.codes[watch.rows[~is_number], variables[~is_number]]
        values[~is_number] = codes == rows.starts[variables[~is_number]]

        lines, cols = watch.rows[is_number], watch.cols[is_number]
        places, dividers = self._columns.first_latents[cols], self._dividers[cols]
        latents = rows.latents[lines, places]
        if not watch.has_gaps:
            residuals = rows.latents[lines] - mixture.effects[rows.codes[lines]].sum(axis=1)
            own = mixture.precision[places, places]
            latents = latents - np.sum(residuals * mixture.precision[places], axis=1) / own
            latents += self._rng.standard_normal(len(lines)) / np.sqrt(own)
        values[is_number] = np.where(np.isnan(dividers), latents, latents > dividers)
        return values

    def snapshot(self) -> Mixture:
        return self._mixture
