"""Leads a guess into the right basin on small stand-ins for the tensor.

Terms that are alike make long, curved valleys. The whitened core has the same terms, but well
apart, so its fit is quick from almost anywhere. It also weights the noise wrongly, so the whitening
is then undone in stages.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor
from rlm._optimize.stopping import Budget, Convergence
from rlm._tensors.algebra.iterate import Problem, ProjectedIterate, SegreIterate
from rlm._tensors.algebra.target import Target
from rlm._tensors.fit.compression import Core, compressed, whitened
from rlm._tensors.fit.start import pencil_terms, random_terms

_STAGES = 3
_STAGE_STEPS = 40
_STAGE_TOL = 1e-3
_LEAST_NOISE = 1e-8
_TOO_NOISY = 0.3  # to whiten
_PENCILS = 4
_NEAR = 0.3
_DEAR_PASS = 2_000_000  # multiply-adds; above, the core is solved to the end first


@dataclass(frozen=True)
class _StandInProblem(Problem):
    to_core: Callable[[Terms], Terms]
    guide: "Guide"


class _StandIn(ProjectedIterate):
    """It reports the point and the cost that it stands for."""

    problem: _StandInProblem

    @cached_property
    def in_core(self) -> Terms:
        return self.problem.to_core(self.terms)

    @cached_property
    def point(self) -> Terms:
        return self.problem.guide.core.lifted(self.in_core)

    @cached_property
    def stated(self) -> tuple[float, float]:
        return self.problem.guide.judged(self.in_core)

    @property
    def stated_cost(self) -> float:
        return self.stated[0] * self.target.unit * self.target.unit

    @property
    def stated_grad_norm(self) -> float:
        return self.stated[1]


class Guide:
    """Missing cells are taken from `filling` or, without one, count as zeros."""

    def __init__(
        self, problem: Problem, rank: int, rng: np.random.Generator, filling: Terms | None = None
    ) -> None:
        self._problem, self._rank, self._rng = problem, rank, rng
        target = problem.target
        tensor, norm = target.values, target.norm
        if target.mask is not None:
            tensor = tensor / target.density if filling is None else target.filled(filling)
            norm = float(np.linalg.norm(tensor.reshape(-1)))
        self.core = compressed(tensor, rank, rng)
        self._small = small = Target(self.core.values, unit=target.unit)
        self._tail = max(norm**2 - small.norm**2, 0) + 1e-15 * norm**2
        # The noise is measured on what lies outside the core, less what the bases could fit.
        turns = sum((n - m) * m for n, m in zip(target.shape, small.shape, strict=True))
        self._outside = tensor.size - small.cells - turns

    def algebraic_start(self) -> Terms | None:
        """In the core."""
        problem, best = Problem(self._small, self._problem.deadline), None
        for terms in pencil_terms(self.core.values, self._rank, _PENCILS, self._rng):
            fit = ProjectedIterate(problem, terms).refitted()
            best = fit if best is None or fit.cost < best.cost else best
            if self._is_near(best.cost + self._tail / 2):
                break
        return None if best is None else best.terms

    def guess(self, algebraic: bool, boldness: float, monitor: Monitor) -> Terms:
        """The first stage raises what lies above `boldness` times the noise."""
        terms = self.algebraic_start() if algebraic else None
        if terms is None or not self._is_near(self.judged(terms)[0]):
            terms = terms or random_terms(self._small.shape, self._rank, self._rng)
            terms = self._through_stages(terms, boldness, monitor)
        if self._problem.target.values.size * self._rank > _DEAR_PASS and self._small.norm > 0:
            terms = self._descend(None, terms, 1e-9, monitor).terms
        return self.core.lifted(terms)

    def _through_stages(self, terms: Terms, boldness: float, monitor: Monitor) -> Terms:
        for stage in range(_STAGES if self._small.norm > 0 else 0):
            if (level := self._noise * boldness * 10**stage) > _TOO_NOISY:
                break
            white = whitened(self.core.values, level)
            last = self._descend(white, white.lowered(terms), _STAGE_TOL, monitor)
            terms = last.in_core
            if self._is_near(last.stated[0]):
                break
        return terms

    def _is_near(self, cost: float) -> bool:
        return self.leaves_little(cost) or self.leaves_noise(cost, 10)

    def leaves_little(self, cost: float) -> bool:
        """Whether what is left to fit is small beside the weakest slice."""
        return 2 * cost - self._tail < _NEAR**2 * self._weakest

    def judged(self, terms: Terms) -> tuple[float, float]:
        """The cost of terms in the core, and the stated gradient norm within it."""
        if self._problem.target.mask is not None:
            at = SegreIterate(self._problem, self.core.lifted(terms))
            return at.cost, at.stated_grad_norm
        at = SegreIterate(Problem(self._small, math.inf), terms)
        return at.cost + self._tail / 2, at.stated_grad_norm

    def leaves_noise(self, cost: float, slack: float = 1.0) -> bool:
        """Whether no more is left in the core than noise would leave, to 3 standard deviations."""
        if self._problem.target.mask is not None or self._outside < 10:
            return False
        inside = max(self._small.cells - self._rank * segre.dimension(self._small.shape), 1)
        margin = 1 + 3 * math.sqrt(2 / inside + 2 / self._outside)
        return 2 * cost - self._tail <= slack * margin * inside * self._tail / self._outside

    @cached_property
    def _weakest(self) -> float:
        """The least sum of squares of a slice of the core."""
        slices = (self.core.values.take(-1, mode) for mode in range(self.core.values.ndim))
        return min(float(np.vdot(x, x)) for x in slices)

    @cached_property
    def _noise(self) -> float:
        """In the core, as a share of its norm."""
        small = self._small
        if self._outside >= 10:
            squares = small.cells * self._tail / self._outside
        else:
            # The weakest slice bounds the noise, and is mostly well above it.
            squares = self._weakest * min(small.shape) / 1e3
        return max(math.sqrt(squares) / small.norm, _LEAST_NOISE)

    def _descend(self, white: Core | None, terms: Terms, tol: float, monitor: Monitor) -> _StandIn:
        target = self._small if white is None else Target(white.values, unit=self._small.unit)
        to_core = (lambda x: x) if white is None else white.lifted
        start = _StandIn(_StandInProblem(target, self._problem.deadline, to_core, self), terms)
        settings = dataclasses.replace(
            monitor.session.settings, tol=tol, cost_target=None, grad_target=None
        )
        stopping = Budget(Convergence(settings), _STAGE_STEPS)
        return minimize(start.refitted(), settings.new_rule(), stopping, monitor)[0]
