"""Learns the whole model of `engines/bayes.py`, for a table small enough to afford it.

Nothing here depends on the seed, or on the ridges that the user gives. So a call that passes the
chosen hyperparameters back learns the same noise and scales, and poses the same problem.
"""

import math
from dataclasses import replace

import numpy as np

from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES
from rlm._lowrank.engines.bayes import BayesEngine, means_of
from rlm._lowrank.fit.context import Context
from rlm._lowrank.fit.findings import Findings
from rlm._lowrank.fit.initial import power_start
from rlm._lowrank.fit.plan import Plan
from rlm._lowrank.model.export import import_state
from rlm._lowrank.problem.hyperparameters import Hyperparameters, RidgeScaling
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.selection.choice import rounded, shared_out
from rlm._lowrank.selection.expected_error import cell_variances, column_variances
from rlm._lowrank.selection.holdout import Holdout
from rlm._lowrank.selection.policy import LEARNING, WHOLE
from rlm._lowrank.selection.task import Task, make_plan
from rlm._lowrank.state.posterior import Posterior
from rlm._optimize.monitor import Monitor
from rlm._optimize.report import Trace

SALT = 0
"""Of the hash that picks the held-out entries."""


class BayesLearner:
    """`problem` has the dataset, and tells whether that is standardised."""

    def __init__(self, problem: Problem, task: Task, context: Context) -> None:
        self._problem = problem
        self._task = task
        self._context = context
        self._monitor = Monitor(context.session)
        dataset, standardized = problem.dataset, problem.hyperparameters.standardize
        self.holdout = Holdout(dataset, None, SALT)
        self._whole = BayesEngine(dataset, standardized)
        self._training = BayesEngine(self.holdout.rest(), standardized)
        self._curve: list[float] = []
        self.posterior = self._training.without_components()

    def run(self) -> None:
        """Raises `Halt` at a limit. `posterior` is then still good to use."""
        most = min(WHOLE.most_rank, min(self._problem.dataset.shape) - 1)
        self._add_components(self._training, min(most, LEARNING.first_rank))
        self._learn(most)
        asked = self._task.asked.rank
        if asked is not None and self.posterior.rank > asked:
            self.posterior = self._whole.keeping(self.posterior, np.arange(asked))
            self._learn(asked)

    @property
    def steps(self) -> Trace:
        return tuple(self._monitor.trace)

    @property
    def noise(self) -> float:
        """A typical entry's standard deviation."""
        unit = self._problem.dataset.units.value_unit
        return math.sqrt(self._whole.noise_level(self.posterior)) * unit

    def _learn(self, most: int) -> None:
        """Without the held-out entries, which then measure the error, and then with them."""
        self._settle_and_grow(self._training, most)
        self.posterior = self._training.step(self.posterior, learns=False).posterior
        self.errors = self.holdout.errors_by_rank(means_of(self.posterior))[-1]
        self._variances = cell_variances(self.posterior, self.holdout.inside)
        self._settle_and_grow(self._whole, most)

    def _settle_and_grow(self, engine: BayesEngine, most: int) -> None:
        self._settle(engine)
        while (rank := self.posterior.rank) < most:
            if not self._add_components(engine, min(most - rank, LEARNING.first_rank)):
                return
            self._settle(engine)
            if self.posterior.rank <= rank:
                return

    def _settle(self, engine: BayesEngine) -> None:
        """While the noise still falls, a weak component may yet grow, and a row that seems noisy
        may only be waiting for one. So until then none is dropped, and the rows count alike."""
        session, dataset = self._context.session, engine.dataset
        is_falling = not self._monitor.trace
        last_energy, calm_steps = math.inf, 0
        for _ in range(LEARNING.most_steps):
            session.check()
            noise = engine.noise_level(self.posterior)
            step = engine.step(self.posterior, learns=True, learns_row_noise=not is_falling)
            self.posterior = step.posterior
            new_noise = engine.noise_level(self.posterior)
            self._monitor.add_als_step(math.sqrt(new_noise), "ALS: learning each line's noise")
            session.tell("learning the noise", math.sqrt(new_noise))
            if engine is self._training:
                rmse = self.holdout.rmse(means_of(self.posterior))
                self._curve.append(rmse * dataset.units.value_unit)

            is_steady = abs(math.log(new_noise / noise)) < WHOLE.steady
            alive = step.determined > WHOLE.dead
            if new_noise > noise * (1 - WHOLE.steady) and not alive.all():
                self.posterior = engine.keeping(self.posterior, alive)
            energy = step.energy + step.log_noise
            is_calm = abs(energy - last_energy) < WHOLE.settled * dataset.size
            calm_steps = calm_steps + 1 if is_calm and alive.all() and not is_falling else 0
            if calm_steps == 2:
                return
            last_energy = energy
            is_falling = is_falling and not is_steady

    def _add_components(self, engine: BayesEngine, most: int) -> bool:
        """One for each singular value of the residual that noise alone would not reach."""
        if most == 0:
            return False
        dataset, at = engine.dataset, self.posterior
        deviations = [np.sqrt(at.sides[side].noise.values) for side in SIDES]
        whitened = dataset.with_deviations(deviations[ROWS], deviations[COLUMNS])
        rng = np.random.default_rng([SALT, at.rank])
        more = power_start(
            whitened, engine.space, most, means_of(at), LEARNING.power_iterations, rng
        )
        spectrum = engine.space.spectrum(more)
        count = int(np.count_nonzero(spectrum.s > dataset.noise_edge(math.sqrt(dataset.size))))
        if count == 0:
            return False
        more = engine.space.balanced(more, spectrum.over(dataset.density), 0.0, count)
        lines, mean_squares = [], []
        for side in SIDES:
            lines.append(more.components(side) * deviations[side][:, None])
            squares = np.sum(lines[side] ** 2 / at.sides[side].scales.values[:, None], axis=0)
            mean_squares.append(dataset.total_over_lines(side, squares) / dataset.shape[side])
        variances = np.sqrt(mean_squares[ROWS] * mean_squares[COLUMNS])
        right = lines[COLUMNS] * np.sqrt(variances / mean_squares[COLUMNS])
        self.posterior = engine.with_right(at, right, 1 / variances)
        return True

    def findings(self) -> Findings:
        self.posterior = self._whole.step(self.posterior, learns=False).posterior
        variances, gaps = column_variances(self._problem.dataset, self.posterior)
        findings = self.holdout.calibrated(self.errors, self._variances, variances, gaps)
        return findings._replace(curve=np.array(self._curve))

    def plan(self, findings: Findings) -> Plan:
        """The ridges are those that the user gives, or else the learnt ones."""
        problem = replace(self._problem, hyperparameters=self._hyperparameters())
        engine, posterior = self._whole, self.posterior
        noise = engine.noise_level(posterior)
        if self._task.init is not None:
            start = import_state(problem.space, self._task.init, True)
            rank = min(start.live_rank, problem.rank)
            m, n = problem.dataset.shape
            right = start.factors.components(COLUMNS)[:, :rank] * (n / m) ** 0.25
            posterior = engine.with_right(
                engine.keeping(posterior, np.arange(0)), right, np.ones(rank)
            )
        assert problem.bias_ridges is not None
        rows, cols = (
            side._replace(offset_precision=max(ridge / noise, 1e-30))
            for side, ridge in zip(posterior.sides, problem.bias_ridges, strict=True)
        )
        posterior = Posterior((rows, cols), problem.ridges(posterior.rank) / noise)
        start = problem.space.state(means_of(posterior))._replace(posterior=posterior)
        plan = make_plan(problem, None, self._task, self._context, findings)
        return plan._replace(start=start, earlier_steps=self.steps)

    def _hyperparameters(self) -> Hyperparameters:
        """A ridge is the noise's variance times the precision of a prior."""
        asked, dataset, posterior = self._task.asked, self._problem.dataset, self.posterior
        standardize = self._problem.hyperparameters.standardize
        noise = self._whole.noise_level(posterior)
        ridges = np.sort(noise * posterior.precisions) if posterior.rank else np.ones(1)
        of_rows, of_cols = dataset.layout.turned(*(x.offset_precision for x in posterior.sides))
        ratio = 0.0 if standardize else rounded(of_cols / of_rows)
        chosen = Hyperparameters(
            rank=asked.rank or len(ridges),
            ridge=asked.ridge or rounded(ridges[-1]) * self._problem.space.ridge_unit,
            biases=True,
            bias_ridge=rounded(noise * of_rows) * dataset.units.weight_unit,
            ridge_scaling=RidgeScaling("bayes", shared_out(ridges), ratio),
            standardize=standardize,
        )
        if asked.bias_ridge is not None:
            chosen = chosen._replace(bias_ridge=asked.bias_ridge)
        if asked.ridge_scaling is not None and asked.ridge is not None:
            chosen = chosen._replace(ridge_scaling=asked.ridge_scaling)
        return dataset.agreed_object(chosen)
