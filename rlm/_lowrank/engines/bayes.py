"""Variational Bayes with whole covariances (Ilin and Raiko, JMLR 2010), for the model

    A_ij = l_i · r_j + b_i + c_j + noise_ij.

The noise is normal, and its variance is a row's factor times a column's. Component k of a line is
normal about 0, with that line's scale over the component's precision for its variance. Each side's
offsets are normal about their mean. A step solves the rows' systems and then the columns', with the
other side's second moments in the place of p pᵀ. That lowers the *free energy*: the expected misfit
plus the posterior's divergence from the prior.

A step that learns also updates every variance. Those of the lines are pooled, and the noise takes
MacKay's (1992) quicker form of the update.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from rlm._core.dispatch import padded
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES, other_side
from rlm._lowrank.data.rounding import rounding_variances
from rlm._lowrank.engines.policy import BAYES, VARIATIONAL
from rlm._lowrank.likelihoods.base import residuals
from rlm._lowrank.line_system import DataTerms, DiagonalTerms, Inference, LineSystem
from rlm._lowrank.priors import pooling
from rlm._lowrank.priors.ridge import RidgePrior, SideGrams
from rlm._lowrank.state.factors import Factors, offset_column, ones_column
from rlm._lowrank.state.posterior import (
    LineVariances,
    Posterior,
    SidePosterior,
    pack,
    unpack,
)
from rlm._lowrank.state.space import FactorSpace
from rlm._typing import Floats

_LEAST_VARIANCE = 1e-12  # of a column's own; expected squares have no digits below that


class BayesStep(NamedTuple):
    posterior: Posterior
    energy: float
    """The free energy, without the noise's normalising constant."""
    log_noise: float
    """That constant: half the sum over the entries of the logarithm of the noise's variance."""
    determined: Floats
    """For each component, the share of its expected size that its means make up."""


def means_of(posterior: Posterior) -> Factors:
    return Factors(posterior.sides[ROWS].mean, posterior.sides[COLUMNS].mean, posterior.rank, True)


