"""The tests that end the loop."""

import math
import sys
from collections import deque
from typing import Protocol

from rlm._optimize.iterate import Iterate, Measured, Step
from rlm._optimize.report import Status, Stop
from rlm._optimize.settings import Settings

_EPSILON = sys.float_info.epsilon
_LOST = Stop(
    Status.STALLED,
    "Nothing more can be gained, yet the result misses the target or tolerance. Loosen that.",
)


def slight_damping(at: Iterate) -> float:
    """A damping that leaves a step as good as undamped."""
    return 1e-8 * at.curvature * (at.residual_norm / at.data_norm) ** 2


def cost_resolution(at: Iterate) -> float:
    """The change in cost that rounding alone can cause, in the sum and in the residuals."""
    return _EPSILON * (16 * at.cost + 2 * at.residual_norm * at.data_norm)


class Stopping(Protocol):
    def at(self, point: Iterate) -> Stop | None:
        """A reason to stop that the point alone shows."""

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        """A reason that a step shows. `new` is `old` if the step was rejected."""


class Convergence:
    """The tests on the problem as posed: the absolute targets if there are any, or else `tol`."""

    def __init__(self, settings: Settings) -> None:
        self._tol, self._exact_tol = settings.tol, min(settings.tol, settings.exact_tol)
        self._cost_target = settings.cost_target
        self._grad_target = settings.grad_target
        self._has_target = settings.has_target
        self._tiny_steps, self._next_test = 0, 0.0

    def at(self, point: Measured) -> Stop | None:
        if self._cost_target is not None and point.stated_cost <= self._cost_target:
            return Stop(
                Status.COST_TARGET,
                f"The cost {point.stated_cost:.3g} met its target {self._cost_target:.3g}.",
            )
        if self._grad_target is not None and point.stated_grad_norm <= self._grad_target:
            return Stop(
                Status.GRAD_TARGET,
                f"The gradient norm {point.stated_grad_norm:.3g} met its target "
                f"{self._grad_target:.3g}.",
            )
        limit = max(self._exact_tol, 8 * _EPSILON)
        if not self._has_target and math.sqrt(2 * point.cost) <= limit * point.data_norm:
            misfit = point.residual_norm / point.data_norm if point.cost else 0
            return Stop(
                Status.EXACT_FIT,
                f"The residual is {misfit:.2g} of the data, within the tolerance {limit:.2g}.",
            )
        return None

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        negligible = max(self._tol * old.cost, cost_resolution(old))
        if self._has_target or step.predicted_decrease > negligible or not step.solved:
            return None
        if not step.exact and new is not old:
            # A rival may take thousands of tiny steps, and the test costs a whole linear solve.
            self._tiny_steps += 1
            if self._tiny_steps < self._next_test:
                return None
            self._next_test = 1.5 * self._tiny_steps
        if not self._is_stationary(old, step, damping, negligible):
            return None
        return Stop(
            Status.STATIONARY,
            f"A full step would lower the cost by less than {negligible / old.cost:.2g} of itself.",
        )

    def _is_stationary(self, at: Iterate, step: Step, damping: float, negligible: float) -> bool:
        """A small step proves nothing if damping, or a rival's rule, is what made it small."""
        slight = slight_damping(at)
        if damping > 2 * slight or not step.exact:
            free = at.solve(slight)
            if free is None or not free.solved or free.predicted_decrease > negligible:
                return False
        return not at.hides_decrease(negligible)


def confirmed(stop: Stop, final: Measured, settings: Settings) -> Stop:
    """`stop`, checked against a fresh evaluation of the very point that the user gets."""
    if settings.has_target:
        met = Convergence(settings).at(final)
        return met or (_LOST if stop.converged else stop)
    if stop.status is Status.EXACT_FIT:
        # The SVD of the factors costs a few roundings.
        limit = 2 * settings.tol + 1000 * _EPSILON
        return stop if final.residual_norm <= limit * final.data_norm else _LOST
    return stop


class Budget:
    """Another test, for at most `steps` iterations."""

    SPENT = Stop(Status.MAX_ITER, "The best start was cut short; start again from this result.")

    def __init__(self, test: Stopping, steps: float) -> None:
        self._test = test
        self._steps_left = steps

    def at(self, point: Iterate) -> Stop | None:
        return self._test.at(point)

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        self._steps_left -= 1
        stop = self._test.after(old, new, step, damping)
        return self.SPENT if stop is None and self._steps_left <= 0 else stop


class Progressing:
    """Another test, for as long as the cost keeps falling as it would towards zero."""

    STUCK = Stop(Status.STALLED, "The cost has stopped falling.")

    def __init__(self, test: Stopping) -> None:
        self._test = test
        self._slow_steps = 0

    def at(self, point: Iterate) -> Stop | None:
        return self._test.at(point)

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        self._slow_steps = self._slow_steps + 1 if new.cost > 0.9 * old.cost else 0
        if self._slow_steps == 5 or (step.solved and step.predicted_decrease < 1e-3 * old.cost):
            return self.STUCK
        return self._test.after(old, new, step, damping)


class Contending:
    """Another test, for as long as the run may yet catch up with a `rival` stated cost."""

    BEHIND = Stop(Status.STALLED, "The run could not catch up with an earlier one.")
    _WINDOW = 12  # steps, over which the pace is taken
    _HORIZON = 4  # windows at that pace: time saved against a late escape that is missed

    def __init__(self, test: Stopping, rival: float) -> None:
        self._test, self._rival = test, rival
        self._costs: deque[float] = deque(maxlen=self._WINDOW + 1)

    def at(self, point: Iterate) -> Stop | None:
        return self._test.at(point)

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        costs = self._costs
        costs.append(new.stated_cost)
        reach = costs[-1] - self._HORIZON * (costs[0] - costs[-1])
        behind = len(costs) > self._WINDOW and reach > self._rival * (1 + 1e-6)
        return self._test.after(old, new, step, damping) or (self.BEHIND if behind else None)


class Stage:
    """Ends one stage of a continuation: after `steps` steps, or one that gains under `gain`."""

    DONE = Stop(Status.STATIONARY, "The stage has ended.")

    def __init__(self, steps: int, gain: float) -> None:
        self._steps_left = steps
        self._gain = gain

    def at(self, point: Iterate) -> Stop | None:
        return None if self._steps_left > 0 and point.cost > 0 else self.DONE

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        if new is old:
            return None
        self._steps_left -= 1
        return self.DONE if old.cost - new.cost < self._gain * old.cost else None
