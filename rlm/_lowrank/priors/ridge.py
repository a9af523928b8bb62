"""The ridge: a normal prior about zero on each component, and on each side's offsets.

Its cost is

    ½ Σ_k ridge_k (L_kᵀ D L_k + R_kᵀ E R_k) + ½ β ‖b‖² + ½ γ ‖c − mean c‖²,

where D and E hold the weights of the rows and the columns. The mean of c stands for the global
offset, which is free. At balanced factors the first sum is Σ_k ridge_k σ_k(√D X √E), as the user
states it, provided that the ridges ascend.
"""

from typing import NamedTuple

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES, other_side
from rlm._lowrank.line_system import DiagonalTerms
from rlm._lowrank.state.factors import Factors, offset_column, ones_column
from rlm._lowrank.state.space import FactorSpace, Grams, Spectrum
from rlm._typing import Factor, Floats


class SideGrams(NamedTuple):
    """The Gram matrix of one whole factor: with the lines' weights, and without."""

    weighted: Floats
    plain: Floats


class RidgePrior(NamedTuple):
    space: FactorSpace
    ridges: Floats
    """One for each component."""
    bias_ridges: tuple[float, float] | None
    """β and γ, or None in a model without offsets."""

    def terms(self, side: int) -> DiagonalTerms:
        offset_ridge = None if self.bias_ridges is None else self.bias_ridges[side]
        return DiagonalTerms(self.ridges, self.space.line_weights[side], offset_ridge, side)

    def cost_of_components(self, gram: Floats) -> float:
        """From one side's weighted Gram matrix, or from the sum of both sides'."""
        return dot(self.ridges, np.diag(gram)) / 2

    def cost_of_offsets(self, at: Factors) -> float:
        if self.bias_ridges is None:
            return 0.0
        b, c = (self.terms(side).offsets_from_mean(at.on(side)) for side in SIDES)
        squares = self.space.dataset.total(dot(b, b)), dot(c, c)
        return dot(np.array(self.bias_ridges), np.array(squares)) / 2

    def cost_at_balance(self, sizes: Floats) -> float:
        """That of the components, were they balanced. `sizes` are the singular values."""
        return dot(self.ridges, sizes)

    def side_grams(self, side: int, factor: Factor) -> SideGrams:
        width = len(self.terms(side).diagonal)
        weighted = self.space.gram(side, factor, width)
        if self.bias_ridges is None or not self.space.is_weighted:
            return SideGrams(weighted, weighted)  # only the offsets need the plain one
        return SideGrams(weighted, self.space.gram(side, factor, width, plain=True))

    def quadratic_form(self, side: int, grams: SideGrams) -> float:
        """Σ xᵀ Λ x over the lines of one side."""
        rank = len(self.ridges)
        squares = np.append(np.diag(grams.weighted)[:rank], np.diag(grams.plain)[rank:])
        return dot(self.terms(side).diagonal, squares)

    def best_shifts(self, left: SideGrams, right: SideGrams) -> tuple[Grams, Spectrum]:
        """A matrix for each factor that moves constants between the components and the offsets, to
        the least cost. Also the spectrum after that.

        R − 1 mᵀ with b + L m predicts as R with b does, and likewise on the other side. Steps
        would take long to find the best m, for it lies in a curved valley with a nearly flat floor.
        """
        rank, grams = len(self.ridges), (left, right)
        maps = np.eye(len(left.plain)), np.eye(len(left.plain))
        for side in SIDES:
            if self.bias_ridges is None or rank == 0:
                break
            if self.bias_ridges[side] == 0 and not self.ridges.any():
                continue
            own_map, other_map = maps[side], maps[other_side(side)]
            offset, ones = offset_column(side, rank), ones_column(side, rank)
            gram = own_map.T @ grams[side].plain @ own_map
            if side == COLUMNS:  # the mean of c is free
                gram = gram - np.outer(gram[ones], gram[ones]) / gram[ones, ones]
            gram = self.bias_ridges[side] * gram
            # The other factor has ones in that column, so this row holds its columns' sums.
            sums = (other_map.T @ grams[other_side(side)].weighted @ other_map)[offset]
            matrix = gram[:rank, :rank] + np.diag(self.ridges * sums[offset])
            matrix += np.diag(1e-5 * np.abs(np.diag(matrix)) + 1e-300)  # no column ends all zero
            move = np.linalg.solve(matrix, self.ridges * sums[:rank] - gram[:rank, offset])
            own_map[:, offset] += own_map[:, :rank] @ move
            other_map[:, :rank] -= np.outer(other_map[:, offset], move)
        left_gram = maps[ROWS][:, :rank].T @ left.weighted @ maps[ROWS][:, :rank]
        right_gram = maps[COLUMNS][:, :rank].T @ right.weighted @ maps[COLUMNS][:, :rank]
        return self.space.dataset.agreed(maps), self.space.spectrum_from(left_gram, right_gram)


def dot(a: Floats, b: Floats) -> float:
    """Not by BLAS, whose order of sums differs among processors."""
    return float(np.add.reduce(a * b))
