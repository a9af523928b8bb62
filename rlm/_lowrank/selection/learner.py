"""Settles every "auto" in one run of ALS steps that learn their own ridges.

The offsets come first. Components join them, in greater numbers for as long as all earn their
place. Held-out entries then judge the rank and give `validation_rmse`, and join for the last steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS
from rlm._lowrank.diagnostics.values import HEAVY_TAIL
from rlm._lowrank.engines.policy import VARIATIONAL
from rlm._lowrank.engines.variational import VariationalFit, variational_step, waiting_size
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings, FitWarning
from rlm._lowrank.fit.initial import power_start
from rlm._lowrank.fit.observer import UNDER_WAY, Place, SavedRun, Snapshot
from rlm._lowrank.fit.plan import Plan
from rlm._lowrank.fit.policy import WHILE_EXACT
from rlm._lowrank.model.export import export_factors, import_state
from rlm._lowrank.problem.evaluation import evaluate
from rlm._lowrank.problem.hyperparameters import PartialHyperparameters
from rlm._lowrank.problem.posing import pose_problem
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection import units
from rlm._lowrank.selection.choice import for_learning, from_learning
from rlm._lowrank.selection.exact import (
    Probe,
    may_hide_exact_fit,
    probe_rank,
    try_probe,
)
from rlm._lowrank.selection.holdout import Holdout
from rlm._lowrank.selection.policy import LEARNING, PROBE
from rlm._lowrank.selection.task import Task
from rlm._lowrank.state.factors import Factors, State
from rlm._optimize.loop import alternate
from rlm._optimize.monitor import Halt, Monitor
from rlm._optimize.report import Trace
from rlm._optimize.restarts import Run, Winner
from rlm._typing import Floats

_OFFSET_COMPONENTS = 2  # a model without offsets may need so many more in their place
_STAGE_NAMES = {
    "offsets": "ALS: offsets alone",
    "components": "ALS: choosing the rank",
    "all entries": "ALS: with the chosen rank",
}


@dataclass
class Progress:
    """How far the learning has come. These are also keys of a checkpoint's file."""

    stage: str = "offsets"
    """Then "components", and "all entries"."""
    unexplained: float = 1.0
    """The variance that the offsets alone leave."""
    probed: bool = False
    curve: list[float] = field(default_factory=list)
    rmse: float | None = None
    doubt: str | None = None
    """Why `rmse` may be far off."""


