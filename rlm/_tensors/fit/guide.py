"""Leads a guess into the right basin, by fitting small stand-ins for the tensor.

Nearly collinear terms make long, curved valleys in the cost. The whitened core has the same terms,
but well apart, so its fit is quick from almost anywhere. It also weights the noise wrongly, so the
whitening is then undone in stages.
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
from rlm._tensors.fit.compression import Core, compress, whiten
from rlm._tensors.fit.start import pencil_terms, random_terms

_STAGES = 3
_STAGE_STEPS = 40
_STAGE_TOL = 1e-3
_LEAST_NOISE = 1e-8
_TOO_NOISY = 0.3  # at a higher relative noise level, the core is not whitened
_PENCILS = 4  # the most algebraic guesses to try
_NEAR = 0.3  # a residual is small if its norm is below this share of the weakest slice's
_FEWEST_NOISE_CELLS = 10  # with fewer degrees of freedom outside the core, noise is not measured
# If a pass over the tensor takes more multiply-adds than this, the core is first fitted to the end.
_COSTLY_PASS = 2_000_000
_CORE_TOL = 1e-9  # the tolerance of that fit


@dataclass(frozen=True)
class _StandInProblem(Problem):
    to_core: Callable[[Terms], Terms]
    guide: "Guide"


class _StandIn(ProjectedIterate):
    """An iterate on a core, which reports the point and the cost that it has on the tensor."""

    problem: _StandInProblem

    @cached_property
    def in_core(self) -> Terms:
        return self.problem.to_core(self.terms)

    @cached_property
    def point(self) -> Terms:
        return self.problem.guide.core.lift(self.in_core)

    @cached_property
    def stated(self) -> tuple[float, float]:
        return self.problem.guide.evaluate(self.in_core)

    @property
    def stated_cost(self) -> float:
        return self.stated[0] * self.target.unit * self.target.unit

    @property
    def stated_grad_norm(self) -> float:
        return self.stated[1]


class Guide:
    """Makes guesses on a compressed core of the tensor.

    Missing cells are taken from the terms `filling` or, without those, count as zeros.
    """

    def __init__(
        self, problem: Problem, rank: int, rng: np.random.Generator, filling: Terms | None = None
    ) -> None:
        self._problem = problem
        self._rank = rank
        self._rng = rng
        target = problem.target
        assert isinstance(target, Target)
        tensor = target.values
        norm = target.norm
        if target.mask is not None:
            tensor = tensor / target.density if filling is None else target.filled(filling)
            norm = float(np.linalg.norm(tensor.reshape(-1)))
        self.core = compress(tensor, rank, rng)
        self._small = small = Target(self.core.values, unit=target.unit)
        # The sum of squares that lies outside the core.
        self._tail = max(norm**2 - small.norm**2, 0) + 1e-15 * norm**2
        # The noise is measured on what lies outside the core, less what the bases could fit.
        basis_freedom = sum((n - m) * m for n, m in zip(target.shape, small.shape, strict=True))
        self._outside = tensor.size - small.cells - basis_freedom

    def algebraic_start(self) -> Terms | None:
        """The best of a few algebraic guesses, as terms of the core. None if there is none."""
        problem = Problem(self._small, self._problem.deadline)
        best = None
        for terms in pencil_terms(self.core.values, self._rank, _PENCILS, self._rng):
            fit = ProjectedIterate(problem, terms).refit_first_mode()
            if best is None or fit.cost < best.cost:
                best = fit
            if self._is_near(best.cost + self._tail / 2):
                break
        return None if best is None else best.terms

    def guess(self, algebraic: bool, boldness: float, monitor: Monitor) -> Terms:
        """A guess at the tensor's terms.

        The first stage whitens the directions that are stronger than `boldness` times the noise.
        """
        terms = self.algebraic_start() if algebraic else None
        if terms is None or not self._is_near(self.evaluate(terms)[0]):
            if terms is None:
                terms = random_terms(self._small.shape, self._rank, self._rng)
            terms = self._fit_in_stages(terms, boldness, monitor)
        cells = math.prod(self._problem.target.shape)
        if cells * self._rank > _COSTLY_PASS and self._small.norm > 0:
            terms = self._descend(None, terms, _CORE_TOL, monitor).terms
        return self.core.lift(terms)

    def _fit_in_stages(self, terms: Terms, boldness: float, monitor: Monitor) -> Terms:
        if not self._small.norm > 0:
            return terms
        for stage in range(_STAGES):
            level = self._noise * boldness * 10**stage
            if level > _TOO_NOISY:
                break
            white = whiten(self.core.values, level)
            last = self._descend(white, white.lower(terms), _STAGE_TOL, monitor)
            terms = last.in_core
            if self._is_near(last.stated[0]):
                break
        return terms

    def _is_near(self, cost: float) -> bool:
        return self.leaves_little(cost) or self.leaves_noise(cost, slack=10)

    def leaves_little(self, cost: float) -> bool:
        """Whether what is left to fit is small beside the weakest slice."""
        return 2 * cost - self._tail < _NEAR**2 * self._weakest

    def evaluate(self, terms: Terms) -> tuple[float, float]:
        """For terms of the core, their cost on the tensor and the stated norm of the gradient.

        Where no cell is missing, the gradient is taken within the core.
        """
        if not self._problem.target.is_whole:
            at = SegreIterate(self._problem, self.core.lift(terms))
            return at.cost, at.stated_grad_norm
        at = SegreIterate(Problem(self._small, math.inf), terms)
        return at.cost + self._tail / 2, at.stated_grad_norm

    def leaves_noise(self, cost: float, slack: float = 1.0) -> bool:
        """Whether no more is left in the core than noise would leave, to 3 standard deviations."""
        if not self._problem.target.is_whole or self._outside < _FEWEST_NOISE_CELLS:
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
        """An estimate of the noise in the core, as a share of the core's norm."""
        small = self._small
        if self._outside >= _FEWEST_NOISE_CELLS:
            squares = small.cells * self._tail / self._outside
        else:
            # The weakest slice bounds the noise, and is mostly well above it.
            squares = self._weakest * min(small.shape) / 1e3
        return max(math.sqrt(squares) / small.norm, _LEAST_NOISE)

    def _descend(self, white: Core | None, terms: Terms, tol: float, monitor: Monitor) -> _StandIn:
        """Fits the whitened core `white` or, if that is None, the plain core."""
        target = self._small if white is None else Target(white.values, unit=self._small.unit)
        to_core = (lambda x: x) if white is None else white.lift
        start = _StandIn(_StandInProblem(target, self._problem.deadline, to_core, self), terms)
        settings = dataclasses.replace(
            monitor.session.settings, tol=tol, cost_target=None, grad_target=None
        )
        stopping = Budget(Convergence(settings), _STAGE_STEPS)
        return minimize(start.refit_first_mode(), settings.new_rule(), stopping, monitor)[0]
