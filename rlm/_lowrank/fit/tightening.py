"""From a rough fit to one that gross errors do not move, and to the noise of the other entries.

Each ALS step refits every line by one step of reweighted least squares. The loss starts convex, as
Huber's, and then becomes Cauchy's, while its scale falls with the residuals. So does the ridge,
which hides what the noise could make. This is the first half of an MM-estimator (Yohai, 1987): the
user's own loss then starts from here, at a scale that stays fixed.
"""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._lowrank.engines.als import als_step
from rlm._lowrank.fit.initial import power_start
from rlm._lowrank.fit.policy import HASTY, TIGHTENING
from rlm._lowrank.problem.factors import Factors, balanced
from rlm._lowrank.problem.objective import Freedom, Objective, Problem
from rlm._lowrank.problem.observed import ROWS, Observed
from rlm._lowrank.problem.robustness import LEAST_NOISE, WIDTHS, LineScales, Robustness
from rlm._optimize.loop import alternate
from rlm._optimize.monitor import Monitor
from rlm._typing import Factor


class Ridges(NamedTuple):
    """By default the components get the noise's spectral norm, or the problem's ridge if more."""

    learnt: bool = False
    """Whether the problem's ridges suit its noise already, and so are all there is."""
    on_offsets: bool = False
    """Whether the offsets have no ridge yet, and so need one that follows the noise."""
    yielding: bool = True
    """Whether that norm gives way where it may be hiding components."""


