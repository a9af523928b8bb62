"""The result of a completion."""

import os
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rlm._data.entries import Entries
from rlm._data.inputs import aligned
from rlm._data.labels import BothLabels
from rlm._lowrank.likelihoods.robust import RobustLoss, Robustness
from rlm._lowrank.model import schema
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.export import export_svd
from rlm._lowrank.model.filling import Sample
from rlm._lowrank.model.fold_in import RowModel, fold_in_rows
from rlm._lowrank.model.mismatch import warn_if_other_rows
from rlm._lowrank.model.outliers import are_inliers, distances
from rlm._lowrank.model.predictor import Predictor
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import State
from rlm._manifolds.fixed_rank import extended
from rlm._optimize.report import Report
from rlm._pickles import Picklable
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import solving, thread_count, threads_for
from rlm._typing import Floats

_SCALINGS = {"none": "", "count": " by count", "blend": " (blended)", "bayes": " (Bayesian)"}


@dataclass(frozen=True, eq=False, repr=False)
class LowRankModel(Predictor, Picklable):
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
    loss : str
    f_scale : float
        These eight are the hyperparameters. Passed to `rlm.complete`, they pose the same problem.
    validation_rmse : float or None
        The error to expect in the missing cells, if any entries were held out to measure it.
    column_rmse : ndarray or None
        The same for each column, in its own unit. It is NaN for a column without entries.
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
    _robustness: Robustness = field(default_factory=Robustness)
    column_rmse: Floats | None = None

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

    @property
    def loss(self) -> str:
        return self._robustness.loss

    @property
    def f_scale(self) -> float:
        return self._robustness.f_scale

    def outliers(self, data: Any, *, weights: Any = None) -> Entries:
        """The entries of `data` that lie more than four times the noise from the model.

        A robust model knows its noise. For a plain one it is estimated from `data`, and gross
        errors may have bent the fit enough to hide among it.

        Parameters
        ----------
        data : same forms as for `rlm.complete`
            The training data, or other entries. Those with an unseen id are left out.
        weights : array_like or sparse array, optional
            As for `rlm.complete`.

        Returns
        -------
        Entries
            With the model's ids and the values given, in the order given. It may be empty.
        """
        entries = self._seen(aligned("data", data, self._labels, weights))
        sizes = distances(self._estimate, entries, thread_count())
        inliers = are_inliers(self._estimate, entries, sizes, self._robustness)
        return Entries._of(entries.take(~inliers), self._labels)

    def fold_in(
        self, data: Any, *, weights: Any = None, duplicates: str = "error"
    ) -> "LowRankModel":
        """A model of new rows, with the column side and the loss held as they are.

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
        known, rows = self._new_rows(data, weights, duplicates)
        labels = rows, self._labels[1]
        side = self._rows
        if side.right is None and side.posterior is None:
            side = side._replace(right=(self.Vt.T * np.sqrt(self.s))[:, self.s > 0])
        require_memory(
            8.0 * rows.size * (self.rank + 8) ** 2, "these rows", "fold in fewer at once"
        )
        with solving():
            threads = threads_for(len(known.values) * self.rank, thread_count())
            estimate = fold_in_rows(
                self._estimate, side, self._hyperparameters, self._robustness, known, threads
            )
        return replace(self, _estimate=estimate, _labels=labels, _rows=side)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `rlm.load`.

        Parameters
        ----------
        path : path
            A failure leaves an earlier file there as it was.
        """
        schema.write(path, self)

    def _check_rows(self, sample: Sample) -> None:
        if self.report.converged:
            warn_if_other_rows(self._estimate, sample, self.column_rmse)

    def _state(self) -> dict[str, Any]:
        header, arrays = schema.contents(self)
        return {"header": header, "arrays": arrays}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(*schema.read(state["header"], state["arrays"]))

    def __repr__(self) -> str:
        used = int(np.count_nonzero(self.s))
        rank = f"rank {self.rank} ({used} in use)" if used < self.rank else f"rank {self.rank}"
        facts = [
            f"{self.shape[0]:,} × {self.shape[1]:,}",
            rank,
            f"ridge {self.ridge:.4g}" + _SCALINGS[self._hyperparameters.ridge_scaling.lines],
            f"offsets with ridge {self.bias_ridge:.4g}" if self.biases else "no offsets",
        ]
        if self.standardize:
            facts.append("standardised columns")
        if not self._robustness.is_plain:
            facts.append(f"{self.loss} loss at {self.f_scale:.3g}")
        if self.standardize and self.column_rmse is not None:  # one figure would mix their units
            shares = self.column_rmse / self.col_scales
            facts.append(
                f"held-out RMSE {np.nanmin(shares):.2g} to {np.nanmax(shares):.2g} of a column's "
                "standard deviation"
            )
        elif self.validation_rmse is not None:
            facts.append(f"held-out RMSE {self.validation_rmse:.4g}")
        return f"LowRankModel: {', '.join(facts)}\n{self.report}"


def build_model(
    problem: Problem,
    state: State,
    labels: BothLabels,
    report: Report,
    validation_rmse: float | None,
    curve: Floats | None,
    column_rmse: Floats | None,
    ranges: Floats,
) -> LowRankModel:
    chosen, likelihood = problem.hyperparameters, problem.likelihood
    estimate = export_svd(problem.space, state)
    estimate = replace(estimate, point=extended(estimate.point, chosen.rank, problem.dataset.comm))
    robustness = likelihood.robustness if isinstance(likelihood, RobustLoss) else Robustness()
    rows = RowModel.of(problem.space, state)
    return LowRankModel(
        estimate,
        labels,
        chosen,
        report,
        validation_rmse,
        curve,
        rows,
        ranges,
        robustness,
        column_rmse,
    )
