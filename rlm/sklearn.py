"""scikit-learn transformers that fill missing values."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np

from rlm import _checks
from rlm._data.frames import as_frame
from rlm._data.labels import Labels
from rlm._lowrank.api import Auto, complete
from rlm._lowrank.model.clipping import checked_bounds, require_valid_clip, warn_of_far_fills
from rlm._optimize.settings import Callback
from rlm._posterior.api import posterior
from rlm._posterior.result import Posterior
from rlm._posterior.tables.kinds import checked_kinds
from rlm._runtime.optional import require
from rlm._typing import Floats, Integers

require("sklearn", "sklearn", "rlm.sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer", "PosteriorImputer"]


def _seed(random_state: Any) -> Any:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return random_state


class _Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    def _checked(self, X: Any, reset: bool) -> Floats:
        checked: Floats = validate_data(
            self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan", copy=True
        )
        return checked

    def _columns(self) -> Labels:
        return Labels(self.n_features_in_, getattr(self, "feature_names_in_", None))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class LowRankImputer(_Imputer):
    """Replaces NaN with the predictions of `rlm.complete`, whose parameters it shares.

    New rows are fitted to the learnt columns. A column without any value is kept, and gets the
    offsets.

    Parameters
    ----------
    rank, ridge, biases, bias_ridge, ridge_scaling, standardize, loss, f_scale : optional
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
        Zeros, except in an imputer from an earlier release.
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

    clip: Any = None  # these three are for older pickles
    loss = "linear"
    f_scale: float | Auto = "auto"

    def __init__(
        self,
        rank: int | Auto = "auto",
        *,
        ridge: float | Auto = "auto",
        biases: bool | Auto = "auto",
        bias_ridge: float | Auto = "auto",
        ridge_scaling: str = "auto",
        standardize: bool | Auto = "auto",
        loss: str = "linear",
        f_scale: float | Auto = "auto",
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
        self.loss = loss
        self.f_scale = f_scale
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
        seed = _seed(arguments.pop("random_state"))
        require_valid_clip(arguments.pop("clip"), self._columns())
        self.means_ = np.zeros(table.shape[1])
        self.model_ = complete(table, seed=seed, **arguments)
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


class PosteriorImputer(_Imputer):
    """Fills missing values from `rlm.posterior`, with values that their columns can hold.

    A DataFrame may have columns of text, categories or booleans, and then stays a DataFrame.

    Parameters
    ----------
    rank, kinds, draws, max_time, callback, progress, threads : optional
        As for `rlm.posterior`.
    sample_posterior : bool, default False
        Whether each `transform` gives a new draw, with noise, in place of the mean. Several such
        tables are a multiple imputation.
    random_state : int, RandomState, Generator or None, default 0
        The `seed`.
    clip : tuple or "observed", optional
        Bounds on the filled values, as for `LowRankModel.fill`.

    Attributes
    ----------
    posterior_ : rlm.Posterior
        Of the training data.
    n_iter_ : int

    Examples
    --------
    >>> import pandas as pd
    >>> from rlm.sklearn import PosteriorImputer
    >>> pets = pd.DataFrame({"kind": ["cat", "dog"] * 20, "kg": [4.1, 29.0, 3.2, 24.5] * 10})
    >>> pets.loc[1, "kind"] = None
    >>> PosteriorImputer().fit_transform(pets).loc[1, "kind"]
    'dog'
    """

    def __init__(
        self,
        rank: int | Auto = "auto",
        *,
        kinds: str | Mapping[Any, str] = "auto",
        draws: int | Auto = "auto",
        sample_posterior: bool = False,
        max_time: float | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
        threads: int | None = None,
        random_state: Any = 0,
        clip: Any = None,
    ) -> None:
        self.rank = rank
        self.kinds = kinds
        self.draws = draws
        self.sample_posterior = sample_posterior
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
        X : array_like or DataFrame of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        PosteriorImputer
        """
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn the columns, and fill the missing values from the same draws.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        ndarray or DataFrame
        """
        table = self._fit(X)
        return self._filled(self.posterior_, table)

    def transform(self, X: Any) -> Any:
        """Fill the missing values of any rows.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n_samples, n_features)

        Returns
        -------
        ndarray or DataFrame
            A filled copy.
        """
        check_is_fitted(self)
        table = self._table(X, reset=False)
        return self._filled(self.posterior_.fold_in(table), table)

    def _fit(self, X: Any) -> Any:
        frame, arguments = as_frame(X), self.get_params()
        self._is_mixed = bool(frame and any(map(frame.levels, range(len(frame.names)))))
        table = self._table(X, reset=True)
        _checks.flag("sample_posterior", arguments.pop("sample_posterior"))
        require_valid_clip(arguments.pop("clip"), self._columns())
        self._rng = _checks.generator(_seed(arguments.pop("random_state")))
        if not self._is_mixed:  # the table has lost its names
            kinds = checked_kinds(self.kinds, self._columns())
            arguments["kinds"] = kinds or "auto"
        self.posterior_ = posterior(table, seed=self._rng, **arguments)
        self.n_iter_ = self.posterior_.report.iterations
        return table

    def _table(self, X: Any, reset: bool) -> Any:
        if not self._is_mixed:
            return self._checked(X, reset)
        if not as_frame(X):
            raise TypeError("X had columns of categories in the fit, so pass it as a DataFrame")
        return validate_data(self, X, reset=reset, skip_check_array=True)

    def _filled(self, result: Posterior, table: Any) -> Any:
        clip = self.clip
        if not self._is_mixed and isinstance(clip, tuple | list):
            bounds = checked_bounds(clip, None, self._columns())
            clip = bounds and (bounds.low[:-1], bounds.high[:-1])
        if self.sample_posterior:
            return result.sample(table, seed=self._rng, clip=clip)[0]
        return result.fill(table, clip=clip)
