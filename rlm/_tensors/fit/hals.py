"""ALS steps for non-negative CP: the cheap way to a basin, and to its pattern of zeros.

Each refits the modes in turn by coordinate descent (HALS: Cichocki and Phan, 2009). The later
modes see the earlier ones carried on along their last change, by a share that shrinks whenever the
cost rises (Ang, Cohen, Gillis and Hien, 2021). Levenberg-Marquardt goes on from the end.
"""

import math
import sys
from collections import deque
from collections.abc import Callable

import numpy as np

from rlm._core.segre import refit_rows
from rlm._manifolds import segre
from rlm._manifolds.segre import Terms
from rlm._optimize.loop import alternate
from rlm._optimize.monitor import Monitor
from rlm._tensors.algebra.iterate import Problem
from rlm._tensors.algebra.masked_system import MaskedSystem
from rlm._tensors.algebra.target import Target
from rlm._typing import Floats

SWEEPS = 4  # over the terms, in one refit of a mode
_FIRST_SHARE, _GROWTH, _SLOW_GROWTH, _SHRINK = 0.5, 1.05, 1.01, 1.5  # the paper's
_WINDOW = 4  # steps, over which the gain is taken
_MOST_STEPS = 150  # a slower fit is in a swamp, which second-order steps cross sooner
_BLURRED = 1e-7  # of the data's squares; below, a cost that is a difference has too few digits


class Hals:
    """From feasible terms. `terms` and `cost` are the best so far."""

    def __init__(self, problem: Problem, start: Terms, monitor: Monitor) -> None:
        assert isinstance(problem.target, Target)
        self._problem, self._target, self._monitor = problem, problem.target, monitor
        first, *rest = start.factors
        self._factors = [first * start.weights, *rest]
        self._ahead = list(self._factors)
        self._share, self._largest_share = 0.0, 1.0
        self._steps = 0
        self._costs: deque[float] = deque(maxlen=_WINDOW + 1)
        self.terms, self.cost, self._latest = start, math.inf, math.inf

    def settles(self, tol: float, is_near: Callable[[float], bool]) -> bool:
        """Runs until a step gains no more than this share, and tells whether that was the end.

        It ends sooner at a cost that `is_near` a minimum, once the zeros have had time to form.
        """
        unit, target = self._target.unit, self._monitor.session.settings.cost_target or 0.0

        steps_before = self._steps

        def is_settled() -> bool:
            return (
                len(self._costs) > _WINDOW
                and self._costs[0] - self.cost <= _WINDOW * tol * self.cost
            )

        def is_over() -> bool:
            steps = self._steps - steps_before
            blurred = not self.cost > _BLURRED * self._target.norm**2
            arrived = self.cost * unit * unit <= target or (steps >= _WINDOW and is_near(self.cost))
            return blurred or arrived or is_settled() or steps >= _MOST_STEPS

        alternate(self._step, is_over, self._monitor, "ALS")
        return is_settled()

    def _step(self) -> float:
        ahead, value = self._ahead, 0.0
        for mode, products in self._target.data_products(ahead):
            old, bounded = self._factors[mode], self._problem.non_negative[mode]
            self._factors[mode] = new = ahead[mode].copy()
            value = refit_rows(new, products, self._blocks(mode), bounded, SWEEPS)
            further = new + self._share * (new - old)
            ahead[mode] = np.maximum(further, 0, out=further) if bounded else further
        cost = self._target.norm**2 / 2 + value
        if cost < self.cost:
            self.terms, self.cost = revived(self.terms, [*ahead[:-1], self._factors[-1]]), cost
            self._monitor.offer(cost * self._target.unit * self._target.unit, self.terms)
        if cost > self._latest:
            self._ahead = list(self._factors)
            self._share, self._largest_share = self._share / _SHRINK, self._share
        else:
            self._share = min(_GROWTH * self._share or _FIRST_SHARE, self._largest_share)
            self._largest_share = min(_SLOW_GROWTH * self._largest_share, 1.0)
        self._latest = cost
        self._costs.append(self.cost)
        self._steps += 1
        share = 2 * self.cost / (self._target.norm**2 or 1.0)
        return math.sqrt(max(share, sys.float_info.epsilon))  # a difference of sums shows no less

    def _blocks(self, mode: int) -> Floats:
        if self._target.mask is not None:
            loose = Terms(self.terms.weights, np.concatenate(self._ahead), self._target.shape)
            return np.ascontiguousarray(MaskedSystem(self._target, loose).row_blocks(mode))
        grams = [a.T @ a for k, a in enumerate(self._ahead) if k != mode]
        return math.prod(grams[1:], start=grams[0])[None]


def revived(earlier: Terms, factors: list[Floats]) -> Terms:
    """A term that has vanished keeps its earlier vectors, along which it may grow again."""
    terms = segre.from_factors(factors)
    if not terms.weights.all():
        np.copyto(terms.vectors, earlier.vectors, where=terms.weights == 0)
    return terms
