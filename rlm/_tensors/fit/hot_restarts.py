"""`method="rgn-hr"`, after Breiding and Vannieuwenhoven (SIOPT 2018).

Wherever the Cholesky factor of J*J shows the decomposition to be ill conditioned, the vectors are
perturbed, by more each time, and the weights fitted again, until it no longer is.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from rlm._optimize.iterate import Iterate, Step
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor
from rlm._optimize.report import Status, Stop
from rlm._optimize.rivals import dogleg
from rlm._optimize.stopping import Convergence, Stopping
from rlm._tensors.algebra.iterate import SegreIterate
from rlm._tensors.fit.start import perturb, with_best_weights

_ILL_CONDITIONED = Stop(Status.STALLED, "The decomposition is ill conditioned.")


@dataclass(frozen=True)
class Constants(dogleg.Constants):
    min_pivot: float = 1e-5
    max_restarts: int = 500


class RestartingDogleg(dogleg.Dogleg):
    defaults = Constants()


@dataclass(frozen=True)
class _WellConditioned:
    """Wraps a stopping test, and also stops where the decomposition is ill conditioned."""

    test: Stopping
    min_pivot: float

    def at(self, point: Iterate) -> Stop | None:
        if stop := self.test.at(point):
            return stop
        at = cast(SegreIterate, point)
        if at.system.direct:
            is_sound = at.undamped is not None and at.undamped.least_pivot >= self.min_pivot
        else:
            is_sound = at.gauss_newton_step.solved  # CG has no pivots, so its failure is the sign
        return None if is_sound else _ILL_CONDITIONED

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        return self.test.after(old, new, step, damping)


def with_hot_restarts(
    current: SegreIterate, monitor: Monitor, rng: np.random.Generator
) -> tuple[SegreIterate, Stop]:
    """Minimises with restarts. Once they are used up, it goes on whatever the conditioning."""
    settings = monitor.session.settings
    test = _WellConditioned(Convergence(settings), settings.constants.min_pivot)
    restarts_left = settings.constants.max_restarts
    while restarts_left:
        current, stop = minimize(current, settings.new_rule(), test, monitor)
        if stop is not _ILL_CONDITIONED:
            return current, stop
        increment = min(0.25, 10 * current.residual_norm / current.data_norm)
        tries = 0
        while restarts_left and test.at(current) is _ILL_CONDITIONED:
            monitor.check_limits()
            restarts_left -= 1
            tries += 1
            shaken = perturb(current.terms, min(tries * increment, 1.0), rng)
            current = SegreIterate(current.problem, with_best_weights(current.target, shaken))
    return minimize(current, settings.new_rule(), test.test, monitor)