class BayesEngine:
    """The user's columns must be centred, which keeps the sums' digits whatever their origins.

    If they are `standardized` too, their offsets are free. Otherwise the prior is on the offsets
    with those origins added back.
    """

    def __init__(self, dataset: Dataset, standardized: bool) -> None:
        self.dataset = dataset
        self.space = FactorSpace(dataset)
        self.users_rows, self.users_columns = dataset.layout.turned(ROWS, COLUMNS)
        self._standardized = standardized
        self._squares = [x.scaled_values() ** 2 for x in dataset.patterns]
        self._origins = [np.zeros(lines) for lines in dataset.own_shape]
        if not standardized:
            kept, units = dataset.layout.kept[COLUMNS], dataset.units
            origins = units.columns.origins[slice(None) if kept is None else kept]
            self._origins[self.users_columns] = (origins - origins.mean()) / units.value_unit
        self.column_variances = self._pooled_column_variances()

    def without_components(self) -> Posterior:
        """A start, with the columns' own sizes for their scales, and with little noise.

        The more gaps there are, the rougher the first components, and the noise must cover that.
        So the dataset must have some.
        """
        dataset, variances = self.dataset, self.column_variances
        level = pooling.typical(variances, self._total(self.users_columns))
        share = BAYES.first_noise * (1 - dataset.density) ** 2
        zeros = np.zeros(dataset.own_shape[ROWS]), np.zeros(dataset.own_shape[COLUMNS])
        means = self.space.without_components(zeros, np.float64)
        sides = []
        for side in SIDES:
            mean = means.on(side)
            moments = pack(mean[:, :2, None] * mean[:, None, :2])
            if side == self.users_rows:
                noise = scales = LineVariances(np.ones(len(mean)))
                offset_variance = share * float(variances.min())
            else:
                noise = LineVariances(share * variances)
                scales = LineVariances(variances / level)
                offset_variance = max(float(np.mean(self._origins[side] ** 2)), level)
            sides.append(SidePosterior(mean, moments, noise, scales, 1 / offset_variance))
        if self._standardized:
            free = VARIATIONAL.bias_ridges[0]
            sides[self.users_columns] = sides[self.users_columns]._replace(offset_precision=free)
        return Posterior((sides[ROWS], sides[COLUMNS]), np.zeros(0))

    def noise_level(self, posterior: Posterior) -> float:
        """A typical entry's variance."""
        side = self.users_columns
        return pooling.typical(posterior.sides[side].noise.values, self._total(side))

    def system(self, posterior: Posterior, side: int) -> LineSystem[DiagonalTerms]:
        own, other = posterior.sides[side], posterior.sides[other_side(side)]
        precisions = 1 / own.noise.values, 1 / other.noise.values
        data = DataTerms(self.dataset.patterns[side], line_precisions=precisions)
        prior = DiagonalTerms(
            posterior.precisions, 1 / own.scales.values, own.offset_precision, side
        )
        return LineSystem(other.mean, data, prior)

    def offset_means(self, posterior: Posterior, side: int) -> Floats:
        """Those of the prior. The level that the columns' offsets share is free."""
        if side == ROWS:
            return -self._origins[ROWS]
        offsets = posterior.sides[COLUMNS].mean[:, offset_column(COLUMNS, posterior.rank)]
        return np.asarray(offsets.mean() - self._origins[COLUMNS])

    def step(self, at: Posterior, learns: bool, learns_row_noise: bool = True) -> BayesStep:
        """After a step that `learns`, the rows' moments are out of date until the next one."""
        dataset = self.dataset
        energy = log_noise = 0.0
        for side in SIDES:
            system, other = self.system(at, side), at.sides[other_side(side)]
            offset_means = self.offset_means(at, side)
            found = system.infer(other.moments, offset_means)
            own = at.sides[side]._replace(mean=found.mean, moments=found.moments)
            squares = found.squares + system.line_sums(self._squares[side])
            energy += self._divergence(system.prior, found, offset_means)
            if side == COLUMNS:
                energy += float(np.sum(squares / own.noise.values)) / 2
            logs = float(np.sum(dataset.counts[side] * np.log(own.noise.values)))
            log_noise += dataset.total_over_lines(side, logs) / 2
            at = _with_side(at, side, own)
            if learns:
                at = self._learn_priors(at, side, found, offset_means)
            if learns and (learns_row_noise or side == self.users_columns):
                at = self._learn_noise(at, side, system, squares)
        determined = np.ones(at.rank)
        if learns:
            at, determined = self._realign(at)
        return BayesStep(at, dataset.agreed(energy), log_noise, determined)

    def _divergence(self, prior: DiagonalTerms, found: Inference, offset_means: Floats) -> float:
        """Kullback and Leibler's, of one side's posterior from its prior."""
        rank = len(prior.ridges)
        offset = offset_column(prior.side, rank)
        of_offsets = (found.mean[:, offset] - offset_means) ** 2 + found.variances[:, offset]
        assert prior.line_weights is not None
        assert prior.offset_ridge is not None
        twice = prior.line_weights * _prior_squares(prior.ridges, found)
        twice += prior.offset_ridge * of_offsets - (rank + 1)
        divergence = float(np.sum(twice / 2 - np.log(np.maximum(found.volumes, 1e-300))))
        return self.dataset.total_over_lines(prior.side, divergence)

    def _learn_priors(
        self, at: Posterior, side: int, found: Inference, offset_means: Floats
    ) -> Posterior:
        own, total = at.sides[side], self._total(side)
        if at.rank:
            squares = _prior_squares(at.precisions, found)
            counts = np.full(len(squares), float(at.rank))
            least_shape = BAYES.row_shape if side == self.users_rows else BAYES.column_shape
            prior = pooling.pool(squares, counts, least_shape, total)
            scales = prior.shrink(squares, counts)
            scales = np.maximum(scales, _LEAST_VARIANCE * pooling.typical(scales, total))
            own = own._replace(scales=prior.relative(scales, total))
        if not (self._standardized and side == self.users_columns):
            column = offset_column(side, at.rank)
            offsets = found.mean[:, column] - offset_means
            determined = 1 - own.offset_precision * found.variances[:, column]
            lines, first, second, count = total(
                np.array([len(offsets), offsets.sum(), np.sum(offsets**2), determined.sum()])
            )
            precision = max(count - 1, 1e-3) / max(second - first**2 / lines, 1e-200)
            most = VARIATIONAL.bias_ridges[1] / at.sides[self.users_columns].noise.values.min()
            own = own._replace(offset_precision=min(float(precision), float(most)))
        return _with_side(at, side, own)

    def _learn_noise(
        self, at: Posterior, side: int, system: LineSystem[DiagonalTerms], squares: Floats
    ) -> Posterior:
        """`squares` are each line's expected ones, with the other side's precisions."""
        own, counts, total = at.sides[side], self.dataset.counts[side], self._total(side)
        misfit = system.line_sums(residuals(side, system.data.pattern, means_of(at)) ** 2)
        squares, variances = np.maximum(squares, misfit), own.noise.values
        least_shape = BAYES.column_shape
        if side == self.users_rows:
            rounding, least_shape = self._rounding_of_rows(at), BAYES.row_shape
            squares, misfit = np.maximum(squares, rounding), np.maximum(misfit, rounding)
        # A line with a larger signal often has more noise too.
        prior = pooling.pool(squares, counts, least_shape, total, np.log(own.scales.values))
        # With few entries to spare, MacKay's update overshoots. Part of EM's has the same rest.
        spare = np.maximum(counts - (squares - misfit) / variances, 0)
        inertia = np.maximum(VARIATIONAL.spare_entries * counts - spare, 0)
        variances = prior.shrink(misfit + inertia * variances, spare + inertia)

        columns = at.sides[self.users_columns]
        if side == self.users_rows:  # their factors stay about 1, and the columns' take the level
            variances = np.maximum(variances, _LEAST_VARIANCE)
            noise = prior.relative(variances, total)
            at = _with_side(at, side, own._replace(noise=noise))
            variances = columns.noise.values * pooling.typical(variances, total)
        variances = np.maximum(variances, self._least_noise)
        return _with_side(at, self.users_columns, columns._replace(noise=LineVariances(variances)))

    def _rounding_of_rows(self, at: Posterior) -> Floats:
        """The squares that rounding alone leaves in each of the user's rows.

        Without this floor, a row of zeros among counts would seem free of noise, and rule the fit.
        """
        noise = at.sides[self.users_columns].noise.values
        shares = padded(np.minimum(self._rounding / noise, 1)[:, None])
        return self.dataset.weighted_sums(self.users_rows, self._ones, shares)[:, 0]

    @functools.cached_property
    def _rounding(self) -> Floats:
        return rounding_variances(self.dataset)

    @functools.cached_property
    def _least_noise(self) -> Floats:
        """Of each column. Where many values are equal, the likelihood has no bound without it."""
        rounding = BAYES.least_rounding * np.minimum(self._rounding, self.column_variances)
        return np.maximum(rounding, _LEAST_VARIANCE * self.column_variances)

    @functools.cached_property
    def _ones(self) -> Floats:
        ones = self.dataset.patterns[self.users_rows].new_per_entry(np.float64)
        ones.fill(1)
        return ones

    def _realign(self, at: Posterior) -> tuple[Posterior, Floats]:
        """The same predictions, from the factors that the prior finds likeliest: shifted, balanced
        and turned to their principal axes. That gives the components' precisions, and saves most of
        the steps (Luttinen and Ilin, Neurocomputing 2010)."""
        dataset, rank, width = self.dataset, at.rank, at.width
        b, c = offset_column(ROWS, rank), offset_column(COLUMNS, rank)
        grams = [self._expected_grams(at, side) for side in SIDES]
        maps = [np.eye(width), np.eye(width)]
        maps[COLUMNS][b, c] = grams[ROWS].plain[b, ones_column(ROWS, rank)] / dataset.shape[ROWS]
        maps[ROWS][c, b] = -maps[COLUMNS][b, c]  # so the mean of b moves to c
        grams = [
            SideGrams(turn.T @ gram.weighted @ turn, turn.T @ gram.plain @ turn)
            for turn, gram in zip(maps, grams, strict=True)
        ]
        offset_precisions = at.sides[ROWS].offset_precision, at.sides[COLUMNS].offset_precision
        prior = RidgePrior(self.space, at.precisions, offset_precisions)
        shifts, spectrum = prior.best_shifts(*grams)
        sizes = np.maximum(spectrum.s, 1e-100)
        variances = sizes / math.sqrt(math.prod(dataset.shape))
        lengths, means = np.sqrt(dataset.shape[COLUMNS] * variances), means_of(at)
        left_map = maps[ROWS] @ shifts[ROWS] @ means.widened(spectrum.to_us / lengths)
        right_map = maps[COLUMNS] @ shifts[COLUMNS] @ means.widened(spectrum.to_v * lengths)
        at = self.mapped(at, *dataset.agreed((left_map, right_map)), 1 / variances)

        left, right = (
            np.diag(self.space.gram_with(x, at.sides[x].mean, rank, 1 / at.sides[x].scales.values))
            for x in SIDES
        )
        return at, left * right / sizes**2

    def _expected_grams(self, at: Posterior, side: int) -> SideGrams:
        """The plain one is of the offsets with their origins."""
        own, width, origins = at.sides[side], at.width, self._origins[side]
        sums = np.array([1 / own.scales.values, np.ones(len(origins))]) @ own.moments
        weighted, plain = unpack(sums, width)
        offset, cross = offset_column(side, at.rank), origins @ own.mean[:, :width]
        plain[offset] += cross
        plain[:, offset] += cross
        plain[offset, offset] += origins @ origins
        both = np.array([weighted, plain])
        both = self.dataset.total(both) if side == ROWS else self.dataset.agreed(both)
        return SideGrams(both[0], both[1])

    def mapped(
        self, at: Posterior, left_map: Floats, right_map: Floats, precisions: Floats
    ) -> Posterior:
        """Each whole factor times its matrix. The rows' moments are left for the next step."""
        rows, cols = at.sides
        means = self.space.mapped(means_of(at), left_map, right_map)
        moments = pack(right_map.T @ unpack(cols.moments, at.width) @ right_map)
        cols = cols._replace(mean=means.right, moments=self.dataset.agreed(moments))
        return Posterior((rows._replace(mean=means.left), cols), precisions)

    def keeping(self, at: Posterior, components: np.ndarray) -> Posterior:
        """With the components that these flags or numbers pick."""
        choice = means_of(at).widened(np.eye(at.rank)[:, components])
        return self.mapped(at, choice, choice, at.precisions[components])

    def with_right(self, at: Posterior, right: Floats, precisions: Floats) -> Posterior:
        """With more components, of which only R is known. The next step finds their L."""
        (rows, cols), extra = at.sides, len(precisions)
        spread = means_of(at).widened(np.eye(at.rank, at.rank + extra))
        covariances = unpack(cols.moments, at.width) - _outer(cols.mean[:, : at.width])
        more = Factors(np.zeros((len(rows.mean), extra)), right, extra)
        means = means_of(at).beside(more)
        moments = spread.T @ covariances @ spread + _outer(means.right[:, : means.width])
        cols = cols._replace(mean=means.right, moments=pack(moments))
        precisions = np.append(at.precisions, precisions)
        return Posterior((rows._replace(mean=means.left), cols), precisions)

    def _pooled_column_variances(self) -> Floats:
        side, dataset = self.users_columns, self.dataset
        if self._standardized:
            return np.ones(dataset.own_shape[side])
        ones = padded(np.ones((dataset.own_shape[self.users_rows], 1)))
        squares = dataset.weighted_sums(side, self._squares[side], ones)[:, 0]
        counts = np.maximum(dataset.counts[side] - 1, 0)
        prior = pooling.pool(squares, counts, BAYES.column_shape, self._total(side))
        return np.maximum(prior.shrink(squares, counts), _LEAST_VARIANCE**2)

    def _total(self, side: int) -> pooling.Total:
        return functools.partial(self.dataset.total_over_lines, side)


def _with_side(at: Posterior, side: int, new: SidePosterior) -> Posterior:
    return at._replace(sides=(new, at.sides[COLUMNS]) if side == ROWS else (at.sides[ROWS], new))


def _prior_squares(precisions: Floats, found: Inference) -> Floats:
    """Each line's Σ_k precision_k E[x_k²]."""
    rank = len(precisions)
    squares = found.mean[:, :rank] ** 2 + found.variances[:, :rank]
    return np.asarray(np.einsum("ik,k->i", squares, precisions))


def _outer(lines: Floats) -> Floats:
    return lines[:, :, None] * lines[:, None, :]
