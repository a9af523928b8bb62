"""A long run's best model so far, as an ordinary model file that also says where the run stood."""

import math
import os
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from rlm import _checks
from rlm._lowrank.distributed import RowPartition, gathered
from rlm._lowrank.fit.findings import Findings, FitWarning
from rlm._lowrank.fit.observer import Observer, Place, Resumption, SavedRun, Snapshot
from rlm._lowrank.model import schema
from rlm._lowrank.model.low_rank_model import LowRankModel, build_model
from rlm._storage import archive
from rlm._storage.files import PathLike, require_writable
from rlm._storage.schema import Arrays
from rlm._typing import Floats

_LEAST_INTERVAL = 0.5  # seconds
_WORK_A_SAVE = 20  # by default, the work between two saves takes so many times as long as one
_Saved = TypeVar("_Saved")


def _optional(kind: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else kind(value)


def _numbers(values: Any) -> Floats:
    return np.array([float(x) for x in values])


# The file's keys for `Place.learning`, and their types.
_LEARNING: dict[str, Callable[[Any], Any]] = {
    "ridges": _numbers,
    "bias_ridges": _optional(lambda pair: (float(pair[0]), float(pair[1]))),
    "noise": float,
    "shares": _numbers,
    "supported": int,
    "change": float,
    "steps": int,
    "stage": str,
    "unexplained": float,
    "probed": bool,
    "curve": lambda values: _numbers(values).tolist(),
    "rmse": _optional(float),
    "doubt": _optional(str),
}


def checked_interval(checkpoint: object, interval: object) -> float | None:
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a file's path, not {checkpoint!r}")
    if checkpoint is None and interval is not None:
        raise ValueError("checkpoint_interval needs a checkpoint; name its file")
    return None if interval is None else _checks.number("checkpoint_interval", interval)


class CheckpointFile:
    """`problem` describes the data and the arguments. A file from any other problem is refused."""

    def __init__(
        self,
        path: PathLike,
        interval: float | None,
        problem: dict[str, Any],
        partition: RowPartition,
    ) -> None:
        self._path = path
        self._interval = interval
        self._problem = problem
        self._partition = partition
        self._due = -math.inf
        self._save_began = 0.0
        self._has_failed = False
        if partition.comm.number == 0:
            require_writable(path)

    def read(self, build: Callable[[LowRankModel, dict[str, Any]], _Saved]) -> _Saved | None:
        """`build` gets the model and its place in the run, if the file exists."""

        def checked(header: dict[str, Any], arrays: Arrays) -> _Saved:
            remedy = "delete it, or name another checkpoint"
            if (stored := header.get("checkpoint")) is None:
                raise ValueError(f"it is a model, but no checkpoint; pass it as init, or {remedy}")
            for name, value in self._problem.items():
                if (theirs := schema.upgraded(stored["problem"])[name]) != value:
                    raise ValueError(
                        f"it is from a run with {name} = {theirs}, and this has {value}; {remedy}"
                    )
            return build(LowRankModel(*schema.read(header, arrays)), stored)

        comm = self._partition.comm
        if not comm.any(comm.number == 0 and os.path.exists(self._path)):
            return None
        saved: _Saved = archive.read(
            self._path, {schema.FORMAT: archive.Format(schema.VERSION, checked)}
        )
        return saved

    def is_due(self) -> bool:
        self._save_began = perf_counter()
        return self._partition.comm.any(self._save_began >= self._due)

    def save(self, model: LowRankModel, place: dict[str, Any]) -> None:
        """A failure, such as a full disk, leaves the last checkpoint whole and the run going."""
        if whole := gathered(model, self._partition.given[0], self._partition.comm):
            try:
                schema.write(self._path, whole, checkpoint={"problem": self._problem, **place})
            except OSError as error:
                if not self._has_failed:
                    message = f"The checkpoint could not be written, and stays as it was: {error}"
                    warnings.warn(message, RuntimeWarning, stacklevel=1)
                self._has_failed = True
        now = perf_counter()
        usual = max(_LEAST_INTERVAL, _WORK_A_SAVE * (now - self._save_began))
        self._due = now + (usual if self._interval is None else self._interval)


class Checkpoint(Observer):
    """Writes the snapshots of `complete` to a file. What that held before is in `resumption`."""

    def __init__(
        self, file: CheckpointFile, partition: RowPartition, ranges: Floats, began: float
    ) -> None:
        self._file = file
        self._partition = partition
        self._ranges = ranges
        self._call_began = began
        self._saved_cost = math.inf
        self._is_closed = False
        self.resumption = Resumption(file.read(self._saved_run))

    @property
    def is_watching(self) -> bool:
        # A file from later in the run must not give way to one from here.
        return self.resumption.saved is None and not self._is_closed

    def begin_fit(self) -> None:
        self._saved_cost = math.inf

    def close(self) -> None:
        self._is_closed = True

    def wants(self, cost: float | None = None) -> bool:
        if not self.is_watching or (cost is not None and not cost < self._saved_cost):
            return False
        is_due = self._file.is_due()
        if is_due and cost is not None:
            self._saved_cost = cost
        return is_due

    def show(self, snapshot: Snapshot) -> None:
        if self.is_watching:
            self.write(snapshot)

    def write(self, snapshot: Snapshot) -> None:
        problem, winner, findings, place = snapshot
        model = build_model(
            problem,
            winner.run.point,
            self._partition.labels,
            winner.report(perf_counter() - self._call_began),
            findings.rmse,
            findings.curve,
            findings.column_rmse,
            self._ranges,
        )
        self._file.save(model, place._asdict() | {"doubts": [x.message for x in findings.warnings]})

    def _saved_run(self, model: LowRankModel, stored: dict[str, Any]) -> SavedRun:
        learning = stored.get("learning")  # version 1 lacks this key, and "doubts"
        if learning is not None:
            learning = {key: kind(learning[key]) for key, kind in _LEARNING.items()}
        level = None if stored["level"] is None else abs(float(stored["level"]))
        place = Place(bool(stored["settled"]), abs(int(stored["entropy"])), level, learning)
        found = tuple(FitWarning(str(text)) for text in stored.get("doubts", ()))
        findings = Findings(model.validation_rmse, model._curve, found, model.column_rmse)
        return SavedRun(model, self._partition.start(model), findings, place)
