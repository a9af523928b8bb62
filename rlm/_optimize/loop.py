"""Riemannian Levenberg-Marquardt: Algorithm 1 of Adachi, Okuno and Takeda.

To minimise f = ½‖F‖², solve (J*J + λ) s = −grad f on the tangent space, retract, and compare the
decrease in f with the one that the damped model predicted. Their ratio ρ decides the step and λ.
The rival methods run in the same loop, as other rules.
"""

import math
from collections.abc import Callable
from typing import TypeVar

from rlm._optimize.iterate import Iterate, Step
from rlm._optimize.monitor import Monitor
from rlm._optimize.report import Status, Stop
from rlm._optimize.rules.base import Rule
from rlm._optimize.stopping import Stopping, cost_resolution

AnyIterate = TypeVar("AnyIterate", bound=Iterate)

_MOST_FAILURES = 60  # in a row; a singular system may need λ to rise by many powers of ten
_STALLED = Stop(
    Status.STALLED,
    "No step lowers the cost any more, yet no stopping test is met. Loosen the target if you set "
    "one, or try another start.",
)


def minimize(
    current: AnyIterate, rule: Rule, stopping: Stopping, monitor: Monitor
) -> tuple[AnyIterate, Stop]:
    """Iterates until `stopping` is met or no step helps. The monitor raises `Halt` at a limit."""
    monitor.offer(current.stated_cost, current.point)
    stop, failures = stopping.at(current), 0
    while stop is None:
        monitor.check_limits()
        step, damping = rule.propose(current)
        previous, ratio = current, -math.inf
        if step is not None:
            current, ratio = _try_step(current, step, rule)

        accepted = current is not previous
        if accepted and step is not None:
            rule.accept(previous, step, ratio)
        else:
            rule.reject(current, step, ratio)
        failures = 0 if accepted else failures + 1
        monitor.record(current, step, damping, ratio, accepted)

        stop = stopping.at(current)
        if stop is None and step is not None:
            stop = stopping.after(previous, current, step, damping)
        if (
            stop is None
            and not accepted
            and (_is_spent(current, step) or failures == _MOST_FAILURES)
        ):
            stop = _STALLED
        del previous, step
    return current, stop


def alternate(
    step: Callable[[], float], is_over: Callable[[], bool], monitor: Monitor, stage: str
) -> None:
    """Repeats a step of alternating least squares until it `is_over`, and at least once.

    The step returns the residual's norm over the data's. It needs no test, and does not count as an
    iteration. Only the clock, the callback and an interrupt can halt it.
    """
    while True:
        monitor.session.check()
        monitor.add_als_step(step(), stage)
        if is_over():
            return


def _is_spent(at: Iterate, step: Step | None) -> bool:
    return step is not None and step.predicted_decrease <= cost_resolution(at)


def _try_step(current: AnyIterate, step: Step, rule: Rule) -> tuple[AnyIterate, float]:
    """The next iterate, which is `current` if the step is rejected, and ρ."""
    if not step.predicted_decrease > 0:
        return current, 0.0
    trial = step.end or current.retract(step)
    if not math.isfinite(trial.cost):
        return current, -math.inf
    ratio = (current.cost - trial.cost) / step.predicted_decrease
    resolution = cost_resolution(current)
    if rule.trusts_gradient and step.predicted_decrease <= resolution:
        # ρ is rounding noise here, but the gradient still has digits.
        closer = trial.stated_grad_norm < 0.9 * current.stated_grad_norm
        return (trial if closer and trial.cost <= current.cost + resolution else current), ratio
    return (trial if ratio >= rule.eta else current), ratio
