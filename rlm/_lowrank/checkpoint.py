"""A long run's best model so far, as an ordinary model file that also says where the run stood."""

import math
import os
import warnings
from dataclasses import astuple, dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from rlm._lowrank.distributed import RowPartition, gathered
from rlm._lowrank.fit.context import Findings, FitState
from rlm._lowrank.fit.starts import UNDER_WAY
from rlm._lowrank.model import schema
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.low_rank_model import LowRankModel, fitted_model
from rlm._lowrank.problem.evaluation import evaluate
from rlm._lowrank.problem.hyperparameters import Hyperparameters, PartialHyperparameters
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.selection.choice import learnt
from rlm._lowrank.selection.learner import Learner, Progress
from rlm._optimize.monitor import Session
from rlm._optimize.restarts import Run, Winner
from rlm._storage import archive
from rlm._storage.files import PathLike, require_writable
from rlm._typing import Floats

_LEAST_INTERVAL = 0.5  # seconds
_WORK_A_SAVE = 20  # by default, the work between two saves takes so many times as long as one


def _optional(kind: Any) -> Any:
    return lambda value: None if value is None else kind(value)


def _numbers(values: Any) -> Floats:
    return np.array([float(x) for x in values])


# The file's keys and their types, in the order of the fields of `Belief`, `Progress` and `Place`.
_BELIEF = {
    "ridges": _numbers,
    "bias_ridges": _optional(lambda pair: (float(pair[0]), float(pair[1]))),
    "noise": float,
    "shares": _numbers,
    "supported": int,
    "change": float,
    "steps": int,
}
_PROGRESS = {
    "stage": str,
    "unexplained": float,
    "probed": bool,
    "curve": lambda values: _numbers(values).tolist(),
    "rmse": _optional(float),
    "doubt": _optional(str),
}
_PLACE = {
    "settled": bool,
    "entropy": lambda value: abs(int(value)),
    "level": _optional(lambda value: abs(float(value))),
    "doubts": lambda texts: tuple(map(str, texts)),
    "learning": _optional(lambda state: {k: f(state[k]) for k, f in (_BELIEF | _PROGRESS).items()}),
}


class Place(NamedTuple):
    settled: bool
    """Whether the model's hyperparameters are the final ones."""
    entropy: int
    level: float | None
    """As `FitState.level`."""
    doubts: tuple[str, ...] = ()
    learning: dict[str, Any] | None = None
    """While the hyperparameters are being learnt: how far that has come."""


