"""Whether a point at which the loop has ended is an answer."""

from collections.abc import Iterator

import numpy as np

from rlm._least_squares.jacobians.dense import Dense
from rlm._least_squares.jacobians.linear import positive
from rlm._least_squares.steps.iterate import FLOAT64_EPSILON, FitIterate
from rlm._optimize.report import Status, Stop
from rlm._optimize.stopping import cost_resolution
from rlm._typing import Flags, Floats

_LEVEL = 1e-5  # at a stationary point, no column of J has a larger cosine with the residual
_FADED = 1e-6  # a column has faded if its norm is below this share of its peak
_FAR = 1e4  # a parameter may have run off if it is this many times its starting size
_MOST_PROBES = 8  # the most coordinates or directions that one test tries
_MOST_SADDLE_AXES = 12  # the test for a saddle forms a Hessian, up to this dimension
_SADDLE_STEP = 1e-2  # the relative step of its differences
_UNFELT = 1e-13  # a parameter has no effect if it moves the residual by less than this share
_FACTORS = [10.0**power for size in range(1, 10) for power in (size, -size)]
_CLEAR = 1e-6  # a smaller relative change, in the cost or the residual, proves nothing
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
    "smooth or not finite nearby, or jac or jac_sparsity may be wrong: try rlm.check_jacobian, or "
    "another start.",
)


def judged(start: FitIterate, last: FitIterate, stop: Stop, has_target: bool) -> Stop:
    """The stop to report, after tests for a zero Jacobian, runaway parameters and plateaus."""
    if stop is SHORT or stop.status not in (Status.STATIONARY, Status.STALLED):
        return stop
    if not last.peak_norms.any():
        return _BLIND
    if (lost := _run_off(start, last)).any():
        return Stop(
            Status.DIVERGED,
            f"The parameters at {_list_places(lost)} have run off: taking them farther "
            "does not raise the cost. Start nearer the answer, or use a simpler model.",
        )
    blind = _idle(last)
    if blind.any() and next(_trials_with_effect(last, blind), None) is not None:
        return Stop(
            Status.STALLED,
            f"The fit has stopped on a plateau: the parameters at {_list_places(blind)} "
            "have no effect here, though they have elsewhere. Start nearer the answer, and check "
            "jac or jac_sparsity if you gave one.",
        )
    if not (stop.converged or has_target):
        stop = _judge_by_gradient(last)
    if stop.converged and (count := np.count_nonzero(last.receding)):
        note = f"{count:,} of the parameters have grown until they lost most of their effect."
        return Stop(stop.status, f"{stop.message} {note}")
    return stop


def _judge_by_gradient(last: FitIterate) -> Stop:
    """Judges a stalled run by the angles between the residual and the columns of J.

    Where J is singular at the minimum, or the residual is noisy, the model never stops predicting a
    gain, so the usual test cannot be met.
    """
    slopes = np.abs(last.projected_gradient) / positive(last.peak_norms)
    cosine = np.max(slopes) / last.residual_norm
    if cosine > _LEVEL * (last.problem.functions.epsilon / FLOAT64_EPSILON) ** 0.25:
        return _STUCK
    return Stop(
        Status.STATIONARY,
        f"No step lowers the cost, and the residual is normal to J's columns within {cosine:.1g}.",
    )


def undetermined(last: FitIterate) -> str | None:
    """A warning about parameters that the fit does not determine, or None if there are none.

    Parameters that can make up for each other are reported only in flat space. On a manifold such
    freedom is usually intended, as in a pose graph that may be moved as a whole.
    """
    if (idle := has_no_effect(last)).any():
        return (
            f"The parameters at {_list_places(idle)} have no effect on the residuals at the point "
            "found, so their values mean nothing. Take them out, or start elsewhere."
        )
    linear = last.linear
    if not (last.frame.flat and isinstance(linear, Dense)):
        return None
    axes = linear.null_space()
    if len(axes) == 0:
        return None
    tied = np.linalg.norm(axes * linear.column_norms, axis=0) > 1e-3
    return (
        f"The parameters at {_list_places(tied)} can make up for each other, so the fit does not "
        "tell them apart. Take one out or, if a regressor lies far from 0 as Unix time does, "
        "centre it."
    )


