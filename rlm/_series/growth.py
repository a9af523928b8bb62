"""Adds factors to a model, from what its own parts have in common."""

from dataclasses import replace

import numpy as np

from rlm._series.dynamics import Autoregressions
from rlm._series.fields import as_field, as_table, by_lane, joined
from rlm._series.learning import refit_autoregressions
from rlm._series.policy import LEARNING
from rlm._series.stretch import Effort, Stretch
from rlm._typing import Field, Floats

_OVERSAMPLING = 4
_POWER_STEPS = 2
_WEIGHT_IN_LONG_GAPS = 0.01  # it decides only where no series is known


def grown(stretch: Stretch, rank: int, effort: Effort) -> Stretch:
    """A copy with this many factors."""
    dynamics, first = stretch.dynamics, stretch.dynamics.own_bundles
    own = as_table(stretch.state[:first], dynamics.width)
    # What is drawn in a long gap is independent of the other series, and would hide their likeness.
    is_known = as_table(stretch.is_informative.astype(np.float32), dynamics.width)
    new = _new_factors(stretch, own, is_known, rank - dynamics.rank, effort)
    regressors = np.c_[new, np.ones(len(new), np.float32)]
    fitted = _regressed(own, regressors, is_known)
    fitted[:, :-1] *= LEARNING.new_loading_share

    added = Autoregressions.smooth(new.shape[1], dynamics.lags)
    larger = replace(
        dynamics,
        factors=Autoregressions(*map(np.concatenate, zip(dynamics.factors, added, strict=True))),
        loadings=np.c_[dynamics.loadings, fitted[:, :-1]],
        offsets=dynamics.offsets + fitted[:, -1],
    )
    z = stretch.values + by_lane(dynamics.offsets)[:, None]
    result = stretch.with_the_same_gaps(Stretch.of(larger, z))
    result.precisions[:first] = stretch.precisions[:first]
    result.state = joined(
        as_field((own - regressors @ fitted.T.astype(np.float32)) * is_known),
        as_field(np.c_[dynamics.factors_of(stretch.state), new]),
    )
    refit_autoregressions(result, effort)
    return result


def _new_factors(
    stretch: Stretch, own: Field, is_known: Field, count: int, effort: Effort
) -> Field:
    """Principal components: of the levels, for long gaps, and of the innovations."""
    dynamics, first = stretch.dynamics, stretch.dynamics.own_bundles
    innovations = stretch.filter.whiten(
        dynamics.coefficients[:first], stretch.state[:first], stretch.threads(effort)
    )
    innovations *= np.sqrt(stretch.precisions[:first])
    levels = _standardised(own, is_known)
    changes = _standardised(as_table(innovations, dynamics.width), is_known)
    directions = _leading_directions(
        np.r_[levels * is_known, changes * is_known], count, effort.rng
    )
    weights = np.maximum(is_known, np.float32(_WEIGHT_IN_LONG_GAPS))
    components = (levels * weights) @ directions / (weights @ directions**2)
    return _standardised(components, np.ones_like(components))


def _standardised(table: Field, weights: Field) -> Field:
    """Each column gets a weighted mean square of 1."""
    squares = np.einsum("ti,ti->i", table * weights, table)
    return np.asarray(table * np.sqrt(weights.sum(axis=0) / (squares + np.float32(1e-20))))


def _leading_directions(table: Field, count: int, rng: np.random.Generator) -> Field:
    """Its first right singular vectors, by subspace iteration (Halko and others, 2011)."""
    width = table.shape[1]
    basis = rng.standard_normal((width, min(count + _OVERSAMPLING, width)), np.float32)
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(table.T @ (table @ basis))[0]
    image = table @ basis
    directions: Field = basis @ np.linalg.eigh(image.T @ image)[1][:, ::-1][:, :count]
    return directions


def _regressed(table: Field, regressors: Field, weights: Field) -> Floats:
    """Each column's coefficients, with a slight ridge."""
    count = regressors.shape[1]
    grams = np.empty((table.shape[1], count, count))
    for k in range(count):
        grams[:, k] = weights.T @ (regressors * regressors[:, k : k + 1])
    grams += (1 + 1e-4 * len(table)) * np.eye(count)
    return np.asarray(np.linalg.solve(grams, ((table * weights).T @ regressors)[..., None])[..., 0])