class Tightening:
    """All is in the solver's units. The noise is taken to be no less than `least_noise`.

    A `provisional` path offers its points at no cost, since theirs would not compare with that of
    another start.
    """

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        rng: np.random.Generator,
        least_noise: float,
        ridges: Ridges,
        provisional: bool = False,
    ) -> None:
        self._problem, self._observed, self._monitor = problem, problem.observed, monitor
        self._least, self._provisional = max(least_noise, LEAST_NOISE), provisional
        self._ridges, self._learnt = ridges, ridges.learnt and problem.ridge > 0
        self._buffers = [x.new_per_entry(np.float64) for x in self._observed.patterns]
        self._scales: list[LineScales] = []
        self._freedom: Freedom
        self._factors: Factors
        self._slack, self._steps, self._steps_at_floor = 1.0, 0, 0
        self._rng, self.noise, self._grown_at = rng, math.inf, math.inf
        self._noises: deque[float] = deque(maxlen=3)

    def from_spectrum(self, iterations: int) -> Factors:
        """With no power iterations, the start is a random one."""
        observed, problem = self._observed, self._problem
        self._begin(observed.without_components(problem.zero_offsets, np.float64))
        for _ in range(TIGHTENING.convex_steps if problem.bias_ridges else 0):
            self._step(self._factors)
        self._has_grown(iterations, 0.0)
        self._steps = 0
        return self._end()

    def from_guess(self, guess: Factors) -> Factors:
        self._begin(self._observed.in_precision(guess))
        return self._end()

    def _begin(self, guess: Factors) -> None:
        observed = self._observed
        self._factors, self._spectrum = guess, observed.spectrum(guess)
        self._measure(guess)
        first = WIDTHS["cauchy"] * self.noise
        self._scales = [
            LineScales(*x, first) for x in zip(observed.patterns, observed.counts, strict=True)
        ]

    def _end(self) -> Factors:
        self._offer()
        if self._factors.width:
            alternate(self._factors, self._step, self._is_over, self._monitor)
        rank = None
        if self._problem.ridge == 0:  # the lowest rank is preferred
            rank = max(1, int(np.count_nonzero(self._spectrum.s > self._threshold)))
        factors = self._observed.in_precision(self._factors)
        return balanced(factors, self._spectrum, self._threshold, self._observed, rank)

    def _step(self, _: Factors) -> Factors:
        single = self.noise > TIGHTENING.single_noise and self._observed.size > TIGHTENING.small
        factors = self._observed.in_precision(self._factors, np.float32 if single else np.float64)
        objective = self._objective(factors.rank)

        def reweighted(side: int, left: Factor, right: Factor) -> Objective:
            at = factors._replace(left=left, right=right)
            return objective._replace(observed=self._reweighted(side, self._observed, at))

        end = als_step(objective, factors, self._spectrum, self._threshold, reweighted)
        self._factors, self._spectrum, self._steps = end.point, end.spectrum, self._steps + 1
        self._noises.append(self.noise)
        self._drop_hidden_components()
        self._offer()
        return self._factors

    def _drop_hidden_components(self) -> None:
        """Once the noise is small, lines that lag far behind would take them for their outliers."""
        kept = max(1, int(np.count_nonzero(self._spectrum.s > self._threshold)))
        if self.noise < TIGHTENING.explained and kept < self._factors.rank and not self._learnt:
            self._factors = balanced(
                self._factors, self._spectrum, self._threshold, self._observed, kept
            )
            self._spectrum = self._observed.spectrum(self._factors)

    def _has_grown(self, iterations: int, least: float) -> bool:
        """By the residual's singular values above `least`. Gross errors have next to no part in
        those, and nor have lines that lag."""
        base, observed = self._factors, self._observed
        robustness = Robustness(
            "cauchy", WIDTHS["cauchy"] * self.noise * self._problem.residual_unit
        )
        weighted = replace(self._problem, robustness=robustness).majorised(base).observed
        more = power_start(weighted, self._problem.rank - base.rank, base, iterations, self._rng)
        known = observed.spectrum(more)
        if not (count := int(np.count_nonzero(known.s >= least))):
            return False
        more = balanced(more, known.over(observed.density), self._threshold, observed, count)
        self._factors = base.beside(more)
        self._spectrum = observed.spectrum(self._factors)
        self._noises.clear()
        return True

    def _reweighted(self, side: int, observed: Observed, at: Factors) -> Observed:
        """The rows' residuals also measure the noise."""
        residuals = self._buffers[side]
        if side == ROWS:
            self._measure(at)
        else:
            self._observed.residuals_by(side, at, residuals)
        scales, convex = self._scales[side], self._steps < TIGHTENING.convex_steps
        scales.follow(residuals, self._freedom[:2][side], WIDTHS["cauchy"] * self.noise)
        return observed.with_pattern(side, scales.reweighted(residuals, convex))

    def _measure(self, at: Factors) -> None:
        observed = self._observed
        sizes = observed.sizes(observed.residuals_by(ROWS, at, self._buffers[ROWS]))
        objective = self._objective(at.rank) if math.isfinite(self.noise) else None
        self._freedom = (objective or self._problem.objective(at.rank)).freedom(at)
        floor = max(self._least, TIGHTENING.room * self._shrinkage)
        self.noise = max(sizes.noise(self._freedom.share), floor)

    @property
    def _shrinkage(self) -> float:
        """The RMS residual that a given ridge leaves. A loss must not take that for outliers."""
        if self._learnt:
            return 0.0
        s, observed = self._spectrum.s, self._observed
        lost = np.minimum(self._problem.ridges(len(s)) / observed.density, s)
        return math.hypot(*lost) * math.sqrt(observed.density / observed.size)

    def _offer(self) -> None:
        observed = self._observed
        cost = observed.scaling.stated_cost(observed.size * self.noise**2 / 2)
        self._monitor.offer(math.inf if self._provisional else cost, self._factors)
        self._monitor.session.tell("finding outliers", self.noise)

    def _is_over(self, _: Factors) -> bool:
        policy = TIGHTENING
        if self._steps <= policy.convex_steps + 1 or self._steps >= policy.most_steps:
            return self._steps >= policy.most_steps
        if self.noise == self._least:
            self._steps_at_floor += 1
            floor = WIDTHS["cauchy"] * self.noise
            lagging = any(np.any(x.values > floor) for x in self._scales)
            return not self._observed.comm.any(lagging) or self._steps_at_floor > policy.patience
        if len(self._noises) < 3 or self.noise < (1 - policy.settled) * max(self._noises):
            return False
        if self._learnt:
            return True
        if (
            self._factors.rank < self._problem.rank
            and self.noise < policy.regrowth * self._grown_at
        ):
            self._grown_at, least = self.noise, max(self._alpha, self._problem.ridge)
            if self._has_grown(HASTY.power_iterations, least):
                return False
        # What still hides may be most of the residual, and then holds the ridge up by itself.
        hidden = np.any(self._spectrum.s < policy.emerged * self._threshold)
        held_up = self._ridges.yielding and self._alpha > self._problem.ridge
        if not (hidden and held_up and self._slack > policy.least_slack):
            return True
        self._slack *= policy.shrink
        return False

    @property
    def _alpha(self) -> float:
        """The spectral norm of the noise, less the slack."""
        return self._slack * self._observed.noise_edge(self.noise * math.sqrt(self._observed.size))

    @property
    def _threshold(self) -> float:
        share = TIGHTENING.waiting_size if self._learnt else TIGHTENING.knee
        return share * self._alpha / self._observed.density

    def _objective(self, rank: int) -> Objective:
        problem = self._problem
        chosen, knee = problem.hyperparameters, self._threshold
        if self._learnt:
            return problem.objective(rank)
        if self._ridges.on_offsets:
            weight = self._observed.scaling.weight_unit
            chosen = chosen._replace(bias_ridge=weight * self.noise**2 / TIGHTENING.offsets)
        ridges = self._alpha * knee / np.maximum(self._spectrum.s, knee)  # as on the ridge path
        ridges = np.maximum(ridges, problem.ridges(rank))
        return replace(problem, hyperparameters=chosen).objective(rank, ridges)
