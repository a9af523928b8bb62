"""Learns the parameters by stochastic EM (Celeux and Diebolt, 1985).

A sweep draws the factors and the gaps, and then fits the parameters to that draw.
"""

from dataclasses import replace

import numpy as np

from rlm._core.filters import BUNDLE
from rlm._series.autoregression import fit_autoregressions
from rlm._series.dynamics import Autoregressions, Dynamics
from rlm._series.fields import as_field, by_lane, joined
from rlm._series.lags import Lags
from rlm._series.policy import LEARNING, SOLVING
from rlm._series.stretch import Effort, Stretch
from rlm._typing import Field, Floats

_SPARE_SERIES = 4  # beyond the rank, to learn the loadings' mean from
_ROUNDING = 1e-5  # of a Gram matrix's diagonal, which was summed in float32


def started(z: Field, width: int, lags: Lags, effort: Effort) -> Stretch:
    """With no factors, and autoregressions from the interpolated series."""
    stretch = Stretch.of(Dynamics.initial(width, lags), z)
    stretch.mean(SOLVING.learning, effort, stretch.state)
    refit_autoregressions(stretch, effort)
    return stretch


def sweep(stretch: Stretch, effort: Effort) -> int:
    """Returns the steps of CG. A limit can stop it only while the parameters are unchanged."""
    smoother = stretch.smoother(effort)
    steps = stretch.draw(smoother, effort)
    grams, dynamics = smoother.moments(stretch.state), stretch.dynamics
    width, rank, first = dynamics.width, dynamics.rank, dynamics.own_bundles
    loadings, offsets = _fit_loadings(grams[:width], stretch, effort.rng)
    stretch.values -= by_lane(offsets - dynamics.offsets)[:, None]
    smoother.constrain(stretch.state, stretch.values, loadings)
    del smoother
    if rank:
        turn = _unmixing(grams[first * BUNDLE :][:rank, :rank, :rank] / stretch.length)
        turned = dynamics.factors_of(stretch.state) @ turn.T.astype(np.float32)
        stretch.state[first:] = as_field(turned)
        loadings = loadings @ np.linalg.inv(turn)
    stretch.dynamics = replace(dynamics, loadings=loadings, offsets=offsets)
    refit_autoregressions(stretch, effort)
    return steps


def _fit_loadings(
    grams: Floats, stretch: Stretch, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each series' loadings and offset, by generalised least squares. In a short table, a draw.

    The prior of the loadings is that of all series, each in units of its own spread. That spread
    is the drawn series', since the observed cells alone may cover just a part of a trend.
    """
    dynamics = stretch.dynamics
    width, rank = dynamics.loadings.shape
    own, factors = stretch.state[: dynamics.own_bundles], dynamics.factors_of(stretch.state)
    own_means = (np.ones(stretch.length, np.float32) @ own).ravel()[:width] / stretch.length
    own_variances = np.einsum("btl,btl->bl", own, own).ravel()[:width] / stretch.length
    centred = factors - factors.mean(axis=0)
    shared = ((dynamics.loadings @ (centred.T @ centred)) * dynamics.loadings).sum(axis=1)
    spreads = np.sqrt(own_variances + shared / stretch.length + LEARNING.least_variance)[:, None]
    typical = dynamics.loadings / spreads
    mean = typical.mean(axis=0) if width > rank + _SPARE_SERIES else np.zeros(rank)
    variance = ((typical - mean) ** 2).mean(axis=0) + LEARNING.least_variance
    prior_mean = np.c_[mean * spreads, dynamics.offsets + own_means]
    prior_precision = 1 / (np.r_[variance, 1] * spreads**2)

    current = np.c_[dynamics.loadings, dynamics.offsets]
    system, rhs = grams[:, :-1, :-1].copy(), grams[:, :-1, -1]
    diagonal = np.einsum("sii->si", system)
    diagonal += prior_precision + _ROUNDING * diagonal
    rhs = (rhs + prior_precision * (prior_mean - current))[..., None]
    if stretch.length <= LEARNING.longest_drawn:
        rhs += np.linalg.cholesky(system) @ rng.standard_normal(rhs.shape)
    result = current + np.linalg.solve(system, rhs)[..., 0]
    return result[:, :-1], result[:, -1]


def _unmixing(grams: Floats) -> Floats:
    """The matrix that turns the factors to be as independent as their autoregressions assume.

    EM alone would hardly turn them. `grams[k]` is that of all factors under the precision of
    factor k. This is a round of iterative projection (Ono, 2011).
    """
    rank = len(grams)
    identity, turn = np.eye(rank), np.eye(rank)
    for k, gram in enumerate(grams):
        gram = gram + _ROUNDING * np.diag(np.diag(gram)) + LEARNING.least_variance * identity
        row = np.linalg.solve(turn @ gram, identity[k])
        turn[k] = row / np.sqrt(row @ gram @ row)
    return turn


def refit_autoregressions(stretch: Stretch, effort: Effort) -> None:
    """And then the volatility, which is relative to them."""
    dynamics, state, length = stretch.dynamics, stretch.state, stretch.length
    grams, rows = _lag_moments(stretch, effort)
    usual = dynamics.usual_precisions.swapaxes(1, 2).reshape(len(grams), -1)
    grams /= usual[:, :, None, None]  # which leaves the volatility as the only weight
    squares = np.einsum("btl,btl->bl", state, state).ravel().astype(np.float64) / length

    def fitted(first: int, count: int, pools: bool) -> Autoregressions:
        lanes = slice(first, first + count)
        return fit_autoregressions(grams[lanes], rows[lanes], squares[lanes], dynamics.lags, pools)

    own, factors = fitted(0, dynamics.width, True), dynamics.factors
    if dynamics.rank:
        factors = fitted(dynamics.own_bundles * BUNDLE, dynamics.rank, False)
    floor = LEARNING.least_own_share * dynamics.loadings**2 @ factors.variances
    own = own._replace(variances=np.maximum(own.variances, floor))
    stretch.dynamics = replace(dynamics, own=own, factors=factors)
    stretch.update_volatility(effort)


def _lag_moments(stretch: Stretch, effort: Effort) -> tuple[Floats, Floats]:
    """Each lane's Gram matrix in each stage, and the number of rows in it."""
    first, is_informative = stretch.dynamics.own_bundles, stretch.is_informative
    weights = joined(stretch.precisions)
    weights[:first] *= is_informative
    grams = stretch.filter.moments(stretch.state, weights, stretch.threads(effort))
    rows = np.tile(np.diff(stretch.dynamics.lags.boundaries(stretch.length)), (len(grams), 1))
    rows[: first * BUNDLE] = stretch.informative_rows
    return grams, rows.astype(np.float64)
