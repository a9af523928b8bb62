"""Points and tangent vectors are arrays, or nested tuples of arrays."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rlm._typing import Floats


def mapped(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if isinstance(tree, tuple):
        return tuple(mapped(function, *parts) for parts in zip(tree, *others, strict=True))
    return function(tree, *others)


def leaves(tree: Any) -> Iterator[Floats]:
    if isinstance(tree, tuple):
        for part in tree:
            yield from leaves(part)
    else:
        yield tree


def flattened(tree: Any, batch: tuple[int, ...] = ()) -> Floats:
    """In C order, parts in turn, for each index of the leading axes `batch`."""
    if not isinstance(tree, tuple):
        return np.asarray(tree).reshape(*batch, np.size(tree) // max(1, math.prod(batch)))
    return np.concatenate([flattened(leaf, batch) for leaf in leaves(tree)], axis=-1)


def scaled(factor: float, tree: Any) -> Any:
    return mapped(lambda leaf: factor * leaf, tree)


def finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in leaves(tree))
