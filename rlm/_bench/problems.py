"""A race's problems. Each solves itself by our methods, and judges any result on unseen entries."""

import functools
import hashlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from rlm import datasets
from rlm._bench.plan import Plan
from rlm._bench.task import Factors, values_of
from rlm._data.labels import Labels
from rlm._data.triplets import Triplets
from rlm._io.options import options_with
from rlm._io.reader import read
from rlm._io.tensors import read_tensor
from rlm._lowrank.api import complete
from rlm._manifolds.fixed_rank import from_factors
from rlm._optimize.report import Report, uninterrupted
from rlm._tensors.api import cp
from rlm._tensors.cells import Cells
from rlm._tensors.inputs import cells_of_array
from rlm._typing import Floats

REFINED_GRADIENT = 1e-3
_MOST_REFINEMENTS = 30_000
_MOST_UNSEEN = 100_000
_CONFIRMING_STEPS = 3

Data = Triplets | Cells | Floats | datasets.PlantedMatrix | datasets.PlantedTensor
"""An array is a tensor, with NaN in its missing cells."""


class Problem(ABC):
    """Plain least squares at the plan's rank, for one seed."""

    start: Factors | None = None
    """The start that all methods share, if they do."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self._rank = plan.rank
        self._shared: dict[str, Any] = {"seed": seed, "threads": plan.threads, "progress": False}

    @abstractmethod
    def solve(self, **settings: Any) -> Any:
        """By one of our methods."""

    @abstractmethod
    def cells(self) -> Cells:
        """The observed ones, for other solvers."""

    @abstractmethod
    def error_of(self, factors: Factors) -> float | None:
        """The relative error, or None if no entry is unseen."""

    @abstractmethod
    def factors_of(self, result: Any) -> Factors: ...

    @abstractmethod
    def _as_init(self, factors: Factors) -> Any: ...

    def go_on(self, factors: Factors, tol: float) -> Report:
        """A few steps of our default method from these factors."""
        result = self.solve(init=self._as_init(factors), tol=tol, max_iter=_CONFIRMING_STEPS)
        report: Report = uninterrupted(result).report
        return report


class _Completion(Problem):
    def __init__(self, seen: Triplets, unseen: Triplets, plan: Plan, seed: int) -> None:
        super().__init__(plan, seed)
        self._seen = seen
        self._unseen = _as_cells(unseen)
        if plan.start == "own":
            return
        rng = np.random.default_rng([seed, 1])
        left, right = (rng.standard_normal((x, plan.rank)) for x in seen.shape)
        U, s, V = from_factors(left, right)
        s = plan.start_scale * s
        self._shared["init"] = U, s, V.T
        self.start = U * np.sqrt(s), V * np.sqrt(s)
        if plan.start == "refined":
            limits = {"grad_target": REFINED_GRADIENT, "max_iter": _MOST_REFINEMENTS}
            self._shared["init"] = refined = uninterrupted(self.solve(method="rsd", **limits))
            self.start = self.factors_of(refined)

    def solve(self, **settings: Any) -> Any:
        seen = self._seen
        plain: dict[str, Any] = {
            "shape": seen.shape,
            "weights": seen.weights,
            "ridge": 0,
            "biases": False,
        }
        entries = seen.rows, seen.cols, seen.values
        return complete(entries, self._rank, **plain | self._shared | settings)

    def cells(self) -> Cells:
        if self._seen.weights is not None:
            raise ValueError("only our own methods can race on weighted entries; drop the weights")
        return _as_cells(self._seen)

    def error_of(self, factors: Factors) -> float | None:
        return _relative_error(factors, self._unseen)

    def factors_of(self, result: Any) -> Factors:
        return result.U * np.sqrt(result.s), result.Vt.T * np.sqrt(result.s)

    def _as_init(self, factors: Factors) -> Any:
        U, s, V = from_factors(factors[0], factors[1])
        return U, s, V.T


class _Decomposition(Problem):
    """A planted tensor is judged on all its cells, and any other on the `unseen` ones."""

    def __init__(
        self, seen: Cells | Floats, unseen: Cells | datasets.PlantedTensor, plan: Plan, seed: int
    ) -> None:
        super().__init__(plan, seed)
        self._seen = seen
        self._unseen = unseen
        if plan.start == "random":
            self._shared["init"] = "random"

    def solve(self, **settings: Any) -> Any:
        return cp(self._seen, self._rank, **self._shared | settings)

    def cells(self) -> Cells:
        seen = self._seen
        return seen if isinstance(seen, Cells) else cells_of_array(seen, ~np.isnan(seen))

    def error_of(self, factors: Factors) -> float | None:
        if isinstance(self._unseen, Cells):
            return _relative_error(factors, self._unseen)
        return self._unseen.error((np.ones(self._rank), factors))

    def factors_of(self, result: Any) -> Factors:
        weights, (first, *rest) = result
        return [first * weights, *rest]

    def _as_init(self, factors: Factors) -> Any:
        return None, factors


class Problems:
    """Made from `data`, or else as the plan says. `digest` tells whether data has changed."""

    def __init__(self, plan: Plan, data: Data | None = None) -> None:
        self._plan = plan
        self._data = _read(plan) if data is None and plan.source else data
        self._planted = functools.lru_cache(1)(self._plant)
        self.digest = "" if self._data is None else _digest(self._data)

    def of(self, seed: int) -> Problem:
        plan = self._plan
        number = seed // plan.seeds_a_problem
        rng = np.random.default_rng([number, 2])
        data = self._planted(number) if self._data is None else self._data
        if isinstance(data, datasets.PlantedMatrix):
            seen = Triplets(*data.triplets, None, data.shape)
            return _Completion(seen, _unseen_entries(data, rng), plan, seed)
        if isinstance(data, datasets.PlantedTensor):
            return _Decomposition(data.tensor, data, plan, seed)
        if isinstance(data, np.ndarray):
            held = (rng.random(data.shape) < plan.held_out) & ~np.isnan(data)
            kept = np.where(held, np.nan, data)
            return _Decomposition(kept, cells_of_array(data, held), plan, seed)
        held = rng.random(len(data.values)) < plan.held_out
        if isinstance(data, Cells):
            return _Decomposition(data.take(~held), data.take(held), plan, seed)
        return _Completion(data.take(~held), data.take(held), plan, seed)

    def _plant(self, number: int) -> Data:
        plan = self._plan
        if plan.is_tensor:
            return datasets.planted_tensor(
                plan.shape,
                plan.rank,
                difficulty=plan.difficulty,
                noise=plan.noise,
                missing=plan.missing,
                seed=number,
            )
        return datasets.planted_matrix(
            (plan.shape[0], plan.shape[1]),
            plan.rank,
            plan.oversampling,
            condition=plan.condition,
            noise=plan.noise,
            power_law=plan.power_law,
            min_entries=plan.min_entries,
            seed=number,
        )


def _read(plan: Plan) -> Data:
    if plan.tensor:
        given = dict(plan.reading)
        unlisted = given.pop("unlisted", None)
        tensor = read_tensor(plan.source, options_with(given), unlisted=unlisted)
        return tensor if isinstance(tensor, Cells) else np.array(tensor, order="C")
    reading: dict[str, Any] = {"duplicates": "error", **plan.reading}
    return read(plan.source, **reading)._triplets


def _digest(data: Data) -> str:
    arrays: list[Any]
    if isinstance(data, Triplets):
        arrays = [data.rows, data.cols, data.values, data.weights]
    elif isinstance(data, Cells):
        arrays = [*data.indices, data.values]
    elif isinstance(data, datasets.PlantedMatrix):
        arrays = list(data.triplets)
    else:
        arrays = [data if isinstance(data, np.ndarray) else data.tensor]
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(b"" if array is None else np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _unseen_entries(planted: datasets.PlantedMatrix, rng: np.random.Generator) -> Triplets:
    m, n = planted.shape
    cells = rng.integers(m * n, size=_MOST_UNSEEN) if m * n > _MOST_UNSEEN else np.arange(m * n)
    rows, cols = np.divmod(cells[~np.isin(cells, planted.rows * n + planted.cols)], n)
    truth = np.einsum("ec,ec->e", planted.left[rows], planted.right[cols])
    return Triplets(rows, cols, truth, None, (m, n))


def _as_cells(entries: Triplets) -> Cells:
    return Cells((entries.rows, entries.cols), entries.values, tuple(map(Labels, entries.shape)))


def _relative_error(factors: Factors, unseen: Cells) -> float | None:
    truth = unseen.values
    if not truth.any():
        return None
    unit = np.abs(truth).max()
    errors = values_of(factors, unseen) - truth
    return float(np.linalg.norm(errors / unit) / np.linalg.norm(truth / unit))
