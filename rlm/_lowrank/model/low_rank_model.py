"""The result of a completion."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rlm._data.clicks import checked_clicks, with_ones
from rlm._data.entries import Entries
from rlm._data.inputs import aligned, new_lines
from rlm._data.labels import BothLabels
from rlm._data.moments import column_ranges
from rlm._data.row_lists import RowLists
from rlm._data.triplets import Triplets
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.likelihoods.robust import RobustLoss, Robustness
from rlm._lowrank.model import schema
from rlm._lowrank.model.click_side import LIST_LENGTH, ClickLines, ClickSide, set_empty_rows
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.export import export_svd
from rlm._lowrank.model.filling import Sample
from rlm._lowrank.model.fold_in import RowModel, fold_in_columns, fold_in_rows
from rlm._lowrank.model.mismatch import warn_if_other_rows
from rlm._lowrank.model.outliers import are_inliers, distances
from rlm._lowrank.model.predictor import Predictor, side_of
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import State
from rlm._manifolds.fixed_rank import Point, extended, from_factors
from rlm._optimize.report import Report
from rlm._pickles import Picklable
from rlm._runtime.blas import solving
from rlm._runtime.memory import require_memory
from rlm._runtime.threads import thread_count, threads_for
from rlm._typing import Floats

_ADAPTED = " (adapted to each row and column)"
_SCALINGS = {"none": "", "count": " per entry", "blend": _ADAPTED, "bayes": _ADAPTED}


@dataclass(frozen=True, eq=False, repr=False)
class LowRankModel(Predictor, Picklable):
    """A fitted matrix, from `rlm.complete`, `rlm.complete_implicit` or `rlm.load`.

    With `X = U @ diag(s) @ Vt`, a thin SVD, the prediction for row i and column j is
    `(X[i, j] + offset + row_offsets[i] + col_offsets[j]) * col_scales[j]`. Components that the fit
    does not need have a zero in `s`.

    Attributes
    ----------
    U, s, Vt : ndarray
        The thin SVD of X. For principal components, use `rlm.sklearn.IncompletePCA`.
    offset : float
        The overall level.
    row_offsets, col_offsets : ndarray
        Zero in a model without offsets.
    col_scales : ndarray
        Ones, unless the columns were standardised.
    row_ids, col_ids : ndarray
        The labels of the rows of `U` and of the columns of `Vt`.
    shape : tuple of int
        The numbers of rows and of columns.
    rank : int
        The most components that X may have. This and the next seven attributes are the
        hyperparameters. Passed to `rlm.complete`, they pose the same problem.
    ridge, bias_ridge : float
        The strength of the regularisation of X, and of the offsets.
    biases, standardize : bool
        Whether the model has offsets, and whether its columns were standardised.
    ridge_scaling : str
        How the ridge is shared among the rows, the columns and the components.
    loss : str
        "linear" for least squares, or the name of a robust loss.
    f_scale : float
        The size of residual at which a robust loss sets in.
    unobserved_weight : float
        The weight of every cell in a model of clicks, and 0 in any other.
    validation_rmse : float or None
        The error to expect in the missing cells, if any entries were held out to measure it.
    column_rmse : ndarray or None
        The same for each column, in its own unit. It is NaN for a column without entries.
    report : Report
        Why the run stopped, and what it took.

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
    _is_svd: bool = True
    """Whether the estimate's point is one. If not, that is made on first use."""
    _clicks: ClickSide | None = None
    _learnt_on: int | None = None
    """The number of entries from which the hyperparameters were learnt, if they all were."""
    _whole_svd: Point | None = None
    """In the place of that, where other processes have the other rows."""

    @cached_property
    def _svd(self) -> Point:
        if self._is_svd or self._whole_svd:
            return self._whole_svd or self._estimate.point
        U, s, V = self._estimate.point
        svd = from_factors(U[:, s > 0] * s[s > 0], V[:, s > 0].astype(np.float64))
        return extended(svd, self.rank)

    @property
    def U(self) -> Floats:
        return self._svd.U

    @property
    def s(self) -> Floats:
        return self._svd.s

    @property
    def Vt(self) -> Floats:
        return self._svd.V.T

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
        width = len(self._estimate.point.s)
        return width if self._is_svd or self._whole_svd else min(width, *self.shape)

    @property
    def unobserved_weight(self) -> float:
        return self._clicks.unobserved_weight if self._clicks else 0.0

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
        if self._clicks:
            raise ValueError("a model of clicks has no noise level, and so no outliers")
        entries = self._seen(aligned("data", data, self._labels, weights))
        sizes = distances(self._estimate, entries, thread_count())
        inliers = are_inliers(self._estimate, entries, sizes, self._robustness)
        return Entries._of(entries.take(~inliers), self._labels)

    def fold_in(
        self, data: Any, *, axis: str = "rows", weights: Any = None, duplicates: str = "error"
    ) -> "LowRankModel":
        """A model of new rows or new columns, with the other side and the loss held as they are.

        Parameters
        ----------
        data : same forms as for `rlm.complete`, or for `rlm.complete_implicit`
            It is laid out as the training data was, whichever the axis.
        axis : {"rows", "columns"}, default "rows"
            Which are new.
        weights : array_like or sparse array, optional
        duplicates : {"error", "mean", "last"}, default "error"
            What to do with a pair that is listed twice. A model of clicks adds up such pairs, and
            takes neither "mean" nor "last".

        Returns
        -------
        LowRankModel
            Of the new lines alone, and all that cross them. It keeps this model's `report`.
        """
        side = side_of(axis)
        if not self._clicks:
            new, labels = self._new_lines(side, data, weights, duplicates)
        elif weights is not None or duplicates != "error":
            raise ValueError("clicks take no weights, and repeated pairs add up; leave both out")
        else:
            new, labels = new_lines(side, with_ones(data), None, self._labels)
            new = checked_clicks(self._seen(new), labels)
        width = len(self._estimate.point.s) + 8
        need = 8.0 * labels[side].size * width * (2 if self._clicks else width)
        require_memory(need, f"these {axis}", "fold in fewer at once")
        with solving():
            threads = threads_for(len(new.values) * width, thread_count())
            changes = self._fold(side, new, threads)
        if side == COLUMNS:
            changes |= {"_ranges": column_ranges(new), "column_rmse": None, "validation_rmse": None}
            changes["_robustness"] = self._robustness._replace(column_noise=())
        folded = replace(self, _labels=labels, _is_svd=False, _whole_svd=None, **changes)
        if side == ROWS:  # the columns are the same, and so is what has been prepared of them
            vars(folded)["_catalogue"] = self._catalogue
        return folded

    def _fold(self, side: int, new: Triplets, threads: int) -> dict[str, Any]:
        """The fields that new lines change."""
        estimate, clicks = self._estimate, self._clicks
        if clicks is None:
            given = estimate, self._rows, self._hyperparameters, self._robustness, new, threads
            if side == ROWS:
                return {"_estimate": fold_in_rows(*given)}
            return dict(zip(("_estimate", "_rows"), fold_in_columns(*given), strict=True))

        U, s, V = estimate.point
        if side not in self._click_lines:
            terms = self.ridge, clicks.unobserved_weight, clicks.mean_counts[side]
            self._click_lines[side] = ClickLines(V if side == ROWS else U, *terms, thread_count())
        if side == ROWS:
            U, seen = self._click_lines[side].fit(new, threads)
            assert estimate.newcomer is not None
            set_empty_rows(U, seen.counts == 0, estimate.newcomer)
        else:
            V = self._click_lines[side].fit(new.transposed(), threads)[0]
            seen = RowLists.of_pairs(new.rows, new.cols, new.shape)
        folded = Estimate.plain(Point(U, s, V), estimate.newcomer)
        return {"_estimate": folded, "_clicks": clicks._replace(seen=seen)}

    @cached_property
    def _click_lines(self) -> dict[int, ClickLines]:
        """By side, for those that have had new lines."""
        return {}

    @property
    def _has_offsets(self) -> bool:
        return self.biases

    @property
    def _own_clicks(self) -> RowLists | None:
        return self._clicks.seen if self._clicks else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `rlm.load`.

        Parameters
        ----------
        path : path
            A failure leaves an earlier file there as it was.
        """
        schema.write(path, self)

    def _check_rows(self, sample: Sample) -> None:
        if self.report.converged and not self._clicks:
            warn_if_other_rows(self._estimate, sample, self.column_rmse)

    def _state(self) -> dict[str, Any]:
        header, arrays = schema.contents(self)
        return {"header": header, "arrays": arrays}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(*schema.read(state["header"], state["arrays"]))

    def __repr__(self) -> str:
        facts = self._facts_of_clicks(self._clicks) if self._clicks else self._facts()
        size = f"{self.shape[0]:,} × {self.shape[1]:,}"
        return f"LowRankModel: {', '.join([size, *facts])}\n{self.report}"

    def _facts_of_clicks(self, clicks: ClickSide) -> list[str]:
        facts = [
            f"{len(clicks.seen.columns):,} clicks",
            f"rank {self.rank}",
            f"ridge {self.ridge:.3g}",
            f"unobserved weight {clicks.unobserved_weight:.3g}",
        ]
        if clicks.ndcg is not None:
            facts.append(
                f"held-out NDCG@{LIST_LENGTH} {clicks.ndcg:.3f} "
                f"(best sellers {clicks.best_seller_ndcg:.3f})"
            )
        return facts

    def _facts(self) -> list[str]:
        used = int(np.count_nonzero(self._estimate.point.s))
        if used == 0 and self.biases:
            facts = [f"row and column offsets alone, with ridge {self.bias_ridge:.4g}"]
        else:
            facts = [
                f"rank {used}" + (f" ({self.rank} allowed)" if used < self.rank else ""),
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
        return facts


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
    rows = RowModel.of(problem.space, state, estimate.point)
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
