"""All of `complete_series` and of `fold_in` after their checks."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._data.labels import Labels
from rlm._lowrank.fit.findings import FitWarning
from rlm._optimize.monitor import Halt, Session
from rlm._optimize.report import ConvergenceWarning, Report, Status, Stop
from rlm._runtime.threads import thread_count
from rlm._series import doubts, learning
from rlm._series.belief import Belief, Learnt
from rlm._series.blend import Partner, partners_of
from rlm._series.calibration import Calibration, calibrated
from rlm._series.dynamics import Dynamics
from rlm._series.fields import by_lane, joined
from rlm._series.holdout import are_mostly_longer
from rlm._series.lags import Lags
from rlm._series.periods import find_periods
from rlm._series.policy import LEARNING, SEARCH, SOLVING
from rlm._series.scales import Scales
from rlm._series.screening import ranges_of
from rlm._series.search import Search, Sweeps, Trial, window_of
from rlm._series.stretch import Effort, Stretch, settled
from rlm._typing import Field, Floats, Integers

_POOLED_CELLS = 5  # the weight of all series' held-out error in that of one
_DONE = Stop(Status.STATIONARY, "The held-out error has settled.")
_UNSOLVED = Stop(
    Status.STALLED,
    "The fill of the longest gaps has not settled. Leave out series that are nearly empty, or set "
    "a lower rank.",
)


class Task(NamedTuple):
    """The checked arguments of a call. None stands for "auto"."""

    table: Floats
    """A row for every time, with NaN in the gaps. It may be the caller's."""
    labels: tuple[Labels, Labels]
    rank: int | None
    periods: tuple[int, ...] | None
    calendar: tuple[int, ...]
    """The periods that the times suggest."""


class Outcome(NamedTuple):
    belief: Belief
    ranges: Floats
    validation_rmse: float | None
    report: Report
    warnings: list[FitWarning]


class _Fit(NamedTuple):
    scales: Scales
    stretch: Stretch
    stop: Stop
    partners: list[Partner]
    search: Search | None = None
    predictions: Floats | None = None
    """Of the search's held-out cells."""
    averaged: Field | None = None
    """z, as the mean over several draws of the parameters."""


def complete_table(task: Task, session: Session, effort: Effort) -> Outcome:
    table, found = doubts.without_spikes(task.table, task.labels)
    ranges = ranges_of(table)
    modelled = np.flatnonzero(ranges[0] < ranges[1])
    found += doubts.warn_of_idle(ranges, task.labels[1])
    table = _columns(table, modelled)
    found += doubts.warn_of_gaps(table, modelled, task.labels[1])
    sweeps = Sweeps(session, replace(effort, check=session.check))
    fit = _fitted(table, task, sweeps) if len(modelled) else _without_series(table)
    stop = _solve_for_mean(fit.stretch, fit.stop, sweeps.effort)

    calibration, rmse = functools.cache(Calibration.normal), None
    if fit.search and fit.predictions is not None and len(fit.predictions):
        held_out = fit.search.folds, fit.predictions, fit.stretch.dynamics, fit.scales
        calibration = functools.cache(functools.partial(calibrated, *held_out))
        rmse = _expected_rmse(fit.search, fit.predictions, len(table) - ranges[2, modelled])
    learnt = Learnt(
        fit.stretch.dynamics,
        fit.scales,
        modelled,
        ranges[0],
        _idle_spreads(ranges),
        fit.partners,
        calibration,
    )
    z = fit.stretch.dynamics.z_of(fit.stretch.state) if fit.averaged is None else fit.averaged
    belief = Belief.of(learnt, fit.stretch, z, task.table, [x.fitted() for x in fit.partners])
    report = Report(
        converged=stop.converged,
        status=stop.status,
        message=stop.message,
        cost=fit.stretch.dynamics.unexplained if len(modelled) else 0.0,
        grad_norm=0.0,
        iterations=len(sweeps.history),
        seconds=session.seconds,
        starts=1,
        starts_agreeing=1,
        history=tuple(sweeps.history),
    )
    return Outcome(belief, ranges, rmse, report, found)


def folded_in(
    learnt: Learnt, table: Floats, labels: tuple[Labels, Labels], first: int
) -> tuple[Belief, list[FitWarning]]:
    """The belief of another table, whose rows before `first` only lead in."""
    effort = Effort(np.random.default_rng(0), thread_count())
    screened, found = doubts.without_spikes(table, labels, first)
    screened = _columns(screened, learnt.modelled)
    stretch = settled(learnt.dynamics, learnt.scales.field(screened), effort)
    if not (stop := _solve_for_mean(stretch, _DONE, effort)).converged:
        found.append(FitWarning(stop.message, ConvergenceWarning))
    found += doubts.warn_of_misfit(stretch, first, learnt.modelled, labels[1])
    if np.isnan(screened).all():
        learnt = learnt._replace(partners=[])
    others = [x.folded_in(screened) for x in learnt.partners]
    z = learnt.dynamics.z_of(stretch.state)
    return Belief.of(learnt, stretch, z, table, others, first), found


