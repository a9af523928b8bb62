"""What a model of clicks has beside its factors, and how it fits new lines."""

from typing import NamedTuple

import numpy as np

from rlm._core.dispatch import padded
from rlm._core.factors import symmetric_inner, transformed, turn
from rlm._data.row_lists import RowLists
from rlm._data.triplets import Triplets
from rlm._lowrank.data.clicks import click_pattern
from rlm._lowrank.line_system import DataTerms, DiagonalTerms, LineSystem
from rlm._typing import Factor, Flags, Floats

LIST_LENGTH = 20  # of the lists that the held-out NDCG is for
_CG_STEPS = 25  # for a new line; a fixed number keeps it from depending on those that come with it
_VANISHING = 1e-12


class ClickSide(NamedTuple):
    unobserved_weight: float
    mean_counts: tuple[float, float]
    """Of the rows, and of the columns. A line's share of the ridge is halfway from its own."""
    seen: RowLists
    """Each row's clicks."""
    ndcg: float | None = None
    best_seller_ndcg: float | None = None
    """Those two are on held-out clicks, if there were enough."""


def set_empty_rows(left: Factor, is_empty: Flags, newcomer: Floats) -> None:
    """Their optimum is 0, which ranks nothing. So they get a vanishing share of the mean row."""
    left[is_empty] = _VANISHING * newcomer


class ClickLines:
    """Solves for new lines of one side, given the `other` side's factor."""

    def __init__(
        self, other: Factor, ridge: float, unobserved_weight: float, mean_count: float, threads: int
    ) -> None:
        self._other, rank = padded(other, other.dtype), other.shape[1]
        squares, self._axes = np.linalg.eigh(symmetric_inner(self._other, rank, threads))
        turn(self._other, self._axes, threads)
        self._squares = np.maximum(squares, 1e-7 * squares[-1])
        self._of_all_cells = np.diag(unobserved_weight * self._squares)
        self._ridges, self._mean_count = np.full(rank, ridge), mean_count

    def fit(self, new: Triplets, threads: int) -> tuple[Factor, RowLists]:
        """The lines are the rows of `new`. Returns their factor, and their clicks."""
        pattern, other = click_pattern(new, new.shape, threads), self._other
        prior = DiagonalTerms(self._ridges, (pattern.counts + self._mean_count) / 2)
        system = LineSystem(other, DataTerms(pattern, of_all_cells=self._of_all_cells), prior)
        own = padded(np.zeros((pattern.lines, 0)), other.dtype, len(self._ridges))
        system.improve(own, self._squares / len(other), pattern.masses(), _CG_STEPS)
        factor = transformed(own, self._axes.T, threads)[:, : len(self._ridges)]
        return factor, RowLists.of_pattern(pattern)
