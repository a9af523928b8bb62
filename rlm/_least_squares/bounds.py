"""Bounds on the flat parts of a point. Here they are given for each coordinate of a frame."""

from typing import Any

import numpy as np

from rlm import _checks
from rlm._manifolds import trees
from rlm._manifolds.base import Manifold
from rlm._manifolds.frame import Frame
from rlm._typing import Floats, Integers

_MARGIN = 1e-10


def flat_values(point: Any, places: list[Integers | None], out: Floats) -> Floats:
    """Writes the coordinates of the point's Euclidean parts into `out`, and returns that."""
    for leaf, where in zip(trees.leaves(point), places, strict=True):
        if where is not None:
            out[where] = leaf.ravel()
    return out


class Box:
    """A lower and an upper bound for each coordinate. Those of curved parts are infinite."""

    def __init__(self, low: Floats, high: Floats, places: list[Integers | None]) -> None:
        self.low = low
        self.high = high
        self.fixed = low == high
        self.has_fixed = bool(self.fixed.any())
        self._places = places

    def values(self, point: Any) -> Floats:
        """The point's coordinates, with 0 for those of curved parts."""
        if isinstance(point, np.ndarray):  # a single array with bounds is all flat
            return point.ravel()
        return flat_values(point, self._places, np.zeros_like(self.low))

    def room(self, point: Any) -> tuple[Floats, Floats]:
        """The least and the greatest step that each coordinate can take from `point`."""
        values = self.values(point)
        return self.low - values, self.high - values

    def touches(self, point: Any) -> bool:
        """Whether a coordinate that may move lies on a bound."""
        values = self.values(point)
        return bool((((values == self.low) | (values == self.high)) & ~self.fixed).any())

    def just_inside(self, point: Any) -> Any:
        """The point, moved off any bound that it lies on, by as much as SciPy moves a start."""
        values = self.values(point)
        margins = np.minimum(_MARGIN * np.maximum(np.abs(values), 1), (self.high - self.low) / 2)
        sides = np.select([values == self.low, values == self.high], [1, -1])
        return self._with_flat_parts(values + sides * margins, point)

    def retract(self, frame: Frame, step: Floats) -> Any:
        """A step that reaches a bound ends on it exactly, whatever the rounding."""
        values = self.values(frame.point)
        ends = values + step
        np.copyto(ends, self.low, where=step <= self.low - values)
        np.copyto(ends, self.high, where=step >= self.high - values)
        return self._clip(frame, step, ends)

    def nudge(self, frame: Frame, step: Floats) -> Any:
        """The end of a step that is within the bounds, apart from rounding."""
        return self._clip(frame, step, self.values(frame.point) + step)

    def _clip(self, frame: Frame, step: Floats, ends: Floats) -> Any:
        ends = np.minimum(np.maximum(ends, self.low), self.high)
        if frame.flat:
            return ends.reshape(frame.point.shape)
        return self._with_flat_parts(ends, frame.retract(step))

    def active_mask(self, point: Any) -> Any:
        values = self.values(point)
        sides = np.select([values == self.high, values == self.low], [1, -1])
        return self._with_flat_parts(sides, trees.mapped(lambda x: np.zeros(x.shape, int), point))

    def _with_flat_parts(self, coordinates: Any, point: Any) -> Any:
        """`point`, with its flat parts taken from `coordinates`."""
        places = iter(self._places)

        def replace_if_flat(leaf: Any) -> Any:
            where = next(places)
            return leaf if where is None else coordinates[where].reshape(leaf.shape)

        return trees.mapped(replace_if_flat, point)


def checked_box(bounds: Any, manifold: Manifold, point: Any) -> Box | None:
    """The user's `bounds` as a box, or None if nothing is bounded."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = [x.item() if x.size == 1 else x for x in map(np.asarray, (bounds.lb, bounds.ub))]
    bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(
            "bounds must be a pair (low, high), or a scipy.optimize.Bounds; for a list of pairs, "
            "one a parameter, pass np.transpose(pairs)"
        )
    low = _checked_side("lower", bounds[0], -np.inf, manifold, point)
    high = _checked_side("upper", bounds[1], np.inf, manifold, point)
    if len(wrong := np.flatnonzero((low > high) | np.isposinf(low) | np.isneginf(high))):
        raise ValueError(
            f"no lower bound may be above its upper one, but parameter {wrong[0]} has "
            f"{low[wrong[0]]:g} and {high[wrong[0]]:g}. bounds is (all lows, all highs)"
        )
    box = Box(low, high, manifold._flat_coordinates(point))
    values = box.values(point)
    if len(wrong := np.flatnonzero((values < low) | (values > high))):
        at = wrong[0]
        raise ValueError(
            f"x0 is outside the bounds: parameter {at} is {values[at]}, not from {low[at]} to "
            f"{high[at]}; start within them"
        )
    return box if np.isfinite([low, high]).any() else None


def _checked_side(name: str, side: Any, free: float, manifold: Manifold, point: Any) -> Floats:
    result = np.full(manifold.dim, free)
    what = f"the {name} bound"
    places = manifold._flat_coordinates(point)
    if isinstance(point, tuple) and np.isscalar(side) and any(x is not None for x in places):
        given: list[Any] = [None if x is None else side for x in places]
    else:
        given = _by_leaf(what, side, point)
    for leaf, where, bound in zip(trees.leaves(point), places, given, strict=True):
        if bound is None:
            continue
        if isinstance(bound, list | tuple):
            bound = [free if x is None else x for x in bound]
        array = _checks.real_array(what, bound)
        if np.isnan(array).any():
            raise ValueError(f"{what} has NaN; use {free} for no bound")
        if array.size == 1:
            array = array.reshape(())
        if array.shape != leaf.shape[max(leaf.ndim - array.ndim, 0) :]:
            raise ValueError(f"{what} must be a number or of shape {leaf.shape}, not {array.shape}")
        if where is not None:
            result[where] = np.broadcast_to(array, leaf.shape).ravel()
        elif (array != free).any():
            raise ValueError(f"{what} is on a curved part; only Euclidean parts can have bounds")
    return result


def _by_leaf(what: str, side: Any, point: Any) -> list[Any]:
    """Splits one side of the bounds into an item for each array in `point`."""
    if not isinstance(point, tuple):
        return [side]
    if side is None or np.isscalar(side):
        side = [side] * len(point)
    if not isinstance(side, tuple | list) or len(side) != len(point):
        raise ValueError(
            f"{what} must be a number, or a tuple with an item for each of the {len(point)} parts "
            "of x0; give None for a part without one"
        )
    return [x for pair in zip(side, point, strict=True) for x in _by_leaf(what, *pair)]