class Checkpoint:
    """`problem` describes the data and the arguments. A file from any other problem is refused."""

    def __init__(
        self,
        path: PathLike,
        interval: float | None,
        problem: dict[str, Any],
        partition: RowPartition,
        ranges: Floats,
    ) -> None:
        self._path, self._interval, self._problem = path, interval, problem
        self.partition, self._ranges = partition, ranges
        self._due, self._began, self._failed = -math.inf, 0.0, False
        self.saved: tuple[LowRankModel, Place] | None = None
        if partition.comm.number == 0:
            require_writable(path)
        if partition.comm.any(partition.comm.number == 0 and os.path.exists(path)):
            formats = {schema.FORMAT: archive.Format(schema.VERSION, self._read)}
            self.saved = archive.read(path, formats)

    @property
    def settled_model(self) -> LowRankModel | None:
        return self.saved[0] if self.saved and self.saved[1].settled else None

    @property
    def learning_model(self) -> LowRankModel | None:
        return self.saved[0] if self.saved and self.saved[1].learning else None

    @property
    def findings(self) -> Findings:
        assert self.saved is not None
        return Findings(self.saved[0].validation_rmse, self.saved[0]._curve, self.saved[1].doubts)

    def resume(self, chosen: Hyperparameters, settled: bool) -> tuple[Estimate, Place] | None:
        """The saved point, once a run has come to the problem that it is from."""
        saved = self.saved if self.saved and self.saved[0]._hyperparameters == chosen else None
        self.saved = None if saved or settled else self.saved
        return saved and (self.partition.start(saved[0]), saved[1])

    def attach(self, learner: Learner) -> None:
        """Takes the learning up where it stood, and saves it from now on."""
        if self.saved and (state := self.saved[1].learning):
            belief, progress = ([state[key] for key in keys] for keys in (_BELIEF, _PROGRESS))
            learner.resume(self.partition.start(self.saved[0]), belief, Progress(*progress))
            self.saved = None
        learner.after_step = self._save_learning_if_due

    def _save_learning_if_due(self, learner: Learner) -> None:
        if not self.saved and self.is_due():
            self.save_learning(learner)

    def save_learning(self, learner: Learner) -> None:
        if self.saved:  # that is from later in the run
            return
        problem, belief = learner.problem, learner.belief
        chosen = learnt(problem, belief, PartialHyperparameters(*[None] * 6))
        problem, state = replace(problem, hyperparameters=chosen), learner.state()
        final = evaluate(problem, *state[:2])
        run = Run(state, UNDER_WAY, final.stated_cost, final.stated_grad_norm, ())
        report = Winner(run, 1, 1).report(learner.monitor.session.seconds)
        values = [np.asarray(x).tolist() for x in (*belief[1:], *astuple(learner.progress))]
        place = Place(False, 0, None, (), dict(zip(_BELIEF | _PROGRESS, values, strict=True)))
        self.write(
            fitted_model(problem, state, self.partition.labels, report, *learner.findings[:2]),
            place,
        )

    def is_due(self) -> bool:
        self._began = perf_counter()
        return self.partition.comm.any(self._began >= self._due)

    def write(self, model: LowRankModel, place: Place) -> None:
        """A failure, such as a full disk, leaves the last checkpoint whole and the run going."""
        model = replace(model, _ranges=self._ranges)
        if whole := gathered(model, self.partition.given[0], self.partition.comm):
            state = dict(zip(_PLACE, place, strict=True))
            try:
                schema.write(self._path, whole, checkpoint={"problem": self._problem, **state})
            except OSError as error:
                if not self._failed:
                    message = f"The checkpoint could not be written, and stays as it was: {error}"
                    warnings.warn(message, RuntimeWarning, stacklevel=1)
                self._failed = True
        now = perf_counter()
        usual = max(_LEAST_INTERVAL, _WORK_A_SAVE * (now - self._began))
        self._due = now + (usual if self._interval is None else self._interval)

    def _read(self, header: dict[str, Any], arrays: archive.Arrays) -> tuple[LowRankModel, Place]:
        remedy = "delete it, or name another checkpoint"
        if (state := header.get("checkpoint")) is None:
            raise ValueError(f"it is a model, but no checkpoint; pass it as init, or {remedy}")
        for name, value in self._problem.items():
            if (theirs := schema.upgraded(state["problem"])[name]) != value:
                raise ValueError(
                    f"it is from a run with {name} = {theirs}, and this has {value}; {remedy}"
                )
        state = {"doubts": (), "learning": None} | state  # version 1 lacks them
        place = Place(*(kind(state[key]) for key, kind in _PLACE.items()))
        return LowRankModel(*schema.read(header, arrays)), place


@dataclass
class FitSaver:
    """Writes the states of one fit to the checkpoint."""

    checkpoint: Checkpoint
    problem: Problem
    place: Place
    findings: Findings
    session: Session
    _cost: float = math.inf

    def wants(self, cost: float) -> bool:
        # A checkpoint from later in the run must not give way to one from here.
        due = not self.checkpoint.saved and cost < self._cost and self.checkpoint.is_due()
        self._cost = cost if due else self._cost
        return due

    def save(self, winner: Winner[FitState]) -> None:
        if self.place.settled or not self.checkpoint.saved:
            state, report = winner.run.point, winner.report(self.session.seconds)
            labels = self.checkpoint.partition.labels
            model = fitted_model(self.problem, state, labels, report, *self.findings[:2])
            self.checkpoint.write(
                model, self.place._replace(level=state.level, doubts=self.findings.doubts)
            )
