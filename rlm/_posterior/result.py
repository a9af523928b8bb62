"""The result of `rlm.posterior`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rlm import _checks
from rlm._data.frames import Levels, as_new_rows
from rlm._data.labels import BothLabels, Labels
from rlm._data.moments import column_ranges
from rlm._data.stored_ids import encoded, without_object_ids
from rlm._data.triplets import Triplets
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.model.clipping import Bounds
from rlm._lowrank.model.filling import Holes, holes_of
from rlm._lowrank.model.predictor import Predictor, side_of
from rlm._optimize.report import Report
from rlm._pickles import Picklable, State
from rlm._posterior import schema
from rlm._posterior.censored import Belief, CensoredBelief, within_limits
from rlm._posterior.columns import with_new_levels, without_idle_columns, without_new_levels
from rlm._posterior.factors.belief import FactorBelief
from rlm._posterior.features import Encoding, as_table, keyed, labelled_like, with_their_lines
from rlm._posterior.limits import Limits
from rlm._runtime.blas import solving
from rlm._runtime.threads import thread_count
from rlm._storage import archive
from rlm._typing import Floats, Integers, Seed


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Predictor, Picklable):
    """What the data says of each cell, and how surely: from `rlm.posterior` or `rlm.load`.

    Predictions are posterior means. In a column of categories they are the likeliest category.
    `fill` gives a table's cells values that their columns can hold.

    Attributes
    ----------
    shape : tuple of int
    row_ids, col_ids : ndarray
        The labels, with those that only the features have.
    report : Report
        Its `iterations` are the sweeps, its `effective_draws` what they are worth, and its
        `r_hat` how well the chains agree.

    Examples
    --------
    >>> import numpy as np
    >>> import rlm
    >>> rng = np.random.default_rng(0)
    >>> height = rng.normal(170, 10, 200)
    >>> table = np.c_[height, height - 100 + rng.normal(0, 5, 200)]
    >>> table[0] = 180, np.nan
    >>> result = rlm.posterior(table)
    >>> low, high = result.interval(0, 1)
    >>> bool(68 < low < 75 < result.predict(0, 1) < 85 < high < 92)
    True
    >>> len(result.sample(table, 5))
    5
    """

    _belief: Belief
    _labels: BothLabels
    _levels: Mapping[int, Levels]
    """Of the columns that are not numbers. The belief has their positions among those."""
    _ranges: Floats | None
    _row_encoding: Encoding | None
    report: Report
    _limits: Limits
    _column_limits: Floats | None
    """`below` and `above` for the gaps of new rows, or None if they have none."""

    @cached_property
    def _within_limits(self) -> Belief | CensoredBelief:
        return within_limits(self._belief, self._limits, self.shape[1])

    @property
    def _estimate(self) -> Any:  # type: ignore[override]
        return self._within_limits.estimate

    def std(self, rows: Any, cols: Any, *, noise: bool = True) -> Any:
        """The standard deviation of a new observation at the pairs `(rows, cols)`.

        Parameters
        ----------
        rows, cols : id or array_like of ids
            They broadcast. Unordered categories have no spread, and are refused.
        noise : bool, default True
            If false, it is that of the observation's mean.

        Returns
        -------
        float or ndarray
        """
        i, j, shape = self._pairs(rows, cols)
        self._require_order(j)
        spreads = self._within_limits.std(i, j, _checks.flag("noise", noise), thread_count())
        return spreads.reshape(shape)[()]

    def interval(
        self, rows: Any, cols: Any, level: float = 0.9, *, noise: bool = True
    ) -> tuple[Any, Any]:
        """The range that holds a new observation with the probability `level`.

        Parameters
        ----------
        rows, cols : id or array_like of ids
            As for `std`.
        level : float, default 0.9
        noise : bool, default True
            If false, it is the range of the observation's mean.

        Returns
        -------
        low, high : float or ndarray
        """
        level = _checks.level(level)
        i, j, shape = self._pairs(rows, cols)
        self._require_order(j)
        ends = self._within_limits.interval(
            i, j, level, _checks.flag("noise", noise), thread_count()
        )
        low, high = (self._decoded(x, j).reshape(shape)[()] for x in ends)
        return low, high

    def sample(self, table: Any, n: int = 1, *, seed: Seed = 0, clip: Any = None) -> list[Any]:
        """Completed copies of a table, each from one draw and with noise: multiple imputation.

        Parameters
        ----------
        table : same forms as for `fill`
        n : int, default 1
            Beyond the 12 to 100 draws that are kept, draws serve again with new noise.
        seed : int or numpy.random.Generator, default 0
        clip : tuple or "observed", optional
            As for `predict`.

        Returns
        -------
        list
            Of the type of `table`.
        """
        count, rng, holes = _checks.integer("n", n, 1), _checks.generator(seed), self._holes(table)
        holes.require_room(count)
        kept, bounds = self._belief.draws, self._bounds(clip)
        draws = np.resize(rng.permutation(kept), count)
        with solving():
            gaps = Limits.unbounded(holes.rows, holes.cols)
            samples = self._within_limits.samples(gaps, draws, rng, thread_count())
            return [holes.filled(bounds.applied(x, holes.cols) if bounds else x) for x in samples]

    def fold_in(self, data: Any, *, axis: str = "rows", row_features: Any = None) -> "Posterior":
        """The posterior of new rows, with the columns and the rows' prior held as they are.

        Parameters
        ----------
        data : same forms as for `rlm.posterior`, or None
            None serves for rows that have features alone. A category that the fit did not see
            is kept, with a warning, and says nothing of its row. Gaps get the limits that
            the fit had for whole columns.
        axis : {"rows", "columns"}, default "rows"
            "columns" gives the posterior of new columns of numbers, with the rows held. That needs
            a posterior of factors.
        row_features : same forms as for `rlm.posterior`, optional
            They need the columns that they had in the fit.

        Returns
        -------
        Posterior
            Of the rows in `data` and `row_features`. It keeps this one's `report`.
        """
        if side_of(axis) == COLUMNS:
            return self._fold_in_columns(data, row_features)
        encoding, cols, row_features = self._row_encoding, self._labels[1], as_table(row_features)
        if row_features is not None and encoding is None:
            raise ValueError("this posterior was fitted without row_features; leave them out")
        levels = self._levels
        if data is None and row_features is not None:
            entries, rows = Triplets.empty((0, cols.size)), Labels(0)
        else:
            data = without_idle_columns(as_new_rows(data, self._labels), cols)
            levels = with_new_levels(data, cols, levels)
            entries, (rows, _) = self._new_lines(ROWS, data, None, "error", levels)
            entries = without_new_levels(entries, self._levels)
        features = None
        if encoding and row_features is None:
            features = np.full((rows.size, encoding.width), np.nan)
        elif encoding:
            if encoding.names:
                labels = (self._labels[0] if data is None else rows), cols
                row_features = labelled_like(row_features, labels, encoding.names, data is None)
            row_features = keyed(
                "row_features", row_features, None if data is None else rows, encoding
            )
            rows, places = with_their_lines("row_features", row_features, rows, data is None, False)
            features = encoding.of("row_features", row_features, places, rows.size)
        entries = replace(entries, shape=(rows.size, cols.size))
        limits = Limits.none()
        if self._column_limits is not None:
            limits = Limits.of_gaps(entries.dense(), *self._column_limits)
            if self._limits.size and np.isnan(self._column_limits).all():
                warnings.warn(
                    "The fit had limits for single cells, and new rows get none. Give one limit a "
                    "column, or fit again with these rows.",
                    stacklevel=2,
                )
        with solving():
            rng = np.random.default_rng(0)
            belief = self._belief.folded(entries, limits, features, rng, thread_count())
        return replace(self, _belief=belief, _labels=(rows, cols), _levels=levels, _limits=limits)

    def _fold_in_columns(self, data: Any, row_features: Any) -> "Posterior":
        if row_features is not None:
            raise ValueError("row_features go with new rows; leave them out")
        if not isinstance(self._belief, FactorBelief):
            raise ValueError(
                "only a posterior of factors can take new columns; fit it with a rank, or fit "
                "again with these columns"
            )
        entries, labels = self._new_lines(COLUMNS, data, None, "error")
        with solving():
            belief = self._belief.with_new_columns(
                entries, np.random.default_rng(0), thread_count()
            )
        return Posterior(
            belief,
            labels,
            {},
            column_ranges(entries),
            self._row_encoding,
            self.report,
            Limits.none(),
            None,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `rlm.load`.

        Parameters
        ----------
        path : path
            A failure leaves an earlier file there as it was.
        """
        content = without_object_ids(*schema.contents(self))
        archive.write(path, schema.FORMAT, schema.VERSION, *content, encoded)

    def _holes(self, table: Any) -> Holes:
        return self._counted(holes_of(table, self._labels, self._levels))

    def _held(self, values: Floats, cols: Integers) -> Floats:
        return self._belief.likeliest(values, cols)

    def _decoded(self, values: Floats, cols: Any) -> Any:
        coded = [x for x in self._levels if np.any(cols == x)]
        result = values.astype(object) if coded else values
        for column in coded:
            cells = np.broadcast_to(cols == column, values.shape)
            result[cells] = self._levels[column].values[values[cells].round().astype(np.int64)]
        return result

    def _bounds(self, clip: Any) -> Bounds | None:
        if bounds := super()._bounds(clip):
            coded = list({*self._levels, *self._belief.unordered})
            bounds.low[coded], bounds.high[coded] = -np.inf, np.inf
        return bounds

    def _require_order(self, cols: Integers) -> None:
        for column in self._belief.unordered:
            if column in cols:
                raise ValueError(
                    f"the column {self._labels[1].name(column)!r} has unordered categories, which "
                    "have no spread or ranking; sample shows how likely each is"
                )

    def _state(self) -> State:
        header, arrays = schema.contents(self)
        return {"header": header, "arrays": arrays}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(*schema.read(state["header"], state["arrays"]))

    def __repr__(self) -> str:
        size = f"{self.shape[0]:,} × {self.shape[1]:,}"
        return f"Posterior: {size}, {self._belief.description}\n{self.report}"
