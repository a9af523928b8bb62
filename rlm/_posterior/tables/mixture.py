"""The parameters of the table model, and their draw given the rows.

Each row belongs to one component of a mixture, and each component has frequencies of its own for
every column of categories. A row's latents are multivariate t, about the sum of its component's
effect and its categories' effects. This is the model of Murray and Reiter (JASA 2016), with one
covariance and one set of the categories' effects for all components.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from rlm._core.copula import sums_by_level
from rlm._lowrank.priors.regression import Sums, draw_regression
from rlm._posterior.policy import TABLE
from rlm._typing import Floats, Integers

_LEAST_CHANCE = 1e-30


class Mixture(NamedTuple):
    """The components, and then the levels of each column of categories, are numbered throughout."""

    effects: Floats
    """Of each level on each latent. Those of the components include the overall mean."""
    precision: Floats
    chances: Floats
    """Of each level, in each component. Every row begins with the components' own shares."""


class MixtureSampler:
    """`starts` has each variable's first level, and `frequencies` the observed share of each.

    Unless the components `have_effects`, they differ in their categories alone.
    """

    def __init__(
        self, starts: Integers, frequencies: Floats, width: int, have_effects: bool
    ) -> None:
        self._have_effects = have_effects
        self._starts = starts
        self._frequencies = frequencies
        self._components = int(starts[1])
        self._mean = np.zeros(width)
        self._effects = np.zeros((starts[-1], width))
        self._precision = np.eye(width)
        self._scales = np.ones(width)
        """Of the covariance's prior."""
        self._spreads = np.ones((len(starts) - 1, width))
        """The prior variance of each variable's effects on each latent."""
        self._concentrations = np.ones(len(starts) - 1)
        """How closely the components' frequencies of each variable keep to the overall ones."""

    def draw(
        self, codes: Integers, weights: Floats, latents: Floats, rng: np.random.Generator
    ) -> Mixture:
        components, levels = self._components, len(self._effects)
        pairs, sums, counts = sums_by_level(codes, weights, latents, components, levels)
        for variable, (first, end) in enumerate(pairwise(self._starts)):
            if end - first > 1 and (variable > 0 or self._have_effects):
                self._draw_effects(variable, slice(first, end), pairs, sums, rng)

        effects, masses = self._effects, np.diag(pairs)
        products = effects.T @ sums
        of_residuals = Sums(
            ff=np.array([[weights.sum()]]),
            fx=(sums[:components].sum(axis=0) - masses @ effects)[None],
            xx=(latents.T * weights) @ latents
            - products
            - products.T
            + effects.T @ pairs @ effects,
            lines=len(latents),
        )
        self._draw_covariance(of_residuals, rng)
        effects = effects.copy()
        effects[:components] += self._mean
        return Mixture(effects, self._precision, self._draw_chances(counts, rng))

    def _draw_effects(
        self, variable: int, own: slice, pairs: Floats, sums: Floats, rng: np.random.Generator
    ) -> None:
        """One eigendecomposition serves the posteriors of all the variable's levels."""
        effects, masses = self._effects, np.diag(pairs)[own, None]
        targets = sums[own] - pairs[own] @ effects + masses * (effects[own] - self._mean)
        deviations = np.sqrt(self._spreads[variable])
        values, vectors = np.linalg.eigh(self._precision * np.outer(deviations, deviations))
        basis = deviations[:, None] * vectors
        variances = 1 / (1 + masses * np.maximum(values, 0))
        shake = np.sqrt(variances) * rng.standard_normal(variances.shape)

        # Levels without rows would only hand back the last spread, so they are drawn after it.
        is_used = masses[:, 0] > 0
        drawn = (targets @ self._precision @ basis * variances + shake) @ basis.T
        spreads = _half_t_variances(drawn[is_used], self._spreads[variable], rng)
        drawn[~is_used] *= np.sqrt(spreads) / deviations
        effects[own], self._spreads[variable] = drawn, spreads

    def _draw_covariance(self, sums: Sums, rng: np.random.Generator) -> None:
        """Each column's prior scale is drawn too, so that the prior fits how well the others
        predict it (Huang and Wand, 2013)."""
        dof = len(self._scales) + TABLE.prior_rows
        slopes, self._precision = draw_regression(sums, np.ones(1), self._scales, dof, rng)
        self._mean = slopes[0]
        rates = np.diag(self._precision) / 2 + 0.1 / dof
        self._scales = rng.standard_gamma((dof + 1) / 2, len(rates)) / rates + TABLE.least_scale

    def _draw_chances(self, counts: Floats, rng: np.random.Generator) -> Floats:
        components, sizes = self._components, np.diff(self._starts)
        if len(sizes) > 1:
            self._draw_concentrations(counts, rng)
        shapes = counts + np.repeat(self._concentrations, sizes) * self._frequencies
        shapes[0, :components] = np.diag(counts) + TABLE.concentration / components
        odds = np.maximum(rng.standard_gamma(shapes), _LEAST_CHANCE)
        odds[:, :components] = odds[0, :components]
        totals = np.add.reduceat(odds, self._starts[:-1], axis=1)
        return np.asarray(odds / np.repeat(totals, sizes, axis=1))

    def _draw_concentrations(self, counts: Floats, rng: np.random.Generator) -> None:
        """A Metropolis step for each, under the Dirichlet-multinomial and a lognormal prior."""
        counts = counts[np.diag(counts) > 0]
        rows = counts[:, : self._components].sum(axis=1, keepdims=True)

        def log_posterior(concentrations: Floats) -> Floats:
            shapes = np.repeat(concentrations, np.diff(self._starts)) * self._frequencies
            by_level = np.sum(gammaln(counts + shapes) - gammaln(shapes), axis=0)
            in_all = np.sum(gammaln(concentrations) - gammaln(rows + concentrations), axis=0)
            prior = -((np.log(concentrations) / TABLE.concentration_spread) ** 2) / 2
            return np.asarray(np.add.reduceat(by_level, self._starts[:-1]) + in_all + prior)

        now = self._concentrations
        proposed = now * np.exp(rng.standard_normal(len(now)))
        gains = log_posterior(proposed) - log_posterior(now)
        self._concentrations = np.where(gains > -rng.exponential(size=len(now)), proposed, now)


def _half_t_variances(effects: Floats, last: Floats, rng: np.random.Generator) -> Floats:
    """Each column's, where its root is half-Cauchy beforehand (Makalic and Schmidt, 2016)."""
    rates = rng.standard_exponential(len(last)) / (1 / last + 1 / TABLE.effect_size**2)
    rates += np.sum(effects**2, axis=0) / 2
    variances = rates / rng.standard_gamma((len(effects) + 1) / 2, len(last))
    return np.asarray(np.clip(variances, TABLE.least_scale**2, TABLE.largest_spread))
