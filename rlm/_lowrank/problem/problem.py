"""The problem as the user poses it, in the solver's units. With squares for its likelihood it is

    ½‖√W ∘ P_Ω(X + b 1ᵀ + 1 cᵀ − A)‖² + Σ_k ridge_k σ_k(√D X √E) + ½ β ‖b‖² + ½ γ ‖c − mean c‖².

The engines minimise its `Objective`, which is the same in terms of the factors.
"""

from dataclasses import dataclass

import numpy as np

from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.likelihoods.base import Likelihood
from rlm._lowrank.likelihoods.squares import SQUARES
from rlm._lowrank.priors.ridge import RidgePrior
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.state.factors import Factors, LineOffsets
from rlm._lowrank.state.space import FactorSpace
from rlm._typing import Floats

VANISHED = 1e-4  # of ridge / density; a smaller singular value is on its way to zero
_CRUSHING = 1e9  # of the data's norm; a larger ridge gives the same zero, and could overflow


@dataclass(frozen=True)
class Problem:
    """The hyperparameters and the likelihood are in the user's units, and all else is not."""

    space: FactorSpace
    hyperparameters: Hyperparameters
    likelihood: Likelihood = SQUARES

    @property
    def dataset(self) -> Dataset:
        return self.space.dataset

    @property
    def rank(self) -> int:
        return min(self.hyperparameters.rank, *self.dataset.shape)

    def ridges(self, rank: int) -> Floats:
        chosen = self.hyperparameters
        ridges = chosen.ridge / self.space.ridge_unit * chosen.ridge_scaling.of_components(rank)
        return np.minimum(ridges, _CRUSHING * (self.dataset.data_norm or 1.0))

    @property
    def ridge(self) -> float:
        """The last component's, which is the largest."""
        return float(self.ridges(self.rank)[-1])

    @property
    def bias_ridges(self) -> tuple[float, float] | None:
        """None in a model without offsets."""
        chosen = self.hyperparameters
        if not chosen.biases:
            return None
        of_rows = chosen.bias_ridge / self.dataset.units.weight_unit
        return self.dataset.layout.turned(of_rows, of_rows * chosen.ridge_scaling.col_offsets)

    @property
    def zero_offsets(self) -> LineOffsets | None:
        rows, cols = self.dataset.own_shape
        return (np.zeros(rows), np.zeros(cols)) if self.hyperparameters.biases else None

    def prior(self, rank: int, ridges: Floats | None = None) -> RidgePrior:
        """A continuation puts `ridges` of its own in place of the user's."""
        ridges = self.ridges(rank) if ridges is None else ridges
        return RidgePrior(self.space, ridges, self.bias_ridges)

    def objective(self, rank: int, ridges: Floats | None = None) -> Objective:
        likelihood = self.likelihood.in_units(self.dataset.units)
        return Objective(self.dataset, likelihood, self.prior(rank, ridges))

    def cost(self, smooth: float, sizes: Floats) -> float:
        """`smooth` is the cost of the data and the offsets, and `sizes` the singular values."""
        return smooth + self.prior(len(sizes)).cost_at_balance(sizes)

    def smallest_component(self, ridges: Floats, sizes: Floats) -> Floats:
        """For each component, the size below which it has vanished."""
        rounding = max(1e-14 * sizes.max(initial=0), 1e-100)
        return np.maximum(VANISHED * ridges / self.dataset.density, rounding)

    def rebalanced(self, at: Factors, ridges: Floats | None = None) -> Factors:
        """The same predictions at the least cost. Without `ridges`, what has vanished goes."""
        prior = self.prior(at.rank, ridges)
        grams = prior.side_grams(ROWS, at.left), prior.side_grams(COLUMNS, at.right)
        shifts, spectrum = prior.best_shifts(*grams)
        floor = self.smallest_component(prior.ridges, spectrum.s)
        rank = at.rank
        if ridges is None:
            rank = max(1, int(np.count_nonzero(spectrum.s > floor)))
        return self.space.balanced(at, spectrum, floor * 1e-4, rank, first=shifts)
