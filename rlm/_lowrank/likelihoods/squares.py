"""Normal noise of one level: the cost is ½ Σ w r², for the residuals r."""

from dataclasses import dataclass

from rlm._core.pattern import Pattern
from rlm._lowrank.likelihoods.base import Likelihood
from rlm._lowrank.line_system import DataTerms
from rlm._lowrank.state.factors import Factors


@dataclass(frozen=True)
class Squares(Likelihood):
    is_quadratic = True
    constant: float = 0.0
    """It is added to the cost, where the squares stand in for another likelihood."""

    def terms(self, side: int, pattern: Pattern, at: Factors) -> DataTerms:
        return DataTerms(pattern, self.constant)


SQUARES = Squares()
