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
from rlm._lowrank.engines.policy import RELAXATION
from rlm._lowrank.engines.schur import SchurSolver
from rlm._lowrank.engines.variable_projection import ProjectedIterate
from rlm._lowrank.problem.factors import Factors
from rlm._lowrank.problem.objective import Objective, Problem, dot
from rlm._lowrank.problem.observed import COLUMNS, ROWS
from rlm._optimize.loop import alternate
from rlm._optimize.monitor import Monitor


def pays(problem: Problem) -> bool:
    return problem.observed.size * problem.hyperparameters.width >= RELAXATION.least_work


def is_ridged(problem: Problem) -> bool:
    """Whether the ridge keeps short lines in hand, beside the data's spectral norm as noise."""
    edge = problem.observed.noise_edge(problem.observed.data_norm)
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


class Relaxation:
    def __init__(self, solver: SchurSolver, start: Factors, monitor: Monitor) -> None:
        self._solver, self._start, self._monitor = solver, start, monitor
        self._problem, self._observed = solver.problem, solver.observed
        self._restart(self._observed.in_precision(start, np.float32))
        self._blocks: list[Blocks | None] = [None, None]
        self._ages = [0, 0]
        self._cost, self._least_energy, self._next_balance = math.inf, math.inf, 0
        self._settled = self._failed = False
        self._ridged = is_ridged(self._problem)
        freedom = start.rank * (sum(self._observed.shape) - start.rank)
        self._pace = Pace(self._observed.size / freedom)

    def end(self) -> ProjectedIterate:
        alternate(self._point, self._step, self._is_over, self._monitor)
        # A start that needs no step may have more digits than float32 holds.
        if self._failed or len(self._pace.energies) == 1:
            return ProjectedIterate(self._solver, self._start)
        point, self._blocks[ROWS] = self._observed.in_precision(self._point), None
        end = ProjectedIterate(self._solver, point, preconditioner=self._blocks[COLUMNS])
        end.confirms = self._settled
        if self._ridged and self._pace.omega > RELAXATION.easy:
            # Where ALS is slow, Gauss-Newton's model overlooks most of what is left to gain.
            end.radius = RELAXATION.radius * math.sqrt(end.cost)
        return end

    def _step(self, _: Factors) -> Factors:
        energies = self._pace.energies
        # A line that swings out shows in the energy long before it does in the cost.
        swings = bool(energies) and energies[-1] > RELAXATION.swing * self._least_energy
        if swings or len(energies) == self._next_balance:
            self._blocks, self._least_energy = [None, None], math.inf
            self._restart(self._problem.rebalanced(self._point))
            self._next_balance = max(RELAXATION.first_balance, 2 * len(energies))
        energies.append(self._half_step(ROWS) + self._half_step(COLUMNS))
        self._least_energy = min(self._least_energy, energies[-1])
        return self._point

    def _restart(self, point: Factors) -> None:
        self._point = point
        self._last: _Departure | None = None
        self._penalties: list[float | None] = [None, None]

    def _half_step(self, side: int) -> float:
        """Returns its energy. It first judges the half-step before, and takes back a rise."""
        observed, point, last = self._observed, self._point, self._last
        objective = self._problem.objective(point.rank)
        squares, gradient = objective.gradient(side, point, np.float32)
        cost = squares / 2 + self._penalty(objective)
        if last is not None and not self._has_descended(last, cost, 1 - side):
            self._restart(last.point)
            return self._half_step(side)
        self._monitor.offer(observed.scaling.stated_cost(cost + self._blur(cost)), point)
        self._monitor.session.tell("solving", math.sqrt(squares) / observed.data_norm)

        if (blocks := self._blocks[side]) is None:
            blocks = self._blocks[side] = self._new_blocks(objective, side, squares)
            self._ages[side] = 0
        move, energy = blocks.solve(gradient)
        moved = combined(point[:2][side], move, -self._pace.omega, observed.threads, np.float32)
        self._point = point._replace(left=moved) if side == ROWS else point._replace(right=moved)
        self._last, self._cost = _Departure(point, cost, self._pace.gain(energy)), cost
        self._ages[side] += 1
        self._penalties[side] = None
        return energy

    def _new_blocks(self, objective: Objective, side: int, misfit: float) -> Blocks:
        """Without a ridge, a short line's block is nearly singular. It is damped by as much as it
        may gain while the other factor moves, which the relative misfit tells."""
        observed, other, width = self._observed, self._point[:2][1 - side], self._point.width
        squares = np.diag(observed.gram(1 - side, other, width))
        share = 0.0 if self._ridged else RELAXATION.damping * misfit / observed.data_norm**2
        damping = share * width * squares / observed.shape[1 - side]
        return objective.blocks(side, other, squares, damping)

    def _penalty(self, objective: Objective) -> float:
        total = objective.of_offsets(self._point)
        for side, known in enumerate(self._penalties if objective.ridges.any() else ()):
            if known is None:
                gram = self._observed.gram(side, self._point[:2][side], self._point.rank)
                known = self._penalties[side] = dot(objective.ridges, np.diag(gram)) / 2
            total += known
        return total

    def _blur(self, cost: float) -> float:
        """What float32 makes of a cost, in the sum and in the residuals."""
        return RELAXATION.rounding * (8 * cost + math.sqrt(cost) * self._observed.data_norm)

    def _has_descended(self, last: _Departure, cost: float, side: int) -> bool:
        """Also drops the blocks of that side, if they gained far less than they promised."""
        gain = last.cost - cost + self._blur(last.cost)
        if not gain >= RELAXATION.poor * last.promise:
            self._blocks[side] = None
            self._failed |= self._ages[side] == 1 and not gain >= 0  # new blocks cannot be stale
            if self._ages[side] < RELAXATION.shortest_use:
                self._pace.retreat()
        return gain >= 0

    def _is_over(self, _: Factors) -> bool:
        pace, settings, norm = self._pace, self._monitor.session.settings, self._observed.data_norm
        steps, energy = len(pace.energies), pace.energies[-1]
        self._failed |= not math.isfinite(energy + self._cost)
        self._settled = (
            pace.remaining < RELAXATION.unfelt * settings.tol * self._cost
            or energy * min(pace.rate, 1) ** 2 <= (RELAXATION.rounding * norm) ** 2
            or 2 * self._cost <= (settings.exact_tol * norm) ** 2
        )
        stated = self._observed.scaling.stated_cost(self._cost + self._blur(self._cost))
        if self._failed or self._settled or stated <= (settings.cost_target or 0):
            return True
        if steps >= RELAXATION.window:
            if not self._ridged and pace.rate > RELAXATION.slowest_without_ridge:
                return True
            pace.adapt()
        return steps >= min(RELAXATION.most_steps, RELAXATION.an_iteration * settings.max_iter)
