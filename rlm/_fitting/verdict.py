"""Whether a point at which the loop has ended is an answer."""

import numpy as np

from rlm._fitting.iterate import FitIterate
from rlm._fitting.linear import positive
from rlm._solvers.report import Status, Stop
from rlm._typing import Flags

_LEVEL = 1e-5  # the cosine between the residual and each column of J
_FADED = 1e-6  # of a column's largest norm
_FAR = 1e4  # times the start
_MOST_PROBES = 8
_BLIND = Stop(
    Status.STALLED,
    "The Jacobian is zero at x0, though the residual is not, so there is no way downhill to be "
    "seen. Start elsewhere.",
)
SHORT = Stop(
    Status.STALLED,
    "This method's steps no longer lower the cost, though a lower point lies nearby. Go on from "
    "here with method='rlm'.",
)
_STUCK = Stop(
    Status.STALLED,
    "No step lowers the cost, though the gradient is not zero. The residual may be noisy, not "
    "smooth or not finite nearby, or jac may be wrong: try rlm.check_jacobian, or another start.",
)


def judged(start: FitIterate, last: FitIterate, stop: Stop, has_target: bool) -> Stop:
    if stop is SHORT or stop.status not in (Status.STATIONARY, Status.STALLED):
        return stop
    if not last.peak_norms.any():
        return _BLIND
    if (lost := _run_off(start, last)).any():
        return Stop(
            Status.DIVERGED,
            f"The parameters at {np.flatnonzero(lost).tolist()} have run off: taking them farther "
            "does not raise the cost. Start nearer the answer, or use a simpler model.",
        )
    if stop.converged or has_target:
        return stop
    # J may be singular at a minimum, or the residual noisy. The model then promises for ever.
    cosine = np.max(np.abs(last.gradient) / positive(last.peak_norms)) / last.residual_norm
    if cosine > _LEVEL * (last.problem.functions.epsilon / 2.0**-52) ** 0.25:
        return _STUCK
    return Stop(
        Status.STATIONARY,
        f"No step lowers the cost, and the residual is normal to J's columns within {cosine:.1g}.",
    )


def has_faded(last: FitIterate) -> Flags:
    """The coordinates that once moved the residual, and now hardly do."""
    return last.linear.column_norms < _FADED * last.peak_norms


def off_plateau(last: FitIterate) -> FitIterate | None:
    """The best point with one faded coordinate drawn in towards 0, if that is a clear gain.

    A rate that has grown until its term vanishes has no derivative left by which to come back.
    """
    faded = np.flatnonzero(has_faded(last))[:_MOST_PROBES] if last.frame.flat else ()
    trials = (
        last.at(np.eye(1, len(last.sizes), j)[0] * last.point.ravel() * (0.5**halvings - 1))
        for j in faded
        for halvings in range(1, 17)
    )
    lower = (x for x in trials if x.cost < (1 - 1e-6) * last.cost and x.is_differentiable)
    return min(lower, key=lambda trial: trial.cost, default=None)


def _run_off(start: FitIterate, last: FitIterate) -> Flags:
    """Tries the suspects twice as far out: all together, then one by one."""
    nothing = np.zeros(len(last.sizes), bool)
    if not last.frame.flat:
        return nothing
    faded = has_faded(last) & (last.sizes > 3 * start.sizes)
    far = (last.sizes > _FAR * start.sizes) & (start.sizes > 0)
    singles = [np.arange(len(faded)) == j for j in np.flatnonzero(faded)[:_MOST_PROBES]]
    for suspects in [faded | far, *singles] if faded.any() else []:
        if last.at(last.point.ravel() * suspects).cost <= (1 + 1e-6) * last.cost:
            return suspects
    return nothing
