"""The cost in terms of the factors: a likelihood's part on a dataset, plus a prior's."""

from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES, other_side
from rlm._lowrank.likelihoods.base import Likelihood, residuals
from rlm._lowrank.likelihoods.squares import Squares
from rlm._lowrank.line_system import LEAST_SHIFT, DiagonalTerms, LineSystem
from rlm._lowrank.priors.ridge import RidgePrior
from rlm._lowrank.state.factors import Factors
from rlm._lowrank.state.space import FactorSpace
from rlm._typing import Floats


class Freedom(NamedTuple):
    """The degrees of freedom that a fit spends."""

    by_line: tuple[Floats, Floats]
    share: float
    """Their total, over the number of entries."""


class Objective(NamedTuple):
    """All is in the solver's units."""

    dataset: Dataset
    likelihood: Likelihood
    prior: RidgePrior

    @property
    def space(self) -> FactorSpace:
        return self.prior.space

    def system(self, side: int, at: Factors) -> LineSystem[DiagonalTerms]:
        """That of the lines of `side`, with the other side held as it is."""
        data = self.likelihood.terms(side, self.dataset.patterns[side], at)
        if self.dataset.held_out is not None:
            assert self.likelihood.is_quadratic
            data = data._replace(held_out=self.dataset.held_out[side])
        return LineSystem(at.opposite(side), data, self.prior.terms(side))

    def misfit(self, at: Factors) -> float:
        """The likelihood's part of the cost."""
        return self.likelihood.cost(self.dataset.by_row, at)

    def residuals(self, side: int, at: Factors) -> Floats:
        return residuals(side, self.dataset.patterns[side], at)

    def majorised(self, at: Factors) -> "Objective":
        """The objective of weighted squares that touches this one from above `at` a point."""
        if self.likelihood.is_quadratic:
            return self
        rows, cols = (self.likelihood.terms(x, self.dataset.patterns[x], at) for x in SIDES)
        reweighted = self.dataset.with_patterns(rows.pattern, cols.pattern)
        return Objective(reweighted, Squares(rows.constant), self.prior)

    def freedom(self, at: Factors) -> Freedom:
        """Roughly, as if each line met the other factor's columns as orthogonal ones."""
        dataset, rank = self.dataset, at.rank
        squares = np.array([np.diag(x) for x in self.space.grams(at, at.width, plain=True)])
        squares[:, :rank] = np.sqrt(squares[:, :rank].prod(axis=0))  # as if balanced
        by_line = []
        for side in SIDES:
            counts, prior, other = dataset.counts[side], self.prior.terms(side), other_side(side)
            mean_squares = squares[other] / dataset.shape[other] + LEAST_SHIFT
            total = np.zeros(len(counts))
            for column, ratio in enumerate(prior.diagonal / mean_squares):
                if column == prior.frozen:
                    continue
                weighted = column < rank and prior.line_weights is not None
                shrinkage = ratio * prior.line_weights if weighted else ratio
                total += counts / (counts + shrinkage + LEAST_SHIFT)
            by_line.append(np.minimum(total, counts))
        rows, cols = by_line[ROWS], by_line[COLUMNS]
        whole = dataset.total(float(rows.sum())) + float(cols.sum())
        gauge = dataset.largest(float(rows.max(initial=0) * cols.max(initial=0)))
        return Freedom((rows, cols), max(whole - gauge, 0) / dataset.size)

    def noise(self, at: Factors) -> float:
        """A robust estimate of the noise's standard deviation."""
        sizes = self.dataset.residual_sizes(self.residuals(ROWS, at))
        return sizes.noise(self.freedom(at).share)
