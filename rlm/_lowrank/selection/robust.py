"""Chooses the scale of a robust loss, and the hyperparameters that go with it, in rounds.

In each round a tightening finds the noise, and with it the *inliers*: the entries within a few
times that. The hyperparameters are then chosen on the inliers, as for any least-squares fit. Once a
round leaves the noise as it was, the plan is to minimise the user's loss at the scale for it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._data.moments import Columns, column_moments, root_mean_square
from rlm._data.triplets import Triplets
from rlm._lowrank.diagnostics.pattern import warn_of_few_inliers
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings, FitWarning
from rlm._lowrank.fit.observer import Observer, Place, Resumption, SavedRun, Snapshot
from rlm._lowrank.fit.plan import Fit, Plan
from rlm._lowrank.fit.starts import minimise, run_tightening
from rlm._lowrank.fit.tightening import TighteningRidges
from rlm._lowrank.likelihoods.robust import (
    CUTOFF,
    LEAST_NOISE,
    LossRequest,
    RobustLoss,
    Robustness,
)
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.export import export_factors
from rlm._lowrank.model.outliers import are_inliers, distances, with_column_noise
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection.exact import Probe, evident_rank, try_probe
from rlm._lowrank.selection.policy import LEARNING, PROBE, SCREEN, WHOLE
from rlm._lowrank.selection.screening import for_pilot, in_odd_rows, levelled, plausible
from rlm._lowrank.selection.selector import Selector, choose_plan
from rlm._lowrank.selection.task import Task, make_plan, pose
from rlm._optimize.report import OutlierWarning, Status, Stop, Trace
from rlm._typing import Flags, Floats

_REDESCENDING = "cauchy", "arctan"  # they leave gross errors next to no weight in any case
_FOLLOWED = (
    "On all entries, this loss let the outliers draw the fit far towards them. So the fit and its "
    "cost are those of the other entries alone."
)
_UNSETTLED = (
    "The fit kept changing its mind on which entries are outliers, and may be wrong. Look at "
    "model.outliers, and set rank or f_scale."
)


class _Choice(NamedTuple):
    hyperparameters: Hyperparameters
    start: Estimate | None
    findings: Findings = Findings()
    misfit: float = 0.0
    """The RMS residual of the entries that the hyperparameters were learnt on, or 0 if on none."""
    scales: Floats | None = None
    """Of the columns, where an earlier run has settled those."""


class RobustSelector(Selector):
    def __init__(self, task: Task, request: LossRequest, context: Context) -> None:
        super().__init__(task, context)
        self._request = request
        self._choice: _Choice
        self._noise = 0.0
        self._column_noise: tuple[float, ...] = ()
        self._steps: Trace = ()
        self._final_rounds = 1
        self._is_exact = False
        """Whether the inliers have no noise."""
        self._is_halted = False
        self._is_unsettled = False
        self._follows_outliers = False
        """Whether the loss was found to, so that it must not see them."""
        self._noise_left = math.inf
        """What the last fit on all entries left."""

    def first_plan(self) -> Plan:
        first_rank = self._remove_repeats_and_guess_rank()
        entries = self._task.entries
        self._set_inliers(plausible(entries))
        self._harmless = self._is_inlier | in_odd_rows(entries, self._is_inlier)
        if saved := self._context.resumption.saved:
            self._resume(saved)
        else:
            self._settle(self._pilot(first_rank, self._task.init))
        return self._final_plan()

    def revised_plan(self, fit: Fit) -> Plan | None:
        if self._is_exact:
            return None
        problem, estimate = fit.problem, export_factors(fit.problem.space, fit.state)
        if not self._follows_outliers:
            at = fit.state.without_zeros().factors
            noise = problem.objective(at.rank).noise(at)
            self._noise_left = noise * problem.dataset.units.residual_unit
            if self._has_followed_outliers(problem, estimate):
                self._follows_outliers = True
                return self._final_plan()

        # ALS may have stalled short of an exact fit, which the last stage's steps then reveal.
        if (
            self._request.f_scale
            or fit.winner.run.stop.status is not Status.STATIONARY
            or self._noise_left > SCREEN.plunge * self._noise
            or self._final_rounds == SCREEN.most_rounds
        ):
            return None
        self._tighten(self._choice._replace(start=estimate), again=True)
        self._final_rounds += 1
        self._follows_outliers = False
        return self._final_plan()

    def conclude(self, fit: Fit) -> Fit:
        estimate = export_factors(fit.problem.space, fit.state)
        if self._is_exact:
            # Entries too few for their rank fit exactly by chance, and then this fit has a ridge.
            self._noise = max(self._noise, self._inlier_misfit(estimate))
        self._find_inliers(estimate, self._noise)
        robustness = self._request.at_noise(self._noise)
        if not self._is_exact:
            robustness = robustness._replace(column_noise=self._column_noise)
        problem = replace(fit.problem, likelihood=RobustLoss(robustness))

        winner = fit.winner
        if self._is_exact:  # its plan was not observed, since it has no robust loss
            self._context.observer.show(Snapshot(problem, winner, Findings(), Place(settled=True)))
        if self._follows_outliers:
            stop = Stop(winner.run.stop.status, f"{winner.run.stop.message} {_FOLLOWED}")
            winner = replace(winner, run=replace(winner.run, stop=stop))
        findings = fit.findings._replace(warnings=self._warnings(fit))
        return Fit(problem, winner, findings, self._steps + fit.earlier_steps, self._inliers)

    def _warnings(self, fit: Fit) -> tuple[FitWarning, ...]:
        found = [x for x in fit.findings.warnings if x.category is not OutlierWarning]
        is_expected = self._request.f_scale is None and self._request.loss in _REDESCENDING
        if self._follows_outliers and not is_expected:
            found.append(FitWarning(_FOLLOWED))
        if fit.winner.run.stop.converged:
            problem, entries = fit.problem, self._task.entries
            rank = 0 if problem.hyperparameters.ridge else int(np.count_nonzero(fit.state.sizes))
            found += warn_of_few_inliers(problem.dataset, entries, self._is_inlier, rank)
        if self._is_unsettled:
            found.append(FitWarning(_UNSETTLED))
        return tuple(found)

    # The rounds.

    def _remove_repeats_and_guess_rank(self) -> int:
        dataset = pose(self._task.entries, self._task.asked.plainest(1), self._context).dataset
        if dataset.has_repeats:
            self._task = self._task.without_repeats()
        return max(1, min(LEARNING.first_rank, evident_rank(dataset, PROBE.safe)))

    def _resume(self, saved: SavedRun) -> None:
        model, is_final = saved.model, saved.place.settled
        noise = model._robustness.noise
        self._find_inliers(saved.estimate, noise if is_final else 0.0)
        if model._robustness.is_plain:  # it stopped in the learning, or in a probe
            self._settle(self._learn(saved.estimate))
            return
        self._context.resumption.discard()
        choice = _Choice(model._hyperparameters, saved.estimate, saved.findings, noise)
        if is_final:
            self._choice, self._noise = choice._replace(scales=model.col_scales), noise
            self._is_exact = self._is_negligible(noise, self._pose(self._choice, self._inliers))
        else:
            self._settle(choice)

    def _settle(self, choice: _Choice) -> None:
        """Tightens and learns in turn, until the inliers' misfit is the one that was learnt on."""
        rounds, least_misfit = 1, math.inf
        while True:
            misfit = self._tighten(choice, again=rounds > 1)
            settled = abs(misfit - choice.misfit) <= WHOLE.steady * choice.misfit
            if settled or self._is_exact or self._is_halted or not self._task.asked.is_open:
                return
            if rounds >= SCREEN.most_rounds and choice.misfit:
                low, high = sorted([misfit, choice.misfit])
                self._is_unsettled = high > low / SCREEN.plunge
                return
            assert self._choice.start is not None
            choice = self._learn(self._choice.start)
            rounds += 1
            # An inlier may be gross at the new noise, and may have taken components.
            reached = max(choice.misfit, self._request.least_noise)
            if reached < SCREEN.plunge * min(misfit, least_misfit) and rounds < SCREEN.most_rounds:
                choice = self._pilot(choice.hyperparameters.rank, None)
            least_misfit = min(reached, least_misfit)

    def _pilot(self, rank: int, start: Estimate | None) -> _Choice:
        return _Choice(for_pilot(self._task.asked, rank, self._inliers), start)

    def _tighten(self, choice: _Choice, again: bool) -> float:
        """Finds the start, the noise and the inliers anew. Returns the inliers' RMS residual.

        A spare component could follow entries that lie far out. So it does not see them until a fit
        without them has predicted them.
        """
        task, context, request = self._task, self._context, self._request
        seen = task.entries.take(self._harmless | self._is_inlier)
        seen = levelled(seen, self._inliers, choice.hyperparameters.standardize)
        problem = self._pose(choice, seen)
        unit = problem.dataset.units.residual_unit
        # A snapshot keeps the misfit in the place of the noise.
        robustness = request.at_noise(choice.misfit or unit)._replace(noise=choice.misfit)
        problem = replace(problem, likelihood=RobustLoss(robustness))
        plan = make_plan(problem, choice.start, task, context, choice.findings, settled=False)
        ridges = TighteningRidges(
            learnt=task.asked.ridge is None and choice.misfit > 0,
            on_offsets=task.asked.bias_ridge is None and not choice.misfit,
            yielding=again or task.asked.ridge is not None,
        )
        run, noise = run_tightening(plan, context.session, request.least_noise / unit, ridges)
        self._steps += run.trace
        if run.stop.status is Status.INTERRUPTED:
            context.session.interrupt()
        if not run.stop.converged:
            self._is_halted = True
            context.observer.close()

        start = export_factors(problem.space, run.point)
        self._choice = choice._replace(start=start)
        # More digits would be noise, and would differ with the order of the sums.
        self._noise = problem.dataset.agreed(float(f"{noise * unit:.2g}"))
        self._is_exact = self._is_negligible(self._noise, problem)
        del problem, plan, seen  # finding the inliers needs their memory
        return self._find_inliers(start, self._noise)

    def _learn(self, start: Estimate) -> _Choice:
        """The hyperparameters of a least-squares fit of the inliers."""
        context = replace(self._context, starts=1)
        plan = choose_plan(self._task._replace(entries=self._inliers), context)
        problem, state = plan.problem, plan.start
        self._steps += plan.earlier_steps
        if plan.first_run is not None:  # a probe has found them exact, or was cut short
            fit = minimise(plan, context)
            problem, state = fit.problem, fit.state
            self._steps += plan.first_run.trace
            if not plan.first_run.stop.converged:
                context.observer.close()
        if state is not None:
            start = export_factors(problem.space, state)
        misfit = self._inlier_misfit(start) or math.ulp(0)
        return _Choice(problem.hyperparameters, start, plan.findings, misfit)

    def _is_negligible(self, noise: float, problem: Problem) -> bool:
        unit = problem.dataset.units.residual_unit
        return self._request.f_scale is None and noise < 2 * LEAST_NOISE * unit

    # The final fit.

    def _final_plan(self) -> Plan:
        if self._is_exact:
            return self._exact_plan()
        choice = self._choice
        entries = self._inliers if self._follows_outliers else self._task.entries
        robustness = self._request.at_noise(self._noise)
        problem = replace(self._pose(choice, entries), likelihood=RobustLoss(robustness))
        plan = make_plan(problem, choice.start, self._task, self._context, choice.findings)
        assert plan.start is not None
        # Gross errors may make up most of the cost. No step can gain that, so `tol` is on the rest.
        dataset, at = problem.dataset, plan.start.factors
        cost = problem.objective(at.rank).misfit(at)
        of_noise = dataset.size * (robustness.noise / dataset.units.residual_unit) ** 2 / 2
        tol = plan.tol * (of_noise / cost) if cost > of_noise else plan.tol
        return plan._replace(start=plan.start._replace(near=True), tol=tol)

    def _exact_plan(self) -> Plan:
        """As its scale vanishes, a loss leaves the inliers to least squares."""
        task = self._task._replace(entries=self._inliers, init=None)
        context = replace(self._context, observer=Observer(), resumption=Resumption())
        chosen, start = self._choice.hyperparameters, self._choice.start
        if task.asked.is_open and not task.asked.ridge:
            rank = task.asked.rank or min(chosen.width, *self._inliers.whole_shape)
            misfit = CUTOFF * self._noise
            probe = Probe(rank, chosen.standardize, start=start, misfit=misfit, direct=True)
            if plan := try_probe(probe, None, task, context):
                return plan
        return choose_plan(task._replace(init=start), context)

    def _has_followed_outliers(self, problem: Problem, estimate: Estimate) -> bool:
        """Whether the fit has moved far towards any of them, as a convex loss may."""
        outliers, start = self._task.entries.take(~self._is_inlier), self._choice.start
        assert start is not None
        before, after = (x.at(outliers.rows, outliers.cols, 1) for x in (start, estimate))
        drawn = np.abs(outliers.values - before) - np.abs(outliers.values - after)
        far = SCREEN.followed * problem.dataset.units.column_scales[outliers.cols]
        return problem.dataset.anywhere(np.any(drawn > far))

    # The inliers.

    def _pose(self, choice: _Choice, entries: Triplets) -> Problem:
        moments = self._inlier_moments(choice)
        return pose(entries, choice.hyperparameters, self._context, None, moments, self._inliers)

    def _inlier_moments(self, choice: _Choice) -> Columns:
        moments = column_moments(self._inliers)
        if choice.scales is None or not choice.hyperparameters.standardize:
            return moments
        return moments._replace(deviations=np.where(moments.deviations > 0, choice.scales, 0))

    def _set_inliers(self, flags: Flags) -> None:
        """Without any, all entries count."""
        entries = self._task.entries
        self._is_inlier = flags if entries.comm.any(flags.any()) else np.ones_like(flags)
        self._inliers = entries.take(np.flatnonzero(self._is_inlier))

    def _find_inliers(self, estimate: Estimate, noise: float) -> float:
        """Returns their RMS residual. A `noise` of 0 is measured afresh."""
        entries = self._task.entries
        sizes = distances(estimate, entries, self._context.threads)
        known = Robustness(noise=noise)
        if noise and np.any(estimate.scales != 1):
            known = with_column_noise(known, entries, sizes)
        self._column_noise = known.column_noise
        self._set_inliers(are_inliers(estimate, entries, sizes, known))
        return self._root_mean_square(sizes[self._is_inlier])

    def _inlier_misfit(self, estimate: Estimate) -> float:
        return self._root_mean_square(distances(estimate, self._inliers, self._context.threads))

    def _root_mean_square(self, sizes: Floats) -> float:
        return root_mean_square(replace(self._inliers, values=sizes, weights=None))
