"""What the engines ask of a likelihood."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from rlm._core.pattern import Pattern
from rlm._core.sampling import residual_gradient
from rlm._lowrank.data.layout import ROWS
from rlm._lowrank.data.units import Units
from rlm._lowrank.line_system import DataTerms
from rlm._lowrank.state.factors import Factors
from rlm._typing import Floats


class Likelihood(ABC):
    """The data's part of the cost: a negative log-likelihood, up to a constant and a scale.

    At any point it gives weighted squares that have its value and gradient there, and that lie
    nowhere below it. An engine that lowers those squares then lowers the cost too. This is
    majorisation-minimisation (Hunter and Lange, 2004).
    """

    is_quadratic: ClassVar[bool] = False
    """Whether its terms are the same at every point."""

    def in_units(self, units: Units) -> "Likelihood":
        """With any parameter that has a unit taken from the user's units to the solver's."""
        return self

    @abstractmethod
    def terms(self, side: int, pattern: Pattern, at: Factors) -> DataTerms:
        """`pattern` has the entries by the lines of `side`, in the solver's units."""

    def cost(self, by_row: Pattern, at: Factors) -> float:
        terms = self.terms(ROWS, by_row, at)
        return residual_gradient(terms.pattern, at.left, at.right)[0] / 2 + terms.constant


def residuals(side: int, pattern: Pattern, at: Factors, out: Floats | None = None) -> Floats:
    """The model less the data, for each entry of the pattern in its order."""
    if out is None:
        out = pattern.new_per_entry(np.float64)
    residual_gradient(pattern, at.on(side), at.opposite(side), samples=out)
    return out
