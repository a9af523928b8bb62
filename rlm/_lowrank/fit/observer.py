"""How a run shows its progress to a checkpoint, and how it takes up an earlier run's."""

from typing import Any, NamedTuple

from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import State
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import Winner

UNDER_WAY = Stop(Status.INTERRUPTED, "This is a checkpoint of a run that was under way.")


class Place(NamedTuple):
    """Where a run stands."""

    settled: bool
    """Whether its hyperparameters are the final ones."""
    entropy: int = 0
    """As `Plan.entropy`."""
    level: float | None = None
    """As `State.level`."""
    learning: dict[str, Any] | None = None
    """While the hyperparameters are being learnt: how far that has come."""


class Snapshot(NamedTuple):
    problem: Problem
    winner: Winner[State]
    findings: Findings
    place: Place


class Observer:
    """It is shown snapshots, and has no effect on the run. This one wants none."""

    def begin_fit(self) -> None:
        """A new problem is posed, whose costs do not compare with the earlier ones."""

    def wants(self, cost: float | None = None) -> bool:
        """Whether a snapshot is worth making now. `cost` is the least that the fit has reached."""
        return False

    @property
    def is_watching(self) -> bool:
        """Whether it would use the snapshot at the end of a stage."""
        return False

    def show(self, snapshot: Snapshot) -> None:
        pass

    def close(self) -> None:
        """A limit has ended a stage early. What follows only winds the run up, and is of no use."""


class SavedRun(NamedTuple):
    model: LowRankModel
    estimate: Estimate
    """The model on this process's rows."""
    findings: Findings
    place: Place


class Resumption:
    """Holds an earlier run's snapshot until this run comes to the stage that it is from."""

    def __init__(self, saved: SavedRun | None = None) -> None:
        self.saved = saved

    @property
    def of_final_fit(self) -> SavedRun | None:
        return self.saved if self.saved and self.saved.place.settled else None

    @property
    def of_learning(self) -> SavedRun | None:
        return self.saved if self.saved and self.saved.place.learning else None

    def take_for(self, chosen: Hyperparameters, is_final: bool) -> SavedRun | None:
        """The saved run, if it is of a fit with these hyperparameters."""
        saved = self.saved
        matches = saved is not None and saved.model._hyperparameters == chosen
        if matches or is_final:
            self.discard()
        return saved if matches else None

    def discard(self) -> None:
        self.saved = None
