"""scikit-learn transformers for tables with gaps."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.frames import Frame, PandasFrame, SelectedFrame, has_distinct_cells, plain_frame
from rlm._data.labels import UNSEEN, Labels
from rlm._lowrank.api import Auto, complete
from rlm._lowrank.model.clipping import checked_bounds, require_valid_clip, warn_of_far_fills
from rlm._optimize.settings import Callback
from rlm._posterior.api import posterior
from rlm._posterior.limits import checked_limit
from rlm._posterior.result import Posterior
from rlm._posterior.tables.kinds import checked_kinds
from rlm._runtime.optional import require
from rlm._typing import Flags, Floats, Integers

require("sklearn", "sklearn", "rlm.sklearn")

from sklearn.base import OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

from rlm._estimator import TableEstimator  # noqa: E402
from rlm._pca import IncompletePCA, finished, seed_of  # noqa: E402

__all__ = ["IncompletePCA", "LowRankImputer", "PosteriorImputer"]


class _Imputer(OneToOneFeatureMixin, TransformerMixin, TableEstimator):  # type: ignore[misc]
    add_indicator = False  # these four are for older pickles
    keep_empty_features = True
    _dropped: Sequence[int] = ()
    _indicated: Sequence[int] = ()

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """The names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : array_like of str, optional
            Those of the input.

        Returns
        -------
        ndarray of str
        """
        names = super().get_feature_names_out(input_features)
        indicators = [f"missingindicator_{names[x]}" for x in self._indicated]
        return np.array([*np.delete(names, list(self._dropped)), *indicators], object)

    def _learn_gaps(self, gaps: Flags) -> None:
        """Notes the columns to drop, and those to indicate."""
        keeps = _checks.flag("keep_empty_features", self.keep_empty_features)
        indicates = _checks.flag("add_indicator", self.add_indicator)
        self._dropped = [] if keeps else np.flatnonzero(gaps.all(axis=0)).tolist()
        self._indicated = np.flatnonzero(gaps.any(axis=0)).tolist() if indicates else []

    def _model_arguments(self) -> dict[str, Any]:
        own = "add_indicator", "keep_empty_features"
        return {name: value for name, value in self.get_params().items() if name not in own}

    def _without_dropped(self, table: Floats) -> Floats:
        return np.delete(table, self._dropped, axis=1) if self._dropped else table

    def _with_indicators(self, filled: Floats, gaps: Flags) -> Floats:
        return np.hstack([filled, gaps[:, self._indicated]]) if self._indicated else filled

    def _columns(self) -> Labels:
        """Those that are not dropped, under their own names or positions."""
        names = getattr(self, "feature_names_in_", None)
        if not self._dropped:
            return Labels(self.n_features_in_, names)
        kept = np.delete(np.arange(self.n_features_in_) if names is None else names, self._dropped)
        return Labels(len(kept), kept)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class LowRankImputer(_Imputer):
    """Replaces NaN with the predictions of `rlm.complete`, whose parameters it shares.

    New rows are fitted to the learnt columns. A column without any value gets the offsets, unless
    it is dropped.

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
    add_indicator : bool, default False
        Whether to append a column of 0 and 1 for each column that had gaps in the fit.
    keep_empty_features : bool, default True
        If false, a column that had no value in the fit is dropped, as scikit-learn's imputers do.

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
        add_indicator: bool = False,
        keep_empty_features: bool = True,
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
        self.add_indicator = add_indicator
        self.keep_empty_features = keep_empty_features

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
        table = self._checked(X, reset=True, copy=True)
        self._learn_gaps(np.isnan(table))
        table, arguments = self._without_dropped(table), self._model_arguments()
        seed = seed_of(arguments.pop("random_state"))
        require_valid_clip(arguments.pop("clip"), self._columns())
        self.means_ = np.zeros(table.shape[1])
        self.model_ = finished(complete, table, seed=seed, **arguments)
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
        table = self._checked(X, reset=False, copy=True)
        gaps, table = np.isnan(table), self._without_dropped(table)
        holes = np.isnan(table)
        if (rows := holes.any(axis=1)).any():
            predicted = self.model_.fold_in(table[rows] - self.means_).to_dense() + self.means_
            table[holes] = self._bounded(predicted[holes[rows]], np.nonzero(holes)[1])
        return self._with_indicators(table, gaps)

    def _bounded(self, values: Floats, cols: Integers) -> Floats:
        ranges = getattr(self, "_ranges", None)  # older pickles lack them
        if bounds := checked_bounds(self.clip, ranges, self._columns()):
            return bounds.applied(values, cols)
        warn_of_far_fills(values, cols, ranges, self._columns())
        return values


