"""What a fitted model and a posterior both do with their predictions."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.duplicates import POLICIES, without_duplicates
from rlm._data.frames import Coding
from rlm._data.inputs import aligned, new_rows, seen_only
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.triplets import Triplets
from rlm._lowrank.model.clipping import Bounds, checked_bounds, warn_of_far_fills
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.filling import Holes, Sample, holes_of
from rlm._lowrank.model.ranking import largest
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import solving, thread_count
from rlm._typing import Floats, Integers


class UnseenIdWarning(UserWarning):
    """A model was asked about rows or columns that it was not fitted on.

    Examples
    --------
    >>> import warnings
    >>> import rlm
    >>> data = rlm.Entries(["ann", "ann", "bo"], ["tea", "jam", "tea"], [1, 2, 3])
    >>> model = rlm.complete(data, 1, ridge=0.1, biases=False)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     value = model.predict("cy", "tea")
    >>> caught[0].category is rlm.UnseenIdWarning
    True
    """


class Predictor:
    _estimate: Estimate
    _labels: BothLabels
    _ranges: Floats | None

    @property
    def row_ids(self) -> NDArray[Any]:
        return self._labels[0].array

    @property
    def col_ids(self) -> NDArray[Any]:
        return self._labels[1].array

    @property
    def shape(self) -> tuple[int, int]:
        return self._labels[0].size, self._labels[1].size

    def predict(self, rows: Any, cols: Any, *, clip: Any = None) -> Any:
        """The values at the pairs `(rows, cols)`.

        Parameters
        ----------
        rows, cols : id or array_like of ids
            They broadcast. An id that the model does not know gets the offsets, with a warning.
        clip : tuple or "observed", optional
            ``(lowest, highest)``, where each is None, a number, or one value a column; or
            "observed" for each column's range in the training data.

        Returns
        -------
        float or ndarray
        """
        bounds = self._bounds(clip)
        i, j, shape = self._pairs(rows, cols)
        values = self._estimate.at(i, j, thread_count())
        return self._decoded(bounds.applied(values, j) if bounds else values, j).reshape(shape)[()]

    def to_dense(self, *, clip: Any = None) -> NDArray[Any]:
        """Every prediction. Refused if the matrix would not fit in memory.

        Parameters
        ----------
        clip : tuple or "observed", optional
            As for `predict`.

        Returns
        -------
        ndarray
        """
        (m, n), bounds = self.shape, self._bounds(clip)
        require_memory(
            8.0 * m * n, f"a dense {m:,} × {n:,} matrix", "use predict for the cells you need"
        )
        dense = self._estimate.of_rows(np.arange(m))
        if bounds:
            dense.clip(bounds.low[:n], bounds.high[:n], out=dense)
        return np.asarray(self._decoded(dense, np.arange(n)))

    def fill(self, table: Any, *, clip: Any = None) -> Any:
        """A copy of a table with its missing cells predicted.

        Parameters
        ----------
        table : ndarray, masked array, DataFrame, Arrow table or Entries
            It is matched by its labels. A frame's columns that the model lacks stay as they are.
        clip : tuple or "observed", optional
            As for `predict`. Observed cells are never clipped. Without it, a value far outside its
            column's observed range gets a warning.

        Returns
        -------
        same type as `table`
            `Entries` list every cell, a row at a time.
        """
        bounds = self._bounds(clip)
        rows, cols, filled, sample = self._holes(table)
        if sample is not None and len(rows):
            self._check_rows(sample)
        values = self._held(self._estimate.at(rows, cols, thread_count()), cols)
        if bounds:
            return filled(bounds.applied(values, cols))
        known = cols != UNSEEN
        warn_of_far_fills(values[known], cols[known], self._ranges, self._labels[1])
        return filled(values)

    def top(
        self, rows: Any, n: int = 10, *, exclude: Any = None, clip: Any = None
    ) -> tuple[NDArray[Any], Floats]:
        """Each row's `n` largest predictions, best first.

        Parameters
        ----------
        rows : id or array_like of ids
        n : int, default 10
        exclude : same forms as for `rlm.complete`, optional
            Entries to leave out, such as the training set.
        clip : tuple or "observed", optional
            As for `predict`. Values that it makes equal keep their order.

        Returns
        -------
        ids, values : ndarray
            For a single row they are one-dimensional, and no longer than the columns left. In a
            batch, a row that runs out of columns is padded with the id None and the value −∞.
        """
        count, bounds = min(_checks.integer("n", n, 1), self.shape[1]), self._bounds(clip)
        self._require_order(np.arange(self.shape[1]))
        positions = self._labels[0].positions("rows", rows)
        _warn_unseen(np.count_nonzero(positions == UNSEEN), positions.size, "rows", 3)
        excluded = None if exclude is None else seen_only(aligned("exclude", exclude, self._labels))
        require_memory(24.0 * positions.size * count, "these lists", "ask for fewer rows at once")
        with solving():
            flat = positions.ravel().astype(np.int64)
            columns, values = largest(
                self._estimate, self.shape[1], flat, count, excluded, bounds, thread_count()
            )
        ids, left = self.col_ids[columns], values > -np.inf
        if positions.ndim == 0:
            return ids[left], values[left]
        if not left.all():
            ids = ids.astype(object)
            ids[~left] = None
        return ids.reshape(*positions.shape, count), values.reshape(*positions.shape, count)

    def _bounds(self, clip: Any) -> Bounds | None:
        return checked_bounds(clip, self._ranges, self._labels[1])

    def _pairs(self, rows: Any, cols: Any) -> tuple[Integers, Integers, tuple[int, ...]]:
        """Flat positions, and the shape to which they were broadcast."""
        i, j = self._labels[0].positions("rows", rows), self._labels[1].positions("cols", cols)
        try:
            shape = np.broadcast_shapes(i.shape, j.shape)
        except ValueError:
            raise ValueError(
                f"rows and cols must have equal lengths, not the shapes {i.shape} and {j.shape}"
            ) from None
        require_memory(
            64.0 * np.prod(shape, dtype=float), "these predictions", "ask for fewer at once"
        )
        i, j = (np.broadcast_to(x.astype(np.int64), shape).ravel() for x in (i, j))
        _warn_unseen(np.count_nonzero((i == UNSEEN) | (j == UNSEEN)), len(i), "pairs")
        return i, j, shape

    def _new_rows(
        self, data: Any, weights: Any, duplicates: str, coding: Coding | None = None
    ) -> tuple[Triplets, Labels]:
        entries, rows = new_rows(data, weights, self._labels[1], coding)
        known = self._seen(entries, 5)
        policy = _checks.choice("duplicates", duplicates, POLICIES)
        return without_duplicates(known, policy, (rows, self._labels[1])), rows

    def _seen(self, entries: Triplets, depth: int = 4) -> Triplets:
        known, count = seen_only(entries), len(entries.values)
        _warn_unseen(count - len(known.values), count, "entries", depth, "are left out")
        return known

    def _holes(self, table: Any) -> Holes:
        return self._counted(holes_of(table, self._labels))

    def _counted(self, holes: Holes) -> Holes:
        unseen = np.count_nonzero((holes.rows == UNSEEN) | (holes.cols == UNSEEN))
        _warn_unseen(unseen, len(holes.rows), "gaps", 5)
        return holes

    def _check_rows(self, sample: Sample) -> None:
        """A chance to warn of a table whose rows are not the model's."""

    def _held(self, values: Floats, cols: Integers) -> Floats:
        """The nearest that the columns can hold."""
        return values

    def _decoded(self, values: Floats, cols: Any) -> Any:
        """With categories in place of their codes."""
        return values

    def _require_order(self, cols: Integers) -> None:
        """Numbers have one."""


def _warn_unseen(
    count: Any, total: int, what: str, depth: int = 4, fate: str = "get the offsets alone"
) -> None:
    if count:
        message = (
            f"{count:,} of {total:,} {what} have an id that the model has not seen, and {fate}"
        )
        warnings.warn(message, UnseenIdWarning, stacklevel=depth)
