"""Over-relaxed ALS on blocks that are kept: the cheap way through the middle of a large fit.

A half-step is x ← x − ω B⁻¹ ∇f for one factor, with B its lines' Gram blocks at an earlier point.
That is one sweep in float32. If plain ALS shrinks the error by μ² a step, then Young's choice
ω = 2 / (1 + √(1 − μ²)) shrinks it by ω − 1. That is the rate of CG on the reduced system, for half
its gathers, and it follows the curved valleys that cut Newton's steps short.

It proves nothing. Levenberg-Marquardt goes on from its end, and makes all the tests.
"""

import math
from typing import NamedTuple

import numpy as np

from rlm._core.blocks import Blocks
from rlm._core.factors import combined
from rlm._lowrank.data.layout import COLUMNS, ROWS, SIDES, other_side
from rlm._lowrank.engines.policy import RELAXATION
from rlm._lowrank.line_system import DiagonalTerms, LineSystem
from rlm._lowrank.priors.ridge import RidgePrior
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import Factors
from rlm._optimize.loop import alternate
from rlm._optimize.monitor import Monitor


def pays(problem: Problem) -> bool:
    return problem.dataset.size * problem.hyperparameters.width >= RELAXATION.least_work


def is_ridged(problem: Problem) -> bool:
    """Whether the ridge is large enough to keep short lines in hand."""
    edge = problem.dataset.noise_edge(problem.dataset.data_norm)
    return problem.ridge > RELAXATION.least_ridge * edge


class Pace:
    """ω, from how fast the energy ∇f · B⁻¹ ∇f falls."""

    def __init__(self, oversampling: float) -> None:
        # With entries at random places, √(1 − μ²) is about 1 − 1 / oversampling.
        gap = max(1 - RELAXATION.margin / oversampling, 0)
        self.omega = min(2 / (1 + gap), RELAXATION.easy)
        self.energies: list[float] = []

    @property
    def rate(self) -> float:
        """The factor on the error, a step."""
        steps = min(len(self.energies) - 1, RELAXATION.window)
        if steps == 0:
            return self.omega - 1
        return math.pow(self.energies[-1] / self.energies[-1 - steps], 0.5 / steps)

    @property
    def remaining(self) -> float:
        """What all further steps would gain."""
        rate = max(self.rate, self.omega - 1)
        return self.gain(self.energies[-1]) / (1 - rate**2) if rate < 1 else math.inf

    def gain(self, energy: float) -> float:
        return self.omega * (2 - self.omega) * energy / 2

    def adapt(self) -> None:
        """A slow rate tells μ, by Young's (rate + ω − 1)² = rate ω² μ². One of ω − 1 tells only
        that ω may be too large. A change takes 1 / (2 − ω) steps to show, so it is that gradual."""
        omega, rate, room = self.omega, min(self.rate, 1), 2 - self.omega
        if rate > math.pow(omega - 1, RELAXATION.slow):
            mu = (rate + omega - 1) / (omega * math.sqrt(rate))
            best = 2 / (1 + math.sqrt(max(1 - mu**2, 0)))
            self.omega = min(best, omega + RELAXATION.rise * room**2, RELAXATION.largest)
        elif omega > RELAXATION.easy:
            self.omega -= RELAXATION.fall * room * min(room, 0.2)

    def retreat(self) -> None:
        self.omega = max(1.0, 2 - (2 - self.omega) * RELAXATION.retreat)


class _Departure(NamedTuple):
    """Where a half-step began, and what it should gain."""

    point: Factors
    cost: float
    promise: float


class Relaxed(NamedTuple):
    """What relaxation hands on to Levenberg-Marquardt."""

    point: Factors
    column_blocks: Blocks | None = None
    """From a nearby point. They serve as a preconditioner."""
    settled: bool = False
    """Whether next to nothing is left to gain."""
    slow: bool = False
    """Where ALS is slow under a ridge, Gauss-Newton's model overlooks most of what is left."""