class Learner:
    """`fit` is good to use at any time, so that a limit may cut the learning short."""

    def __init__(self, problem: Problem, task: Task, context: Context, seed: int) -> None:
        entries, moments = problem.dataset.entries, problem.dataset.moments
        assert moments is not None
        self._entries, self._moments = entries, moments
        self._task = task
        self._asked = task.asked
        self._context = context
        self._monitor = Monitor(context.session)
        self.seed = seed
        self.is_cut_short = False
        self._column_rmse: Floats | None = None
        self._begin(problem)
        if saved := context.resumption.of_learning:
            self._resume(saved)
            context.resumption.discard()

    def run(self) -> Plan | None:
        """Learns to the end, or to a limit. Returns a plan only if the data proves exact."""
        if self.problem.dataset.data_norm == 0:
            return None
        try:
            return self._learn_with_entries_held_out() or self._learn_with_all_entries()
        except Halt:
            pass  # the final fit meets the same limit, and reports it
        except KeyboardInterrupt:
            self._context.session.interrupt()
        self.leave_off()
        return None

    def leave_off(self) -> None:
        """A limit has ended the learning, and a later call must take it up from here."""
        self.is_cut_short = True
        observer = self._context.observer
        if observer.is_watching:
            observer.show(self._snapshot())
        observer.close()

    @property
    def steps(self) -> Trace:
        return tuple(self._monitor.trace)

    @property
    def findings(self) -> Findings:
        progress = self.progress
        curve = np.array(progress.curve) if progress.curve else None
        findings = Findings(progress.rmse, curve, (), self._column_rmse)
        return findings.with_warnings(FitWarning(progress.doubt)) if progress.doubt else findings

    def state(self) -> State:
        return self.problem.space.state(self.fit.factors)._replace(near=True)

    def _begin(self, problem: Problem) -> None:
        self.problem = problem
        self.progress = Progress()
        self._holdout = Holdout(problem.dataset, self._task.validation, self.seed)
        factors = problem.space.without_components(problem.zero_offsets, np.float32)
        bias_ridges = (1.0, 1.0) if problem.hyperparameters.biases else None
        self.fit = VariationalFit(factors, np.zeros(0), bias_ridges, 1.0, np.zeros(0))

    def _snapshot(self) -> Snapshot:
        chosen = from_learning(self.problem, self.fit, PartialHyperparameters())
        problem, state = replace(self.problem, hyperparameters=chosen), self.state()
        final = evaluate(problem, state)
        run = Run(state, UNDER_WAY, final.stated_cost, final.stated_grad_norm, ())
        figures: dict[str, Any] = self.fit._asdict() | vars(self.progress)
        del figures["factors"]
        learning = {key: np.asarray(value).tolist() for key, value in figures.items()}
        return Snapshot(problem, Winner(run, 1, 1), self.findings, Place(False, learning=learning))

    def _resume(self, saved: SavedRun) -> None:
        problem, learning = self.problem, saved.place.learning
        assert learning is not None
        state = import_state(problem.space, saved.estimate, problem.hyperparameters.biases)
        state = state.leading(len(learning["ridges"]))
        sizes = np.maximum(state.sizes, waiting_size(problem.dataset, learning["ridges"]))
        figures = {key: learning[key] for key in VariationalFit._fields if key != "factors"}
        self.fit = VariationalFit(state.with_right_lengths(np.sqrt(sizes)), **figures)
        self._column_rmse = saved.findings.column_rmse
        self.progress = Progress(**{key: learning[key] for key in vars(self.progress)})

    def _learn_with_entries_held_out(self) -> Plan | None:
        while self.progress.stage != "all entries":
            if self.progress.stage == "offsets":
                self._learn_offsets()
            self._learn(
                lambda at: self._is_settled(at) or self._wants_more(at) or self._is_exact(at)
            )
            errors = self._holdout.errors_by_rank(self.fit.factors)
            if self._units_are_open and self._has_mixed_units(errors[-1]):
                chosen, threads = for_learning(self._asked, True), self.problem.dataset.threads
                self._begin(pose_problem(self._entries, chosen, threads, moments=self._moments))
            elif self._wants_more(self.fit):
                width = self.fit.factors.rank + 2
                width = 8 * math.ceil(LEARNING.growth * width / 8)  # whole vectors
                self._widen(min(width - 2, self._most_rank))
            elif self._is_exact(self.fit):
                if plan := self._probe_from_here():
                    return plan
            else:
                self._judge(errors)
        return None

    def _learn_offsets(self) -> None:
        """And adds the first components."""
        if self.fit.bias_ridges:
            if self.fit.steps == 0:  # even at a limit, so that there is an answer
                self._monitor.add_als_step(self._step(), _STAGE_NAMES["offsets"])
            self._learn(lambda at: at.steps >= LEARNING.least_steps)
        self.progress.stage = "components"
        self.progress.unexplained = self.fit.noise
        dataset, few = self.problem.dataset, LEARNING.sparse_rank
        sparse = self._asked.rank is None and dataset.size < few * sum(dataset.shape)
        self._widen(min(self.problem.rank, few) if sparse else self.problem.rank)

    def _judge(self, errors: Floats) -> None:
        """The held-out entries may overrule what the model believes, as it may be the wrong one."""
        at, holdout = self.fit, self._holdout
        if self._has_heavy_tail:  # components must then prove their worth
            rank = holdout.best_rank(errors, 0)
            if rank == 0 and not holdout.beats_the_mean(errors[0]) and at.bias_ridges:
                crushing = VARIATIONAL.bias_ridges[1]
                self.fit = at._replace(bias_ridges=(crushing, crushing))
        else:
            rank = holdout.best_rank(errors, at.supported)
        found = holdout.findings(errors[rank])
        self.progress.rmse, self._column_rmse, warnings = (
            found.rmse,
            found.column_rmse,
            found.warnings,
        )
        self.progress.doubt = warnings[0].message if warnings else None
        self._keep(rank)
        self.progress.stage = "all entries"

    def _learn_with_all_entries(self) -> Plan | None:
        self._learn(lambda at: self._is_settled(at) or self._is_exact(at))
        if self._is_exact(self.fit):
            if plan := self._probe_from_here():
                return plan
            self._learn(self._is_settled)
        found = self.fit.supported + _OFFSET_COMPONENTS
        if not self.progress.probed:
            found = max(found, LEARNING.first_rank)
        dataset, sample = self.problem.dataset, self._holdout.values
        if self._asked.ridge is None and may_hide_exact_fit(dataset, found, sample):
            # Learning that has stalled may lack as many components again.
            probe = self._new_probe(2 * self.fit.supported + _OFFSET_COMPONENTS)
            if plan := try_probe(probe, dataset, self._task, self._context):
                return plan
        self._keep(self._live_rank)
        return None

    def _learn(self, until: Callable[[VariationalFit], bool]) -> None:
        if not until(self.fit):
            alternate(
                self._step,
                lambda: until(self.fit),
                self._monitor,
                _STAGE_NAMES[self.progress.stage],
            )

    def _step(self) -> float:
        problem, at = self.problem, self.fit
        holds_out = self.progress.stage != "all entries"
        training = self._holdout.training if holds_out else problem.dataset
        precision = np.float32 if at.noise > LEARNING.single_noise else np.float64
        factors = problem.space.in_precision(at.factors, precision)
        at = at._replace(factors=factors)
        _, users_columns = training.layout.turned(ROWS, COLUMNS)
        free_side = users_columns if problem.hyperparameters.standardize else None
        self.fit = variational_step(training, problem.space, at, 1.0, free_side)
        if holds_out:
            rmse = self._holdout.rmse(self.fit.factors)
            self.progress.curve.append(rmse * training.units.value_unit)
        deviation = math.sqrt(self.fit.noise)
        self._context.session.tell("learning the ridge", deviation)
        if self._context.observer.wants():
            self._context.observer.show(self._snapshot())
        return deviation

    def _is_settled(self, at: VariationalFit) -> bool:
        settled = at.change < LEARNING.settled or at.steps >= LEARNING.most_steps
        if self.progress.stage == "all entries":
            return settled
        if at.steps < LEARNING.least_steps:
            return False
        earlier, latest = self.progress.curve[-2:]
        return settled or (at.supported == 0 and latest > (1 - LEARNING.futile) * earlier)

    @property
    def _most_rank(self) -> int:
        return min(self._asked.rank or LEARNING.most_rank, *self.problem.dataset.shape)

    @property
    def _live_rank(self) -> int:
        return int(np.count_nonzero(self.fit.shares > LEARNING.dead))

    def _wants_more(self, at: VariationalFit) -> bool:
        rank = at.factors.rank
        full = at.steps >= LEARNING.least_steps and at.supported == rank < self._most_rank
        return full and at.shares[2 * rank // 3 :].mean() > rank * LEARNING.worth_widening

    @property
    def _has_heavy_tail(self) -> bool:
        return self.problem.dataset.largest_value > HEAVY_TAIL

    def _is_exact(self, at: VariationalFit) -> bool:
        untried = self._asked.ridge is None and not self.progress.probed
        return untried and at.steps > 0 and at.noise < PROBE.falling**2 * self.progress.unexplained

    @property
    def _units_are_open(self) -> bool:
        return self._asked.standardize is None and not self.problem.hyperparameters.standardize

    def _has_mixed_units(self, errors: Floats) -> bool:
        entries, moments = self._entries, self._moments
        noise = math.sqrt(self.fit.noise) * self.problem.dataset.units.value_unit
        return units.has_drowned_column(entries, moments, noise) or (
            not self._is_exact(self.fit)  # on the way there, errors follow the spreads anyway
            and self._holdout.errors_follow_spreads(errors, moments)
            and units.spreads_are_units(entries, moments)
        )

    def _new_probe(self, wanted_rank: int) -> Probe:
        dataset, self.progress.probed = self.problem.dataset, True
        return Probe(
            rank=probe_rank(dataset, self._asked, wanted_rank),
            standardize=self.problem.hyperparameters.standardize,
            patience=WHILE_EXACT._replace(retries=False),
            spread=dataset.units.value_unit,
        )

    def _probe_from_here(self) -> Plan | None:
        dataset, task, context = self.problem.dataset, self._task, self._context
        probe = self._new_probe(self.fit.supported + _OFFSET_COMPONENTS)._replace(
            start=export_factors(self.problem.space, self.state()),
            misfit=math.sqrt(self.fit.noise) * dataset.units.value_unit,
        )
        plan = None
        if self.fit.change > PROBE.plunging:
            plan = try_probe(probe._replace(direct=True), dataset, task, context)
        return plan or try_probe(probe, dataset, task, context)

    def _widen(self, rank: int) -> None:
        """Adds components along the residual's leading vectors. The further one stands above the
        noise, the less it is shrunk."""
        at, training, space = self.fit, self._holdout.training, self.problem.space
        rng, extra = np.random.default_rng([self.seed, rank]), rank - at.factors.rank
        more = power_start(training, space, extra, at.factors, LEARNING.power_iterations, rng)
        spectrum, edge = space.spectrum(more), space.noise_edge(at.noise)
        ridges = edge * edge / np.maximum(spectrum.s, edge)
        sizes = np.maximum(spectrum.s - ridges, LEARNING.first_size * edge) / training.density
        right = space.times(COLUMNS, more.right, spectrum.to_v * np.sqrt(sizes))
        factors = at.factors.beside(Factors(np.zeros_like(more.left), right, extra))
        ridges, shares = np.append(at.ridges, ridges), np.pad(at.shares, (0, extra))
        self.fit = VariationalFit(factors, ridges, at.bias_ridges, at.noise, shares)

    def _keep(self, rank: int) -> None:
        at, factors = self.fit, self.fit.factors
        if rank != factors.rank:
            leading = factors.widened(np.eye(factors.rank, rank))
            factors = self.problem.space.mapped(factors, leading, leading)
        kept = at.ridges[:rank], at.bias_ridges, at.noise, at.shares[:rank]
        self.fit = VariationalFit(factors, *kept, supported=min(at.supported, rank))
