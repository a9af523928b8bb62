"""Rubin's rules, from his *Multiple Imputation for Nonresponse in Surveys* (1987), section 3.3."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from rlm import _checks
from rlm._pickles import Picklable, State


@dataclass(frozen=True, eq=False)
class Pooled(Picklable):
    """One result from the analyses of several imputations.

    Attributes
    ----------
    estimate : float or ndarray
    std_error : float or ndarray
        It counts both the error within an analysis and the spread among them.
    dof : float or ndarray
        The degrees of freedom of the estimate's t distribution.

    Examples
    --------
    >>> import rlm
    >>> pooled = rlm.evaluate.pool([1.9, 2.0, 2.1], [0.04, 0.04, 0.04])
    >>> print(f"{pooled.estimate:.2f} {pooled.std_error:.3f} {pooled.dof:.0f}")
    2.00 0.231 32
    """

    _PUBLIC_MODULE = "rlm.evaluate"

    estimate: Any
    std_error: Any
    dof: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        low, high : float or ndarray
        """
        level = _checks.level(level, usual=0.95)
        reach = stdtrit(np.minimum(self.dof, 1e10), (1 + level) / 2) * self.std_error
        return self.estimate - reach, self.estimate + reach

    def _state(self) -> State:
        return dict(vars(self))

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return cls(state["estimate"], state["std_error"], state["dof"])


def pool(estimates: Any, variances: Any) -> Pooled:
    """Combine the same analysis of several imputed tables, by Rubin's rules.

    Parameters
    ----------
    estimates : array_like of shape (imputations,) or (imputations, quantities)
    variances : array_like of the same shape
        The squares of the estimates' standard errors.

    Returns
    -------
    Pooled

    Examples
    --------
    >>> import rlm
    >>> low, high = rlm.evaluate.pool([1.9, 2.0, 2.1], [0.04, 0.04, 0.04]).interval()
    >>> print(f"{low:.2f} {high:.2f}")
    1.53 2.47
    """
    values = _checks.real_array("estimates", estimates).astype(np.float64)
    within = _checks.real_array("variances", variances).astype(np.float64)
    if values.ndim == 0 or len(values) < 2:
        raise ValueError("estimates must come from two or more imputations, along the first axis")
    if within.shape != values.shape:
        raise ValueError(
            f"variances must have the shape of the estimates, {values.shape}, not {within.shape}; "
            "of a covariance matrix, pass the diagonal"
        )
    if not (np.isfinite(values).all() and np.isfinite(within).all()):
        raise ValueError("estimates and variances must be finite; see why an analysis failed")
    if (within < 0).any():
        raise ValueError("variances has a negative value; pass the squares of the standard errors")
    count = len(values)
    between = (1 + 1 / count) * values.var(axis=0, ddof=1)
    total = within.mean(axis=0) + between
    with np.errstate(all="ignore"):  # where the analyses agree, the t is a normal
        dof = np.where(between > 0, (count - 1) * (total / between) ** 2, np.inf)
    return Pooled(values.mean(axis=0), np.sqrt(total), dof[()])