class Relaxation:
    """The problem's likelihood must be quadratic."""

    def __init__(self, problem: Problem, start: Factors, monitor: Monitor) -> None:
        self._problem = problem
        self._dataset = problem.dataset
        self._space = problem.space
        self._start = start
        self._monitor = monitor
        self._ridged = is_ridged(problem)
        self._pace = Pace(self._dataset.size / self._dataset.degrees_of_freedom(start.rank))
        self._blocks: list[Blocks | None] = [None, None]
        self._ages = [0, 0]
        """For each side, how many half-steps its blocks have served."""
        self._cost = math.inf
        self._misfit = math.inf
        self._least_energy = math.inf
        self._next_balance = 0
        self._settled = False
        self._failed = False
        self._move_to(self._space.in_precision(start, np.float32))

    def run(self) -> Relaxed:
        alternate(self._step, self._is_over, self._monitor, "ALS: solving")
        # A start that needs no step may have more digits than float32 holds.
        if self._failed or len(self._pace.energies) == 1:
            return Relaxed(self._start)
        slow = self._ridged and self._pace.omega > RELAXATION.easy
        point = self._space.in_precision(self._point)
        return Relaxed(point, self._blocks[COLUMNS], self._settled, slow)

    def _step(self) -> float:
        energies = self._pace.energies
        # A line that swings out shows in the energy long before it does in the cost.
        swings = bool(energies) and energies[-1] > RELAXATION.swing * self._least_energy
        if swings or len(energies) == self._next_balance:
            self._blocks = [None, None]
            self._least_energy = math.inf
            self._move_to(self._problem.rebalanced(self._point))
            self._next_balance = max(RELAXATION.first_balance, 2 * len(energies))
        energies.append(self._half_step(ROWS) + self._half_step(COLUMNS))
        self._least_energy = min(self._least_energy, energies[-1])
        return self._misfit

    def _move_to(self, point: Factors) -> None:
        """Forgets what is known of the last point."""
        self._point = point
        self._last: _Departure | None = None
        self._prior_costs: list[float | None] = [None, None]

    def _half_step(self, side: int) -> float:
        """Returns its energy. It first judges the half-step before, and takes back a rise."""
        dataset = self._dataset
        while True:
            point, last = self._point, self._last
            objective = self._problem.objective(point.rank)
            system = objective.system(side, point)
            squares, gradient = system.gradient(point.on(side), np.float32)
            cost = squares / 2 + self._prior_cost(objective.prior)
            if last is None or self._has_descended(last, cost, other_side(side)):
                break
            self._move_to(last.point)
        self._monitor.offer(dataset.units.stated_cost(cost + self._blur(cost)), point)
        self._misfit = math.sqrt(squares) / dataset.data_norm
        self._monitor.session.tell("solving", self._misfit)

        blocks = self._blocks[side]
        if blocks is None:
            blocks = self._blocks[side] = self._new_blocks(system, other_side(side), squares)
            self._ages[side] = 0
        move, energy = blocks.solve(gradient)
        moved = combined(point.on(side), move, -self._pace.omega, dataset.threads, np.float32)
        self._point = point.replacing(side, moved)
        self._last = _Departure(point, cost, self._pace.gain(energy))
        self._cost = cost
        self._ages[side] += 1
        self._prior_costs[side] = None
        return energy

    def _new_blocks(self, system: LineSystem[DiagonalTerms], other: int, misfit: float) -> Blocks:
        """Without a ridge, a short line's block is nearly singular. It is damped by as much as it
        may gain while the `other` side moves, which the relative misfit tells."""
        dataset, width = self._dataset, self._point.width
        squares = np.diag(self._space.gram(other, system.other, width))
        share = 0.0 if self._ridged else RELAXATION.damping * misfit / dataset.data_norm**2
        return system.factorise(squares, share * width * squares / dataset.shape[other])

    def _prior_cost(self, prior: RidgePrior) -> float:
        """Each side's part is kept until that side moves."""
        total = prior.cost_of_offsets(self._point)
        if not prior.ridges.any():
            return total
        for side in SIDES:
            cost = self._prior_costs[side]
            if cost is None:
                gram = self._space.gram(side, self._point.on(side), self._point.rank)
                cost = self._prior_costs[side] = prior.cost_of_components(gram)
            total += cost
        return total

    def _blur(self, cost: float) -> float:
        """The error that float32 makes in a cost, in the sum and in the residuals."""
        return RELAXATION.rounding * (8 * cost + math.sqrt(cost) * self._dataset.data_norm)

    def _has_descended(self, last: _Departure, cost: float, side: int) -> bool:
        """Also drops the blocks of that side, if they gained far less than they promised."""
        gain = last.cost - cost + self._blur(last.cost)
        if not gain >= RELAXATION.poor * last.promise:
            self._blocks[side] = None
            if self._ages[side] == 1 and not gain >= 0:  # new blocks cannot be stale
                self._failed = True
            if self._ages[side] < RELAXATION.shortest_use:
                self._pace.retreat()
        return gain >= 0

    def _is_over(self) -> bool:
        pace, settings, norm = self._pace, self._monitor.session.settings, self._dataset.data_norm
        steps, energy = len(pace.energies), pace.energies[-1]
        if not math.isfinite(energy + self._cost):
            self._failed = True
        self._settled = (
            pace.remaining < RELAXATION.unfelt * settings.tol * self._cost
            or energy * min(pace.rate, 1) ** 2 <= (RELAXATION.rounding * norm) ** 2
            or 2 * self._cost <= (settings.exact_tol * norm) ** 2
        )
        stated = self._dataset.units.stated_cost(self._cost + self._blur(self._cost))
        if self._failed or self._settled or stated <= (settings.cost_target or 0):
            return True
        if steps >= RELAXATION.window:
            if not self._ridged and pace.rate > RELAXATION.slowest_without_ridge:
                return True
            pace.adapt()
        return steps >= min(RELAXATION.most_steps, RELAXATION.an_iteration * settings.max_iter)
