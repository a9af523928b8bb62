"""The objective. In the user's words it is

    ½‖√W ∘ P_Ω(X + b 1ᵀ + 1 cᵀ − A)‖² + ridge ‖X‖_* + ½ bias_ridge (‖b‖² + ‖c − mean c‖²),

where the mean of c stands for the global offset, which is free. With X = L Rᵀ, the steps minimise
½ Σ_c ridge_c (‖L_c‖² + ‖R_c‖²) in place of the nuclear norm. The two agree at balanced factors.
"""

from dataclasses import dataclass

import numpy as np

from rlm._communicator import SERIAL, Communicator
from rlm._completion.problem.factors import Factors
from rlm._completion.problem.hyperparameters import Hyperparameters
from rlm._completion.problem.observed import Observed
from rlm._core.blocks import Blocks
from rlm._core.factors import combined
from rlm._core.refit import refit
from rlm._core.sampling import residual_gradient
from rlm._data.triplets import Triplets
from rlm._typing import Factor, Floats, Precision

ROWS, COLUMNS = 0, 1
VANISHED = 1e-4  # of ridge / density; a smaller singular value is on its way to zero


@dataclass(frozen=True)
class Problem:
    """The fields after `observed` are in the user's units, and the properties in the solver's."""

    observed: Observed
    hyperparameters: Hyperparameters
    entries: Triplets
    col_scales: Floats

    @property
    def rank(self) -> int:
        return min(self.hyperparameters.rank, *self.observed.shape)

    @property
    def ridge(self) -> float:
        return self.hyperparameters.ridge / self.observed.scaling.ridge_unit

    @property
    def bias_ridge(self) -> float | None:
        """None in a model without offsets."""
        chosen = self.hyperparameters
        return chosen.bias_ridge / self.observed.scaling.weight_unit if chosen.biases else None

    def cost(self, smooth: float, s: Floats) -> float:
        """`smooth` is the terms without the nuclear norm, and `s` the singular values."""
        return smooth + self.ridge * float(s.sum())

    def objective(self, rank: int, ridges: Floats | None = None) -> "Objective":
        """In factors. A continuation puts `ridges` of its own in place of the user's."""
        ridges = np.full(rank, self.ridge) if ridges is None else ridges
        return Objective(self.observed, ridges, self.bias_ridge)

    def smallest_component(self, ridge: float, s: Floats) -> float:
        return max(VANISHED * ridge / self.observed.density, 1e-14 * s.max(initial=0), 1e-100)


