"""The ridge path: a sequence of easier problems that leads into the right basin.

A large ridge α hides every component of X below α / density, and leaves a problem without false
minima. As α falls, components emerge one by one. Each one's ridge is weighted by ε / max(s, ε), a
log-det penalty that leaves large components alone (Kümmerle and Mayrink Verdun, ICML 2021).

α may fall at once to the spectral norm that the residual would have if it were noise, for nothing
spurious can emerge above that. Below it, α falls by a fixed factor a stage. Early stages take
alternating sweeps, a quarter of the cost of a step, for as long as those keep up.
"""

import math
from dataclasses import dataclass

import numpy as np

from rlm._completion.balance import Factors, balanced, spectrum
from rlm._completion.problem import ReducedProblem
from rlm._completion.reduced import ReducedIterate
from rlm._completion.sweeps import sweep
from rlm._solvers.loop import minimize
from rlm._solvers.monitor import Monitor
from rlm._solvers.rule import Rule
from rlm._solvers.stopping import Stage
from rlm._typing import Floats

_SHRINK = 0.7
_EMERGING = (0.3, 8.0)  # times α / density; traps form while a component crosses this range
_CLEAR = 10.0  # a component this many times the residual's size needs no more guidance
_LAGGING = 2.5
_SWEEP_GAIN = 0.03
_MOST_SWEEPS = 10  # at one ridge
_SWEEP_MISFIT = 0.02  # of the data; below, a sweep's cost has too few digits in float32


@dataclass(frozen=True)
class Pace:
    shrink: float
    """The factor on α while a component emerges."""
    steps: int
    gain: float
    """A stage ends after `steps` steps, or at one that gains less than this share."""
    knee: float
    """ε, in units of α / density."""
    emerged: float
    """The path ends once every component is this many times α / density."""
    first: float = 0.5
    """The first α, as a share of the largest singular value of P_Ω(A)."""
    sweeps: bool = False


BRISK = Pace(shrink=_SHRINK, steps=4, gain=1e-2, knee=1.0, emerged=30, sweeps=True)
THOROUGH = Pace(shrink=0.6, steps=6, gain=3e-3, knee=1.0, emerged=1e3)
"""For gaps with structure, where single rows stay nearly singular long after all has emerged."""
PATIENT = Pace(shrink=0.85, steps=8, gain=1e-3, knee=1.0, emerged=1e3)
MOST_PATIENT = Pace(shrink=0.93, steps=8, gain=1e-3, knee=0.5, emerged=1e3)
LOOSE = Pace(shrink=0.3, steps=4, gain=1e-2, knee=1e9, emerged=1e4, first=0.01)
"""A plain ridge that starts low. It forgets little of a random basis, so such starts differ."""


class RidgePath:
    """`start` is P_Ω(A) on an orthonormal basis, or else the point that a path had at `alpha`."""

    def __init__(
        self,
        problem: ReducedProblem,
        start: Factors,
        pace: Pace,
        monitor: Monitor,
        exact_only: bool = False,
        alpha: float | None = None,
    ) -> None:
        self._exact_only = exact_only
        self._problem, self._pace, self._monitor = problem, pace, monitor
        self._observed = observed = problem.observed
        self._factors = start
        self._spectrum = spectrum(*observed.grams(start))
        self._alpha = alpha or pace.first * float(self._spectrum.s[0])
        if alpha is None:
            self._spectrum = self._spectrum.over(observed.density)
        self.misfit = observed.data_norm

    def follow(self, damping: Rule) -> Factors:
        """A start for the problem as posed."""
        if self._alpha == 0:
            return self._observed.in_double(self._balanced(0))
        self._announce()
        self._monitor.offer(math.inf, self._balanced())
        arrived = self._pace.sweeps and self._sweep_while_quick()
        self._factors = self._observed.in_double(self._factors)
        while not (arrived or self._at_end()):
            self._stage(damping)
        self._monitor.level = 0.0
        if self._problem.ridge:
            return self._balanced()
        # What is still hidden is not needed for the fit, and the lowest rank is preferred.
        return self._balanced(int(np.count_nonzero(self._spectrum.s > self._threshold)))

    def _announce(self) -> None:
        self._monitor.level = self._alpha
        self._monitor.session.tell("ridge path", self.misfit / self._observed.data_norm)

    @property
    def shows_noise(self) -> bool:
        """On the way to an exact fit, the residual falls with α."""
        return self._exact_only and self._noise_edge > _LAGGING * self._alpha

    @property
    def _threshold(self) -> float:
        return max(self._alpha, self._problem.ridge) / self._observed.density

    @property
    def _noise_edge(self) -> float:
        """The spectral norm of a random matrix as large as the residual."""
        return self.misfit * sum(1 / math.sqrt(side) for side in self._observed.shape)

    def _at_end(self) -> bool:
        s = self._spectrum.s
        return bool(
            self._alpha <= self._problem.ridge
            or self.shows_noise
            or s[-1] > self._pace.emerged * self._threshold
            or self._threshold < 1e-13 * s[0]
            or self.misfit <= self._problem.tol * self._observed.data_norm
        )

    def _ridges(self) -> Floats:
        knee = self._pace.knee * self._threshold
        weights = knee / np.maximum(self._spectrum.s, knee)
        return np.maximum(self._alpha * weights, self._problem.ridge)

    def _balanced(self, rank: int | None = None) -> Factors:
        """Hidden components keep a right factor of the threshold's size, and so can grow."""
        threads = self._observed.threads
        return balanced(self._factors, self._spectrum, self._threshold, threads, rank)

    def _stage(self, damping: Rule) -> None:
        self._announce()
        start = ReducedIterate(self._problem, self._balanced(), self._ridges())
        last, _ = minimize(start, damping, Stage(self._pace.steps, self._pace.gain), self._monitor)
        self._factors, self._spectrum, self.misfit = last.point, last.spectrum, last.residual_norm
        sizes = self._spectrum.s / self._threshold
        if self._pace.shrink > _SHRINK and np.any((sizes > _EMERGING[0]) & (sizes < _EMERGING[1])):
            self._alpha *= self._pace.shrink
        else:
            shrink = min(_SHRINK, self._pace.shrink)
            self._alpha = max(min(shrink * self._alpha, 2 * self._noise_edge), 1e-3 * self._alpha)

    def _sweep_while_quick(self) -> bool:
        """Whether the sweeps reached the path's end."""
        observed, idle = self._observed, 0
        while idle < _MOST_SWEEPS and self.misfit > _SWEEP_MISFIT * observed.data_norm:
            self._monitor.session.check()
            gain = self._sweep()
            alpha = min(self._alpha * (_SHRINK if gain < _SWEEP_GAIN else 1), self._noise_edge)
            idle = 0 if alpha < 0.85 * self._alpha else idle + 1
            self._alpha = max(alpha, 0.1 * self._alpha)
            clear = self._spectrum.s[-1] * math.sqrt(observed.density) > _CLEAR * self.misfit
            if clear or self._at_end():
                return True
        return False

    def _sweep(self) -> float:
        problem, observed = self._problem, self._observed
        self._factors, self._spectrum, self.misfit, gain = sweep(
            observed,
            self._factors,
            self._spectrum,
            self._threshold,
            self._ridges(),
            problem.ridges.offsets,
        )
        self._announce()
        cost = self.misfit**2 / 2 + problem.ridge * float(self._spectrum.s.sum())
        self._monitor.offer(observed.frame.stated_cost(cost), self._factors)
        return gain
