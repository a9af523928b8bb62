"""The result of a completion."""

import os
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._completion.model import schema
from rlm._completion.model.clipping import Bounds, checked_bounds, warn_of_far_fills
from rlm._completion.model.estimate import Estimate
from rlm._completion.model.filling import holes_of
from rlm._completion.model.fold_in import RowModel, folded
from rlm._completion.model.ranking import largest
from rlm._completion.problem.factors import LineOffsets
from rlm._completion.problem.hyperparameters import Hyperparameters
from rlm._completion.problem.objective import Problem
from rlm._data.duplicates import POLICIES, without_duplicates
from rlm._data.inputs import aligned, new_rows, seen_only
from rlm._data.labels import UNSEEN, BothLabels
from rlm._manifolds.fixed_rank import Point, extended
from rlm._memory import require_memory
from rlm._pickles import Picklable, State
from rlm._solvers.report import Report
from rlm._threads import solving, thread_count, threads_for
from rlm._typing import Floats

_SCALINGS = {"none": "", "count": " by count", "blend": " (blended)"}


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


@dataclass(frozen=True, eq=False, repr=False)
class LowRankModel(Picklable):
    """A fitted matrix, from `rlm.complete` or `rlm.load`.

    With `X = U @ diag(s) @ Vt`, a thin SVD, the prediction for row i and column j is
    `(X[i, j] + offset + row_offsets[i] + col_offsets[j]) * col_scales[j]`. Components that the fit
    does not need have a zero in `s`.

    Attributes
    ----------
    U, s, Vt : ndarray
        The thin SVD of X.
    offset : float
    row_offsets, col_offsets : ndarray
        Zero in a model without offsets.
    col_scales : ndarray
        Ones, unless the columns were standardised.
    row_ids, col_ids : ndarray
        The labels of the rows of `U` and of the columns of `Vt`.
    shape : tuple of int
    rank : int
    ridge, bias_ridge : float
    biases, standardize : bool
    ridge_scaling : str
        These six are the hyperparameters. Passed to `rlm.complete`, they pose the same problem.
    validation_rmse : float or None
        The error on held-out entries, if any were held out.
    report : Report

    Examples
    --------
    >>> import rlm
    >>> data = rlm.Entries(["ann", "ann", "bo"], ["tea", "jam", "tea"], [1, 2, 3])
    >>> model = rlm.complete(data, 1, ridge=0, biases=False)
    >>> print(f"{model.predict('bo', 'jam'):.1f}")
    6.0
    >>> model.top("bo", 1, exclude=data)[0].tolist()
    ['jam']
    >>> newcomer = model.fold_in(rlm.Entries(["cy"], ["tea"], [2]))
    >>> print(f"{newcomer.predict('cy', 'jam'):.1f}")
    4.0
    """

    _estimate: Estimate
    _labels: BothLabels
    _hyperparameters: Hyperparameters
    report: Report
    validation_rmse: float | None = None
    _curve: Floats | None = None
    """The held-out error after each ALS step. In older models, ridges and errors in two columns."""
    _rows: RowModel = field(default_factory=RowModel)
    _ranges: Floats | None = None
    """From `column_ranges`. Older models lack them."""

    @property
    def U(self) -> Floats:
        return self._estimate.point.U

    @property
    def s(self) -> Floats:
        return self._estimate.point.s

    @property
    def Vt(self) -> Floats:
        return self._estimate.point.V.T

    @property
    def offset(self) -> float:
        return self._estimate.offsets.overall

    @property
    def row_offsets(self) -> Floats:
        return self._estimate.offsets.rows

    @property
    def col_offsets(self) -> Floats:
        return self._estimate.offsets.cols

    @property
    def col_scales(self) -> Floats:
        return self._estimate.scales

    @property
    def row_ids(self) -> NDArray[Any]:
        return self._labels[0].array

    @property
    def col_ids(self) -> NDArray[Any]:
        return self._labels[1].array

    @property
    def shape(self) -> tuple[int, int]:
        return self._labels[0].size, self._labels[1].size

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def ridge(self) -> float:
        return self._hyperparameters.ridge

    @property
    def biases(self) -> bool:
        return self._hyperparameters.biases

    @property
    def bias_ridge(self) -> float:
        return self._hyperparameters.bias_ridge

    @property
    def ridge_scaling(self) -> str:
        return str(self._hyperparameters.ridge_scaling)

    @property
    def standardize(self) -> bool:
        return self._hyperparameters.standardize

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
        values = self._estimate.at(i, j, thread_count())
        return (bounds.applied(values, j) if bounds else values).reshape(shape)[()]

    def to_dense(self, *, clip: Any = None) -> Floats:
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
        return dense.clip(bounds.low[:n], bounds.high[:n], out=dense) if bounds else dense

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
        bounds, (rows, cols, filled) = self._bounds(clip), holes_of(table, self._labels)
        _warn_unseen(np.count_nonzero((rows == UNSEEN) | (cols == UNSEEN)), len(rows), "gaps")
        values = self._estimate.at(rows, cols, thread_count())
        if bounds:
            return filled(bounds.applied(values, cols))
        known = cols != UNSEEN
        warn_of_far_fills(values[known], cols[known], self._ranges, self._labels[1])
        return filled(values)

    def fold_in(
        self, data: Any, *, weights: Any = None, duplicates: str = "error"
    ) -> "LowRankModel":
        """A model of new rows, with the column side held as it is.

        Parameters
        ----------
        data : same forms as for `rlm.complete`
        weights : array_like or sparse array, optional
        duplicates : {"error", "mean", "last"}, default "error"

        Returns
        -------
        LowRankModel
            Of the rows in `data`. It keeps this model's `report`.
        """
        entries, rows = new_rows(data, weights, self._labels[1])
        known = seen_only(entries)
        _warn_unseen(
            len(entries.values) - len(known.values), len(entries.values), "entries", "are left out"
        )
        labels = rows, self._labels[1]
        known = without_duplicates(
            known, _checks.choice("duplicates", duplicates, POLICIES), labels
        )
        side = self._rows
        if side.right is None:
            side = side._replace(right=(self.Vt.T * np.sqrt(self.s))[:, self.s > 0])
        require_memory(
            8.0 * rows.size * (self.rank + 8) ** 2, "these rows", "fold in fewer at once"
        )
        with solving():
            threads = threads_for(len(known.values) * self.rank, thread_count())
            estimate = folded(self._estimate, side, self._hyperparameters, known, threads)
        return replace(self, _estimate=estimate, _labels=labels, _rows=side)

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
        positions = self._labels[0].positions("rows", rows)
        _warn_unseen(np.count_nonzero(positions == UNSEEN), positions.size, "rows")
        excluded = None if exclude is None else seen_only(aligned("exclude", exclude, self._labels))
        require_memory(24.0 * positions.size * count, "these lists", "ask for fewer rows at once")
        with solving():
            flat = positions.ravel().astype(np.int64)
            columns, values = largest(self._estimate, flat, count, excluded, bounds, thread_count())
        ids, left = self.col_ids[columns], values > -np.inf
        if positions.ndim == 0:
            return ids[left], values[left]
        if not left.all():
            ids = ids.astype(object)
            ids[~left] = None
        return ids.reshape(*positions.shape, count), values.reshape(*positions.shape, count)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `rlm.load`.

        Parameters
        ----------
        path : path
            A failure leaves an earlier file there as it was.
        """
        schema.write(path, self)

    def _bounds(self, clip: Any) -> Bounds | None:
        return checked_bounds(clip, self._ranges, self._labels[1])

    def _state(self) -> State:
        header, arrays = schema.contents(self)
        return {"header": header, "arrays": arrays}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(*schema.read(state["header"], state["arrays"]))

    def __repr__(self) -> str:
        used = int(np.count_nonzero(self.s))
        facts = [
            f"{self.shape[0]:,} × {self.shape[1]:,}",
            f"rank {self.rank}" + f" ({used} in use)" * (used < self.rank),
            f"ridge {self.ridge:.4g}" + _SCALINGS[self._hyperparameters.ridge_scaling.lines],
            f"offsets with ridge {self.bias_ridge:.4g}" if self.biases else "no offsets",
        ]
        facts += ["standardised columns"] * self.standardize
        if self.validation_rmse is not None:
            facts.append(f"held-out RMSE {self.validation_rmse:.4g}")
        return f"LowRankModel: {', '.join(facts)}\n{self.report}"


def fitted_model(
    problem: Problem,
    state: tuple[Point, LineOffsets | None, object, object],
    labels: BothLabels,
    report: Report,
    validation_rmse: float | None,
    curve: Floats | None,
) -> LowRankModel:
    observed, chosen = problem.observed, problem.hyperparameters
    estimate = Estimate.outward(problem, *state[:2])
    estimate = replace(estimate, point=extended(estimate.point, chosen.rank, observed.comm))
    return LowRankModel(
        estimate, labels, chosen, report, validation_rmse, curve, RowModel.of(problem, state[0])
    )


def _warn_unseen(count: Any, total: int, what: str, fate: str = "get the offsets alone") -> None:
    if count:
        message = (
            f"{count:,} of {total:,} {what} have an id that the model has not seen, and {fate}"
        )
        warnings.warn(message, UnseenIdWarning, stacklevel=3)
