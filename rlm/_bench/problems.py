"""A plan's problems. Each solves itself by any method, and judges the result on unseen entries."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rlm import datasets
from rlm._bench.plan import Plan
from rlm._data.triplets import Triplets
from rlm._io.options import Options
from rlm._io.reader import read
from rlm._io.tensors import read_tensor
from rlm._lowrank.api import complete
from rlm._manifolds.fixed_rank import from_factors
from rlm._optimize.report import Status
from rlm._tensors.api import cp
from rlm._typing import Floats

REFINED_GRADIENT = 1e-3
_MOST_REFINEMENTS = 30_000
_MOST_UNSEEN = 100_000


class Problem(NamedTuple):
    solve: Callable[..., Any]
    error: Callable[[Any], float | None]
    """The relative error of a result, or None if no entry is unseen."""
    shape: tuple[int, ...]


def uninterrupted(result: Any) -> Any:
    """Solvers answer Ctrl-C with their best point, which is no result to keep."""
    if result.report.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


class Problems:
    """`digest` tells whether a file's data has changed."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.digest = plan, ""
        self._posed = functools.lru_cache(1)(self._pose)
        if plan.source:
            self._data: Any
            if plan.tensor:
                self._data = np.array(read_tensor(plan.source, Options(**plan.reading)), order="C")
                arrays = [self._data]
            else:
                reading: dict[str, Any] = {"duplicates": "error", **plan.reading}
                self._data = read(plan.source, **reading)._triplets
                arrays = [self._data.rows, self._data.cols, self._data.values, self._data.weights]
            digest = hashlib.sha256()
            for array in arrays:
                digest.update(b"" if array is None else np.ascontiguousarray(array).data)
            self.digest = digest.hexdigest()

    def of(self, seed: int) -> Problem:
        """With its start, which all methods share unless the plan leaves each its own."""
        plan = self._plan
        problem = self._posed(seed // plan.seeds_a_problem)
        solve = functools.partial(problem.solve, seed=seed, threads=plan.threads, progress=False)
        init: Any = "random" if plan.start == "random" else None
        if plan.start != "own" and not plan.is_tensor:
            rng = np.random.default_rng([seed, 1])
            left, right = (rng.standard_normal((x, plan.rank)) for x in problem.shape)
            U, s, V = from_factors(left, right)
            init = U, plan.start_scale * s, V.T
        if plan.start == "refined":
            limits = {"grad_target": REFINED_GRADIENT, "max_iter": _MOST_REFINEMENTS}
            init = uninterrupted(solve(init=init, method="rsd", **limits))
        return problem._replace(solve=functools.partial(solve, init=init) if init else solve)

    def _pose(self, number: int) -> Problem:
        plan, rng = self._plan, np.random.default_rng([number, 2])
        if not plan.source:
            return _planted_tensor(plan, number) if plan.is_tensor else _planted(plan, number, rng)
        if plan.tensor:
            held = (rng.random(self._data.shape) < plan.held_out) & ~np.isnan(self._data)
            return Problem(
                functools.partial(cp, np.where(held, np.nan, self._data), plan.rank),
                lambda result: _relative(result.to_dense()[held], self._data[held]),
                held.shape,
            )
        held = rng.random(len(self._data.values)) < plan.held_out
        return _completion(self._data.take(~held), self._data.take(held), plan.rank)


def _planted_tensor(plan: Plan, number: int) -> Problem:
    planted = datasets.planted_tensor(
        plan.shape,
        plan.rank,
        difficulty=plan.difficulty,
        noise=plan.noise,
        missing=plan.missing,
        seed=number,
    )
    solve = functools.partial(cp, planted.tensor, plan.rank)
    return Problem(solve, lambda result: planted.error(result), plan.shape)


def _planted(plan: Plan, number: int, rng: np.random.Generator) -> Problem:
    m, n = plan.shape
    planted = datasets.planted_matrix(
        (m, n),
        plan.rank,
        plan.oversampling,
        condition=plan.condition,
        noise=plan.noise,
        power_law=plan.power_law,
        min_entries=plan.min_entries,
        seed=number,
    )
    cells = rng.integers(m * n, size=_MOST_UNSEEN) if m * n > _MOST_UNSEEN else np.arange(m * n)
    rows, cols = np.divmod(cells[~np.isin(cells, planted.rows * n + planted.cols)], n)
    truth = np.einsum("ec,ec->e", planted.left[rows], planted.right[cols])
    seen = Triplets(*planted.triplets, None, (m, n))
    return _completion(seen, Triplets(rows, cols, truth, None, (m, n)), plan.rank)


def _completion(seen: Triplets, unseen: Triplets, rank: int) -> Problem:
    plain: dict[str, Any] = {
        "shape": seen.shape,
        "weights": seen.weights,
        "ridge": 0,
        "biases": False,
    }
    return Problem(
        lambda **named: complete((seen.rows, seen.cols, seen.values), rank, **plain | named),
        lambda model: _relative(model.predict(unseen.rows, unseen.cols), unseen.values),
        seen.shape,
    )


def _relative(found: Floats, truth: Floats) -> float | None:
    if not truth.any():
        return None
    unit = np.abs(truth).max()
    return float(np.linalg.norm((found - truth) / unit) / np.linalg.norm(truth / unit))
