"""The ridge: a normal prior that draws each row of a factor towards that factor's mean row.

For a column a of n numbers, the penalty is ½ ridge aᵀ P a, where

    aᵀ P a = min over m of ‖a − m‖² + κ m² = ‖a‖² − (Σ a)² / (n + κ).

So a slice with few cells is filled like a typical slice, and not with zeros. A term w u¹ ⊗ … ⊗ uᵈ
can share its weight among its columns in any way, and the cheapest way gives each the same penalty.
With q_k = uᵏᵀ P uᵏ, the term then costs ½ d ridge (w² Π q_k)^(1/d). That is concave in w, so a
term that explains little vanishes altogether.
"""

from dataclasses import dataclass

import numpy as np

from rlm._manifolds.segre import Terms
from rlm._typing import Floats

# κ: the mean is shrunk as if by so many more rows of zeros. A smaller one makes constant columns so
# cheap that they trap terms, and a larger one predicts the rare rows of ratings worse.
_ZERO_ROWS = 10.0
LEAST_WEIGHT = 1e-60  # a term that has vanished must not make its curvature overflow


def typical_row(factor: Floats) -> Floats:
    """The m of each column."""
    return np.asarray(np.einsum("pi->i", factor, dtype=np.float64) / (len(factor) + _ZERO_ROWS))


@dataclass(frozen=True)
class Ridge:
    size: float
    centred: bool = True
    """If false, the rows are drawn to zero."""

    @classmethod
    def tipping_at(cls, weight: float, order: int, density: float) -> "Ridge":
        """The ridge that has this `tipping_weight`."""
        return cls(density * weight ** (2 - 2 / order) / (1 - 2 / order))

    def mean_row(self, factor: Floats) -> Floats:
        return typical_row(factor) if self.centred else np.zeros(factor.shape[1])

    def penalty(self, terms: Terms) -> float:
        order = len(terms.shape)
        spreads = self._spreads(terms)
        each = terms.weights ** (2 / order) * np.prod(spreads ** (1 / order), axis=0)
        return self.size * order / 2 * float(each.sum())

    def curvatures(self, terms: Terms, least_weight: float = LEAST_WEIGHT) -> Floats:
        """The ρ with which ½ ρ xᵀ P x touches the penalty from above, with a row for each mode.

        x is a term's column in that mode times its weight, while its other columns stay unit
        vectors. Terms below `least_weight` get the ρ of that weight.
        """
        order = len(terms.shape)
        spreads = self._spreads(terms)
        sizes = np.maximum(terms.weights, least_weight) ** (2 / order - 2)
        return np.asarray(self.size * sizes * np.prod(spreads ** (1 / order), axis=0) / spreads)

    def product(self, curvatures: Floats, change: Terms) -> Floats:
        """ρ P times each column of `change.vectors`."""
        parts = zip(change.factors, curvatures, strict=True)
        return np.concatenate([(a - self.mean_row(a)) * curvature for a, curvature in parts])

    def gradient(self, terms: Terms) -> Floats:
        """Of the penalty, in the coordinates of a tangent."""
        return self.product(self.curvatures(terms) * terms.weights, terms)

    def tipping_weight(self, order: int, density: float) -> float:
        """The least weight at which the data can hold a term up against the penalty.

        Where the cells are evenly spread, a term that would have the weight g without a ridge gets
        w = g / (1 + ρ(w) / density). The least g for which that has a root gives this w.
        """
        return float((self.size * (1 - 2 / order) / density) ** (order / (2 * order - 2)))

    def _spreads(self, terms: Terms) -> Floats:
        """q, with a row for each mode."""
        return np.array([1 - (len(a) + _ZERO_ROWS) * self.mean_row(a) ** 2 for a in terms.factors])
