"""A least-squares run from start to end."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from rlm._least_squares.jacobians.dense import Dense
from rlm._least_squares.problem import Problem
from rlm._least_squares.result import LeastSquaresResult
from rlm._least_squares.steps.iterate import FitIterate, Memory
from rlm._least_squares.steps.scaled_iterate import ScaledIterate
from rlm._least_squares.steps.verdict import (
    SHORT,
    along_null_space,
    has_faded,
    judged,
    off_plateau,
    off_saddle,
    undetermined,
)
from rlm._manifolds import trees
from rlm._optimize.iterate import Iterate, Step
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor, Session
from rlm._optimize.report import Status, Stop
from rlm._optimize.restarts import Run, Winner
from rlm._optimize.stopping import Convergence, cost_resolution
from rlm._typing import Floats

_ROUGH_TOL = 1e-7  # as far as forward differences are relied on
_EXACT_TOL = 1e-14
_RESTRAINTS = (60.0, 2000.0)
_MOST_EXPONENT = 300  # of two, in a residual that is squared as it comes
_NOTHING_TO_MOVE = Stop(Status.STATIONARY, "There is no direction in which to move.")
_UNDERFLOW = Stop(
    Status.DIVERGED,
    "The residual has fallen until it underflows, while the parameters still grow. It may reach "
    "zero only at infinity; add bounds, or a cost_target.",
)
_BLURRED = Stop(Status.STATIONARY, "Forward differences are too coarse for a further step.")
_MOST_BLUR = 0.1  # the share of a step's predicted gain that may be the differences' error

_Observer = Callable[[FitIterate], None]


class _Settled(Convergence):
    """Leaves the test of an undamped step to the iterate, which has one in its own scaling."""

    def _is_stationary(self, at: Iterate, step: Step, damping: float, negligible: float) -> bool:
        return not at.hides_decrease(negligible)


class _ObservingMonitor(Monitor):
    def __init__(self, session: Session, observer: _Observer) -> None:
        super().__init__(session)
        self._observer = observer

    def record(
        self, current: Iterate, step: Step | None, damping: float, ratio: float, accepted: bool
    ) -> None:
        self._observer(cast(FitIterate, current))
        super().record(current, step, damping, ratio, accepted)


def fitted(
    problem: Problem,
    point: Any,
    residual: Floats,
    session: Session,
    observer: _Observer | None = None,
) -> tuple[LeastSquaresResult, str | None]:
    """Also what the user must know of parameters that the fit leaves open."""
    # The terms of a residual may be far larger than the data, so only rounding makes a fit exact.
    session = session.with_settings(exact_tol=min(session.settings.tol, _EXACT_TOL))
    monitor = _ObservingMonitor(session, observer) if observer else Monitor(session)
    last, stop = monitor.run(lambda: _solved(problem, point, residual, monitor))
    if not isinstance(last, FitIterate):  # a limit was reached, and this is the best point
        last = FitIterate(problem, last, problem.functions.residual(last), Memory(1, central=True))
    history = tuple(monitor.history)
    run = Run(last.point, stop, last.stated_cost, last.stated_grad_norm, history)
    result = LeastSquaresResult(
        trees.mapped(lambda x: x.copy(), last.point),
        last.residual,
        Winner(run, 1, 1).report(session.seconds),
        problem.manifold,
        last.point,
        last.reweighted_jacobian(),
        last.cost,
        10 * problem.error(last.memory.central),
        problem.box.active_mask(last.point) if problem.box else None,
        problem.unit * last.gradient * problem.unit,
        problem.unit,
        (problem.functions.calls, problem.functions.jacobian_calls),
        last.scipy_row_factors(),
        problem.box.fixed if problem.box and problem.box.has_fixed else None,
    )
    return result, undetermined(last) if stop.status is Status.STATIONARY else None


def _solved(
    problem: Problem, point: Any, residual: Floats, monitor: Monitor
) -> tuple[FitIterate, Stop]:
    """Where the cost underflows, its tests mean nothing, so the run goes on in a smaller unit."""
    outcome = _solved_in_one_unit(problem, point, residual, monitor)
    if outcome is None:
        raise ValueError("the Jacobian is not finite at x0, or its squares overflow")
    last, stop = outcome
    first_sizes = problem.manifold._sizes(point)
    has_underflowed = False
    while not problem.loss and last.residual.any() and last.cost < 4.0**-_MOST_EXPONENT / 8:
        has_underflowed = True
        unit = problem.unit
        outcome = _solved_in_one_unit(problem, last.point, last.residual, monitor)
        if outcome is None or not outcome[0].peak_norms.any():  # the Jacobian is out of range
            problem.unit = unit
            break
        last, stop = outcome
    else:
        # At a true root, the parameters still have an effect.
        has_underflowed &= not last.linear.column_norms.all()
    if has_underflowed and (has_faded(last) & (last.sizes > first_sizes)).any():
        return last, _UNDERFLOW
    return last, stop


def _solved_in_one_unit(
    problem: Problem, point: Any, residual: Floats, monitor: Monitor
) -> tuple[FitIterate, Stop] | None:
    """Where the first attempt loses a parameter on a plateau, a more restrained one follows.

    None if the Jacobian is not finite at the start.
    """
    problem.unit = _unit(problem, residual)
    if not math.isfinite(cost := problem.cost(residual)):
        raise ValueError("the loss is not finite at x0; raise f_scale, or start elsewhere")
    scaled = monitor.session.settings.method == "rlm"
    best: tuple[FitIterate, Stop] | None = None
    for restraint in _RESTRAINTS if scaled and problem.is_flat else (0.0,):
        memory = Memory(cost, restraint)
        start = (ScaledIterate if scaled else FitIterate)(problem, point, residual, memory)
        if not start.is_differentiable:
            return None
        if problem.manifold.dim == 0 or (problem.box and problem.box.fixed.all()):
            return start, _NOTHING_TO_MOVE
        last, stop = _descent(start, monitor)
        stop = judged(start, last, stop, monitor.session.settings.has_target)
        if best is None or last.cost < best[0].cost:
            best = last, stop
        sound = stop.converged and (
            stop.status is not Status.STATIONARY or not has_faded(last).any()
        )
        if sound or not isinstance(last.linear, Dense):  # only that form is ever restrained
            break
    return best


def _unit(problem: Problem, residual: Floats) -> float:
    exponent = math.frexp(np.abs(residual).max())[1]
    extreme = abs(exponent) > _MOST_EXPONENT and not problem.loss
    return math.ldexp(1, exponent - 1) if extreme else 1.0


def _descent(current: FitIterate, monitor: Monitor) -> tuple[FitIterate, Stop]:
    settings, problem = monitor.session.settings, current.problem
    rule, first_cost = settings.new_rule(), current.cost
    if problem.differences and current.cost > 0:
        tol = max(settings.tol, _ROUGH_TOL)
        rough = replace(settings, tol=tol, cost_target=None, grad_target=None)
        current, stop = minimize(
            current, rule, _WhileRough(_Settled(settings), _Settled(rough)), monitor
        )
        if stop.status is Status.STALLED:
            rule = settings.new_rule()
        memory = replace(current.remembered, central=True)
        finer = type(current)(problem, current.point, current.residual, memory)
        current = finer if finer.is_differentiable else current
    while True:
        current, stop = minimize(current, rule, _Settled(settings), monitor)
        if (leap := _leap(current, stop, settings.tol, first_cost)) is None:
            return current, stop
        if settings.method != "rlm":
            return current, SHORT
        monitor.record(leap, None, 0.0, 1.0, True)
        current, rule = leap, settings.new_rule()


def _leap(last: FitIterate, stop: Stop, tol: float, first_cost: float) -> FitIterate | None:
    """A lower point that the loop could not reach."""
    if stop.status is Status.STALLED and last.free_step:
        # Damping can make every step too short for the cost to show its gain.
        leap = last.retract(last.free_step)
        if leap.cost < last.cost - 10 * cost_resolution(last):
            return leap
    if stop.status not in (Status.STALLED, Status.STATIONARY):
        return None
    amount = max(tol * last.cost, 10 * cost_resolution(last))
    if isinstance(last, ScaledIterate) and (lower := last.by_newton(amount)):
        return lower
    unmoved = last.cost > first_cost - 10 * cost_resolution(last)
    if (unmoved or last.is_on_saddle) and (downhill := off_saddle(last)):
        return downhill
    return off_plateau(last) or along_null_space(last)


class _WhileRough:
    """The tests while differences are forward ones: `exact` at a point, and `rough` after a step.

    A step along a weak direction is long, so the differences' errors can swamp its predicted gain.
    The stage then ends too.
    """

    def __init__(self, exact: Convergence, rough: Convergence) -> None:
        self.at = exact.at
        self._rough = rough

    def after(self, old: Iterate, new: Iterate, step: Step, damping: float) -> Stop | None:
        at = cast(FitIterate, old)
        length = float(np.linalg.norm(at.linear.column_norms * step.vector))
        error = at.problem.error(central=False) * length * at.residual_norm
        if error > _MOST_BLUR * step.predicted_decrease:
            return _BLURRED
        return self._rough.after(old, new, step, damping)
