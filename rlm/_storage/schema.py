"""Which arrays a saved result has, of what types and shapes. Nothing is built before that holds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]
Side = int | str
"""A length, or the name of one that must be the same wherever it occurs."""


class Array(NamedTuple):
    what: str
    kinds: str
    """NumPy's letters for the types that it may have."""
    shape: tuple[Side, ...]
    is_finite: bool = False
    is_optional: bool = False


Schema = Mapping[str, Array]


def finite(*shape: Side) -> Array:
    return Array("finite numbers", "f", shape, is_finite=True)


def numbers(*shape: Side) -> Array:
    """They may be NaN or infinite."""
    return Array("numbers", "f", shape)


def integers(*shape: Side) -> Array:
    return Array("integers", "iu", shape)


def flags(*shape: Side) -> Array:
    return Array("booleans", "b", shape)


def ids(length: Side) -> Array:
    """Only a pickle has objects. A file keeps such ids in its header."""
    return Array("ids", "iuMmO", (length,), is_optional=True)


def optional(array: Array) -> Array:
    return array._replace(is_optional=True)


def damaged(reason: str) -> ValueError:
    return ValueError(f"it is damaged: {reason}")


def require(condition: object, what: str) -> None:
    if not condition:
        raise damaged(f"{what} cannot be right")


def checked_sizes(arrays: Arrays, schema: Schema, **known: int) -> dict[str, int]:
    """Checks the arrays against the schema, and returns the length that each name stands for."""
    if strays := sorted(arrays.keys() - schema.keys()):
        raise damaged(f"it has an array {strays[0]!r:.60}, which its format does not")
    sizes = dict(known)
    for name, wanted in schema.items():
        if name not in arrays:
            if wanted.is_optional:
                continue
            raise damaged(f"it lacks the array {name}")
        array = arrays[name]
        for side, length in zip(wanted.shape, array.shape, strict=False):
            if isinstance(side, str):
                sizes.setdefault(side, length)
        shape = tuple(sizes.get(x, x) if isinstance(x, str) else x for x in wanted.shape)
        is_right = array.dtype.kind in wanted.kinds and array.shape == shape
        if not is_right or (wanted.is_finite and not np.isfinite(array).all()):
            raise damaged(f"{name} should be {wanted.what} of shape {shape}")
    return sizes