class PosteriorImputer(_Imputer):
    """Fills missing values from `rlm.posterior`, with values that their columns can hold.

    A DataFrame may have columns of text, categories or booleans, and then stays a DataFrame. Its
    dates, its empty columns and any category that the fit did not see are kept as they are.

    Parameters
    ----------
    rank, kinds, draws, chains, max_time, callback, progress, threads : optional
        As for `rlm.posterior`.
    below, above : optional
        Likewise, but for whole columns.
    sample_posterior : bool, default False
        Whether each `transform` gives a new draw, with noise, in place of the mean. Several such
        tables are a multiple imputation.
    random_state : int, RandomState, Generator or None, default 0
        The `seed`.
    clip : tuple or "observed", optional
        Bounds on the filled values, as for `LowRankModel.fill`.
    add_indicator : bool, default False
        Whether to append a column of 0 and 1 for each column that had gaps in the fit.
    keep_empty_features : bool, default True
        If false, a column that had no value in the fit is dropped, as scikit-learn's imputers do.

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

    below: Any = None  # these three are for older pickles
    above: Any = None
    chains: int | Auto = "auto"

    def __init__(
        self,
        rank: int | Auto = "auto",
        *,
        kinds: str | Mapping[Any, str] = "auto",
        below: Any = None,
        above: Any = None,
        draws: int | Auto = "auto",
        chains: int | Auto = "auto",
        sample_posterior: bool = False,
        max_time: float | None = None,
        callback: Callback | None = None,
        progress: bool | None = None,
        threads: int | None = None,
        random_state: Any = 0,
        clip: Any = None,
        add_indicator: bool = False,
        keep_empty_features: bool = True,
    ) -> None:
        self.rank = rank
        self.kinds = kinds
        self.below = below
        self.above = above
        self.draws = draws
        self.chains = chains
        self.sample_posterior = sample_posterior
        self.max_time = max_time
        self.callback = callback
        self.progress = progress
        self.threads = threads
        self.random_state = random_state
        self.clip = clip
        self.add_indicator = add_indicator
        self.keep_empty_features = keep_empty_features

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
        return self._filled(self.posterior_, table, self.posterior_._labels[0])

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
        rows = Labels(len(table))  # each batch is filled by position, whatever its labels
        return self._filled(self.posterior_.fold_in(self._modelled(table, rows)), table, rows)

    def _fit(self, X: Any) -> Any:
        frame, arguments = plain_frame(X), self._model_arguments()
        positions = range(len(frame.names)) if frame else ()
        self._is_mixed = bool(
            frame and any(frame.has_times(x) or frame.levels(x) for x in positions)
        )
        table = self._table(X, reset=True)
        self._learn_gaps(_gaps(table))
        _checks.flag("sample_posterior", arguments.pop("sample_posterior"))
        require_valid_clip(arguments.pop("clip"), self._columns())
        self._rng = _checks.generator(seed_of(arguments.pop("random_state")))
        for name in ("below", "above"):
            if np.ndim(arguments[name]) > 1:
                raise ValueError(f"{name} must hold for new rows too, so give one limit a column")
            if isinstance(limit := arguments[name], list | tuple | np.ndarray) and np.shape(
                limit
            ) == (self.n_features_in_,):
                arguments[name] = np.delete(np.asarray(limit), list(self._dropped))
        if self._is_mixed:
            assert frame is not None
            data: Any = _with_row_labels(frame, [x for x in positions if x not in self._dropped])
        else:  # the table has lost its names
            data, columns = self._without_dropped(table), self._columns()
            arguments["kinds"] = checked_kinds(self.kinds, columns) or "auto"
            for name in ("below", "above"):
                if isinstance(limit := arguments[name], Mapping) or hasattr(limit, "to_dict"):
                    arguments[name] = checked_limit(name, limit, data, columns, ())
        self.posterior_ = finished(posterior, data, seed=self._rng, **arguments)
        self.n_iter_ = self.posterior_.report.iterations
        return table

    def _modelled(self, table: Any, rows: Labels) -> Any:
        """The columns that the posterior has."""
        if not (frame := plain_frame(table)):
            return self._without_dropped(table)
        columns = self.posterior_._labels[1]
        places = columns.lookup(frame.names)
        if len(lacking := np.setdiff1d(np.arange(columns.size), places)):
            raise ValueError(
                f"X lacks the column {columns.name(lacking[0])!r}; pass the columns of the fit, "
                "under the same names"
            )
        return SelectedFrame(frame, np.flatnonzero(places != UNSEEN).tolist(), rows)

    def _table(self, X: Any, reset: bool) -> Any:
        if not self._is_mixed:
            return self._checked(X, reset, copy=True)
        if not plain_frame(X):
            raise TypeError("X had columns of categories in the fit, so pass it as a DataFrame")
        if not reset:
            X = self._in_fitted_order(X)
        self._check_header(self._without_index(X, reset), reset)
        return X

    def _in_fitted_order(self, X: Any) -> Any:
        """A frame whose names are not texts may have them in any order, as it stays labelled."""
        frame = plain_frame(X)
        if not isinstance(frame, PandasFrame) or hasattr(self, "feature_names_in_"):
            return X
        header = self._header or self.posterior_.col_ids.tolist()  # older pickles lack it
        return X[header] if frame.names != header and set(frame.names) == set(header) else X

    def _filled(self, result: Posterior, table: Any, rows: Labels) -> Any:
        clip = self.clip
        if not self._is_mixed and isinstance(clip, tuple | list):
            bounds = checked_bounds(clip, None, self._columns())
            clip = bounds and (bounds.low[:-1], bounds.high[:-1])
        own = self._modelled(table, rows)
        if self.sample_posterior:
            filled = result.sample(own, seed=self._rng, clip=clip)[0]
        else:
            filled = result.fill(own, clip=clip)
        if not self._is_mixed:
            return self._with_indicators(filled, np.isnan(table))
        if not (self._dropped or self._indicated):
            return filled
        return self._with_other_columns(filled, _gaps(table))

    def _with_other_columns(self, filled: Any, gaps: Flags) -> Any:
        """A frame without the dropped columns, and with the indicators."""
        import narwhals.stable.v2 as narwhals

        frame = narwhals.from_native(filled, eager_only=True)
        names = self.feature_names_in_ if hasattr(self, "feature_names_in_") else frame.columns
        flags = [
            narwhals.new_series(
                f"missingindicator_{names[x]}", 1.0 * gaps[:, x], backend=frame.implementation
            )
            for x in self._indicated
        ]
        frame = frame.with_columns(flags) if flags else frame
        return frame.drop([names[x] for x in self._dropped]).to_native()


def _with_row_labels(frame: Frame, positions: list[int]) -> Frame:
    """A first column of distinct texts only names the rows, in whichever library."""
    cells = frame.objects(0) if positions[:1] == [0] and len(positions) > 1 else None
    if cells is None or not isinstance(cells[0], str) or not has_distinct_cells(frame, 0):
        return SelectedFrame(frame, positions)
    return SelectedFrame(
        frame, positions[1:], Labels.listed("the first column", cells), frame.names[0]
    )


def _gaps(table: Any) -> Flags:
    if frame := plain_frame(table):
        return np.column_stack([frame.gaps(x) for x in range(len(frame.names))])
    return np.asarray(np.isnan(table))
