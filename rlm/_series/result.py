"""The result of `rlm.complete_series`."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rlm import _checks
from rlm._data.duplicates import POLICIES
from rlm._data.frames import SelectedFrame, as_frame
from rlm._data.ids import id_list, label_array
from rlm._data.inputs import matched
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.stored_ids import encoded, without_object_ids
from rlm._lowrank.model.filler import Filler
from rlm._lowrank.model.filling import Holes, Sample, holes_of
from rlm._optimize.report import Report
from rlm._pickles import Picklable, State
from rlm._runtime.blas import solving
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import thread_count
from rlm._series import schema
from rlm._series.belief import Belief
from rlm._series.pipeline import folded_in
from rlm._series.stretch import Effort
from rlm._series.tables import SeriesTable, as_columns, series_table
from rlm._series.timeline import Timeline
from rlm._storage import archive
from rlm._typing import Floats, Integers, Seed

_OTHER_TIMES = "use forecast for later times, or fold_in for another stretch"


@dataclass(frozen=True, eq=False, repr=False)
class SeriesModel(Filler, Picklable):
    """Series with their gaps filled, and how surely: from `rlm.complete_series` or `rlm.load`.

    An observed cell is predicted as it was observed, with no spread. The first call that needs
    the spreads works them out, which takes a few times as long as the fit.

    Attributes
    ----------
    shape : tuple of int
    row_ids, col_ids : ndarray
        The rows are in the order of time, and include any times that the table lacked.
    periods : tuple of int
        The lengths of the cycles, in rows.
    rank : int
        The number of shared factors.
    validation_rmse : float or None
        The error to expect in the table's gaps, from held-out ones. None if none could be spared.
    report : Report
        Its `iterations` are the sweeps.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> walk = np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0)
    >>> walk[100:120, 0] = np.nan
    >>> model = rlm.complete_series(walk)
    >>> bool(model.std(110, 0) > model.std(100, 0))
    True
    >>> model.forecast(3).row_ids
    array([300, 301, 302])
    """

    _belief: Belief
    _timeline: Timeline
    """Of the belief's history."""
    _columns: Labels
    _ranges: Floats | None
    validation_rmse: float | None
    report: Report

    @property
    def periods(self) -> tuple[int, ...]:
        return self._belief.learnt.dynamics.lags.periods

    @property
    def rank(self) -> int:
        return self._belief.learnt.dynamics.rank

    @cached_property
    def _labels(self) -> BothLabels:  # type: ignore[override]
        belief, rows = self._belief, self._timeline.labels
        if len(belief.ahead):
            ids = self._timeline.following(len(belief.values), belief.first - rows.size)
            rows = Labels(len(ids), ids)
        elif belief.first:
            rows = self._timeline.part(slice(belief.first, None)).labels
        return rows, self._columns

    @cached_property
    def _own_timeline(self) -> Timeline:
        return Timeline(self._labels[0], self._timeline.grid)

    @property
    def _estimate(self) -> Any:  # type: ignore[override]
        return self._belief

    def fill(self, table: Any, *, clip: Any = None) -> Any:
        """A copy of a table with its gaps filled.

        Parameters
        ----------
        table : same forms as for `rlm.complete_series`
            It is matched by its labels, and keeps its own rows in its own order.
        clip : tuple or "observed", optional
            As for `predict`. Observed cells are never clipped.

        Returns
        -------
        same type as `table`
        """
        columns, restored = as_columns(table, self._columns)
        return restored(super().fill(columns, clip=clip))

    def std(self, rows: Any, cols: Any, *, noise: bool = True) -> Any:
        """The standard deviation of the values at the pairs `(rows, cols)`.

        Parameters
        ----------
        rows, cols : id or array_like of ids
            They broadcast.
        noise : bool, default True
            If false, it leaves out what would be unknown of a cell even if all others were known.

        Returns
        -------
        float or ndarray
        """
        i, j, shape = self._pairs(rows, cols)
        return self._belief.std(i, j, _checks.flag("noise", noise)).reshape(shape)[()]

    def interval(
        self, rows: Any, cols: Any, level: float = 0.9, *, noise: bool = True
    ) -> tuple[Any, Any]:
        """The range that holds a value with the probability `level`.

        Parameters
        ----------
        rows, cols : id or array_like of ids
            As for `std`.
        level : float, default 0.9
        noise : bool, default True
            As for `std`.

        Returns
        -------
        low, high : float or ndarray
        """
        level, noise = _checks.level(level), _checks.flag("noise", noise)
        i, j, shape = self._pairs(rows, cols)
        low, high = self._belief.interval(i, j, level, noise)
        return low.reshape(shape)[()], high.reshape(shape)[()]

    def sample(self, table: Any, n: int = 1, *, seed: Seed = 0, clip: Any = None) -> list[Any]:
        """Completed copies of a table, in each of which the gaps hold one possible path.

        Parameters
        ----------
        table : same forms as for `fill`
        n : int, default 1
        seed : int or numpy.random.Generator, default 0
        clip : tuple or "observed", optional
            As for `predict`.

        Returns
        -------
        list
            Of the type of `table`.
        """
        count, bounds = _checks.integer("n", n, 1), self._bounds(clip)
        effort = Effort(_checks.generator(seed), thread_count())
        columns, restored = as_columns(table, self._columns)
        rows, cols, filled, _, sample = holes = self._holes(columns)
        if sample is not None and len(rows):
            self._check_rows(sample)
        holes.require_room(count)
        with solving():
            draws = self._belief.samples(rows, cols, count, effort)
            return [restored(filled(bounds.applied(x, cols) if bounds else x)) for x in draws]

    def forecast(self, steps: int) -> "SeriesModel":
        """The same series at the next times.

        Parameters
        ----------
        steps : int
            How many rows.

        Returns
        -------
        SeriesModel
            Its `row_ids` go on from these. `to_dense` gives the forecasts, and `interval` their
            ranges. It keeps this model's `report` and `validation_rmse`, which is not of forecasts.
        """
        steps = _checks.integer("steps", steps, 1)
        bytes_a_row = 16.0 * self._belief.stretch.state[:, 0].size + 24.0 * self.shape[1]
        require_memory(steps * bytes_a_row, f"{steps:,} steps", "ask for fewer")
        with solving():
            result = replace(self, _belief=self._belief.forecast(steps))
        _ = result._labels  # any error in them is raised now
        return result

    def fold_in(self, table: Any, *, duplicates: str = "error") -> "SeriesModel":
        """A model of another stretch of the same series, with nothing learnt again.

        If its times go on from this model's, or begin among them, the earlier rows lead in to it.

        Parameters
        ----------
        table : same forms as for `rlm.complete_series`
            Its times must have the same spacing. A series that it lacks is all gaps.
        duplicates : {"error", "mean", "last"}, default "error"

        Returns
        -------
        SeriesModel
            It keeps this model's `report` and `validation_rmse`.
        """
        _checks.choice("duplicates", duplicates, POLICIES)
        values, timeline, _ = self._aligned(as_columns(table, self._columns)[0], duplicates)
        belief, first = self._belief, 0
        if near := self._timeline.lead_in_to(timeline, belief.learnt.dynamics.lags.reach):
            rows, between = near
            earlier = np.where(belief.is_gap[rows], np.nan, belief.history[rows])
            first = len(earlier) + between
            values = np.r_[earlier, np.full((between, values.shape[1]), np.nan), values]
            timeline = self._timeline.part(rows).joined(between, timeline)
        with solving():
            belief, found = folded_in(
                belief.learnt, values, (timeline.labels, self._columns), first
            )
        for warning in found:
            warnings.warn(warning.message, warning.category, stacklevel=2)
        return replace(self, _belief=belief, _timeline=timeline)

    def _aligned(self, table: Any, duplicates: str) -> SeriesTable:
        """With our columns. A frame's other columns are left out."""
        if frame := as_frame(table):
            known = np.flatnonzero(self._columns.lookup(frame.names) != UNSEEN).tolist()
            table = SelectedFrame(frame, known) if known else frame
        values, timeline, theirs = series_table(table, duplicates, self._timeline.grid)
        places = matched("the table", 1, theirs, self._columns, True)
        if (places == UNSEEN).all():
            example = self._columns.name(0)
            raise ValueError(f"the table has none of the model's series, such as {example!r}")
        if not np.array_equal(places, np.arange(self._columns.size)):
            ordered = np.full((len(values), self._columns.size), np.nan)
            ordered[:, places[places != UNSEEN]] = values[:, places != UNSEEN]
            values = ordered
        return SeriesTable(values, timeline, self._columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `rlm.load`.

        Parameters
        ----------
        path : path
            A failure leaves an earlier file there as it was.
        """
        content = without_object_ids(*schema.contents(self))
        archive.write(path, schema.FORMAT, schema.VERSION, *content, encoded)

    def _pairs(self, rows: Any, cols: Any) -> tuple[Integers, Integers, tuple[int, ...]]:
        if self._labels[0].ids is not None and self._labels[0].ids.dtype == object:
            rows = self._own_timeline.as_written(label_array("rows", rows))
        for labels, name, asked in zip(self._labels, ("rows", "cols"), (rows, cols), strict=True):
            if (is_unseen := labels.positions(name, asked) == UNSEEN).any():
                first = id_list(label_array(name, asked).ravel()[is_unseen.ravel()])[0]
                if name == "cols":
                    raise ValueError(f"the model has no series {first!r}; see its col_ids")
                raise ValueError(f"the model has no time {first}; {_OTHER_TIMES}")
        return super()._pairs(rows, cols)

    def _holes(self, table: Any) -> Holes:
        holes = holes_of(table, self._labels)
        if count := np.count_nonzero((holes.rows == UNSEEN) | (holes.cols == UNSEEN)):
            raise ValueError(
                f"{count:,} of the table's gaps are at times or in series that the model lacks; "
                + _OTHER_TIMES
            )
        return holes

    def _check_rows(self, sample: Sample) -> None:
        cells = np.ix_(sample.rows, sample.cols)
        is_compared = ~np.isnan(sample.values) & ~self._belief.unknown[cells]
        differs = ~np.isclose(sample.values, self._belief.values[cells], atol=0) & is_compared
        if 2 * np.count_nonzero(differs) > np.count_nonzero(is_compared):
            warnings.warn(
                "The table's values are not those that the model has at these rows, and its gaps "
                "get the model's. For another stretch, use model.fold_in(table).fill(table).",
                stacklevel=4,
            )

    def _state(self) -> State:
        header, arrays = schema.contents(self)
        return {"header": header, "arrays": arrays}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(*schema.read(state["header"], state["arrays"]))

    def __repr__(self) -> str:
        learnt = self._belief.learnt
        facts = [f"{self.shape[0]:,} times × {self.shape[1]:,} series", f"rank {self.rank}"]
        if self.periods:
            facts.append(f"periods of {' and '.join(map(str, self.periods))} rows")
        if learnt.scales.transform != "none":
            facts.append(f"on {learnt.scales.transform}s")
        if learnt.partners:
            facts.append(f"{sum(x.weight for x in learnt.partners):.0%} from fits that ignore time")
        if self.validation_rmse is not None:
            facts.append(f"held-out RMSE {self.validation_rmse:.3g}")
        report = self.report
        verdict = "converged" if report.converged else "not converged"
        return (
            f"SeriesModel: {', '.join(facts)}\n{verdict} after {report.iterations} sweeps in "
            f"{report.seconds:.3g} s\n{report.message}"
        )
