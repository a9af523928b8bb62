"""The arguments of `complete` that pose the problem. None stands for "auto"."""

from typing import Any, NamedTuple

import numpy as np

from rlm import _checks
from rlm._data.triplets import Triplets
from rlm._typing import Floats


class Hyperparameters(NamedTuple):
    rank: int
    ridge: float
    biases: bool
    bias_ridge: float
    by_count: bool
    standardize: bool

    @property
    def width(self) -> int:
        """The columns of a factor: the offsets take two."""
        return self.rank + 2 * self.biases


class PartialHyperparameters(NamedTuple):
    rank: int | None
    ridge: float | None
    biases: bool | None
    bias_ridge: float | None
    by_count: bool | None
    standardize: bool | None

    def plainest(self, rank: int) -> Hyperparameters:
        """With all that is left open turned off."""
        biases = bool(self.biases)
        return Hyperparameters(
            self.rank or rank,
            self.ridge or 0.0,
            biases,
            (self.bias_ridge or 0.0) * biases,
            bool(self.by_count),
            bool(self.standardize),
        )

    @property
    def is_open(self) -> bool:
        return None in self


def checked_hyperparameters(
    method: str,
    rank: Any,
    ridge: Any,
    biases: Any,
    bias_ridge: Any,
    ridge_scaling: Any,
    standardize: Any,
) -> PartialHyperparameters:
    def is_auto(name: str, value: object, other: str) -> bool:
        if isinstance(value, str) and value != "auto":
            raise ValueError(f"{name} must be 'auto' or {other}, not {value!r}")
        return isinstance(value, str)

    if ridge_scaling is None or ridge_scaling is False:
        ridge_scaling = "none"
    _checks.choice("ridge_scaling", ridge_scaling, ("auto", "none", "count"))
    request = PartialHyperparameters(
        None if is_auto("rank", rank, "an integer") else _checks.integer("rank", rank, 1),
        None if is_auto("ridge", ridge, "a number") else _checks.number("ridge", ridge),
        None if is_auto("biases", biases, "a bool") else _checks.flag("biases", biases),
        None
        if is_auto("bias_ridge", bias_ridge, "a number")
        else _checks.number("bias_ridge", bias_ridge),
        None if ridge_scaling == "auto" else ridge_scaling == "count",
        None
        if is_auto("standardize", standardize, "a bool")
        else _checks.flag("standardize", standardize),
    )
    if method != "rlm":
        if request.rank is None:
            raise ValueError(f"method {method!r} cannot choose the rank; pass one")
        names = "ridge", "biases", "bias_ridge", "ridge_scaling", "standardize"
        if asked := [name for name, value in zip(names, request[1:], strict=True) if value]:
            raise ValueError(
                f"method {method!r} solves the plain problem alone; leave out {asked[0]}, "
                "or use method='rlm'"
            )
        return PartialHyperparameters(*request.plainest(request.rank))
    if request.ridge is not None:
        request = request._replace(
            by_count=bool(request.by_count), standardize=bool(request.standardize)
        )
    return request._replace(bias_ridge=0.0) if request.biases is False else request


def column_spreads(triplets: Triplets) -> Floats:
    """Standard deviations. A column that shows none gets the median of the others, or else 1."""
    cols, n = triplets.cols, triplets.shape[1]
    weights = np.ones(len(cols)) if triplets.weights is None else triplets.weights

    def sums(terms: Floats) -> Floats:
        return triplets.comm.sum(np.bincount(cols, terms, n).astype(np.float64))

    totals = np.maximum(sums(weights), np.finfo(float).tiny)
    means = sums(weights * triplets.values) / totals
    spreads = np.sqrt(sums(weights * (triplets.values - means[cols]) ** 2) / totals)
    varies = spreads > 1e-12 * np.abs(means)
    return np.where(varies, spreads, np.median(spreads[varies]) if varies.any() else 1.0)