def _columns(table: Floats, chosen: Integers) -> Floats:
    return table if len(chosen) == table.shape[1] else table[:, chosen]


def _fitted(table: Floats, task: Task, sweeps: Sweeps) -> _Fit:
    periods = find_periods(table, task.calendar) if task.periods is None else task.periods
    window = window_of(np.isnan(table), periods)
    search, effort = Search(table, window, sweeps), sweeps.effort
    partners: list[Partner] = []
    stretch, predictions, averaged, stop = None, None, None, _DONE
    try:
        search.run(task.rank, periods, may_drop_periods=task.periods is None)
        assert search.best is not None
        partners, predictions = partners_of(table, search, search.best, sweeps)
        stretch = _on_all_cells(table, search.best, effort)
        sweeps.run(stretch, _last_sweeps(table, search), "fitting")
        if len(table) <= LEARNING.longest_drawn and table.size <= SEARCH.sweep_cells:
            stretch, averaged = _averaged(stretch, sweeps)
    except Halt as halt:
        stop = halt.stop
    unlimited = Effort(effort.rng, effort.threads)
    if search.best is None:
        lags = Lags.for_table(len(table), periods)
        stretch = learning.started(search.plain.field(table), table.shape[1], lags, unlimited)
        return _Fit(search.plain, stretch, stop, [])
    if stretch is None:
        dynamics = search.best.stretches[0].dynamics
        stretch = Stretch.of(dynamics, search.best.scales.field(table))
    if predictions is None:
        predictions = search.best.predictions
    return _Fit(search.best.scales, stretch, stop, partners, search, predictions, averaged)


def _averaged(stretch: Stretch, sweeps: Sweeps) -> tuple[Stretch, Field]:
    """A short table leaves the parameters in doubt, so one draw of them may be far off.

    Returns the mean of z over several draws, after the draw that comes nearest to it.
    """
    draws, tables = [], []
    for _ in range(SEARCH.averaged_sweeps):
        sweeps.run(stretch, 1, "fitting")
        draws.append(stretch.copy())
        mean = joined(stretch.state)
        stretch.mean(SOLVING.judging, sweeps.effort, mean)
        tables.append(stretch.dynamics.z_of(mean))
    average = np.mean(tables, axis=0)
    return draws[int(np.argmin([np.sum((x - average) ** 2) for x in tables]))], average


def _last_sweeps(table: Floats, search: Search) -> int:
    if len(search.folds[0].table) < len(table):
        return SEARCH.sweeps_after_window
    if are_mostly_longer(np.isnan(table), SEARCH.long_gap):
        return SEARCH.sweeps_in_long_gaps
    return search.sweep_count


def _on_all_cells(table: Floats, trial: Trial, effort: Effort) -> Stretch:
    searched, z = trial.stretches[0], trial.scales.field(table)
    if searched.length < len(table):
        return Stretch.of(searched.dynamics, z)
    z -= by_lane(searched.dynamics.offsets)[:, None]
    start = searched.copy()
    return Stretch(searched.dynamics, z, start.state, start.precisions)


def _without_series(table: Floats) -> _Fit:
    scales = Scales.learnt(table, "none")
    stretch = Stretch.of(Dynamics.initial(0, Lags.for_table(len(table), ())), scales.field(table))
    return _Fit(scales, stretch, Stop(Status.EXACT_FIT, "No series ever changes."), [])


def _solve_for_mean(stretch: Stretch, stop: Stop, effort: Effort) -> Stop:
    """After a limit it still takes a few steps, so that there is an answer."""
    if stop.converged:
        try:
            is_solved = stretch.mean(SOLVING.final, effort, stretch.state)
            is_solved = is_solved or stretch.mean(SOLVING.passable, effort, stretch.state)
            return stop if is_solved else _UNSOLVED
        except Halt as halt:
            stop = halt.stop
    hurried = SOLVING.final[0], SOLVING.hurried_steps
    stretch.mean(hurried, Effort(effort.rng, effort.threads), stretch.state)
    return stop


def _expected_rmse(search: Search, predictions: Floats, gaps: Floats) -> float:
    """Each series' held-out error counts as often as that series has gaps.

    One with few held-out cells is taken to be like the others, for the size of its innovations.
    """
    assert search.best is not None
    squares = search.standard_errors(predictions) ** 2
    usual = search.best.stretches[0].dynamics.innovation_variances
    sums, counts = (np.bincount(search.cols, x, len(gaps)) for x in (squares, None))
    typical = np.median((sums / usual)[counts > 0] / counts[counts > 0])
    by_series = (sums + _POOLED_CELLS * typical * usual) / (counts + _POOLED_CELLS)
    largest, weights = search.plain.deviations.max(), gaps if gaps.any() else None
    by_series *= (search.plain.deviations / largest) ** 2
    return float(largest * np.sqrt(np.average(by_series, weights=weights)))


def _idle_spreads(ranges: Floats) -> Floats:
    """A series with too few values to be known as constant may lie anywhere that the others do."""
    whole = np.nanmax(ranges[1]) / 4 - np.nanmin(ranges[0]) / 4
    return np.where(ranges[2] < doubts.FEWEST_VALUES, whole, 0)
