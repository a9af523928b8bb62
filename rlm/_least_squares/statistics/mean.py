"""The Fréchet mean: the x that minimises ½ Σ w_i dist(x, y_i)², whose gradient is −Σ w_i log_x y_i.

Its residuals do not vanish, so Gauss-Newton would converge linearly. The loop gets the Hessian.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from rlm._least_squares.statistics.sample import Sample
from rlm._manifolds import trees
from rlm._manifolds.frame import Frame
from rlm._manifolds.spd import SPD
from rlm._optimize.iterate import Step
from rlm._optimize.loop import minimize
from rlm._optimize.monitor import Monitor, Session
from rlm._optimize.report import Report, Stop
from rlm._optimize.restarts import Run, Winner, best_of
from rlm._optimize.stopping import Convergence
from rlm._optimize.subproblems.cg import conjugate_gradients
from rlm._pickles import Picklable
from rlm._typing import Floats

_CANDIDATES = 16  # the number of data points that are compared as starts
_STARTS = 8  # the most of those that are run
_CLOSE = 0.5  # within this distance, the mean is unique on every built-in manifold (Afsari, 2011)
_KRYLOV = 20  # the largest dimension of the Krylov space that is searched for negative curvature
_LocalModel = tuple[float, Floats, Callable[[Floats], Floats]]
"""The cost, the gradient, and the product with the Hessian."""


@dataclass(frozen=True, eq=False, repr=False)
class FrechetMean(Picklable):
    """The result of `frechet_mean`.

    Attributes
    ----------
    x : ndarray or tuple
        The mean.
    variance : float
        The weighted mean of the squared distances from `x` to the points.
    cost : float
        Half the variance.
    success : bool
        Whether the run converged.
    report : Report
        Why the run stopped, and what it took.

    Examples
    --------
    >>> import rlm
    >>> mean = rlm.frechet_mean([[0, 1], [4, 1]], rlm.manifolds.Euclidean(2))
    >>> mean.x.round(4)
    array([2., 1.])
    >>> print(f"{mean.variance:.4f}")
    4.0000
    """

    x: Any
    report: Report

    _STORED: ClassVar = {"x": "x", "report": "report"}

    @property
    def cost(self) -> float:
        return self.report.cost

    @property
    def variance(self) -> float:
        """The weighted mean of the squared distances from `x`."""
        return 2 * self.report.cost

    @property
    def success(self) -> bool:
        return self.report.converged

    def __repr__(self) -> str:
        return f"a mean with the variance {self.variance:.7g}\n{self.report}"


class MeanIterate:
    curvature = 1.0

    def __init__(self, sample: Sample, point: Any) -> None:
        self.sample = sample
        self.point = point
        self.frame = Frame(sample.manifold, point)
        try:
            self.cost, self.gradient, self.normal_product = self._local_model()
        except np.linalg.LinAlgError:
            self.cost = math.nan
        self.stated_cost = self.cost
        self.residual_norm = math.sqrt(2 * self.cost)

    def _local_model(self) -> _LocalModel:
        sample = self.sample
        if isinstance(sample.manifold, SPD):
            return sample.manifold._spread(self.point, sample.points, sample.weights)
        logs = self.logs()
        cost = float(sample.weights @ np.einsum("ij,ij->i", logs, logs)) / 2
        return cost, -sample.weights @ logs, self._differenced_hessian

    def logs(self) -> Floats:
        return self.frame.chart.coordinates(
            self.sample.manifold.log(self.point, self.sample.points)
        )

    def _differenced_hessian(self, tangent: Floats) -> Floats:
        size = 1e-7 * self.data_norm / (np.linalg.norm(tangent) or 1)
        near = type(self)(self.sample, self.frame.retract(size * tangent))
        return (self.frame.carried(near.gradient, near.frame) - self.gradient) / size

    @cached_property
    def data_norm(self) -> float:
        return self.residual_norm + float(np.linalg.norm(self.sample.manifold._sizes(self.point)))

    @property
    def stated_grad_norm(self) -> float:
        return float(np.linalg.norm(self.gradient))

    def stated_norm(self, step: Step) -> float:
        return step.norm

    def solve(self, damping: float) -> Step | None:
        forcing = min(0.01, max(self.stated_grad_norm / (self.residual_norm or 1), 1e-6))
        vector, iterations, solved = conjugate_gradients(
            lambda v: self.normal_product(v) + damping * v,
            -self.gradient,
            tolerance=forcing,
            most_iterations=100,
        )
        if not vector.any():  # the cost bends down along the gradient; this is Karcher's step
            vector = -self.gradient / (1 + damping)
            solved = True
        decrease = -float(self.gradient @ vector) / 2
        return Step(vector, float(np.linalg.norm(vector)), decrease, iterations, solved)

    def retract(self, step: Step) -> Self:
        return self.at(step.vector)

    def at(self, tangent: Floats) -> Self:
        return type(self)(
            self.sample, self.sample.manifold.exp(self.point, self.frame.chart.push(tangent))
        )

    def hides_decrease(self, amount: float) -> bool:
        return False


def mean_of(sample: Sample, init: Any, rng: np.random.Generator, session: Session) -> FrechetMean:
    """Finds the mean, from several starts if the points are spread enough for several minima."""
    starts = [init] if init is not None else _starts(sample, rng)
    first = _run(sample, starts[0], rng, session)

    def run_start(number: int) -> Run[Any]:
        return first if number == 0 else _run(sample, starts[number], rng, session)

    winner = Winner(first, starts=1, agreeing=1)
    if len(starts) > 1 and first.stop.converged:
        farthest = np.linalg.norm(MeanIterate(sample, first.point).logs(), axis=1).max()
        if farthest > _CLOSE:
            winner = best_of(run_start, min(len(starts), _STARTS), workers=1, session=session)
    return FrechetMean(trees.mapped(np.array, winner.run.point), winner.report(session.seconds))


def _starts(sample: Sample, rng: np.random.Generator) -> list[Any]:
    """Candidate starts, the most promising first."""
    manifold = sample.manifold
    if manifold._unique_mean:
        average = trees.mapped(lambda x: np.tensordot(sample.weights, x, 1), sample.points)
        return [manifold._nearest(average)]
    chosen = [sample[k] for k in rng.permutation(len(sample))[:_CANDIDATES]]
    return sorted(chosen, key=lambda point: MeanIterate(sample, point).cost)


def _run(sample: Sample, start: Any, rng: np.random.Generator, session: Session) -> Run[Any]:
    monitor = Monitor(session)
    settings = session.settings

    def descend() -> tuple[MeanIterate, Stop]:
        current = MeanIterate(sample, start)
        if not math.isfinite(current.cost):
            raise ValueError(
                "the distances between the points are not finite in float64; rescale them, or add "
                "a small ridge to matrices that are nearly singular"
            )
        while True:
            current, stop = minimize(current, settings.new_rule(), Convergence(settings), monitor)
            if (lower := _off_saddle(current, rng)) is None:
                return current, stop
            current = lower

    last, stop = monitor.run(descend)
    last = last if isinstance(last, MeanIterate) else MeanIterate(sample, last)
    return Run(last.point, stop, last.cost, last.stated_grad_norm, tuple(monitor.history))


def _off_saddle(at: MeanIterate, rng: np.random.Generator) -> MeanIterate | None:
    """A lower point along a direction of negative curvature, or None if none is found.

    Points on one great circle keep every step on that circle, though the mean may lie off it.
    """
    manifold = at.sample.manifold
    if manifold._unique_mean or manifold.dim == 0 or at.cost == 0:
        return None
    basis = np.zeros((0, manifold.dim))
    images = []
    vector = rng.standard_normal(manifold.dim)
    while len(basis) < min(manifold.dim, _KRYLOV) and np.linalg.norm(vector) > 1e-5:
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        images.append(at.normal_product(basis[-1]))
        vector = images[-1] - basis @ images[-1] @ basis
    values, vectors = np.linalg.eigh(basis @ np.transpose(images))
    if not values[0] < -1e-4:
        return None
    for share in (0.5, -0.5, 0.05, -0.05):
        trial = at.at(share * at.residual_norm * vectors[:, 0] @ basis)
        if trial.cost < at.cost * (1 - 1e-10):
            return trial
    return None
