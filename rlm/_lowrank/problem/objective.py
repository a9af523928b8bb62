"""The objective. In the user's words it is

    ½‖√W ∘ P_Ω(X + b 1ᵀ + 1 cᵀ − A)‖² + Σ_k ridge_k σ_k(√D X √E) + ½ β ‖b‖² + ½ γ ‖c − mean c‖²,

where D and E hold the weights of the rows and the columns, and the mean of c stands for the global
offset, which is free. With X = L Rᵀ, the steps minimise ½ Σ_k ridge_k (L_kᵀ D L_k + R_kᵀ E R_k) in
place of the singular values. The two agree at balanced factors, as long as the ridges ascend.

A robust loss takes the place of the squares. At any point it is bounded from above by reweighted
squares and a constant, which have its value and gradient there. The steps minimise that bound.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rlm._core.blocks import Blocks
from rlm._core.factors import combined
from rlm._core.losses import reweigh
from rlm._core.refit import refit
from rlm._data.moments import Columns
from rlm._data.triplets import Triplets
from rlm._lowrank.problem.factors import Factors, LineOffsets, Spectrum, balanced, spectrum
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.observed import COLUMNS, ROWS, Observed
from rlm._lowrank.problem.robustness import Robustness
from rlm._lowrank.problem.scaling import ColumnScaling
from rlm._typing import Factor, Floats, Precision

VANISHED = 1e-4  # of ridge / density; a smaller singular value is on its way to zero
_CRUSHING = 1e9  # of the data's norm; a larger ridge gives the same zero, and could overflow
_LEAST_SHIFT = 1e-60  # a line that meets only vanishing factors must not overflow
_LOSS_SCALES = (1e-15, 1e100)  # of the data; beyond, the loss's shape no longer matters
Grams = tuple[Floats, Floats]


@dataclass(frozen=True)
class Problem:
    """The hyperparameters are in the user's units, and the properties in the solver's."""

    entries: Triplets
    observed: Observed
    hyperparameters: Hyperparameters
    columns: ColumnScaling
    moments: Columns | None
    robustness: Robustness = field(default_factory=Robustness)
    excess: float = 0.0
    """The constant of a bound on a robust loss."""

    @property
    def rank(self) -> int:
        return min(self.hyperparameters.rank, *self.observed.shape)

    def ridges(self, rank: int) -> Floats:
        chosen = self.hyperparameters
        ridges = chosen.ridge / self.observed.ridge_unit * chosen.ridge_scaling.of_components(rank)
        return np.minimum(ridges, _CRUSHING * (self.observed.data_norm or 1.0))

    @property
    def ridge(self) -> float:
        """The last component's, which is the largest."""
        return float(self.ridges(self.rank)[-1])

    @property
    def bias_ridges(self) -> tuple[float, float] | None:
        """None in a model without offsets."""
        chosen, scaling = self.hyperparameters, self.observed.scaling
        rows = chosen.bias_ridge / scaling.weight_unit
        both = scaling.turned(rows, rows * chosen.ridge_scaling.col_offsets)
        return both if chosen.biases else None

    @property
    def zero_offsets(self) -> LineOffsets | None:
        rows, cols = self.observed.own_shape
        return (np.zeros(rows), np.zeros(cols)) if self.hyperparameters.biases else None

    def cost(self, smooth: float, s: Floats) -> float:
        """`smooth` is the terms without the singular values `s`."""
        return smooth + self.excess + dot(self.ridges(len(s)), s)

    @property
    def residual_unit(self) -> float:
        """The user's √w r at which the solver's is 1."""
        return self.observed.scaling.value_unit * math.sqrt(self.observed.scaling.weight_unit)

    def majorised(self, at: Factors) -> "Problem":
        """The plain problem that bounds this one from above, and touches it `at` a point."""
        if self.robustness.is_plain:
            return self
        observed, (loss, f_scale, *_) = self.observed, self.robustness
        scale, excess = float(np.clip(f_scale / self.residual_unit, *_LOSS_SCALES)), 0.0
        for side, pattern in enumerate(self.observed.patterns):
            weights = self.observed.residuals_by(side, at)
            excess += reweigh(pattern, weights, loss, np.full(pattern.lines, scale), side == ROWS)
            observed = observed.with_pattern(side, pattern.with_weights(weights))
        return replace(self, observed=observed, robustness=Robustness(), excess=excess / 2)

    def misfit_at(self, at: Factors) -> float:
        """The cost without the ridges."""
        bound = self.majorised(at)
        return bound.observed.residual_gradient(ROWS, at.left, at.right)[0] / 2 + bound.excess

    def noise_at(self, at: Factors) -> float:
        sizes = self.observed.sizes(self.observed.residuals_by(ROWS, at))
        return sizes.noise(self.objective(at.rank).freedom(at).share)

    def objective(self, rank: int, ridges: Floats | None = None) -> "Objective":
        """In factors. A continuation puts `ridges` of its own in place of the user's."""
        ridges = self.ridges(rank) if ridges is None else ridges
        return Objective(self.observed, ridges, self.bias_ridges)

    def smallest_component(self, ridges: Floats, s: Floats) -> Floats:
        rounding = max(1e-14 * s.max(initial=0), 1e-100)
        return np.maximum(VANISHED * ridges / self.observed.density, rounding)

    def rebalanced(self, point: Factors, ridges: Floats | None = None) -> Factors:
        """The same matrix at the least penalty. Without `ridges`, what has vanished goes."""
        objective = self.objective(point.rank, ridges)
        trades, known = objective.trades(*map(objective.both_grams, (ROWS, COLUMNS), point[:2]))
        floor, rank = self.smallest_component(objective.ridges, known.s), point.rank
        if ridges is None:
            rank = max(1, int(np.count_nonzero(known.s > floor)))
        return balanced(point, known, floor * 1e-4, self.observed, rank, trades)


