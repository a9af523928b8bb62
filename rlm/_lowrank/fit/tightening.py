"""From a rough fit to one that gross errors do not move, and to the noise of the other entries.

Each ALS step refits every line by one step of reweighted least squares. The loss starts convex, as
Huber's, and then becomes Cauchy's, while its scale falls with the residuals. So does the ridge,
which hides what the noise could make. This is the first half of an MM-estimator (Yohai, 1987): the
user's own loss then starts from here, at a scale that stays fixed.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlm._core.pattern import Pattern
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import ROWS, SIDES
from rlm._lowrank.engines.als import als_step
from rlm._lowrank.fit.initial import power_start
from rlm._lowrank.fit.policy import HASTY, TIGHTENING
from rlm._lowrank.likelihoods.base import Likelihood, residuals
from rlm._lowrank.likelihoods.line_scales import LineScales
from rlm._lowrank.likelihoods.robust import LEAST_NOISE, WIDTHS, RobustLoss, Robustness
from rlm._lowrank.line_system import DataTerms
from rlm._lowrank.problem.objective import Freedom, Objective
from rlm._lowrank.problem.problem import Problem
from rlm._lowrank.state.factors import Factors
from rlm._optimize.loop import alternate
from rlm._optimize.monitor import Monitor


class TighteningRidges(NamedTuple):
    """By default the components get the noise's spectral norm, or the problem's ridge if more."""

    learnt: bool = False
    """Whether the problem's ridges suit its noise already, and so are all there is."""
    on_offsets: bool = False
    """Whether the offsets have no ridge yet, and so need one that follows the noise."""
    yielding: bool = True
    """Whether that norm gives way where it may be hiding components."""


