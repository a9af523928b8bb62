"""The ridge: a normal prior that draws each row of a factor towards that factor's mean row.

For a column a of n numbers with the mean ā, the penalty is ½ ridge aᵀ P a, where

    aᵀ P a = ‖a − ā‖² + κ (cᵀ a)²,    κ = 10 n / (n + 10).

c has each slice's share of the cells. The second part keeps a constant column from being free. It
acts on each slice as far as that has cells, so a slice with few is filled like a typical one.

A term w u¹ ⊗ … ⊗ uᵈ can share its weight among its columns in any way, and the cheapest way gives
each the same penalty. With q_k = uᵏᵀ P uᵏ, the term then costs ½ d ridge (w² Π q_k)^(1/d). That is
concave in w, so a term that explains little vanishes altogether.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlm._manifolds.segre import Terms
from rlm._typing import Floats

# The limit of κ. A smaller one makes constant columns so cheap that they trap terms, and a larger
# one predicts the rare rows of ratings worse.
_LEVEL_WEIGHT = 10.0
LEAST_WEIGHT = 1e-60  # a term that has vanished must not make its curvature overflow


class Centring:
    """The matrix P of one mode, whose slices have these counts of cells."""

    def __init__(self, counts: Any) -> None:
        side = len(counts)
        self._shares: Floats = counts / counts.sum()
        self._kappa = _LEVEL_WEIGHT * side / (side + _LEVEL_WEIGHT)
        # P differs from the identity only in the plane of the constant vector and the shares.
        in_plane = np.array([side**-0.5, np.linalg.norm(self._shares - 1 / side)])
        corner = np.diag([0.0, 1.0]) + self._kappa * np.outer(in_plane, in_plane)
        self.bound = float(np.linalg.eigvalsh(corner)[-1])
        """P's largest eigenvalue."""

    def times(self, columns: Floats) -> Floats:
        levels = self._kappa * (self._shares @ columns)
        return np.asarray(columns - _means(columns) + self._shares[:, None] * levels)

    def of_unit_vectors(self, columns: Floats) -> Floats:
        """uᵀ P u for each column."""
        spread = np.maximum(1 - len(columns) * _means(columns) ** 2, 0)
        return np.asarray(spread + self._kappa * (self._shares @ columns) ** 2)


def _means(columns: Floats) -> Floats:
    return np.asarray(np.einsum("pi->i", columns, dtype=np.float64) / len(columns))


@dataclass(frozen=True)
class Ridge:
    size: float
    centrings: Sequence[Centring] = ()
    """One for each mode. Without them, P is the identity, and the rows are drawn to zero."""

    @classmethod
    def centred(cls, size: float, counts: Sequence[Any]) -> "Ridge":
        """`counts` has the number of cells in each slice of each mode."""
        return cls(size, tuple(map(Centring, counts)))

    @classmethod
    def tipping_at(cls, weight: float, order: int, density: float) -> "Ridge":
        """The ridge that has this `tipping_weight`."""
        return cls(density * weight ** (2 - 2 / order) / (1 - 2 / order))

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

    def by_rows(self, mode: int, rows: Floats) -> tuple[float, Floats | None]:
        """The b and m with which b Σ ‖x − m‖² touches xᵀ P x from above at `rows`.

        It holds up to a constant, and lets each row be solved for alone. None stands for zeros.
        """
        if not (self.centrings and self.size):
            return 1.0, None
        centring = self.centrings[mode]
        return centring.bound, rows - centring.times(rows) / centring.bound

    def product(self, curvatures: Floats, change: Terms) -> Floats:
        """ρ P times each column of `change.vectors`."""
        images = change.factors
        if self.centrings:
            images = list(map(Centring.times, self.centrings, images))
        return np.concatenate(list(map(np.multiply, images, curvatures)))

    def gradient(self, terms: Terms) -> Floats:
        """Of the penalty, in the coordinates of a tangent."""
        return self.product(self.curvatures(terms) * terms.weights, terms)

    def tipping_weight(self, order: int, density: float) -> float:
        """The least weight at which the data can hold a term up against the penalty.

        Where the cells are evenly spread, a term that would have the weight g without a ridge gets
        w = g / (1 + ρ(w) / density). The least g for which that has a root gives this w.
        """
        return math.pow(self.size * (1 - 2 / order) / density, order / (2 * order - 2))

    def _spreads(self, terms: Terms) -> Floats:
        """q, with a row for each mode."""
        if not self.centrings:
            return np.ones((len(terms.shape), len(terms.weights)))
        return np.array(list(map(Centring.of_unit_vectors, self.centrings, terms.factors)))
