"""A small factor model in dense arrays, beside the same model in the solver's own objects."""

import numpy as np

from rlm._data.triplets import checked_triplets
from rlm._lowrank.problem.hyperparameters import Hyperparameters, parsed_scaling
from rlm._lowrank.problem.posing import pose_problem
from rlm._lowrank.state.factors import Factors


class DenseModel:
    """A point is a pair of unpadded factors: [L, b, 1] and [R, 1, c] where there are offsets.

    The table is tall and has no empty line, so the solver's rows and columns are the table's.
    `values`, `weights` and the ridges are in the solver's units.
    """

    def __init__(self, seed=0, rank=3, biases=True, scaling="blend", weighted=True, shape=(23, 17)):
        self.rng = rng = np.random.default_rng(seed)
        self.rank, self.biases, self.shape = rank, biases, shape
        table = 2 + rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
        table += 0.3 * rng.normal(size=shape)
        self.seen = rng.random(shape) < 0.7
        self.seen[0], self.seen[:, 0] = True, True
        weights = rng.uniform(0.5, 2, shape) if weighted else np.ones(shape)
        self.entries = checked_triplets(
            np.where(self.seen, table, np.nan), None, weights if weighted else None
        )
        form = parsed_scaling(f"{scaling}/components=0.5,1/col_offsets=3")
        chosen = Hyperparameters(rank, 0.7, biases, 0.4 if biases else 0.0, form, False)
        self.problem = pose_problem(self.entries, chosen, threads=2)

        units = self.problem.dataset.units
        self.values = (table - units.mean) / units.value_unit
        self.weights = self.seen * weights / units.weight_unit
        self.ridges, self.bias_ridges = self.problem.ridges(rank), self.problem.bias_ridges
        counts = self.seen.sum(axis=1), self.seen.sum(axis=0)
        raised = {
            "none": [np.ones(lines) for lines in shape],
            "count": counts,
            "blend": (counts[0] + counts[1].mean(), counts[1] + counts[0].mean()),
        }[scaling]
        self.line_weights = [x / x.mean() for x in raised]

    def random_factors(self):
        left, right = (self.rng.normal(size=(lines, self.rank)) for lines in self.shape)
        offsets = tuple(self.rng.normal(size=lines) for lines in self.shape)
        return Factors.joined(left, right, offsets if self.biases else None)

    def free_columns(self, side):
        return [*range(self.rank), *([self.rank + side] if self.biases else [])]

    def residuals(self, point):
        return np.where(self.seen, point[0] @ point[1].T - self.values, 0)

    def prior_cost(self, point):
        cost = sum(
            self.line_weights[x] @ point[x][:, : self.rank] ** 2 @ self.ridges for x in (0, 1)
        )
        if self.biases:
            b, c = point[0][:, self.rank], point[1][:, self.rank + 1]
            cost += self.bias_ridges[0] * b @ b + self.bias_ridges[1] * len(c) * c.var()
        return cost / 2

    def cost(self, point):
        return np.sum(self.weights * self.residuals(point) ** 2) / 2 + self.prior_cost(point)

    def systems(self, side, point, weights=None, values=None):
        """Each line's matrix and right-hand side, for its free columns and a prior mean of 0."""
        weights = self.weights if weights is None else weights
        values = self.values if values is None else values
        if side == 1:
            weights, values = weights.T, values.T
        other = point[1 - side]
        design = other[:, self.free_columns(side)]
        diagonals = np.outer(self.line_weights[side], self.ridges)
        if self.biases:
            values = values - other[:, self.rank + 1 - side]
            diagonals = np.c_[diagonals, np.full(len(diagonals), self.bias_ridges[side])]
        matrices = np.einsum("ij,ja,jb->iab", weights, design, design)
        return matrices + diagonals[:, :, None] * np.eye(design.shape[1]), weights * values @ design

    def solved(self, side, point, weights=None, values=None):
        """The point, with one side's systems solved."""
        matrices, sums = self.systems(side, point, weights, values)
        result = [x.copy() for x in point]
        result[side][:, self.free_columns(side)] = np.linalg.solve(matrices, sums[..., None])[
            ..., 0
        ]
        return result

    def gradient(self, cost, side, point, step=1e-6):
        """By central differences, in one side's free columns."""
        result = np.zeros_like(point[side])
        for line in range(self.shape[side]):
            for column in self.free_columns(side):
                for sign in (1, -1):
                    moved = [x.copy() for x in point]
                    moved[side][line, column] += sign * step
                    result[line, column] += sign * cost(moved) / (2 * step)
        return result


def unpadded(factors):
    return [factors.on(side)[:, : factors.width].astype(float) for side in (0, 1)]


def product(factors):
    left, right = unpadded(factors)
    return left @ right.T
