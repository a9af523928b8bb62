"""Between tables and the kernels' layout, in which each bundle of series has a vector a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm._core.filters import BUNDLE, empty_field
from rlm._typing import Field

_BLOCK_CELLS = 1 << 20


def bundles_for(count: int) -> int:
    return -(-count // BUNDLE)


def column_blocks(length: int, width: int) -> Iterator[slice]:
    """Whole bundles, few enough that copies of them cost little memory."""
    step = BUNDLE * max(1, _BLOCK_CELLS // (BUNDLE * length))
    for first in range(0, width, step):
        yield slice(first, min(first + step, width))


def bundles_of(columns: slice) -> slice:
    return slice(columns.start // BUNDLE, bundles_for(columns.stop))


def by_lane(array: NDArray[Any], padding: float = 0.0) -> Field:
    """From the shape (series, ...) to (bundles, ..., lanes)."""
    count, rest = bundles_for(len(array)), array.shape[1:]
    padded = np.full((count * BUNDLE, *rest), padding, np.float32)
    padded[: len(array)] = array
    return np.ascontiguousarray(np.moveaxis(padded.reshape(count, BUNDLE, *rest), 1, -1))


def as_field(table: NDArray[Any], padding: float = 0.0) -> Field:
    field = empty_field(bundles_for(table.shape[1]), len(table))
    field[-1:] = padding
    whole = table.shape[1] // BUNDLE
    field[:whole] = table[:, : whole * BUNDLE].reshape(len(table), whole, BUNDLE).swapaxes(0, 1)
    field[whole:, :, : table.shape[1] % BUNDLE] = table[:, whole * BUNDLE :]
    return field


def as_table(field: Field, width: int) -> Field:
    """It may share its memory with the field."""
    return field.swapaxes(0, 1).reshape(field.shape[1], len(field) * BUNDLE)[:, :width]


def joined(*fields: Field) -> Field:
    """In a new field."""
    result = empty_field(sum(map(len, fields)), fields[0].shape[1])
    np.concatenate(fields, out=result)
    return result
