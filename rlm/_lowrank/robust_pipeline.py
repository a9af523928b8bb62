"""`complete` with a robust loss, in rounds of two parts.

A tightening finds the noise, and with it which entries to *own*, or take for sound.
The usual pipeline then chooses the hyperparameters on those. Once a round leaves the noise as it
was, the user's loss is minimised at the scale that goes with it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._data.duplicates import without_duplicates
from rlm._data.moments import Columns, column_moments, column_ranges, root_mean_square
from rlm._data.triplets import Triplets
from rlm._lowrank import diagnostics, pipeline
from rlm._lowrank.checkpoint import Place
from rlm._lowrank.diagnostics import DoubtOfOutliers
from rlm._lowrank.fit.context import Context, Findings
from rlm._lowrank.fit.starts import tightened
from rlm._lowrank.fit.tightening import Ridges
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.model.low_rank_model import LowRankModel
from rlm._lowrank.model.outliers import distances, owned_by, with_column_noise
from rlm._lowrank.pipeline import Answer, Inputs, Planned
from rlm._lowrank.problem.hyperparameters import Hyperparameters
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.problem.robustness import CUTOFF, LEAST_NOISE, LossRequest, Robustness
from rlm._lowrank.selection.exact import Probe, evident_rank
from rlm._lowrank.selection.policy import LEARNING, SCREEN
from rlm._lowrank.selection.screening import for_pilot, in_odd_rows, levelled, plausible
from rlm._optimize.report import Status
from rlm._typing import Flags, Floats

_REDESCENDING = "cauchy", "arctan"  # they leave gross errors next to no weight in any case


class _Choice(NamedTuple):
    hyperparameters: Hyperparameters
    start: Estimate | None
    findings: Findings = Findings()
    misfit: float = 0.0
    """The RMS residual of the entries that the hyperparameters were learnt on, or 0 if on none."""
    scales: Floats | None = None
    """Of the columns, where a checkpoint has settled those."""


def robustly_completed(inputs: Inputs, request: LossRequest, context: Context) -> Answer:
    observed = pipeline.posed_for(inputs, inputs.asked.plainest(1), context).observed
    if observed.has_repeats:
        distinct = without_duplicates(inputs.entries, inputs.duplicates, inputs.partition.labels)
        inputs = inputs._replace(entries=replace(distinct))
    rank = max(1, min(LEARNING.first_rank, evident_rank(observed, SCREEN.evidence)))
    del observed
    return _Rounds(inputs, request, context).answer(rank)


class _Rounds:
    def __init__(self, inputs: Inputs, request: LossRequest, context: Context) -> None:
        self._inputs, self._request, self._context = inputs, request, context
        self._als_steps, self._halted = 0, False

    def answer(self, first_rank: int) -> Answer:
        checkpoint, entries = self._inputs.checkpoint, self._inputs.entries
        self._own(plausible(entries))
        self._harmless = self._flags | in_odd_rows(entries, self._flags)
        if not (checkpoint and checkpoint.saved):
            return self._from(self._pilot(first_rank, self._inputs.init))
        (saved, place), findings = checkpoint.saved, checkpoint.findings
        start, noise = checkpoint.partition.start(saved), saved._robustness.noise
        self._own_near(start, noise if place.settled else 0.0)
        if saved._robustness.is_plain:  # it is of the learning, or of a probe
            return self._from(self._learnt(start))
        choice, checkpoint.saved = _Choice(saved._hyperparameters, start, findings, noise), None
        if not place.settled:
            return self._from(choice)
        choice = choice._replace(scales=saved.col_scales)
        exact = self._is_exact(self._posed(choice, self._owned), noise)
        return self._finished(choice, noise, exact)

    def _from(self, choice: _Choice) -> Answer:
        rounds, least = 1, math.inf
        while True:
            start, noise, exact = self._tightened(choice, rounds > 1)
            misfit, choice = self._own_near(start, noise), choice._replace(start=start)
            settled = abs(misfit - choice.misfit) <= SCREEN.settled * choice.misfit
            if settled or exact or self._halted or not self._inputs.asked.is_open:
                return self._finished(choice, noise, exact)
            if rounds >= SCREEN.most_rounds and choice.misfit:
                model, doubts = self._finished(choice, noise)
                low, high = sorted([misfit, choice.misfit])
                return model, doubts + [diagnostics.UNSETTLED] * (high > low / SCREEN.plunge)
            choice, rounds = self._learnt(start), rounds + 1
            # What was owned may be gross at the new noise, and may have taken components.
            reached = max(choice.misfit, self._request.least_noise)
            plunged, least = reached < SCREEN.plunge * min(misfit, least), min(reached, least)
            if plunged and rounds < SCREEN.most_rounds:
                choice = self._pilot(choice.hyperparameters.rank, None)

    def _finished(self, choice: _Choice, noise: float, exact: bool = False) -> Answer:
        """ALS may have stalled short of an exact fit, which the last stage's steps then reveal."""
        rounds = 1
        while not exact:
            (model, doubts), noise_left = self._fitted_in_full(choice, self._request.at(noise))
            if (
                self._request.f_scale
                or model.report.status is not Status.STATIONARY
                or noise_left > SCREEN.collapse * noise
                or rounds == SCREEN.most_rounds
            ):
                self._own_near(model._estimate, noise)
                known = model._robustness._replace(column_noise=self._column_noise)
                return self._described(replace(model, _robustness=known), doubts)
            start, noise, exact = self._tightened(choice._replace(start=model._estimate), True)
            choice, rounds = choice._replace(start=start), rounds + 1
            self._own_near(start, noise)
        return self._described(*self._fitted_exactly(choice, noise))

    def _is_exact(self, problem: Problem, noise: float) -> bool:
        return self._request.f_scale is None and noise < 2 * LEAST_NOISE * problem.residual_unit

    def _own(self, flags: Flags) -> None:
        self._flags = flags | (not self._inputs.entries.comm.any(flags.any()))
        self._owned = self._inputs.entries.take(np.flatnonzero(self._flags))

    def _own_near(self, estimate: Estimate, noise: float) -> float:
        """Returns the RMS residual of what is now owned."""
        entries = self._inputs.entries
        sizes = distances(estimate, entries, self._context.threads)
        known = Robustness(noise=noise)
        if noise and np.any(estimate.scales != 1):
            known = with_column_noise(known, entries, sizes)
        self._own(owned_by(estimate, entries, sizes, known))
        self._column_noise = known.column_noise
        return self._root_mean_square(sizes[self._flags])

    def _root_mean_square(self, sizes: Floats) -> float:
        return root_mean_square(replace(self._owned, values=sizes, weights=None))

    def _pilot(self, rank: int, start: Estimate | None) -> _Choice:
        return _Choice(for_pilot(self._inputs.asked, rank, self._owned), start)

    def _learnt(self, start: Estimate) -> _Choice:
        inputs = self._inputs._replace(entries=self._owned)
        outcome = pipeline.planned(inputs, self._context._replace(starts=1))
        if isinstance(outcome, Planned):
            plan, self._als_steps = outcome.plan, self._als_steps + outcome.als_steps
            self._inputs = self._inputs._replace(checkpoint=outcome.inputs.checkpoint)
            chosen, findings = plan.problem.hyperparameters, plan.findings
            start = Estimate.outward(plan.problem, *plan.init[:2]) if plan.init else start
        else:
            chosen, findings, start = outcome[0]._hyperparameters, Findings(), outcome[0]._estimate
            self._als_steps += outcome[0].report.als_steps
            if not outcome[0].report.converged:  # a limit has cut a probe short
                self._inputs = self._inputs._replace(checkpoint=None)
        misfit = self._root_mean_square(distances(start, self._owned, self._context.threads))
        return _Choice(chosen, start, findings, misfit or math.ulp(0))

    def _posed(self, choice: _Choice, entries: Triplets) -> Problem:
        chosen, moments = choice.hyperparameters, self._moments(choice)
        inputs = self._inputs._replace(entries=entries)
        return pipeline.posed_for(inputs, chosen, self._context, None, moments, self._owned)

    def _moments(self, choice: _Choice) -> Columns:
        moments = column_moments(self._owned)
        if choice.scales is None or not choice.hyperparameters.standardize:
            return moments
        return moments._replace(deviations=np.where(moments.deviations > 0, choice.scales, 0))

    def _tightened(self, choice: _Choice, again: bool) -> tuple[Estimate, float, bool]:
        """Also returns the noise, and whether that is none.

        A spare component could follow entries that lie far out. So it does not see them until a fit
        without them has predicted them.
        """
        seen = self._inputs.entries.take(self._harmless | self._flags)
        problem = self._posed(
            choice, levelled(seen, self._owned, choice.hyperparameters.standardize)
        )
        unit, request, inputs = problem.residual_unit, self._request, self._inputs
        # A checkpoint keeps the misfit in the place of the noise.
        robustness = request.at(choice.misfit or unit)._replace(noise=choice.misfit)
        problem = replace(problem, robustness=robustness)
        plan = pipeline.plan_for(
            problem, choice.start, inputs, self._context, choice.findings, False
        )
        ridges = Ridges(
            learnt=inputs.asked.ridge is None and choice.misfit > 0,
            on_offsets=inputs.asked.bias_ridge is None and not choice.misfit,
            yielding=again or inputs.asked.ridge is not None,
        )
        run, noise = tightened(plan, self._context.session, request.least_noise / unit, ridges)
        self._als_steps += run.als_steps
        if run.stop.status is Status.INTERRUPTED:
            self._context.session.interrupt()
        if not run.stop.converged:  # the checkpoint must keep this round's progress
            self._inputs, self._halted = inputs._replace(checkpoint=None), True
        # More digits would be noise, and would differ with the order of the sums.
        noise = problem.observed.comm.agreed(float(f"{noise * unit:.2g}"))
        return Estimate.outward(problem, *run.point[:2]), noise, self._is_exact(problem, noise)

    def _fitted_in_full(self, choice: _Choice, robustness: Robustness) -> tuple[Answer, float]:
        """On all entries, unless the loss then follows the gross ones, as a convex one may.

        Also returns the noise that the fit on all entries leaves.
        """
        entries = self._inputs.entries
        problem = self._posed(choice, entries)
        model, doubts = self._fitted(problem, choice, robustness)
        point = problem.observed.factors(*model._estimate.inward(problem))
        noise_left = problem.noise_at(point) * problem.residual_unit
        gross = entries.take(~self._flags)
        far = SCREEN.followed * problem.observed.scaling.value_unit
        assert choice.start is not None
        before, after = (x.at(gross.rows, gross.cols, 1) for x in (choice.start, model._estimate))
        drawn = np.abs(gross.values - before) - np.abs(gross.values - after)
        if not entries.comm.any(np.any(drawn > far * model.col_scales[gross.cols])):
            return (model, doubts), noise_left
        model, doubts = self._fitted(self._posed(choice, self._owned), choice, robustness)
        report = replace(model.report, message=f"{model.report.message} {diagnostics.FOLLOWED}")
        expected = self._request.f_scale is None and robustness.loss in _REDESCENDING
        doubts += [diagnostics.FOLLOWED] * (not expected)
        return (replace(model, report=report), doubts), noise_left

    def _fitted(self, problem: Problem, choice: _Choice, robustness: Robustness) -> Answer:
        problem, inputs = replace(problem, robustness=robustness), self._inputs
        plan = pipeline.plan_for(problem, choice.start, inputs, self._context, choice.findings)
        assert plan.init is not None
        # Gross errors may make up most of the cost, and no step can gain that part.
        cost = problem.misfit_at(problem.observed.factors(*plan.init[:2]))
        of_noise = (
            problem.observed.size * (problem.robustness.noise / problem.residual_unit) ** 2 / 2
        )
        final = Planned(plan._replace(init=plan.init._replace(near=True)), inputs, self._als_steps)
        return pipeline.fitted(final, self._context, of_noise / cost if cost > of_noise else 1.0)

    def _fitted_exactly(self, choice: _Choice, noise: float) -> Answer:
        """As its scale vanishes, a loss leaves the owned entries to least squares."""
        inputs, context = self._inputs._replace(entries=self._owned, checkpoint=None), self._context
        chosen, start, answer = choice.hyperparameters, choice.start, None
        if inputs.asked.is_open and not inputs.asked.ridge:
            rank = inputs.asked.rank or min(chosen.width, *self._owned.whole_shape)
            probe = Probe(rank, chosen.standardize, start=start, misfit=CUTOFF * noise, direct=True)
            answer = pipeline.exactly_fitted(probe, None, inputs._replace(init=None), context)
        model, doubts = answer or pipeline.completed(inputs._replace(init=start), context)
        report = replace(model.report, als_steps=model.report.als_steps + self._als_steps)
        # Entries too few for their rank fit exactly by chance, and then this fit has a ridge.
        sizes = distances(model._estimate, self._owned, context.threads)
        noise = max(noise, self._root_mean_square(sizes))
        model = replace(model, report=report, _robustness=self._request.at(noise))
        self._own_near(model._estimate, noise)
        if self._inputs.checkpoint:
            self._inputs.checkpoint.write(model, Place(True, 0, None))
        return model, doubts

    def _described(self, model: LowRankModel, doubts: list[str]) -> Answer:
        doubts = [x for x in doubts if not isinstance(x, DoubtOfOutliers)]
        if model.report.converged:
            rank = int(np.count_nonzero(model.s)) * (model.ridge == 0)
            doubts += diagnostics.of_disowned(self._inputs.entries, self._flags, rank)
        return replace(model, _ranges=column_ranges(self._owned, self._context.threads)), doubts
