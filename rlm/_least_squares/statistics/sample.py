"""Weighted points on a manifold, checked and stacked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rlm import _checks
from rlm._manifolds import trees
from rlm._manifolds.base import BuiltIn, checked_manifold
from rlm._manifolds.looped import batchable
from rlm._typing import Floats


@dataclass(frozen=True)
class Sample:
    manifold: BuiltIn
    points: Any
    """The points, stacked on a first axis as those of a `Power` manifold are."""
    weights: Floats
    """The points' weights, which add up to 1."""

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: Any) -> Any:
        return trees.mapped(lambda leaf: leaf[index], self.points)


def checked_sample(points: Any, manifold: Any, weights: Any) -> Sample:
    one = batchable(checked_manifold(manifold))
    in_parts = one._assembled(iter(one._shapes())) != one._shapes()[0]
    if in_parts and isinstance(points, list) and points:
        points = _stack_points([one._arrays(f"point {k}", x, ()) for k, x in enumerate(points)])
    first = next(trees.leaves(points)) if in_parts else _checks.real_array("points", points)
    if np.ndim(first) == 0 or len(first) == 0:
        raise ValueError("points must hold one or more points, stacked on the first axis")
    count = len(first)
    sample = Sample(one, one._arrays("points", points, (count,)), _checked_weights(weights, count))
    if not (one.contains(sample.points) and trees.finite(one._nearest(sample.points))):
        place = next((k for k in range(count) if not one.contains(sample[k])), 0)
        raise ValueError(f"point {place} is not on the manifold {manifold!r}: {one._requirement}")
    try:
        one.exp(sample[0], one.log(sample[0], sample[0]))
    except NotImplementedError as error:
        raise ValueError(f"{error}, which means and geodesics need; use least_squares") from None
    return Sample(one, one._nearest(sample.points), sample.weights)


def _stack_points(points: list[Any]) -> Any:
    return trees.mapped(lambda *parts: np.stack(parts), *points)


def _checked_weights(weights: Any, count: int) -> Floats:
    if weights is None:
        return np.full(count, 1 / count)
    array = _checks.finite_array("weights", weights, (count,))
    if array.min() < 0 or not array.any():
        raise ValueError("weights must be 0 or more, and at least one above 0")
    array /= array.max()
    return array / float(array.sum())
