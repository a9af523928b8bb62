"""What a learnt model says of one table: its fills, its forecasts, and how sure they are."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rlm._runtime.blas import solving
from rlm._runtime.threads import thread_count
from rlm._series import spreads
from rlm._series.blend import Partner
from rlm._series.calibration import Calibration
from rlm._series.dynamics import Dynamics
from rlm._series.fields import column_blocks
from rlm._series.holdout import gap_lengths
from rlm._series.scales import Scales
from rlm._series.stretch import Effort, Stretch
from rlm._typing import Field, Flags, Floats, Integers

NOT_MODELLED = -1


class Learnt(NamedTuple):
    """What holds for any stretch of the series."""

    dynamics: Dynamics
    scales: Scales
    modelled: Integers
    """The columns that those two cover. The others were constant or empty."""
    levels: Floats
    idle_spreads: Floats
    """Of each column, though only those others use them: its value, or NaN, and the doubt in it."""
    partners: list[Partner]
    calibration: Callable[[], Calibration]
    """It takes draws, so it is worked out when it is first needed."""


@dataclass(frozen=True)
class Belief:
    """Of the rows from `first` on. Earlier ones only lead in."""

    learnt: Learnt
    stretch: Stretch
    """Its state is the posterior mean."""
    history: Floats
    """The stretch's table, with its gaps filled."""
    is_gap: Flags
    ahead: Floats
    """The forecasts of the rows after those. If there are any, `first` is one of them."""
    first: int

    @classmethod
    def of(
        cls,
        learnt: Learnt,
        stretch: Stretch,
        z: Field,
        table: Floats,
        others: list[Floats],
        first: int = 0,
    ) -> Self:
        """`z` is the dynamic model's prediction, and `others` are the partners'."""
        is_gap, history = np.isnan(table), np.array(table, order="C")
        if others:
            is_informed = ~is_gap[:, learnt.modelled].all(axis=1, keepdims=True)
        for block in column_blocks(*z.shape):
            columns = learnt.modelled[block]
            fills = learnt.scales.outward(z[:, block], block)
            if others:
                pulls = (
                    x.weight * (y[:, block] - fills)
                    for x, y in zip(learnt.partners, others, strict=True)
                )
                fills = fills + is_informed * sum(pulls)
            given = table[:, columns]
            is_bounded = learnt.scales.never_negative[block] & ~(given < 0).any(axis=0)
            np.maximum(fills, np.where(is_bounded, 0, -np.inf), out=fills)
            history[:, columns] = np.where(np.isnan(given), fills, given)
        _fill_idle(history, learnt)
        return cls(learnt, stretch, history, is_gap, np.empty((0, table.shape[1])), first)

    def forecast(self, steps: int) -> Self:
        learnt, total = self.learnt, len(self.ahead) + steps
        state = spreads.carried_on(self.stretch, self.stretch.state, total)
        ahead = np.repeat(self.history[-1:], total, axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            z = learnt.dynamics.z_of(state)
            ahead[:, learnt.modelled] = learnt.scales.outward(z, slice(None))
        if not np.isfinite(ahead).all():
            raise ValueError(f"the forecast overflows within {total:,} steps; ask for fewer")
        ahead = np.maximum(ahead, self._floors)
        return replace(self, ahead=ahead, first=len(self.history) + len(self.ahead))

    @property
    def values(self) -> Floats:
        if len(self.ahead):
            return self.ahead[self.first - len(self.history) :]
        return self.history[self.first :]

    @cached_property
    def unknown(self) -> Flags:
        return np.ones(self.values.shape, bool) if len(self.ahead) else self.is_gap[self.first :]

    def at(self, rows: Integers, cols: Integers, threads: int = 1) -> Floats:
        return self.values[rows, cols]

    def of_rows(self, rows: Integers) -> Floats:
        return self.values[rows]

    def std(self, rows: Integers, cols: Integers, noise: bool) -> Floats:
        """Half the range that one standard deviation on either side of z makes."""
        reach = self._deviations(rows, cols, noise)
        return (self._moved(rows, cols, reach) - self._moved(rows, cols, -reach)) / 2

    def interval(
        self, rows: Integers, cols: Integers, level: float, noise: bool
    ) -> tuple[Floats, Floats]:
        reach = self.learnt.calibration().reach(level) * self._deviations(rows, cols, noise)
        low = np.maximum(self._moved(rows, cols, -reach), self._floors[cols])
        return low, self._moved(rows, cols, reach)

    def samples(
        self, rows: Integers, cols: Integers, count: int, effort: Effort
    ) -> Iterator[Floats]:
        places, corrections = self._places[cols], self._corrections(rows, cols)
        is_modelled = places != NOT_MODELLED
        cells = self._table_rows(rows[is_modelled]), places[is_modelled]
        for table in spreads.deviations(self.stretch, len(self.ahead), count, effort):
            moves = np.empty(len(rows))
            moves[is_modelled] = table[cells]
            moves[~is_modelled] = effort.rng.standard_normal(len(rows) - len(cells[0]))
            moves *= corrections
            yield np.maximum(self._moved(rows, cols, moves), self._floors[cols])

    def _table_rows(self, rows: Integers) -> Integers:
        """In a table of the stretch, or of the forecasts."""
        return rows + self.first - (len(self.history) if len(self.ahead) else 0)

    @cached_property
    def _places(self) -> Integers:
        """Of each column among the modelled ones."""
        places = np.full(self.history.shape[1], NOT_MODELLED)
        places[self.learnt.modelled] = np.arange(len(self.learnt.modelled))
        return places

    @cached_property
    def _floors(self) -> Floats:
        is_bounded = self.history.min(axis=0) >= 0
        is_bounded[self.learnt.modelled] &= self.learnt.scales.never_negative
        return np.where(is_bounded, 0, -np.inf)

    @cached_property
    def _variances(self) -> Field:
        effort = Effort(np.random.default_rng(0), thread_count())
        with solving():
            if len(self.ahead):
                return spreads.forecast_variances(self.stretch, len(self.ahead), effort)
            return spreads.variances(self.stretch, effort)

    def _deviations(self, rows: Integers, cols: Integers, noise: bool) -> Floats:
        """Calibrated standard deviations of z. Outside the model they are of `idle_spreads`."""
        places, variances = self._places[cols], np.ones(len(rows))
        is_modelled = places != NOT_MODELLED
        places = places[is_modelled]
        variances[is_modelled] = self._variances[self._table_rows(rows[is_modelled]), places]
        if not noise:
            variances[is_modelled] -= spreads.noise_variances(self.stretch)[places]
        return np.sqrt(np.maximum(variances, 0)) * self._corrections(rows, cols)

    @cached_property
    def _gap_lengths(self) -> Integers:
        return gap_lengths(self.is_gap)

    def _corrections(self, rows: Integers, cols: Integers) -> Floats:
        """The calibration's factors, and 0 at an observed cell."""
        if len(self.ahead):  # as far from the data as the middle of such a gap
            lengths = 2 * self._table_rows(rows) + 1
        else:
            lengths = self._gap_lengths[self._table_rows(rows), cols]
        return np.where(lengths > 0, self.learnt.calibration().factors(lengths), 0)

    def _moved(self, rows: Integers, cols: Integers, moves: Floats) -> Floats:
        """The values whose z is further by `moves`."""
        places, values, scales = self._places[cols], self.values[rows, cols], self.learnt.scales
        moved = values + moves * self.learnt.idle_spreads[cols]
        chosen = (places != NOT_MODELLED) & (moves != 0)
        z = scales.inward(values[chosen], places[chosen])
        moved[chosen] = scales.outward(z + moves[chosen], places[chosen])
        return moved


def _fill_idle(table: Floats, learnt: Learnt) -> None:
    """Interpolates the columns that the model does not cover. An empty one gets the rows' means."""
    times, empty = np.arange(len(table)), []
    for column in np.setdiff1d(np.arange(table.shape[1]), learnt.modelled):
        is_seen = ~np.isnan(table[:, column])
        if is_seen.any():
            table[:, column] = np.interp(times, times[is_seen], table[is_seen, column])
        elif np.isnan(learnt.levels[column]):
            empty.append(column)
        else:
            table[:, column] = learnt.levels[column]
    if empty:
        table[:, empty] = 0
        table[:, empty] = table.sum(axis=1, keepdims=True) / (table.shape[1] - len(empty))