class _AnnealedLoss(Likelihood):
    """A robust loss that learns: each request for terms first updates the noise and the scales.

    `freedom` counts the fit's degrees of freedom, and `least_noise` is a floor under the noise.
    """

    def __init__(
        self,
        dataset: Dataset,
        freedom: Callable[[Factors], Freedom],
        least_noise: Callable[[], float],
    ) -> None:
        self._dataset = dataset
        self._count_freedom = freedom
        self._least_noise = least_noise
        self._buffers = [x.new_per_entry(np.float64) for x in dataset.patterns]
        self._scales: list[LineScales] = []
        self.noise = math.inf
        self.convex = True

    def begin_at(self, at: Factors) -> None:
        self._measure_noise(at)
        patterns, counts = self._dataset.patterns, self._dataset.counts
        self._scales = [LineScales(patterns[x], counts[x], self.common_scale) for x in SIDES]

    @property
    def common_scale(self) -> float:
        return WIDTHS["cauchy"] * self.noise

    def has_lagging_lines(self) -> bool:
        lagging = any(np.any(x.values > self.common_scale) for x in self._scales)
        return self._dataset.anywhere(lagging)

    def terms(self, side: int, pattern: Pattern, at: Factors) -> DataTerms:
        errors, scales = self._buffers[side], self._scales[side]
        if side == ROWS:
            self._measure_noise(at)  # which fills the buffer
        else:
            residuals(side, pattern, at, errors)
        scales.follow(errors, self._freedom.by_line[side], self.common_scale)
        return scales.terms(errors, self.convex)

    def _measure_noise(self, at: Factors) -> None:
        errors = residuals(ROWS, self._dataset.by_row, at, self._buffers[ROWS])
        sizes = self._dataset.residual_sizes(errors)
        self._freedom = self._count_freedom(at)
        self.noise = max(sizes.noise(self._freedom.share), self._least_noise())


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
        ridges: TighteningRidges,
        provisional: bool = False,
    ) -> None:
        self._problem = problem
        self._dataset = problem.dataset
        self._space = problem.space
        self._monitor = monitor
        self._rng = rng
        self._least_noise = max(least_noise, LEAST_NOISE)
        self._ridges = ridges
        self._has_learnt_ridges = ridges.learnt and problem.ridge > 0
        self._provisional = provisional
        self._slack = 1.0
        """The factor by which the ridge has given way."""
        self._steps = 0
        self._steps_at_floor = 0
        self._noise_at_growth = math.inf
        self._recent_noises: deque[float] = deque(maxlen=3)
        self.noise = math.inf

    def from_spectrum(self, iterations: int) -> Factors:
        """With no power iterations, the start is a random one."""
        loss = self._begin(self._space.without_components(self._problem.zero_offsets, np.float64))
        if self._problem.bias_ridges:
            for _ in range(TIGHTENING.convex_steps):
                self._step(loss)
        self._add_components(iterations, 0.0)
        self._steps = 0
        return self._run(loss)

    def from_guess(self, guess: Factors) -> Factors:
        return self._run(self._begin(self._space.in_precision(guess)))

    def _begin(self, guess: Factors) -> _AnnealedLoss:
        """The loss refers to this object. Kept here too, it would never free its buffers."""
        self._move_to(guess)
        loss = _AnnealedLoss(self._dataset, self._freedom, self._noise_floor)
        loss.begin_at(guess)
        self.noise = loss.noise
        return loss

    def _move_to(self, factors: Factors) -> None:
        self._factors = factors
        self._spectrum = self._space.spectrum(factors)

    def _run(self, loss: _AnnealedLoss) -> Factors:
        self._offer()
        if self._factors.width:
            alternate(
                lambda: self._step(loss),
                lambda: self._is_over(loss),
                self._monitor,
                "ALS: finding outliers",
            )
        rank = self._visible_rank if self._problem.ridge == 0 else None  # the lowest is preferred
        factors = self._space.in_precision(self._factors)
        return self._space.balanced(factors, self._spectrum, self._threshold, rank)

    def _step(self, loss: _AnnealedLoss) -> float:
        single = self.noise > TIGHTENING.single_noise and self._dataset.size > TIGHTENING.small
        factors = self._space.in_precision(self._factors, np.float32 if single else np.float64)
        loss.convex = self._steps < TIGHTENING.convex_steps
        objective = self._objective(factors.rank)._replace(likelihood=loss)
        self._factors, self._spectrum, _ = als_step(
            objective, factors, self._spectrum, self._threshold
        )
        self.noise = loss.noise
        self._steps += 1
        self._recent_noises.append(self.noise)
        self._drop_hidden_components()
        self._offer()
        return self.noise

    def _drop_hidden_components(self) -> None:
        """Once the noise is small, lines that lag far behind would take them for their outliers."""
        if self._has_learnt_ridges or self.noise >= TIGHTENING.explained:
            return
        if (kept := self._visible_rank) < self._factors.rank:
            self._move_to(
                self._space.balanced(self._factors, self._spectrum, self._threshold, kept)
            )

    def _add_components(self, iterations: int, least: float) -> bool:
        """One for each singular value of the residual above `least`. Returns whether there are any.

        The residual is reweighted, so that outliers and lines that lag have next to no part in it.
        """
        base, space = self._factors, self._space
        cauchy = RobustLoss(Robustness("cauchy", WIDTHS["cauchy"] * self.noise))
        objective = self._problem.objective(base.rank)._replace(likelihood=cauchy)
        reweighted = objective.majorised(base).dataset
        room = self._problem.rank - base.rank
        more = power_start(reweighted, space, room, base, iterations, self._rng)
        spectrum = space.spectrum(more)
        count = int(np.count_nonzero(spectrum.s >= least))
        if count == 0:
            return False
        more = space.balanced(more, spectrum.over(self._dataset.density), self._threshold, count)
        self._move_to(base.beside(more))
        self._recent_noises.clear()
        return True

    def _freedom(self, at: Factors) -> Freedom:
        if math.isfinite(self.noise):
            return self._objective(at.rank).freedom(at)
        return self._problem.objective(at.rank).freedom(at)

    def _noise_floor(self) -> float:
        """A given ridge leaves residuals of its own, which a loss must not take for outliers."""
        if self._has_learnt_ridges:
            return self._least_noise
        s, dataset = self._spectrum.s, self._dataset
        lost = np.minimum(self._problem.ridges(len(s)) / dataset.density, s)
        shrinkage = math.hypot(*lost) * math.sqrt(dataset.density / dataset.size)
        return max(self._least_noise, TIGHTENING.room * shrinkage)

    def _offer(self) -> None:
        cost = self._dataset.units.stated_cost(self._dataset.size * self.noise**2 / 2)
        self._monitor.offer(math.inf if self._provisional else cost, self._factors)
        self._monitor.session.tell("finding outliers", self.noise)

    def _is_over(self, loss: _AnnealedLoss) -> bool:
        """Where the noise has stopped falling, it first tries more components or less ridge."""
        policy, recent = TIGHTENING, self._recent_noises
        if self._steps >= policy.most_steps:
            return True
        if self._steps <= policy.convex_steps + 1:
            return False
        if self.noise == self._least_noise:
            self._steps_at_floor += 1
            return not loss.has_lagging_lines() or self._steps_at_floor > policy.patience
        if len(recent) < 3 or self.noise < (1 - policy.settled) * max(recent):
            return False
        return self._has_learnt_ridges or not (self._tries_growth() or self._tries_less_ridge())

    def _tries_growth(self) -> bool:
        has_room = self._factors.rank < self._problem.rank
        if not has_room or self.noise >= TIGHTENING.regrowth * self._noise_at_growth:
            return False
        self._noise_at_growth = self.noise
        return self._add_components(HASTY.power_iterations, max(self._alpha, self._problem.ridge))

    def _tries_less_ridge(self) -> bool:
        """What still hides may be most of the residual, and then holds the ridge up by itself."""
        hidden = np.any(self._spectrum.s < TIGHTENING.emerged * self._threshold)
        held_up = self._ridges.yielding and self._alpha > self._problem.ridge
        if not (hidden and held_up and self._slack > TIGHTENING.least_slack):
            return False
        self._slack *= TIGHTENING.shrink
        return True

    @property
    def _alpha(self) -> float:
        """The spectral norm of the noise, less the slack."""
        return self._slack * self._dataset.noise_edge(self.noise * math.sqrt(self._dataset.size))

    @property
    def _threshold(self) -> float:
        """The size below which a component is hidden."""
        share = TIGHTENING.waiting_size if self._has_learnt_ridges else TIGHTENING.knee
        return share * self._alpha / self._dataset.density

    @property
    def _visible_rank(self) -> int:
        return max(1, int(np.count_nonzero(self._spectrum.s > self._threshold)))

    def _objective(self, rank: int) -> Objective:
        problem = self._problem
        if self._has_learnt_ridges:
            return problem.objective(rank)
        chosen, knee = problem.hyperparameters, self._threshold
        if self._ridges.on_offsets:
            weight = self._dataset.units.weight_unit
            chosen = chosen._replace(bias_ridge=weight * self.noise**2 / TIGHTENING.offsets)
        ridges = self._alpha * knee / np.maximum(self._spectrum.s, knee)  # as on the ridge path
        ridges = np.maximum(ridges, problem.ridges(rank))
        return replace(problem, hyperparameters=chosen).objective(rank, ridges)
