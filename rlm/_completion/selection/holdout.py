"""Quick fits on part of the entries, scored on the rest."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlm._completion.fit.initial import first_offsets, power_start
from rlm._completion.model.estimate import Estimate
from rlm._completion.problem.factors import Factors, Spectrum, balanced, spectrum
from rlm._completion.problem.objective import Objective
from rlm._completion.problem.observed import Observed
from rlm._completion.steps.als import als_step
from rlm._core.pattern import Pattern
from rlm._core.sampling import residual_gradient
from rlm._data.hashing import cell_hashes
from rlm._data.moments import total_weight
from rlm._data.triplets import Triplets
from rlm._typing import Floats

FEWEST_TO_SPLIT = 8
_SHARE = 0.1
_MOST_HELD = 200_000
_ENOUGH_HELD = 500  # fewer make the choice noisy, and further folds are held out in turn
_MOST_FOLDS = 3
_MOST_SWEEPS = 6
_SETTLED = 1e-3  # relative change in the held-out squares
_SEED_SIZE = 0.05  # of ridge / density: the size at which a hidden component waits


class Split(NamedTuple):
    training: Triplets
    held: Triplets


def random_splits(triplets: Triplets, rng: np.random.Generator) -> list[Split]:
    """The entries with the lowest hashes are held out, whatever their order or process."""
    size, salt = triplets.whole_size, int(rng.integers(1 << 63))
    held = min(_MOST_HELD, math.ceil(_SHARE * size))
    folds = min(_MOST_FOLDS, math.ceil(_ENOUGH_HELD / held), size)
    bound = np.uint64(min(2**64 - 1, 2**64 * (2 * folds * held + 100) // size))
    low, hashes = np.zeros(len(triplets.values), bool), [np.zeros(0, np.uint64)]
    first = 0
    for batch in triplets.batches():
        found = cell_hashes(batch, salt)
        low[first : first + len(found)] = found <= bound
        hashes.append(found[found <= bound])
        first += len(found)
    own = np.concatenate(hashes)
    fold_of = np.searchsorted(np.sort(triplets.comm.joined(own)), own) // held
    splits = []
    for fold in range(folds):
        mask = np.zeros_like(low)
        mask[low] = fold_of == fold
        splits.append(Split(triplets.take(~mask), triplets.take(mask)))
    return splits


def squared_errors(estimate: Estimate, held: Triplets, threads: int) -> float:
    """Their weighted sum."""
    squares = (estimate.at(held.rows, held.cols, threads) - held.values) ** 2
    return held.comm.sum(float(squares.sum() if held.weights is None else squares @ held.weights))


def validation_rmse(estimate: Estimate, held: Triplets, threads: int) -> float:
    return math.sqrt(squared_errors(estimate, held, threads) / total_weight(held))


@dataclass(frozen=True)
class Sketch:
    """A rough fit, and its held-out sum of squares."""

    factors: Factors
    spectrum: Spectrum
    squares: float


class Fold:
    """Ridges are in the user's units. `held` is weighted as its errors are to count, and
    their sum of squares over `weight` is the mean."""

    def __init__(self, observed: Observed, held: Triplets, weight: float) -> None:
        self.observed = observed
        inside = observed.scaling.entries_inward(held)
        self._held = Pattern(
            inside.rows,
            inside.cols,
            inside.values,
            inside.weights,
            observed.own_shape,
            31,
            observed.threads,
        )
        self._held.share(observed.comm, shared=False)
        self.weight = weight
        self._unit = observed.scaling.stated_cost(1.0)
        # In a line with no training entry the factors have no say, so its error is a constant.
        alone = held.take(~observed.scaling.covers(held))
        squares = (alone.values.astype(np.float64) - observed.scaling.mean) ** 2
        self._alone = observed.comm.sum(
            float(squares.sum() if alone.weights is None else squares @ alone.weights)
        )

    def start(
        self, rank: int, bias_ridge: float | None, rng: np.random.Generator
    ) -> tuple[Sketch, float]:
        """Offsets and a spectral guess at the factors, and the ridge that would just hide those."""
        observed = self.observed
        offsets = first_offsets(observed, self._inward(bias_ridge))
        factors = power_start(observed, min(rank, *observed.shape), offsets, 2, np.float32, rng)
        known = spectrum(*observed.grams(factors))
        guess = Sketch(factors, known.over(observed.density), math.inf)
        # Three digits, so that the ridges tried do not depend on the order of any sum.
        return guess, float(f"{known.s[0]:.3g}") * observed.scaling.ridge_unit

    def refit(self, sketch: Sketch, rank: int, ridge: float, bias_ridge: float | None) -> Sketch:
        """Sweeps until the held-out error settles. `rank` may be below the sketch's."""
        observed, factors, (s, to_us, to_v) = self.observed, sketch.factors, sketch.spectrum
        ridge = ridge / observed.scaling.ridge_unit
        known, squares = Spectrum(s[:rank], to_us[:, :rank], to_v[:, :rank]), sketch.squares
        objective = Objective(observed, np.full(len(known.s), ridge), self._inward(bias_ridge))
        floor = max(_SEED_SIZE * ridge / observed.density, 1e-6 * s[0], 1e-12)
        for _ in range(_MOST_SWEEPS):
            factors, known = als_step(objective, factors, known, floor)[:2]
            before, squares = squares, self._squares(factors)
            if abs(before - squares) <= _SETTLED * squares:
                break
        return Sketch(factors, known, squares)

    def squares_by_rank(self, sketch: Sketch) -> Floats:
        """With 1, 2, … components kept and nothing refitted."""
        held, rank = self._held, sketch.factors.rank
        left, right, _, _ = balanced(sketch.factors, sketch.spectrum, 1e-20, self.observed.threads)
        terms = left[held.own_index()] * right[held.index[: held.size]]
        errors = np.cumsum(terms[:, :rank], axis=1)
        errors += (terms[:, rank:].sum(axis=1) - held.values[: held.size])[:, None]
        weights = np.ones(held.size) if held.weights is None else held.weights[: held.size]
        squares: Floats = self.observed.comm.sum(weights @ errors**2 * self._unit)
        return squares + self._alone

    def _squares(self, factors: Factors) -> float:
        return (
            residual_gradient(self._held, factors.left, factors.right)[0] * self._unit + self._alone
        )

    def _inward(self, bias_ridge: float | None) -> float | None:
        return None if bias_ridge is None else bias_ridge / self.observed.scaling.weight_unit
