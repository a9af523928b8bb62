"""The Cholesky factorisation of the whole reduced system, and when it beats conjugate gradients.

It serves as CG's preconditioner. A Gauss-Newton step then takes one product, and Newton's a few.
"""

import math

import numpy as np

from rlm._core.assembly import unpacked
from rlm._core.cholesky import DampedCholesky
from rlm._core.dispatch import padded_rank
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.engines.policy import LINEAR_SOLVE
from rlm._lowrank.state.factors import Factors
from rlm._typing import Factor, Floats

# Nanoseconds on one core. Only their ratios matter, and only to a factor of two.
_CHOLESKY_FLOP = 0.035
_ASSEMBLY_TERM = 0.3
_MATRIX_ENTRY = 2.0
_SUBSTITUTION_ENTRY = 0.7
_SWEEP_TERM = 0.8
_SWEEP_LINE = 30.0


def break_even(dataset: Dataset, rank: int) -> tuple[float, float]:
    """How many CG iterations cost as much as forming and factorising the matrix.

    The first figure has blocks as their preconditioner, and the second such a factorisation.
    """
    size = dataset.by_col.lines * rank
    if size > LINEAR_SOLVE.largest_direct:
        return math.inf, math.inf
    counts = dataset.by_row.counts.astype(np.float64)
    terms = (
        dataset.total(float(counts @ counts)) / 2 * (rank + rank * (rank + 1) / 2)
        + 2 * dataset.size * rank**2
    )
    direct = _CHOLESKY_FLOP * size**3 / 3 + _ASSEMBLY_TERM * terms + _MATRIX_ENTRY * size**2
    lines = sum(dataset.shape) * (_SWEEP_LINE + rank**2)
    sweeps = _SWEEP_TERM * dataset.size * padded_rank(rank)
    substituting = lines + _SUBSTITUTION_ENTRY * size**2
    return float(direct / (sweeps + lines)), float(direct / (sweeps + substituting))


class KeptFactor:
    """A factorisation that goes on serving at later points, for as long as that is cheaper."""

    def __init__(self, factor: DampedCholesky, point: Factors, price: float) -> None:
        self.factor = factor
        self.price = price
        """What it cost to make, in CG iterations."""
        self._right, self._width = point.right, point.width
        self._spent, self._solves = price, 0
        self.worn = False

    def is_of(self, point: Factors) -> bool:
        """Whether it was made at this very point."""
        return point.right is self._right

    def turn(self, point: Factors) -> Floats | None:
        """The map from its R to the nearest of this point's, or None if the rank has changed."""
        if point.width != self._width:
            return None
        then, now = self._right[:, : point.rank], point.right[:, : point.rank]
        return point.widened(np.linalg.lstsq(then, now, 1e-14)[0])

    def record(self, iterations: int) -> None:
        """It is worn once a solve costs more than the average so far, its own price included."""
        self._spent += iterations
        self._solves += 1
        self.worn = iterations > self._spent / self._solves


def factorise_reduced(
    sums: Floats, right: Factor, diagonal: Floats, gauge: Floats
) -> DampedCholesky | None:
    """`gauge` is the curvature to give each component along R's own span, where X does not change
    and the matrix is singular (Okatani, Yoshida and Deguchi, ICCV 2011)."""
    columns, rank = diagonal.shape
    basis = np.linalg.qr(right)[0]
    projector = basis @ basis.T
    for jitter in (1e-13, 1e-10, 1e-7):
        matrix = unpacked(sums, columns, rank, projector, np.pad(gauge, (0, rank - len(gauge))))
        damping = diagonal.ravel() + jitter * np.abs(np.diag(matrix))
        if (factor := DampedCholesky(matrix, damping, overwrite=True)).positive:
            return factor
    return None
