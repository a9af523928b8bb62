"""What every model of a table does with its predictions of cells."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._data.labels import UNSEEN, BothLabels
from rlm._lowrank.model.clipping import Bounds, checked_bounds, warn_of_far_fills
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.filling import Holes, Sample, holes_of
from rlm._lowrank.model.unseen import warn_unseen
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import thread_count
from rlm._typing import Floats, Integers


class Filler:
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
            A `SeriesModel` refuses such an id.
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
        rows, cols, filled, _, sample = self._holes(table)
        if sample is not None and len(rows):
            self._check_rows(sample)
        values = self._held(self._estimate.at(rows, cols, thread_count()), cols)
        if bounds:
            return filled(bounds.applied(values, cols))
        known = cols != UNSEEN
        warn_of_far_fills(values[known], cols[known], self._ranges, self._labels[1])
        return filled(values)

    @property
    def _fate_of_unseen(self) -> str:
        return "get the offsets alone"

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
        unseen = np.count_nonzero((i == UNSEEN) | (j == UNSEEN))
        warn_unseen(unseen, len(i), "pairs", 4, self._fate_of_unseen)
        return i, j, shape

    def _holes(self, table: Any) -> Holes:
        return self._counted(holes_of(table, self._labels))

    def _counted(self, holes: Holes) -> Holes:
        unseen = np.count_nonzero((holes.rows == UNSEEN) | (holes.cols == UNSEEN))
        warn_unseen(unseen, len(holes.rows), "gaps", 5, self._fate_of_unseen)
        return holes

    def _check_rows(self, sample: Sample) -> None:
        """A chance to warn of a table whose rows are not the model's."""

    def _held(self, values: Floats, cols: Integers) -> Floats:
        """The nearest that the columns can hold."""
        return values

    def _decoded(self, values: Floats, cols: Any) -> Any:
        """With categories in place of their codes."""
        return values
