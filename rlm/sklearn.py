"""A scikit-learn transformer that fills missing values from a low-rank model."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np

from rlm._completion.api import Auto, complete
from rlm._completion.model.clipping import checked_bounds, warn_of_far_fills
from rlm._completion.selection.units import is_narrow_table
from rlm._data.labels import Labels
from rlm._data.moments import column_moments
from rlm._data.triplets import checked_triplets
from rlm._optional import require
from rlm._solvers.settings import Callback
from rlm._typing import Floats, Integers

require("sklearn", "sklearn", "rlm.sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer"]


def _is_narrow(table: Floats) -> bool:
    entries = checked_triplets(table)
    return is_narrow_table(entries, column_moments(entries))


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Replaces NaN with the predictions of `rlm.complete`, whose parameters it shares.

    New rows are fitted to the learnt columns. A column without any value is kept, and gets the
    offsets. The columns of a narrow table are first centred, unless hyperparameters are set.

    Parameters
    ----------
    rank, ridge, biases, bias_ridge, ridge_scaling, standardize : optional
        The hyperparameters, as for `rlm.complete`.
    starts, method, options, tol, cost_target, grad_target : optional
        How to solve, as for `rlm.complete`.
    max_iter, max_time, callback, progress, threads : optional
        As for `rlm.complete`.
    random_state : int, RandomState, Generator or None, default 0
        The `seed`.
    clip : tuple or "observed", optional
        Bounds on the filled values, as for `LowRankModel.fill`.

    Attributes
    ----------
    model_ : rlm.LowRankModel
        Of the training data less `means_`.
    means_ : ndarray of shape (n_features,)
    n_iter_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.sklearn import LowRankImputer
    >>> table = np.outer([1, 2, 3, 4], [1.0, 2.0, 3.0])
    >>> imputer = LowRankImputer(1, ridge=0, biases=False).fit(table)
    >>> imputer.transform([[5, np.nan, 15]]).round(6).tolist()
    [[5.0, 10.0, 15.0]]
    """

    clip: Any = None  # for older pickles

    def __init__(
        self,
        rank: int | Auto = "auto",
        *,
        ridge: float | Auto = "auto",
        biases: bool | Auto = "auto",
        bias_ridge: float | Auto = "auto",
        ridge_scaling: str = "auto",
        standardize: bool | Auto = "auto",
        starts: int | Literal["auto"] = 1,
        method: str = "rlm",
        options: Mapping[str, Any] | None = None,
        tol: float | None = None,
        cost_target: float | None = None,
        grad_target: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
        threads: int | None = None,
        random_state: Any = 0,
        clip: Any = None,
    ) -> None:
        self.rank = rank
        self.ridge = ridge
        self.biases = biases
        self.bias_ridge = bias_ridge
        self.ridge_scaling = ridge_scaling
        self.standardize = standardize
        self.starts = starts
        self.method = method
        self.options = options
        self.tol = tol
        self.cost_target = cost_target
        self.grad_target = grad_target
        self.max_iter = max_iter
        self.max_time = max_time
        self.callback = callback
        self.progress = progress
        self.threads = threads
        self.random_state = random_state
        self.clip = clip

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            With NaN for missing values.
        y : ignored

        Returns
        -------
        LowRankImputer
        """
        table = self._checked(X, reset=True)
        arguments = self.get_params()
        seed = arguments.pop("random_state")
        checked_bounds(arguments.pop("clip"), np.zeros((2, table.shape[1])), self._columns())
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = int(check_random_state(seed).randint(2**31 - 1))
        self.means_ = np.zeros(table.shape[1])
        # Centring adds one to the rank of exact data, so a given rank must do without it.
        # The means of columns with few entries are mostly noise.
        automatic = self.method == "rlm" and self.rank == self.ridge == self.biases == "auto"
        if automatic and self.standardize is not False and _is_narrow(table):
            self.means_ = np.nansum(table, axis=0) / np.maximum(np.isfinite(table).sum(axis=0), 1)
        self.model_ = complete(table - self.means_, seed=seed, **arguments)
        self._ranges = np.array(
            [np.fmin.reduce(table), np.fmax.reduce(table), np.isfinite(table).sum(0)]
        )
        self.n_iter_ = max(1, self.model_.report.iterations)
        return self

    def transform(self, X: Any) -> Floats:
        """Fill the missing values of any rows.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray
            A filled copy.
        """
        check_is_fitted(self)
        table = self._checked(X, reset=False)
        holes = np.isnan(table)
        if (rows := holes.any(axis=1)).any():
            predicted = self.model_.fold_in(table[rows] - self.means_).to_dense() + self.means_
            table[holes] = self._bounded(predicted[holes[rows]], np.nonzero(holes)[1])
        return table

    def _bounded(self, values: Floats, cols: Integers) -> Floats:
        ranges = getattr(self, "_ranges", None)  # older pickles lack them
        if bounds := checked_bounds(self.clip, ranges, self._columns()):
            return bounds.applied(values, cols)
        warn_of_far_fills(values, cols, ranges, self._columns())
        return values

    def _columns(self) -> Labels:
        return Labels(self.n_features_in_, getattr(self, "feature_names_in_", None))

    def _checked(self, X: Any, reset: bool) -> Floats:
        checked: Floats = validate_data(
            self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan", copy=True
        )
        return checked

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
