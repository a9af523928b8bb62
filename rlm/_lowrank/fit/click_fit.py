"""A fit of clicks that is under way. Its factors change in place, and are valid at any halt."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlm._core.dispatch import padded
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES
from rlm._lowrank.engines.click_als import measure, refit_side
from rlm._lowrank.engines.levenberg_marquardt.clicks import ClickIterate
from rlm._lowrank.likelihoods.clicks import Clicks
from rlm._lowrank.model.estimate import Estimate
from rlm._lowrank.priors.ridge import RidgePrior
from rlm._lowrank.problem.objective import Objective
from rlm._lowrank.state.factors import Factors
from rlm._lowrank.state.space import FactorSpace
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor
from rlm._optimize.report import Iteration, Status, Stop
from rlm._optimize.stopping import Convergence
from rlm._runtime.memory import require_memory
from rlm._typing import Factor, Integers

_SCRATCH_COPIES = 2.0  # of the factors: themselves, and those of an earlier trial
_NEWTON_COPIES = 32.0  # likewise in Newton's steps, which are in float64
_FIRST_SIZE = 0.2  # the range of a random component, in a column with the mean count
_SETTLED = 1.02  # the most that a sweep may add to the squares of new columns
_BLOCK = 1 << 20  # random numbers


class Strengths(NamedTuple):
    ridge: float
    unobserved_weight: float


class ClickFit:
    """Each sweep refits the columns and then the rows, and counts as an iteration."""

    def __init__(
        self, space: FactorSpace, strengths: Strengths, monitor: Monitor, seed: int
    ) -> None:
        self.space = space
        self.strengths = strengths
        self.monitor = monitor
        self.factors = space.without_components(None, np.float32)
        self.cost = math.inf
        self.after_sweep: Callable[[], None] = lambda: None
        self._new_columns = np.zeros(0, np.int64)
        """Those that a start lacked, and that several rows have."""
        self._seed = seed
        self._rng = np.random.default_rng(seed)

    @property
    def objective(self) -> Objective:
        ridge, unobserved_weight = self.strengths
        prior = RidgePrior(self.space, np.full(self.factors.rank, ridge), None)
        return Objective(self.space.dataset, Clicks(self.space, unobserved_weight), prior)

    def restart(self, rank: int, strengths: Strengths) -> None:
        """From new factors, which are the same each time at one rank."""
        self.factors = self.space.without_components(None, np.float32)
        self.strengths, self._rng = strengths, np.random.default_rng(self._seed)
        self._grow(rank)

    def start_from(self, start: Estimate, rank: int) -> None:
        """`start` has the user's lines, and any offsets in it are dropped."""
        (U, s, V), layout = start.point, self.space.dataset.layout
        live = np.flatnonzero(s > 0)
        if len(live) > rank:
            sizes = self.space.dataset.agreed(s[live] * np.linalg.norm(V[:, live], axis=0) ** 2)
            live = live[np.sort(np.argsort(-sizes, kind="stable")[:rank])]
        if len(live) < len(s):
            U, s, V = U[:, live], s[live], V[:, live]
        self._require_room(rank, _SCRATCH_COPIES)
        left, right = (padded(x, np.float32) for x in layout.inward(U, V))
        for factor in (left, right):
            factor[:, : len(s)] *= np.sqrt(s).astype(np.float32)
        # At zero, new rows and the new columns that only they have would stay there.
        new = np.flatnonzero(~right.any(axis=1))
        right[new, : len(s)] = self._random_rows(new, len(s))
        self._new_columns = new[self.space.dataset.counts[COLUMNS][new] > 1]
        self.factors = Factors(left, right, len(s))
        self._grow(rank)

    def _grow(self, rank: int) -> None:
        """Adds random components up to this rank, and refits the rows."""
        old = self.factors
        if rank > old.rank:
            self._require_room(rank, _SCRATCH_COPIES)
            left, right = (padded(old.components(x), np.float32, rank) for x in SIDES)
            step = 1 + _BLOCK // rank
            for first in range(0, len(right), step):
                lines = np.arange(first, min(first + step, len(right)))
                right[first : first + step, old.rank : rank] = self._random_rows(
                    lines, rank - old.rank
                )
            self.factors = Factors(left, right, rank)
        self.cost = refit_side(self.objective, ROWS, self.factors, is_zero=old.rank == 0)

    def _random_rows(self, columns: Integers, width: int) -> Factor:
        """Of R, about as long as fitted ones. Uniform numbers are several times quicker to draw."""
        counts = self.space.dataset.counts[COLUMNS]
        sizes = (_FIRST_SIZE * np.sqrt(counts[columns] / counts.mean())).astype(np.float32)
        numbers = self._rng.random((len(columns), width), np.float32) - 0.5
        return np.asarray(numbers * sizes[:, None])

    def sweep(self, stage: str) -> float:
        """Returns the share of the cost that its second half gained."""
        monitor, objective = self.monitor, self.objective
        monitor.check_limits()
        halfway = refit_side(objective, COLUMNS, self.factors)
        self.cost = refit_side(objective, ROWS, self.factors)
        record = Iteration(self.cost, 0.0, 0.0, 1.0, 0.0, True, 0, monitor.session.seconds)
        monitor.history.append(record)
        count = f"rank {self.factors.rank}, sweep {len(monitor.history)}"
        monitor.session.publish_sweep(record, stage, count)
        self.after_sweep()
        return 1 - self.cost / halfway

    def settle(self, tol: float) -> Stop:
        """A new range of columns may need a component of its own. That grows for some sweeps
        before the cost shows it, so their lengths must settle too."""
        squares, is_settled = 0.0, False
        while not is_settled:
            gain, before = self.sweep("fitting"), squares
            squares = float(np.sum(self.factors.right[self._new_columns] ** 2, dtype=np.float64))
            is_settled = gain <= tol and squares <= _SETTLED * before
        message = f"The last step lowered the cost by less than {tol:.2g} of itself."
        return Stop(Status.STATIONARY, message)

    def minimise(self) -> Stop:
        """By Levenberg-Marquardt, to the tolerance in the settings."""
        monitor, settings = self.monitor, self.monitor.session.settings
        self._require_room(self.factors.rank, _NEWTON_COPIES)
        self.factors = self.space.in_precision(self.factors)
        monitor.session.tell("solving")

        def between_products() -> None:
            self.cost, self.factors, _ = monitor.best
            self.after_sweep()
            monitor.session.check()

        first = ClickIterate(self.objective, self.factors, between_products)
        self.factors, stop = monitor.run(
            lambda: _end(*minimize(first, settings.new_rule(), Convergence(settings), monitor))
        )
        return stop

    def measure(self) -> tuple[float, float]:
        """The cost and the gradient's norm, afresh."""
        if self.factors.left.dtype == np.float32:
            return measure(self.objective, self.factors)
        last = ClickIterate(self.objective, self.factors, self.monitor.session.check)
        return last.cost, last.stated_grad_norm

    def _require_room(self, rank: int, copies: float) -> None:
        dataset = self.space.dataset
        need = 4.0 * rank * (copies * sum(dataset.own_shape) + 50 * rank)
        remedy = "lower the rank, loosen tol, or use more machines by comm"
        require_memory(need, f"a fit of rank {rank}", remedy, dataset.comm.neighbours)


def _end(last: ClickIterate, stop: Stop) -> tuple[Factors, Stop]:
    return last.point, stop
