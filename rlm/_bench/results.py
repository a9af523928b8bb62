"""The runs of a race, and their JSON file. docs/reference/formats.md has the format."""

import json
import math
import os
import types
import typing
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from rlm._bench.plan import Plan
from rlm._optimize.report import Report
from rlm._storage.files import PathLike, replacing

FORMAT = "rlm-bench"
VERSION = 2
_CURVE_POINTS = 200


@dataclass(frozen=True)
class Run:
    """A figure that is not finite is None."""

    method: str
    seed: int
    converged: bool
    status: str
    iterations: int
    seconds: float
    cost: float | None
    grad_norm: float | None
    error: float | None
    curve: list[list[float]]
    """Iteration, seconds and cost: all iterations of a short run, or a sample of a long one."""
    message: str = ""

    @classmethod
    def of(cls, method: str, seed: int, report: Report, error: float | None) -> Self:
        curve = [[k, x.seconds, x.cost] for k, x in enumerate(report.history, 1)]
        curve.append([report.iterations, report.seconds, report.cost])
        return cls(
            method=method,
            seed=seed,
            converged=report.converged,
            status=str(report.status),
            iterations=report.iterations,
            seconds=report.seconds,
            cost=report.cost,
            grad_norm=report.grad_norm,
            error=error,
            curve=curve,
            message=report.message,
        ).tidied()

    def tidied(self) -> Self:
        """With a sample of its curve, and None for the figures that are not finite."""
        count = len(self.curve)
        spacings = (np.linspace, np.geomspace) if count else ()
        kept = sorted({round(x) for f in spacings for x in f(1, count, _CURVE_POINTS // 2)})
        curve = [self.curve[k - 1] for k in kept if math.isfinite(self.curve[k - 1][2])]
        cost, grad_norm, error = (
            x if x is not None and math.isfinite(x) else None
            for x in (self.cost, self.grad_norm, self.error)
        )
        return replace(self, cost=cost, grad_norm=grad_norm, error=error, curve=curve)

    def keyed(self) -> dict[str, Any]:
        return _keyed(self)


@dataclass
class Results:
    """`methods` and `seeds` are those asked for. `runs` holds all that have ended."""

    plan: Plan
    methods: list[str]
    seeds: list[int]
    environment: dict[str, str] = field(default_factory=dict)
    digest: str = ""
    runs: list[Run] = field(default_factory=list)

    def of(self, method: str) -> list[Run]:
        seeds = set(self.seeds)
        return [run for run in self.runs if run.method == method and run.seed in seeds]

    def missing(self) -> list[tuple[int, str]]:
        done = {(run.seed, run.method) for run in self.runs}
        return [(s, m) for s in self.seeds for m in self.methods if (s, m) not in done]

    def to_json(self) -> str:
        whole = {"format": FORMAT, "version": VERSION, **_keyed(self)}
        return json.dumps(whole, allow_nan=False, default=_keyed)

    def save(self, path: PathLike) -> None:
        with replacing(path) as file:
            file.write(self.to_json().encode() + b"\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        with open(path, "rb") as file:
            content = file.read()
        try:
            return cls.from_json(content)
        except (ValueError, TypeError, RecursionError, OverflowError) as error:
            cause = f"it is damaged, or not JSON ({error})" if _is_syntax(error) else error
            raise ValueError(
                f"cannot resume from {os.fspath(path)}: {cause}; delete it, or name another file"
            ) from None

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        whole = json.loads(text)
        if not isinstance(whole, dict) or whole.pop("format", None) != FORMAT:
            raise ValueError("it holds no results of rlm bench")
        if (version := whole.pop("version", None)) not in range(1, VERSION + 1):
            raise ValueError(f"it has format version {version}, and this rlm reads up to {VERSION}")
        if version == 1 and isinstance(runs := whole.get("runs"), list):
            whole["runs"] = [{"message": ""} | x if isinstance(x, dict) else x for x in runs]
        results: Self = _built(cls, whole, "the file")
        if any(len(point) != 3 for run in results.runs for point in run.curve):
            raise ValueError("it is damaged: a curve's points should have three numbers")
        if len({(run.method, run.seed) for run in results.runs}) < len(results.runs):
            raise ValueError("it is damaged: a run is listed twice")
        return results


# The file's keys, in the order of each class's fields. They stay if a field is renamed.
_SCHEMA: dict[type, str] = {
    Results: "plan methods seeds environment digest runs",
    Plan: "rank shape noise oversampling condition power_law min_entries difficulty missing source "
    "tensor held_out reading start start_scale seeds_a_problem tol cost_target grad_target "
    "max_iter max_time threads",
    Run: "method seed converged status iterations seconds cost grad_norm error curve message",
}


def _fields_by_key(kind: type) -> dict[str, Field[Any]]:
    return dict(zip(_SCHEMA[kind].split(), fields(kind), strict=True))


def _keyed(part: Results | Plan | Run) -> dict[str, Any]:
    return {key: getattr(part, x.name) for key, x in _fields_by_key(type(part)).items()}


def _is_syntax(error: Exception) -> bool:
    return isinstance(error, json.JSONDecodeError | UnicodeError | RecursionError | OverflowError)


def _built(kind: Any, value: Any, name: str) -> Any:
    """`value`, from JSON, as the annotated type."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else _built(arguments[0], value, name)
    if origin in (list, tuple) and isinstance(value, list):
        return origin(_built(arguments[0], x, name) for x in value)
    if origin is dict and isinstance(value, dict):
        return {key: _built(arguments[1], x, key) for key, x in value.items()}
    if kind in _SCHEMA and isinstance(value, dict):
        if odd := set(value) ^ set(known := _fields_by_key(kind)):
            raise ValueError(f"it is damaged: {min(odd)!r} is missing or unknown in {name}")
        return kind(*(_built(x.type, value[key], key) for key, x in known.items()))
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return value
    if kind is Any or (kind in (int, str, bool) and type(value) is kind):
        return value
    raise ValueError(f"it is damaged: {name} cannot be {value!r:.40}")
