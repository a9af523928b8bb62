"""Without a ridge the best fit may not exist: the cost falls while unseen cells go to infinity."""

from typing import Protocol

from rlm._lowrank.engines.levenberg_marquardt.variable_projection import ProjectedIterate
from rlm._lowrank.fit.policy import DIVERGENCE as LIMITS
from rlm._optimize.iterate import Iterate, Step
from rlm._optimize.report import Status, Stop
from rlm._optimize.stopping import Budget, Stopping, slight_damping


class _Completing(Iterate, Protocol):
    @property
    def amplification(self) -> float:
        """The root mean square of all cells of X, over that of the observed values."""


def diverged(amplification: float) -> Stop:
    return Stop(
        Status.DIVERGED,
        f"The factors run off to infinity: the unobserved cells are {amplification:.2g} times as "
        "large as the data, and have not settled. Set a ridge above 0, lower the rank, or try more "
        "starts.",
    )


class Runaway:
    """Another test, which also ends a run that crawls on and on with X huge."""

    def __init__(self, test: Stopping) -> None:
        self._test = test
        self._streak = 0

    def at(self, point: Iterate) -> Stop | None:
        return self._test.at(point)

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        assert isinstance(new, ProjectedIterate)
        amplification = new.amplification
        self._streak = self._streak + 1 if amplification > LIMITS.runaway else 0
        stop = self._test.after(old, new, step, damping)
        if stop is None and self._streak >= LIMITS.runaway_steps:
            return diverged(amplification)
        return stop


def explain(stop: Stop, amplification: float) -> Stop:
    """A matrix far off is why a run made no headway. Farther still, no fit can be trusted."""
    stuck = stop.status in (Status.MAX_ITER, Status.STALLED)
    if (stuck and amplification > LIMITS.far_off) or (
        stop.converged and amplification > LIMITS.beyond_trust
    ):
        return diverged(amplification)
    return stop


def verdict(last: _Completing, stop: Stop) -> Stop:
    """`stop`, unless X is huge and one more step would still change it."""
    if (
        stop is Budget.SPENT
        or stop.status is Status.DIVERGED
        or last.amplification < LIMITS.suspect
    ):
        return stop
    step = last.solve(slight_damping(last))
    if (
        step is not None
        and abs(last.retract(step).amplification / last.amplification - 1) < LIMITS.moving
    ):
        return stop
    return diverged(last.amplification)