def _list_places(flags: Flags) -> str:
    places = np.flatnonzero(flags)
    return np.array2string(
        places, max_line_width=999, separator=", ", threshold=20, formatter={"int": str}
    )


def has_faded(last: FitIterate) -> Flags:
    """The flat coordinates that once moved the residual, and now hardly do."""
    return _among_flat(last, last.linear.column_norms < _FADED * last.peak_norms)


def has_no_effect(last: FitIterate) -> Flags:
    effects = last.linear.column_norms * np.maximum(last.sizes, 1)
    return _among_flat(last, effects <= _UNFELT * last.residual_norm)


def _among_flat(last: FitIterate, flags: Flags) -> Flags:
    """Those of the flagged coordinates that are flat, and that the bounds do not fix."""
    if not flags.any():
        return flags
    box = last.problem.box
    return flags & ~np.isnan(last.flat_values) & (~box.fixed if box else True)


def _idle(last: FitIterate) -> Flags:
    """The coordinates that have no effect, or are saturated.

    A saturated one has almost no effect here or farther out, but has some nearer to 0.
    """
    idle = has_no_effect(last)
    if isinstance(last.linear, Dense):
        effects = last.linear.column_norms * last.sizes
        weak = _among_flat(last, effects < _CLEAR * last.residual_norm)
        for j in np.flatnonzero(weak & ~idle)[:_MOST_PROBES]:
            nearer = _relative_change(last, _scale_coordinate(last, j, 1e-3))
            farther = _relative_change(last, _scale_coordinate(last, j, 1e3))
            idle[j] = farther < _CLEAR < nearer
    return idle


def _relative_change(last: FitIterate, trial: FitIterate) -> float:
    """The change in the residual from `last` to `trial`, as a share of its norm."""
    change = np.linalg.norm(trial.residual - last.residual) / last.problem.unit
    return float(change / last.residual_norm)


def off_plateau(last: FitIterate) -> FitIterate | None:
    """The best point with one idle coordinate moved far, if that is a clear gain.

    A decay rate that has grown until its term vanishes has no derivative left by which to come
    back, so it is halved again and again. One that started out like that is moved by powers of ten,
    and the other coordinates are refitted before the cost is compared.
    """
    faded = np.flatnonzero(has_faded(last))[:_MOST_PROBES]
    drawn_in = (
        _scale_coordinate(last, j, 0.5**halvings) for j in faded for halvings in range(1, 17)
    )
    followed = (_refit_others(trial, j) for trial, j in _trials_with_effect(last, _idle(last)))
    limit = (1 - _CLEAR) * last.cost
    return _lowest(drawn_in, limit) or _lowest(followed, limit)


def _refit_others(at: FitIterate, coordinate: int) -> FitIterate:
    """The point after a Gauss-Newton step in all coordinates but the given one."""
    if not at.is_differentiable:
        return at
    others = at.linear.without(np.arange(len(at.sizes)) == coordinate)
    solver = others.solver(0.0, positive(others.column_norms), 1e-4)
    return at if solver is None else at.at(solver(at.weighted_residual).vector)


def off_saddle(last: FitIterate) -> FitIterate | None:
    """A lower point along the cost's most negative curvature, by second differences.

    Symmetry can put a run on a saddle or a maximum, as when a box must be turned by half a turn.
    """
    if (dim := len(last.sizes)) > _MOST_SADDLE_AXES or last.frame.flat:
        return None
    axes = np.diag(_SADDLE_STEP * positive(last.sizes))

    def curvature(step: Floats) -> float:
        return last.at(step).cost + last.at(-step).cost - 2 * last.cost

    hessian = np.zeros((dim, dim))
    for i, j in zip(*np.tril_indices(dim), strict=True):
        hessian[i, j] = (curvature(axes[i] + axes[j]) - curvature(axes[i] - axes[j])) / 4
    if not np.isfinite(hessian).all():
        return None
    values, vectors = np.linalg.eigh(hessian)
    if values[0] >= 0:
        return None
    trials = (last.at(length * vectors[:, 0] @ axes) for length in (100, -100, 10, -10))
    return _lowest(trials, (1 - _CLEAR) * last.cost)


