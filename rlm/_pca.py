"""`rlm.sklearn.IncompletePCA`. That module imports this one, once it has found scikit-learn."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted

from rlm import _checks
from rlm._estimator import TableEstimator
from rlm._lowrank.api import Auto, complete
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._optimize.report import ConvergenceWarning, UnderdeterminedWarning, uninterrupted
from rlm._posterior.api import posterior
from rlm._posterior.result import Posterior
from rlm._typing import Floats

_IMPUTATIONS = 40
_Result = TypeVar("_Result", LowRankModel, Posterior)


def finished(solve: Callable[..., _Result], *arguments: Any, **named: Any) -> _Result:
    """After Ctrl-C a search must end, and not score the unfinished fit."""
    try:
        return uninterrupted(solve(*arguments, **named))
    except ConvergenceWarning as warning:  # where warnings are turned into errors
        if "interrupt" in str(warning).lower():
            raise KeyboardInterrupt from None
        raise


def seed_of(random_state: Any) -> Any:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return random_state


class IncompletePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TableEstimator):  # type: ignore[misc]
    """Principal components of a table with gaps. Without gaps it is scikit-learn's `PCA`.

    A table that is filled with best guesses varies less than the true one. So the covariance is
    averaged over imputations from `rlm.posterior`, which have their noise. Like `PCA`, it centres
    the columns and does not scale them.

    Parameters
    ----------
    n_components : int, float or None, default None
        How many to keep; or, between 0 and 1, the share of the variance that they must explain.
        None keeps all.
    draws : int or "auto", default "auto"
        As for `rlm.posterior`.
    random_state : int, RandomState, Generator or None, default 0
        The `seed`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        Orthonormal. The largest number in each is positive.
    explained_variance_, explained_variance_ratio_, singular_values_ : ndarray
    mean_ : ndarray of shape (n_features,)
    noise_variance_ : float
        The mean variance of the components that are not kept.
    n_components_, n_samples_ : int
    model_ : rlm.LowRankModel
        It fills a row's gaps for `transform`.

    Examples
    --------
    >>> import numpy as np
    >>> from rlm.sklearn import IncompletePCA
    >>> rng = np.random.default_rng(0)
    >>> table = rng.normal(size=(300, 1)) * [1, 1, 1, -2] + 0.1 * rng.normal(size=(300, 4))
    >>> table[rng.random(table.shape) < 0.2] = np.nan
    >>> IncompletePCA(1).fit(table).components_.round(1).tolist()
    [[-0.4, -0.4, -0.4, 0.8]]
    """

    __module__ = "rlm.sklearn"  # which pickles name

    def __init__(
        self,
        n_components: float | None = None,
        *,
        draws: int | Auto = "auto",
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.draws = draws
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            With NaN for missing values.
        y : ignored

        Returns
        -------
        IncompletePCA
        """
        table = self._checked(X, reset=True, ensure_min_samples=2)
        gaps, most = np.isnan(table), min(table.shape)
        wanted = self._wanted(most)
        if len(empty := np.flatnonzero(gaps.all(axis=0))):
            name = getattr(self, "feature_names_in_", range(table.shape[1]))[empty[0]]
            raise ValueError(f"the column {name!r} has no values; drop it")
        seed = seed_of(self.random_state)
        # Without gaps, the model's doubts do not touch the components.
        with warnings.catch_warnings(action=None if gaps.any() else "ignore"):
            self.model_ = finished(complete, table[~gaps.all(axis=1)], seed=seed)
        if gaps.any():
            self.mean_, axes, variances, total = _expected_axes(table, self.draws, seed)
        else:
            self.mean_ = table.mean(axis=0)
            _, sizes, axes = np.linalg.svd(table - self.mean_, full_matrices=False)
            variances = sizes**2 / (len(table) - 1)
            total = float(variances.sum())

        shares = variances / (total or 1.0)
        if isinstance(wanted, float):
            if 0 < shares.sum() < wanted:
                warnings.warn(
                    f"All {most} components explain only {shares.sum():.0%} of the variance. The "
                    "rest lies in the gaps, in directions that so few rows cannot show.",
                    UnderdeterminedWarning,
                    stacklevel=2,
                )
            wanted = min(most, int(np.searchsorted(np.cumsum(shares), wanted, "right")) + 1)
        axes = axes[:wanted]
        signs = np.sign(axes[np.arange(wanted), np.abs(axes).argmax(axis=1)])
        self.components_ = axes * signs[:, None]
        self.explained_variance_ = variances[:wanted]
        self.explained_variance_ratio_ = shares[:wanted]
        self.singular_values_ = np.sqrt(variances[:wanted] * (len(table) - 1))
        self.noise_variance_ = float(variances[wanted:].mean()) if wanted < most else 0.0
        self.n_components_, self.n_samples_ = wanted, len(table)
        return self

    def transform(self, X: Any) -> Floats:
        """The scores of any rows. A row with gaps gets those that are to be expected of it.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_components)
        """
        check_is_fitted(self)
        table = self._checked(X, reset=False, copy=True)
        gaps = np.isnan(table)
        if (rows := gaps.any(axis=1)).any():
            table[gaps] = self.model_.fold_in(table[rows]).to_dense()[gaps[rows]]
        return np.asarray((table - self.mean_) @ self.components_.T)

    def inverse_transform(self, X: Any) -> Floats:
        """The rows that have these scores, and nothing of the other components.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_components)

        Returns
        -------
        ndarray of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        scores = check_array(X, dtype=np.float64)
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"X must have {self.n_components_} scores a row, not {scores.shape[1]}"
            )
        return np.asarray(scores @ self.components_ + self.mean_)

    def _wanted(self, most: int) -> int | float:
        """A count, or a share of the variance."""
        asked = self.n_components
        if asked is None:
            return most
        if isinstance(asked, numbers.Real) and 0 < asked < 1:
            return float(asked)
        if (count := _checks.integer("n_components", asked, 1)) > most:
            raise ValueError(
                f"n_components must be at most min(n_samples, n_features) = {most}, not {count}"
            )
        return count

    @property
    def _n_features_out(self) -> int:
        return int(self.n_components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _expected_axes(
    table: Floats, draws: int | Auto, seed: Any
) -> tuple[Floats, Floats, Floats, float]:
    """The mean, the covariance's eigenvectors and eigenvalues, and its trace.

    A wide table's are sought among the combinations of its filled rows, so that no matrix of
    columns by columns is formed.
    """
    rng = _checks.generator(seed)
    result = finished(posterior, table, kinds="real", draws=draws, seed=rng)
    filled = np.where(np.isnan(table), result.to_dense(), table)
    mean = filled.mean(axis=0)
    basis = np.linalg.svd(filled - mean, full_matrices=False)[2]
    scatter, total = np.zeros((len(basis), len(basis))), 0.0
    for _ in range(_IMPUTATIONS):
        (imputed,) = result.sample(table, seed=rng)
        imputed -= imputed.mean(axis=0)
        scores = imputed @ basis.T
        scatter += scores.T @ scores
        total += float(np.sum(imputed**2))
    count = _IMPUTATIONS * (len(table) - 1)
    variances, turn = np.linalg.eigh(scatter / count)
    return mean, turn.T[::-1] @ basis, np.maximum(variances[::-1], 0), total / count
