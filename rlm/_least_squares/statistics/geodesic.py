"""Geodesic regression (Fletcher, IJCV 2013): the curve exp_p(t v) that is nearest to the points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from rlm import _checks
from rlm._least_squares.statistics.sample import Sample
from rlm._manifolds import trees
from rlm._manifolds.base import BuiltIn
from rlm._manifolds.looped import batchable, unbatched
from rlm._manifolds.product import Product
from rlm._optimize.report import Report
from rlm._pickles import Picklable, State
from rlm._typing import Floats

Line = tuple[Any, Any]
"""A point and a velocity there."""


class Lines(Product):
    """The tangent bundle, with only the methods that numerical derivatives need."""

    def __init__(self, manifold: BuiltIn) -> None:
        super().__init__(manifold, manifold)
        self._one = manifold

    def retract(self, x: Line, v: Line) -> Line:
        point = self._one.retract(x[0], v[0])
        return point, self._one.project(point, trees.mapped(np.add, x[1], v[1]))

    def _chart(self, x: Line) -> Any:
        return super()._chart((x[0], x[0]))


def points_along(manifold: BuiltIn, line: Line, times: Floats) -> Any:
    return manifold.exp(line[0], trees.mapped(lambda v: np.multiply.outer(times, v), line[1]))


def misfit(sample: Sample, times: Floats) -> Callable[[Line], Floats]:
    """The regression's residual, as a function of the line.

    The logarithms are taken at the data points, whose frames stay fixed during the run.
    """
    manifold = sample.manifold
    roots = np.sqrt(sample.weights * len(sample))[:, None]
    coordinates = manifold._chart(sample.points).coordinates

    def residual(line: Line) -> Floats:
        try:
            return roots * coordinates(
                manifold.log(sample.points, points_along(manifold, line, times))
            )
        except np.linalg.LinAlgError:
            return np.full((len(sample), manifold.dim), np.inf)

    return residual


def first_lines(sample: Sample, times: Floats, centre: int) -> Iterator[Line]:
    """Yields candidate starts: straight lines, fitted in the tangent space at point `centre`.

    Each is fitted to fewer of that point's neighbours in time than the last, since a geodesic that
    goes far round a sphere looks straight there only near that point.
    """
    manifold = sample.manifold
    origin = sample[centre]
    chart = manifold._chart(origin)
    logs = chart.coordinates(manifold.log(origin, sample.points))
    near = np.argsort(np.abs(times), kind="stable")
    near = near[sample.weights[near] > 0]
    while len(near) > 1 and np.ptp(times[near]) > 0:
        roots = np.sqrt(sample.weights[near])[:, None]
        design = np.vander(times[near], 2) * roots
        slope, intercept = np.linalg.lstsq(design, logs[near] * roots, rcond=None)[0]
        point = manifold.exp(origin, chart.push(intercept))
        yield point, manifold.project(point, chart.push(slope))
        near = near[: 2 * len(near) // 3]


@dataclass(frozen=True, eq=False, repr=False)
class GeodesicFit(Picklable):
    """The result of `geodesic_regression`: the geodesic t ↦ exp(point, t · velocity).

    Attributes
    ----------
    point : ndarray or tuple
        Where the geodesic is at t = 0.
    velocity : ndarray or tuple
        Its velocity at t = 0, a tangent vector at `point`.
    r_squared : float
        One less the share of the points' Fréchet variance that the geodesic leaves unexplained.
    success : bool
        Whether the run converged.
    report : Report
        Why the run stopped, and what it took.

    Examples
    --------
    In flat space, a geodesic is a straight line:

    >>> import rlm
    >>> points = [[1, 5], [3, 4], [5, 3]]
    >>> line = rlm.geodesic_regression([0, 1, 2], points, rlm.manifolds.Euclidean(2))
    >>> line.point.round(4), line.velocity.round(4)
    (array([1., 5.]), array([ 2., -1.]))
    >>> line.predict([3, 4]).round(4)
    array([[7., 2.],
           [9., 1.]])
    """

    r_squared: float
    """One less the share of the Fréchet variance that is left."""
    report: Report
    _manifold: BuiltIn
    _line: Line
    """The point and velocity at the time `_centre`, with `_span` as the unit of time."""
    _centre: float
    _span: float

    _STORED: ClassVar = {
        "r_squared": "r_squared",
        "report": "report",
        "manifold": "_manifold",
        "line": "_line",
        "centre": "_centre",
        "span": "_span",
    }

    def _state(self) -> State:
        return super()._state() | {"manifold": unbatched(self._manifold)}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        return super()._from_state(state | {"manifold": batchable(state["manifold"])})

    @property
    def point(self) -> Any:
        """Where the geodesic is at t = 0."""
        return self.predict(0.0)

    @property
    def velocity(self) -> Any:
        """The velocity at t = 0."""
        # It comes from a second point, which is near enough for the logarithm to lead to it.
        speed = float(self._manifold.norm(*self._line))
        lapse = self._span / max(1.0, 2 * speed)
        return trees.scaled(1 / lapse, self._manifold.log(self.point, self.predict(lapse)))

    @property
    def success(self) -> bool:
        return self.report.converged

    def predict(self, t: Any) -> Any:
        """Give the geodesic's points at any times.

        Parameters
        ----------
        t : float or array_like
            One time, or several.

        Returns
        -------
        ndarray or tuple
            The point, or the points stacked on leading axes of `t`'s shape.

        Raises
        ------
        ValueError
            If a time is so far from the data that its point is out of float64's range.
        """
        times = _checks.finite_array("t", t, np.shape(t))
        with np.errstate(all="ignore"):
            points = points_along(self._manifold, self._line, (times - self._centre) / self._span)
        if not trees.finite(points):
            raise ValueError(
                f"the geodesic leaves float64's range so far from the data, which lies about "
                f"t = {self._centre:g}; for `point` and `velocity`, subtract that from t and refit"
            )
        return points

    def __repr__(self) -> str:
        return f"a geodesic on {self._manifold!r} with R² = {self.r_squared:.6f}\n{self.report}"