class Objective:
    """The objective in factors. `ridges` has one value a component. A `side` is ROWS or COLUMNS."""

    def __init__(self, observed: Observed, ridges: Floats, bias_ridge: float | None) -> None:
        self.ridges = ridges
        self.observed = observed
        self._bias_ridge = bias_ridge

    def frozen(self, side: int) -> int:
        """The factor's column of ones, or -1."""
        return -1 if self._bias_ridge is None else len(self.ridges) + 1 - side

    def shift(self, side: int) -> Floats:
        """The penalty's curvature in each column of the factor."""
        if self._bias_ridge is None:
            return self.ridges
        return np.append(self.ridges, np.roll([self._bias_ridge, 0.0], side))

    def of_offsets(self, factors: Factors) -> float:
        if not self._bias_ridge:
            return 0.0
        b, c = self._offsets(ROWS, factors.left), self._offsets(COLUMNS, factors.right)
        return self._bias_ridge * (self._comm(ROWS).sum(float(b @ b)) + float(c @ c)) / 2

    def of_side(self, side: int, factor: Factor, squares: Floats) -> float:
        """Twice one factor's penalty, as `blocks` sees it. `squares` is diag(factorᵀ factor)."""
        total = float(self.ridges @ squares[: len(self.ridges)])
        if self._bias_ridge:
            offsets = factor[:, len(self.ridges) + side] / factor[:, self.frozen(side)]
            total += self._bias_ridge * self._comm(side).sum(float(offsets @ offsets))
        return total

    def of_components(self, grams: tuple[Floats, Floats]) -> float:
        """`grams` are LᵀL and RᵀR."""
        return float(self.ridges @ np.diag(grams[0] + grams[1])) / 2

    def gradient(
        self, side: int, at: Factors, precision: Precision = np.float64
    ) -> tuple[float, Factor]:
        """The weighted sum of the squared residuals, and the cost's gradient in one factor."""
        factor, other = (at.left, at.right)[:: 1 - 2 * side]
        squares, misfit = residual_gradient(self.observed.patterns[side], factor, other)
        if self._bias_ridge is None and not self.ridges.any() and misfit.dtype == precision:
            return squares, misfit
        result = combined(misfit, factor, self.ridges, self.observed.threads, precision)
        if self._bias_ridge is not None:
            own, ones = len(self.ridges) + side, self.frozen(side)
            pull = self._bias_ridge * self._offsets(side, factor) / factor[:, ones]
            result[:, own], result[:, ones] = misfit[:, own] + pull, 0
        return squares, result

    def blocks(
        self,
        side: int,
        other: Factor,
        squares: Floats,
        damping: Floats | float = 0.0,
        fit: bool = False,
    ) -> Blocks:
        """`squares` is diag(otherᵀ other). With `fit`, the blocks are used once and not kept."""
        return Blocks(
            self.observed.patterns[side],
            other,
            self.shift(side) + damping,
            relative(squares),
            self.frozen(side),
            self.observed.offset_scales[side],
            fit=fit,
            keep=not fit,
        )

    def refit(self, side: int, own: Factor, other: Factor, squares: Floats, steps: int) -> float:
        """Improves `own` in place. Returns twice the misfit and this side's penalty."""
        observed = self.observed
        return refit(
            observed.patterns[side],
            own,
            other,
            self.shift(side),
            squares / observed.shape[1 - side],
            observed.masses[side],
            steps,
            self.frozen(side),
            observed.offset_scales[side],
        )

    def trade_with_offsets(self, factors: Factors) -> None:
        """Moves constants between the factors and the offsets, in place, to the least penalty.

        R − 1 mᵀ with b + L m predicts as R with b does, and likewise on the other side. Steps and
        sweeps would take long to find that, for it is a curved valley with a nearly flat floor.
        """
        rank = factors.rank
        if self._bias_ridge is None or rank == 0 or not (self._bias_ridge or self.ridges.any()):
            return
        for side in (ROWS, COLUMNS):
            own, other = (factors.left, factors.right)[:: 1 - 2 * side]
            ones = other[:, self.frozen(1 - side)]
            plain = own[:, : rank + 2].astype(np.float64)
            plain /= plain[:, self.frozen(side), None]
            plain -= plain.mean(axis=0) if side == COLUMNS else 0
            gram = self._bias_ridge * self._comm(side).sum(plain.T @ plain)
            sums = self._comm(1 - side).sum(np.append(ones @ other[:, :rank], ones @ ones))
            matrix = gram[:rank, :rank] + np.diag(self.ridges * float(sums[-1]))
            matrix += np.diag(1e-5 * np.diag(matrix) + 1e-300)  # so that no column ends all zero
            move = np.linalg.solve(matrix, self.ridges * sums[:-1] - gram[:rank, rank + side])
            own[:, rank + side] += own[:, :rank] @ move.astype(own.dtype)
            other[:, :rank] -= np.outer(ones, move.astype(own.dtype))

    def _comm(self, side: int) -> Communicator:
        """Those over whom a sum over this side's lines runs."""
        return self.observed.comm if side == ROWS else SERIAL

    def _offsets(self, side: int, factor: Factor) -> Floats:
        """b, or c less its mean."""
        values = (
            factor[:, len(self.ridges) + side].astype(np.float64) / factor[:, self.frozen(side)]
        )
        return np.asarray(values - values.mean() if side == COLUMNS else values, np.float64)


def relative(squares: Floats) -> Floats:
    """The columns' relative mean squares, kept within the range of a float32."""
    return np.maximum(squares / squares.max(), 1e-20) if squares.any() else np.ones(len(squares))