class Freedom(NamedTuple):
    """The degrees of freedom that a fit spends on each line, and their total an entry."""

    rows: Floats
    cols: Floats
    share: float


class Objective(NamedTuple):
    """The objective in factors. `ridges` has one value a component. A `side` is ROWS or COLUMNS."""

    observed: Observed
    ridges: Floats
    bias_ridges: tuple[float, float] | None

    def frozen(self, side: int) -> int:
        """The factor's column of ones, or -1."""
        return -1 if self.bias_ridges is None else len(self.ridges) + 1 - side

    def shift(self, side: int) -> Floats:
        """The penalty's curvature in each column of the factor, in a line of weight 1."""
        if self.bias_ridges is None:
            return self.ridges
        return np.append(self.ridges, np.eye(2)[side] * self.bias_ridges[side])

    def of_components(self, grams: Grams) -> float:
        return dot(self.ridges, np.diag(grams[0] + grams[1])) / 2

    def of_offsets(self, factors: Factors) -> float:
        if self.bias_ridges is None:
            return 0.0
        b, c = self._offsets(ROWS, factors.left), self._offsets(COLUMNS, factors.right)
        squares = self.observed.comm.sum(dot(b, b)), dot(c, c)
        return dot(np.array(self.bias_ridges), np.array(squares)) / 2

    def both_grams(self, side: int, factor: Factor) -> Grams:
        """The whole factor's Gram matrix with the lines' weights, and the one without."""
        observed, width = self.observed, len(self.shift(side))
        weighted = observed.gram(side, factor, width)
        same = observed.line_weights[side] is None or self.bias_ridges is None
        return weighted, weighted if same else observed.gram(side, factor, width, plain=True)

    def of_side(self, side: int, weighted: Floats, plain: Floats) -> float:
        """Twice one factor's penalty, as `blocks` sees it, from its two Gram matrices."""
        rank = len(self.ridges)
        return dot(self.shift(side), np.append(np.diag(weighted)[:rank], np.diag(plain)[rank:]))

    def freedom(self, at: Factors) -> "Freedom":
        """Roughly, as if each line met the other factor's columns as orthogonal ones."""
        observed, rank, sides = self.observed, at.rank, []
        squares = np.array([np.diag(x) for x in observed.grams(at, at.width, plain=True)])
        squares[:, :rank] = np.sqrt(squares[:, :rank].prod(axis=0))  # as if balanced
        for side in (ROWS, COLUMNS):
            counts, weights = observed.counts[side], observed.line_weights[side]
            sizes = squares[1 - side] / observed.shape[1 - side] + _LEAST_SHIFT
            total = np.zeros(len(counts))
            for column, ratio in enumerate(self.shift(side) / sizes):
                weight = weights if column < rank and weights is not None else 1.0
                if column != self.frozen(side):
                    total += counts / (counts + ratio * weight + _LEAST_SHIFT)
            sides.append(np.minimum(total, counts))
        whole = observed.comm.sum(float(sides[0].sum())) + float(sides[1].sum())
        gauge = float(sides[0].max(initial=0) * sides[1].max(initial=0))
        gauge = max(observed.comm.allgather(gauge))
        return Freedom(sides[0], sides[1], max(whole - gauge, 0) / observed.size)

    def gradient(
        self, side: int, at: Factors, precision: Precision = np.float64
    ) -> tuple[float, Factor]:
        """The weighted sum of the squared residuals, and the cost's gradient in one factor."""
        observed, (factor, other) = self.observed, (at.left, at.right)[:: 1 - 2 * side]
        squares, misfit = observed.residual_gradient(side, factor, other)
        if self.bias_ridges is None and not self.ridges.any() and misfit.dtype == precision:
            return squares, misfit
        weights = observed.line_weights[side]
        result = combined(misfit, factor, self.ridges, observed.threads, precision, 1, weights)
        if self.bias_ridges is not None:
            own, pull = (
                len(self.ridges) + side,
                self.bias_ridges[side] * self._offsets(side, factor),
            )
            result[:, own], result[:, self.frozen(side)] = misfit[:, own] + pull, 0
        return squares, result

    def blocks(
        self,
        side: int,
        other: Factor,
        squares: Floats,
        damping: Floats | float = 0.0,
        fit: bool = False,
        counts: Floats | None = None,
    ) -> Blocks:
        """`squares` is diag(otherᵀ other). With `fit`, the blocks are used once and not kept."""
        observed = self.observed
        held = observed.held_out and observed.held_out[side]
        penalty = self.shift(side) + damping + _LEAST_SHIFT, relative(squares), self.frozen(side)
        weights = observed.line_weights[side]
        return Blocks(observed.patterns[side], other, *penalty, weights, fit, not fit, held, counts)

    def refit(self, side: int, own: Factor, other: Factor, squares: Floats, steps: int) -> float:
        """Improves `own` in place. Returns twice the misfit and this side's penalty."""
        observed = self.observed
        guides = self.shift(side), squares / observed.shape[1 - side], observed.masses[side]
        pattern, weights = observed.patterns[side], observed.line_weights[side]
        return refit(pattern, own, other, *guides, steps, self.frozen(side), weights)

    def trades(self, left: Grams, right: Grams) -> tuple[Grams, Spectrum]:
        """Matrices for the two factors that move constants between components and offsets, to the
        least penalty. Also the spectrum after that. `left` and `right` are from `both_grams`.

        R − 1 mᵀ with b + L m predicts as R with b does, and likewise on the other side. Steps
        would take long to find that, for it is a curved valley with a nearly flat floor.
        """
        weighted, plain = (left[0], right[0]), (left[1], right[1])
        rank, maps = len(self.ridges), (np.eye(len(plain[0])), np.eye(len(plain[0])))
        for side in (ROWS, COLUMNS):
            if not (self.bias_ridges and rank and (self.bias_ridges[side] or self.ridges.any())):
                continue
            own, other = maps[side], maps[1 - side]
            gram, ones = own.T @ plain[side] @ own, self.frozen(side)
            if side == COLUMNS:
                gram = gram - np.outer(gram[ones], gram[ones]) / gram[ones, ones]
            gram, offset = self.bias_ridges[side] * gram, rank + side
            sums = (other.T @ weighted[1 - side] @ other)[offset]  # the other side has ones there
            matrix = gram[:rank, :rank] + np.diag(self.ridges * sums[offset])
            matrix += np.diag(1e-5 * np.abs(np.diag(matrix)) + 1e-300)  # no column ends all zero
            move = np.linalg.solve(matrix, self.ridges * sums[:rank] - gram[:rank, offset])
            own[:, offset] += own[:, :rank] @ move
            other[:, :rank] -= np.outer(other[:, offset], move)
        left_gram, right_gram = (
            x[:, :rank].T @ gram @ x[:, :rank] for x, gram in zip(maps, weighted, strict=True)
        )
        return self.observed.comm.agreed(maps), spectrum(left_gram, right_gram, self.observed.comm)

    def _offsets(self, side: int, factor: Factor) -> Floats:
        """b, or c less its mean."""
        values = factor[:, len(self.ridges) + side].astype(np.float64)
        return np.asarray(values - values.mean() if side == COLUMNS else values, np.float64)


def dot(a: Floats, b: Floats) -> float:
    """Not by BLAS, whose order of sums differs among processors."""
    return float(np.add.reduce(a * b))


def relative(squares: Floats) -> Floats:
    """The columns' relative mean squares, kept within the range of a float32."""
    return np.maximum(squares / squares.max(), 1e-20) if squares.any() else np.ones(len(squares))
