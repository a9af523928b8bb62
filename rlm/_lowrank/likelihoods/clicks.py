"""Clicks: a cell that is not listed is weak evidence of a zero (Hu, Koren and Volinsky, 2008).

The cost is ½ Σ_clicks w (X − 1)² + ½ α Σ_all X². The second sum is tr(LᵀL RᵀR), so each line's
system gains α times the other factor's Gram matrix, and no cell is ever visited for it.
"""

from dataclasses import dataclass

from rlm._core.pattern import Pattern
from rlm._lowrank.data.layout import other_side
from rlm._lowrank.likelihoods.base import Likelihood
from rlm._lowrank.line_system import DataTerms
from rlm._lowrank.state.factors import Factors
from rlm._lowrank.state.space import FactorSpace
from rlm._typing import Floats


@dataclass(frozen=True)
class Clicks(Likelihood):
    """Its patterns are those of `Pattern.as_clicks`."""

    is_quadratic = True
    space: FactorSpace
    unobserved_weight: float
    """α."""

    def terms(self, side: int, pattern: Pattern, at: Factors) -> DataTerms:
        gram = self.space.plain_gram(other_side(side), at.opposite(side), at.rank)
        return self.terms_given(pattern, gram)

    def terms_given(self, pattern: Pattern, other_gram: Floats) -> DataTerms:
        return DataTerms(pattern, of_all_cells=self.unobserved_weight * other_gram)

    def cost(self, by_row: Pattern, at: Factors) -> float:
        grams = self.space.grams(at, plain=True)
        of_all_cells = self.unobserved_weight * float((grams[0] * grams[1]).sum()) / 2
        return super().cost(by_row, at) + of_all_cells
