"""Without a ridge the best fit may not exist: the cost falls while unseen cells go to infinity."""

from typing import Protocol

from rlm._solvers.iterate import Iterate
from rlm._solvers.report import Status, Stop
from rlm._solvers.stopping import SLIGHT_DAMPING, Budget

_SUSPECT = 30.0
_MOVING = 1e-3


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


def verdict(last: _Completing, stop: Stop) -> Stop:
    """`stop`, unless X is huge and one more step would still change it."""
    if stop is Budget.SPENT or last.amplification < _SUSPECT:
        return stop
    misfit = last.residual_norm / last.data_norm
    step = last.solve(SLIGHT_DAMPING * last.curvature * misfit**2)
    if step is not None and abs(last.moved(step).amplification / last.amplification - 1) < _MOVING:
        return stop
    return diverged(last.amplification)
