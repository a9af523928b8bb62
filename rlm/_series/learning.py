"""Learns the parameters by stochastic EM (Celeux and Diebolt, 1985).

A sweep draws the factors and the gaps, and then fits the parameters to that draw.
"""

from dataclasses import replace

import numpy as np

from rlm._core.filters import BUNDLE
from rlm._series.autoregression import fit_autoregressions
from rlm._series.dynamics import Autoregressions, Dynamics
from rlm._series.fields import as_field, as_table, by_lane, joined
from rlm._series.lags import Lags
from rlm._series.policy import LEARNING, SOLVING
from rlm._series.stretch import Effort, Stretch
from rlm._typing import Field, Floats

_OVERSAMPLING = 4
_POWER_STEPS = 2
_SPARE_SERIES = 4  # beyond the rank, to learn the loadings' mean from
_ROUNDING = 1e-5  # of a Gram matrix's diagonal, which was summed in float32


def started(z: Field, width: int, lags: Lags, effort: Effort) -> Stretch:
    """With no factors, and autoregressions from the interpolated series."""
    stretch = Stretch.of(Dynamics.initial(width, lags), z)
    stretch.mean(SOLVING.learning, effort, stretch.state)
    _fit_autoregressions(stretch, effort)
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
    _fit_autoregressions(stretch, effort)
    return steps


def _fit_loadings(
    grams: Floats, stretch: Stretch, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A draw of each series' loadings and offset, by generalised least squares.

    The prior of the loadings is that of all series, each in units of its own spread. That spread
    is the drawn series', since the observed cells alone may cover just a part of a trend.
    """
    dynamics = stretch.dynamics
    width, rank = dynamics.loadings.shape
    own = np.einsum("btl,btl->bl", *[stretch.state[: dynamics.own_bundles]] * 2).ravel()[:width]
    factors = dynamics.factors_of(stretch.state)
    factors = factors - factors.mean(axis=0)
    shared = ((dynamics.loadings @ (factors.T @ factors)) * dynamics.loadings).sum(axis=1)
    spreads = np.sqrt((own + shared) / stretch.length + LEARNING.least_variance)[:, None]
    typical = dynamics.loadings / spreads
    mean = typical.mean(axis=0) if width > rank + _SPARE_SERIES else np.zeros(rank)
    variance = ((typical - mean) ** 2).mean(axis=0) + LEARNING.least_variance
    prior_mean = np.c_[mean * spreads, np.zeros(width)]
    prior_precision = np.c_[1 / (variance * spreads**2), np.ones(width)]

    current = np.c_[dynamics.loadings, dynamics.offsets]
    system, rhs = grams[:, :-1, :-1].copy(), grams[:, :-1, -1]
    diagonal = np.einsum("sii->si", system)
    diagonal += prior_precision + _ROUNDING * diagonal
    rhs = (rhs + prior_precision * (prior_mean - current))[..., None]
    rhs += np.linalg.cholesky(system) @ rng.standard_normal(rhs.shape)
    drawn = current + np.linalg.solve(system, rhs)[..., 0]
    return drawn[:, :-1], drawn[:, -1]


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


def _fit_autoregressions(stretch: Stretch, effort: Effort) -> None:
    """And then the volatility, which is relative to them."""
    dynamics, state, length = stretch.dynamics, stretch.state, stretch.length
    grams = stretch.filter.moments(state, stretch.precisions, stretch.threads(effort))
    usual = dynamics.usual_precisions.swapaxes(1, 2).reshape(len(grams), -1)
    grams /= usual[:, :, None, None]  # which leaves the volatility as the only weight
    squares = np.einsum("btl,btl->bl", state, state).ravel().astype(np.float64) / length

    def fitted(first: int, count: int, pools: bool) -> Autoregressions:
        lanes = slice(first, first + count)
        return fit_autoregressions(grams[lanes], squares[lanes], dynamics.lags, length, pools)

    own, factors = fitted(0, dynamics.width, True), dynamics.factors
    if dynamics.rank:
        factors = fitted(dynamics.own_bundles * BUNDLE, dynamics.rank, False)
    floor = LEARNING.least_own_share * dynamics.loadings**2 @ factors.variances
    own = own._replace(variances=np.maximum(own.variances, floor))
    stretch.dynamics = replace(dynamics, own=own, factors=factors)
    stretch.update_volatility(effort)


def grown(stretch: Stretch, rank: int, effort: Effort) -> Stretch:
    """A copy with further factors, taken from what the own parts have in common."""
    dynamics, first = stretch.dynamics, stretch.dynamics.own_bundles
    own = as_table(stretch.state[:first], dynamics.width)
    innovations = stretch.filter.whiten(
        dynamics.coefficients[:first], stretch.state[:first], stretch.threads(effort)
    )
    innovations *= np.sqrt(stretch.precisions[:first])
    # Long gaps need what the levels share, and short ones what the innovations do.
    levels, changes = _unit_columns(own), _unit_columns(as_table(innovations, dynamics.width))
    directions = _leading_directions(np.r_[levels, changes], rank - dynamics.rank, effort.rng)
    new = _unit_columns(levels @ directions) * np.float32(np.sqrt(stretch.length))
    gram = (new.T @ new).astype(np.float64) + 1e-4 * stretch.length * np.eye(new.shape[1])
    loadings = LEARNING.new_loading_share * np.linalg.solve(gram, new.T @ own).T

    added = Autoregressions.smooth(new.shape[1], dynamics.lags)
    factors = Autoregressions(*map(np.concatenate, zip(dynamics.factors, added, strict=True)))
    larger = replace(dynamics, factors=factors, loadings=np.c_[dynamics.loadings, loadings])
    result = Stretch.of(larger, stretch.values + by_lane(dynamics.offsets)[:, None])
    result.precisions[:first] = stretch.precisions[:first]
    result.state = joined(
        as_field(own - new @ loadings.T.astype(np.float32)),
        as_field(np.c_[dynamics.factors_of(stretch.state), new]),
    )
    _fit_autoregressions(result, effort)
    return result


def _unit_columns(table: Field) -> Field:
    norms = np.sqrt(np.einsum("ti,ti->i", table, table))
    return np.asarray(table / np.maximum(norms, np.float32(1e-20)))


def _leading_directions(table: Field, count: int, rng: np.random.Generator) -> Field:
    """Its first right singular vectors, by subspace iteration (Halko and others, 2011)."""
    width = table.shape[1]
    basis = rng.standard_normal((width, min(count + _OVERSAMPLING, width)), np.float32)
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(table.T @ (table @ basis))[0]
    image = table @ basis
    directions: Field = basis @ np.linalg.eigh(image.T @ image)[1][:, ::-1][:, :count]
    return directions