def along_null_space(last: FitIterate) -> FitIterate | None:
    """A lower point in a direction that J cannot tell from none, as with a regressor far from 0.

    A long step there shows the change in the residual that the short ones of a difference lose.
    """
    if not (last.frame.flat and isinstance(last.linear, Dense)):
        return None
    limit = last.cost - 10 * cost_resolution(last)
    found = _lowest(_secant_steps(last, last.linear), limit)
    # So far out, rounding alone may make the cost seem lower.
    return found if found and found.cost + cost_resolution(found) < limit else None


def _secant_steps(last: FitIterate, linear: Dense) -> Iterator[FitIterate]:
    """Yields trial points along J's null space, from secants over very long steps."""
    free = linear.without(last.held) if last.held.any() else linear
    axes = free.null_space()[:_MOST_PROBES]
    residual = last.weighted_residual
    if not len(axes) or (solver := free.solver(0.0, positive(free.column_norms), 0.0)) is None:
        return
    for step in (axis * last.residual_norm * 10.0**x for axis in axes for x in (6, 10, 13)):
        change = last.change_to(last.at(step))
        if np.isfinite(change).all():
            # The other directions take back what they can of the change.
            back = solver(change).vector
            change += free.times(back)
            if change.any():
                move = (step + back) * -(residual @ change) / (change @ change)
                yield from (last.at(share * move) for share in (1, 0.25, 0.05))


def _lowest(trials: Iterator[FitIterate], limit: float) -> FitIterate | None:
    """The lowest of the trials that cost less than `limit` and have a finite Jacobian, if any."""
    lower = (x for x in trials if x.cost < limit and x.is_differentiable)
    return min(lower, key=lambda trial: trial.cost, default=None)


def _scale_coordinate(last: FitIterate, coordinate: int, factor: float) -> FitIterate:
    step = np.zeros(len(last.sizes))
    step[coordinate] = last.flat_values[coordinate] * (factor - 1)
    return last.at(step)


def _trials_with_effect(last: FitIterate, idle: Flags) -> Iterator[tuple[FitIterate, int]]:
    """Scales idle coordinates by powers of ten, and yields each point whose residual differs.

    Each point comes with the coordinate that was scaled.
    """
    for j in np.flatnonzero(idle)[:_MOST_PROBES]:
        for trial in (_scale_coordinate(last, j, factor) for factor in _FACTORS):
            if _CLEAR < _relative_change(last, trial) < np.inf:
                yield trial, j


def _run_off(start: FitIterate, last: FitIterate) -> Flags:
    """The parameters that have grown large, and can be doubled without raising the cost.

    The suspects are tried all together, and then one by one.
    """
    nothing = np.zeros(len(last.sizes), bool)
    if not last.frame.flat:
        return nothing
    box = last.problem.box
    outward = last.point.ravel() > 0
    unbounded = np.isinf(np.where(outward, box.high, box.low)) if box else ~nothing
    faded = has_faded(last) & (last.sizes > 3 * start.sizes) & unbounded
    if not faded.any():
        return nothing
    far = (last.sizes > _FAR * start.sizes) & (start.sizes > 0) & unbounded
    singles = [np.arange(len(faded)) == j for j in np.flatnonzero(faded)[:_MOST_PROBES]]
    for suspects in [faded | far, *singles]:
        if last.at(last.point.ravel() * suspects).cost <= (1 + 1e-6) * last.cost:
            return suspects
    return nothing
