"""A fit that has yet to be run, and one that has been."""

from typing import NamedTuple

from rlm._data.triplets import Triplets
from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.fit.observer import Observer, Place, Snapshot
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import State
from rlm._optimize.report import Trace
from rlm._optimize.restarts import Run, Winner


class Plan(NamedTuple):
    problem: Problem
    start: State | None
    entropy: int
    """With a start's number, it seeds that start."""
    tol: float
    findings: Findings
    observer: Observer
    settled: bool = True
    """Whether its hyperparameters are the final ones."""
    first_run: Run[State] | None = None
    """Start 0, if that has been run already."""
    lowers_rank: bool = False
    """Whether the rank is only a limit, and the result's is the one that the fit needs."""
    earlier_steps: Trace = ()
    """The ALS steps that went into choosing it."""

    def show(self, winner: Winner[State]) -> None:
        place = Place(self.settled, self.entropy, winner.run.point.level)
        self.observer.show(Snapshot(self.problem, winner, self.findings, place))


class Fit(NamedTuple):
    problem: Problem
    winner: Winner[State]
    findings: Findings
    earlier_steps: Trace
    inliers: Triplets
    """The entries that it takes for sound."""

    @property
    def state(self) -> State:
        return self.winner.run.point
