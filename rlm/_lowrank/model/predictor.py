"""What a factor model and a posterior both do beyond predicting cells: lists, and new lines."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.duplicates import POLICIES, without_duplicates
from rlm._data.frames import Coding
from rlm._data.ids import id_list, label_array
from rlm._data.inputs import new_lines, seen_only
from rlm._data.labels import UNSEEN, BothLabels, Labels
from rlm._data.row_lists import RowLists
from rlm._data.triplets import Triplets
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.model.clipping import Bounds
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.filler import Filler
from rlm._lowrank.model.ranking import Catalogue, Restrictions, largest_of_cells
from rlm._lowrank.model.restrictions import listed_lines, restrictions_of
from rlm._lowrank.model.unseen import warn_unseen
from rlm._manifolds.fixed_rank import Point
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import thread_count
from rlm._typing import Flags, Floats, Integers

_AXES = ("rows", "columns")
_NO_DIRECTION = 1e-10  # of the largest number in a factor; a shorter line has had no entries


class Predictor(Filler):
    def top(
        self, rows: Any, n: int = 10, *, exclude: Any = None, among: Any = None, clip: Any = None
    ) -> tuple[NDArray[Any], Floats]:
        """Each row's `n` largest predictions, best first. Equal ones are in the columns' order.

        Parameters
        ----------
        rows : id or array_like of ids
        n : int, default 10
        exclude : data, list of ids, or False, optional
            Entries to leave out, such as the training set, or columns that no row may have. A
            model of clicks also leaves out each row's own, unless this is False. For many calls,
            pass `Entries` or a CSR array, of which only the rows in question are read.
        among : list of ids, optional
            The columns to choose from, such as the items in stock.
        clip : tuple or "observed", optional
            As for `predict`. Values that it makes equal keep their order.

        Returns
        -------
        ids, values : ndarray
            For a single row they are one-dimensional, and no longer than the columns left. In a
            batch, a row that runs out of columns is padded with the id None and the value −∞.
        """
        count, bounds = _checks.integer("n", n, 1), self._bounds(clip)
        positions = self._labels[ROWS].positions("rows", rows)
        unseen = np.count_nonzero(positions == UNSEEN)
        warn_unseen(unseen, positions.size, "rows", 3, self._fate_of_unseen)
        allowed = self._allowed(among, COLUMNS)
        found = self._largest(positions.ravel(), count, exclude, allowed, bounds)
        return _as_lists(*found, self._labels[COLUMNS], positions.shape)

    def similar(
        self, ids: Any, n: int = 10, *, axis: str = "columns", among: Any = None
    ) -> tuple[NDArray[Any], Floats]:
        """The `n` other columns, or rows, whose factors point most nearly the same way.

        The factors are the `embeddings`, without any offsets.

        Parameters
        ----------
        ids : id or array_like of ids
            The model must know them.
        n : int, default 10
        axis : {"columns", "rows"}, default "columns"
        among : list of ids, optional
            Those to choose from.

        Returns
        -------
        ids, cosines : ndarray
            Shaped as for `top`. A line without entries has the cosine 0 with every other.
        """
        side = side_of(axis)
        labels = self._labels[side]
        count = min(_checks.integer("n", n, 1), labels.size - 1)
        positions = labels.positions("ids", ids)
        if np.any(positions == UNSEEN):
            first = id_list(label_array("ids", ids).ravel()[positions.ravel() == UNSEEN])[0]
            raise ValueError(
                f"{first!r} is not among the model's {axis}; check the axis, or fit again with "
                "its entries"
            )
        if labels.size == 1:
            raise ValueError(
                f"the model has no other {axis}. For one from fold_in, compare its embeddings with "
                "those of the first model"
            )
        lines, allowed = positions.ravel().astype(np.int64), self._allowed(among, side)
        directions, catalogue = self._directions(side)
        itself = RowLists(np.arange(len(lines) + 1), lines.astype(np.int32))
        restrictions = Restrictions(allowed, [itself.spans(np.arange(len(lines)))])
        require_memory(24.0 * len(lines) * count, "these lists", "ask for fewer at once")
        found, cosines = catalogue.largest(
            directions, lines, count, restrictions, None, thread_count()
        )
        cosines = np.where(cosines > -np.inf, cosines.clip(-1, 1), cosines)
        return _as_lists(found, cosines, labels, positions.shape)

    def embeddings(self) -> tuple[Floats, Floats]:
        """A vector for each row and for each column, whose inner products are the predictions.

        Offsets, if the model has them, are the last two components. After `fold_in`, the other
        side's vectors are the same as before, so an index that was built on them stays valid.

        Returns
        -------
        row_vectors, col_vectors : ndarray
            In the order of `row_ids` and `col_ids`. Those of clicks are float32, unless `tol` was
            tight.
        """
        estimate, left, right = self._factored, self._factor(ROWS), self._factor(COLUMNS)
        if self._has_offsets:
            overall, of_rows, of_cols = estimate.offsets
            left = np.c_[left, of_rows, np.ones(len(left))]
            right = np.c_[right, np.ones(len(right)), overall + of_cols]
        right *= estimate.scales[:, None]
        return left, right

    @property
    def _factored(self) -> Estimate:
        if not isinstance(self._estimate, Estimate):
            raise ValueError(
                "this posterior is not one of plain factors, so its lines have no vectors; fit it "
                "with a rank and without limits, or use rlm.complete"
            )
        return self._estimate

    def _factor(self, side: int) -> Floats:
        """In a new array. Each side has the roots of the components' sizes."""
        U, s, V = self._factored.point
        basis = U if side == ROWS else V
        return np.multiply(basis, np.sqrt(s).astype(basis.dtype), order="C")

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self._factored, self._has_offsets)

    @cached_property
    def _directions_by_side(self) -> dict[int, tuple[Estimate, Catalogue]]:
        return {}

    def _directions(self, side: int) -> tuple[Estimate, Catalogue]:
        """The matrix of the cosines among one side's lines."""
        if side not in self._directions_by_side:
            factor = self._factor(side)
            factor /= np.abs(factor).max(initial=0) or 1
            lengths = np.linalg.norm(factor, axis=1, keepdims=True)
            factor /= np.where(lengths > _NO_DIRECTION, lengths, np.inf)
            cosines = Estimate.plain(Point(factor, np.ones(factor.shape[1]), factor))
            self._directions_by_side[side] = cosines, Catalogue(cosines, has_offsets=False)
        return self._directions_by_side[side]

    def _allowed(self, among: Any, side: int) -> Flags | None:
        if among is None:
            return None
        allowed, unseen = listed_lines("among", among, self._labels[side])
        total = unseen + int(np.count_nonzero(allowed))
        warn_unseen(unseen, total, f"{_AXES[side]} in among", 4, "are left out")
        return allowed

    def _largest(
        self, rows: Integers, count: int, exclude: Any, allowed: Flags | None, bounds: Bounds | None
    ) -> tuple[Integers, Floats]:
        """`top`, in positions."""
        estimate, width, rows = self._estimate, self.shape[1], rows.astype(np.int64)
        count = min(count, width)
        require_memory(24.0 * len(rows) * count, "these lists", "ask for fewer rows at once")
        restrictions = restrictions_of(exclude, allowed, rows, self._labels, self._own_clicks)
        if isinstance(estimate, Estimate):
            return self._catalogue.largest(
                estimate, rows, count, restrictions, bounds, thread_count()
            )
        self._require_order(np.arange(width))
        return largest_of_cells(estimate.of_rows, width, rows, count, restrictions, bounds)

    @property
    def _has_offsets(self) -> bool:
        return True

    @property
    def _own_clicks(self) -> RowLists | None:
        return None

    @property
    def _fate_of_unseen(self) -> str:
        if self._own_clicks is None:
            return super()._fate_of_unseen
        return "get the average row's scores; an unknown column scores 0"

    def _new_lines(
        self, side: int, data: Any, weights: Any, duplicates: str, coding: Coding | None = None
    ) -> tuple[Triplets, BothLabels]:
        """The entries of new rows or columns, and the labels of the matrix that they make."""
        policy = _checks.choice("duplicates", duplicates, POLICIES)
        entries, labels = new_lines(side, data, weights, self._labels, coding)
        return without_duplicates(self._seen(entries, 5), policy, labels), labels

    def _seen(self, entries: Triplets, depth: int = 4) -> Triplets:
        known, count = seen_only(entries), len(entries.values)
        warn_unseen(count - len(known.values), count, "entries", depth, "are left out")
        return known

    def _require_order(self, cols: Integers) -> None:
        """Numbers have one."""


def side_of(axis: object) -> int:
    return _AXES.index(_checks.choice("axis", axis, _AXES))


def _as_lists(
    lines: Integers, values: Floats, labels: Labels, shape: tuple[int, ...]
) -> tuple[NDArray[Any], Floats]:
    """With ids, and a list for each item of an array of this shape."""
    ids: NDArray[Any] = lines if labels.ids is None else labels.ids[lines]
    is_filled = values > -np.inf
    if not shape:
        return ids[is_filled], values[is_filled]
    if not is_filled.all():
        ids = ids.astype(object)
        ids[~is_filled] = None
    return ids.reshape(*shape, lines.shape[1]), values.reshape(*shape, lines.shape[1])
