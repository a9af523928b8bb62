"""Settles every "auto" in one run of ALS steps that learn their own ridges.

The offsets come first. Components join them, in greater numbers for as long as all earn their
place. Held-out entries then judge the rank and give `validation_rmse`, and join for the last steps.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rlm._data.triplets import Triplets
from rlm._lowrank.fit.context import Findings, FitState
from rlm._lowrank.fit.policy import WHILE_EXACT
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.problem.factors import centred
from rlm._lowrank.problem.hyperparameters import PartialHyperparameters
from rlm._lowrank.problem.objective import Problem
from rlm._lowrank.problem.observed import COLUMNS, ROWS
from rlm._lowrank.problem.posing import posed
from rlm._lowrank.selection import units
from rlm._lowrank.selection.choice import for_learning
from rlm._lowrank.selection.evidence import (
    BIAS_RIDGES,
    Belief,
    learning_step,
    waiting_size,
    widened,
)
from rlm._lowrank.selection.exact import Probe, evident_rank, may_hide_exact_fit, probe_rank
from rlm._lowrank.selection.holdout import Holdout
from rlm._lowrank.selection.policy import LEARNING, PROBE, QUIET, TABLE
from rlm._manifolds.fixed_rank import Point, truncated
from rlm._optimize.loop import alternate
from rlm._optimize.monitor import Halt, Monitor
from rlm._typing import Floats


@dataclass
class Progress:
    """All that a checkpoint needs beside the belief."""

    stage: str = "offsets"
    """Then "components", and "all entries"."""
    unexplained: float = 1.0
    """The variance that the offsets alone leave."""
    probed: bool = False
    curve: list[float] = field(default_factory=list)
    rmse: float | None = None
    doubt: str | None = None


class Learner:
    """`belief` is good to use at any time, so that a limit may cut the learning short."""

    def __init__(
        self,
        problem: Problem,
        validation: Triplets | None,
        asked: PartialHyperparameters,
        monitor: Monitor,
        seed: int,
    ) -> None:
        assert problem.moments is not None
        self._entries, self._moments = problem.entries, problem.moments
        self._validation, self._asked = validation, asked
        self.monitor, self._seed, self.finished = monitor, seed, False
        self._is_table = asked.ridge is None and units.is_narrow_table(self._entries, self._moments)
        self.after_step: Callable[[Learner], None] | None = None
        self._begin(problem)

    def _begin(self, problem: Problem) -> None:
        self.problem, self.progress, observed = problem, Progress(), problem.observed
        self._holdout = Holdout(problem, self._validation, self._seed)
        factors = observed.without_components(problem.zero_offsets, np.float32)
        self.belief = Belief(factors, np.zeros(0), problem.bias_ridges and (1, 1), 1.0, np.zeros(0))

    def resume(self, estimate: Estimate, belief: list[Any], progress: Progress) -> None:
        point, offsets = estimate.inward(self.problem)
        observed, (U, s, V) = self.problem.observed, truncated(point, len(belief[0]))
        sizes = np.maximum(s, waiting_size(observed, belief[0]))
        factors = observed.factors(Point(U * s / sizes, sizes, V), offsets)
        self.belief, self.progress = Belief(factors, *belief), progress

    def probes(self) -> Iterator[Probe]:
        """Learns to the end, or to a limit. It pauses with a probe when the data looks exact."""
        try:
            if self.problem.observed.data_norm:
                yield from self._with_entries_held_out()
                yield from self._with_all_entries()
            self.finished = True
        except Halt:
            pass  # the final fit meets the same limit, and reports it
        except KeyboardInterrupt:
            self.monitor.session.interrupt()

    @property
    def findings(self) -> Findings:
        curve, doubt = self.progress.curve, self.progress.doubt
        return Findings(
            self.progress.rmse, np.array(curve) if curve else None, (doubt,) if doubt else ()
        )

    def state(self) -> FitState:
        observed = self.problem.observed
        factors = observed.in_precision(self.belief.factors)
        offsets = centred(factors.offsets, observed.comm)
        return FitState(observed.thin_svd(factors), offsets, near=True)

    def _with_entries_held_out(self) -> Iterator[Probe]:
        if self.progress.stage == "offsets":
            if self.belief.bias_ridges:
                if self.belief.steps == 0:  # even at a limit, so that there is an answer
                    self._step(self.belief)
                    self.monitor.als_steps += 1
                self._learn(lambda at: at.steps >= LEARNING.least_steps)
            self.progress.stage, self.progress.unexplained = "components", self.belief.noise
            observed, few = self.problem.observed, LEARNING.sparse_rank
            sparse = self._asked.rank is None and observed.size < few * sum(observed.shape)
            self._widen(min(self.problem.rank, few) if sparse else self.problem.rank)
        while self.progress.stage == "components":
            self._learn(
                lambda at: self._is_settled(at) or self._wants_more(at) or self._is_exact(at)
            )
            at, holdout = self.belief, self._holdout
            errors = holdout.errors_by_rank(at.factors)
            if self._units_are_open and self._has_mixed_units(errors[-1]):
                chosen, threads = for_learning(self._asked, True), self.problem.observed.threads
                self._begin(posed(self._entries, chosen, threads, 1, moments=self._moments))
                yield from self._with_entries_held_out()
            elif self._wants_more(at):
                width = 8 * math.ceil(LEARNING.growth * (at.factors.rank + 2) / 8)  # whole vectors
                self._widen(min(width - 2, self._most_rank))
            elif self._is_exact(at):
                yield from self._probes(warm=True)
            elif not self._finds_quieter_belief():
                rank = self._judged_rank(errors)
                if self._has_heavy_tail and rank == 0 and not holdout.beats_the_mean(errors[0]):
                    self.belief = at._replace(bias_ridges=at.bias_ridges and (BIAS_RIDGES[1],) * 2)
                self.progress.rmse, self.progress.doubt = holdout.estimate(errors[rank])
                self._keep(rank)
                self.progress.stage = "all entries"

    def _finds_quieter_belief(self) -> bool:
        """In a tiny table, a component that is taken for noise makes the noise large enough to hide
        it. So more components are tried from the other side, with next to no ridge at first."""
        at, curve, observed = self.belief, list(self.progress.curve), self.problem.observed
        if observed.size > PROBE.small or self._asked.ridge is not None:
            return False
        most = min(
            self._most_rank,
            at.supported + QUIET.further,
            evident_rank(observed, QUIET.evidence) - bool(at.bias_ridges),
        )
        for rank in range(at.supported + 1, most + 1):
            self._keep(at.supported)
            self._widen(rank)
            for _ in range(QUIET.steps):
                weak = self.belief._replace(ridges=QUIET.ridge * self.belief.ridges)
                self._step(weak)
            self._learn(lambda x: self._is_settled(x) or x.noise > at.noise)
            if (
                self.belief.supported == rank
                and self.belief.noise < QUIET.noise * at.noise
                and self.progress.curve[-1] < curve[-1]
            ):
                return True
            self.belief, self.progress.curve = at, list(curve)
        return False

    def _with_all_entries(self) -> Iterator[Probe]:
        self._learn(lambda at: self._is_settled(at) or self._is_exact(at))
        if self._is_exact(self.belief):
            yield from self._probes(warm=True)
            self._learn(self._is_settled)
        observed = self.problem.observed
        found = max(self.belief.supported + 2, LEARNING.first_rank * (not self.progress.probed))
        if self._asked.ridge is None and may_hide_exact_fit(observed, found, self._holdout.values):
            yield from self._probes(warm=False)
        self._keep(int(np.count_nonzero(self.belief.shares > LEARNING.dead)))

    def _learn(self, until: Callable[[Belief], bool]) -> None:
        if not until(self.belief):
            alternate(self.belief, self._step, until, self.monitor)

    def _step(self, at: Belief) -> Belief:
        problem, progress = self.problem, self.progress
        observed = problem.observed if progress.stage == "all entries" else self._holdout.training
        precision = np.float32 if at.noise > LEARNING.single_noise else np.float64
        at = at._replace(factors=observed.in_precision(at.factors, precision))
        free = observed.scaling.turned(ROWS, COLUMNS)[1]
        cap = LEARNING.table_cap if self._is_table else 1.0
        self.belief = learning_step(
            observed, at, cap, free if problem.hyperparameters.standardize else None
        )
        if progress.stage != "all entries":
            progress.curve.append(
                self._holdout.rmse(self.belief.factors) * observed.scaling.value_unit
            )
        self.monitor.session.tell("learning the ridge", math.sqrt(self.belief.noise))
        if self.after_step:
            self.after_step(self)
        return self.belief

    def _is_settled(self, at: Belief) -> bool:
        share, floor = LEARNING.settled_signal
        small = min(
            LEARNING.settled, max(share * at.shares.sum(), floor) if at.factors.rank else math.inf
        )
        settled = at.change < small or at.steps >= LEARNING.most_steps
        if self.progress.stage == "all entries":
            return settled
        if at.steps < LEARNING.least_steps:
            return False
        earlier, latest = self.progress.curve[-2:]
        return settled or (at.supported == 0 and latest > (1 - LEARNING.futile) * earlier)

    @property
    def _most_rank(self) -> int:
        return min(self._asked.rank or LEARNING.most_rank, *self.problem.observed.shape)

    def _wants_more(self, at: Belief) -> bool:
        rank = at.factors.rank
        full = at.steps >= LEARNING.least_steps and at.supported == rank < self._most_rank
        return full and at.shares[2 * rank // 3 :].mean() > rank * LEARNING.worth_widening

    @property
    def _has_heavy_tail(self) -> bool:
        return self.problem.observed.largest_value > TABLE.heavy_tail

    def _is_exact(self, at: Belief) -> bool:
        untried = self._asked.ridge is None and not self.progress.probed
        curve, unit = self.progress.curve, self.problem.observed.scaling.value_unit
        if (
            self._has_heavy_tail
            and curve
            and curve[-1] > PROBE.predictive * self._holdout.spread * unit
        ):
            return False  # components that each fit one huge value also leave little
        return untried and at.steps > 0 and at.noise < PROBE.falling**2 * self.progress.unexplained

    @property
    def _units_are_open(self) -> bool:
        return self._asked.standardize is None and not self.problem.hyperparameters.standardize

    def _has_mixed_units(self, errors: Floats) -> bool:
        entries, moments = self._entries, self._moments
        noise = math.sqrt(self.belief.noise) * self.problem.observed.scaling.value_unit
        return units.has_drowned_column(entries, moments, noise) or (
            not self._is_exact(self.belief)  # on the way there, errors follow the spreads anyway
            and self._holdout.errors_follow_spreads(errors, moments)
            and units.spreads_are_units(entries, moments)
        )

    def _probes(self, warm: bool) -> Iterator[Probe]:
        problem, self.progress.probed = self.problem, True
        # The offsets may take two more components. Learning that has stalled may lack many.
        rank = probe_rank(problem.observed, self._asked, self.belief.supported * (2 - warm) + 2)
        patience = WHILE_EXACT._replace(retries=problem.observed.size <= PROBE.tiny)
        unit = problem.observed.scaling.value_unit
        probe = Probe(rank, problem.hyperparameters.standardize, patience, spread=unit)
        if warm:
            misfit = math.sqrt(self.belief.noise) * unit
            probe = probe._replace(
                start=Estimate.outward(problem, *self.state()[:2]), misfit=misfit
            )
        if warm and self.belief.change > PROBE.plunging:
            yield probe._replace(direct=True)
        yield probe

    def _judged_rank(self, errors: Floats) -> int:
        """The held-out entries may overrule what the model believes, as it may be the wrong one."""
        at = self.belief
        if self._has_heavy_tail:
            return self._holdout.best_rank(errors, 0)
        live = int(np.count_nonzero(at.shares > LEARNING.dead))
        return self._holdout.best_rank(errors, live if self._is_table else at.supported)

    def _widen(self, rank: int) -> None:
        rng, extra = np.random.default_rng([self._seed, rank]), rank - self.belief.factors.rank
        self.belief = widened(self._holdout.training, self.belief, extra, rng)

    def _keep(self, rank: int) -> None:
        at, observed = self.belief, self.problem.observed
        leading = at.factors.widened(np.eye(at.factors.rank, rank))
        factors = (
            at.factors if rank == at.factors.rank else at.factors.mapped((leading,) * 2, observed)
        )
        kept = at.ridges[:rank], at.bias_ridges, at.noise, at.shares[:rank]
        self.belief = Belief(factors, *kept, min(at.supported, rank))
