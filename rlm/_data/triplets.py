"""Arrays, sparse arrays and tuples of entries, checked and turned into triplets."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rlm import _checks
from rlm._data.labels import Labels
from rlm._runtime.communicator import SERIAL, Communicator
from rlm._runtime.memory import require_memory
from rlm._typing import Floats, Integers

_BATCH = 1 << 16
Shape = tuple[int, int]
_Listed = tuple[Any, Any, Any, Any, Shape | None]  # rows, cols, values, weights, own shape


@dataclass(frozen=True)
class Triplets:
    """In range and finite, with positive weights. They may be the caller's arrays, with any stride.

    Values that came as float32 stay so. Under MPI, these are one process's rows.
    """

    rows: Integers
    cols: Integers
    values: Floats
    weights: Floats | None
    shape: Shape
    comm: Communicator = SERIAL
    row_keys: Integers | None = None
    """Numbers for the rows that do not depend on how the processes have divided them."""

    @cached_property
    def whole_size(self) -> int:
        return self.comm.sum(len(self.values))

    @cached_property
    def whole_shape(self) -> Shape:
        return self.comm.sum(self.shape[0]), self.shape[1]

    @classmethod
    def empty(cls, shape: Shape) -> "Triplets":
        return cls(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), None, shape)

    def dense(self, height: int | None = None) -> Floats:
        """With NaN in the other cells. Given a `height`, there must be no row beyond it."""
        m, n = height or self.shape[0], self.shape[1]
        require_memory(32.0 * m * n, f"all {m:,} × {n:,} cells", "use predict for those you need")
        table = np.full((m, n), np.nan)
        table[self.rows, self.cols] = self.values
        return table

    def transposed(self) -> "Triplets":
        return replace(self, rows=self.cols, cols=self.rows, shape=self.shape[::-1])

    def batches(self) -> Iterator["Triplets"]:
        """Views, small enough that temporaries stay in cache."""
        return (self.take(slice(x, x + _BATCH)) for x in range(0, len(self.values), _BATCH))

    def take(self, which: NDArray[Any] | slice) -> "Triplets":
        weights = None if self.weights is None else self.weights[which]
        rows, cols, values = self.rows[which], self.cols[which], self.values[which]
        return replace(self, rows=rows, cols=cols, values=values, weights=weights)


def is_sparse(data: object) -> bool:
    # Whoever holds a sparse array has imported its module, and we need not pay for that.
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(data))


def checked_triplets(
    data: object,
    shape: object = None,
    weights: object = None,
    labels: tuple[Labels, Labels] | None = None,
    allow_empty: bool = False,
) -> Triplets:
    """`labels` serve to name a bad entry."""
    if is_sparse(data):
        listed = _from_sparse(data, weights)
    elif isinstance(data, tuple):
        listed = _from_tuple(data, weights)
    else:
        listed = _from_dense(data, weights)
    rows, cols, values, listed_weights, own_shape = listed

    size = own_shape if shape is None else _checked_shape(shape)
    if own_shape is not None and size != own_shape:
        raise ValueError(f"shape is {size}, but the data's own is {own_shape}; leave shape out")
    rows, height = _checks.positions("rows", rows, size and size[0])
    cols, width = _checks.positions("cols", cols, size and size[1])
    if max(height, width) > np.iinfo(np.int64).max:
        raise ValueError(f"the index {max(height, width) - 1} is out of range for any matrix")
    values = _checks.real_array("data", values)
    triplets = Triplets(
        _index(rows, height),
        _index(cols, width),
        _plain(values, np.float32 if np.can_cast(values.dtype, np.float32) else np.float64),
        None if listed_weights is None else _checked_weights(listed_weights),
        size or (height, width),
    )
    if triplets.weights is not None and not triplets.weights.all():
        triplets = triplets.take(triplets.weights > 0)
    if len(triplets.values) == 0 and not allow_empty:
        raise ValueError(
            "the data has no observed entries; give at least one with a weight above 0"
        )
    _check_values(triplets, labels or (Labels(triplets.shape[0]), Labels(triplets.shape[1])))
    return triplets


def _index(positions: Integers, bound: int) -> Integers:
    """With no copy if possible, and otherwise as narrow as `bound` allows."""
    narrow = bound <= 2**31
    if positions.dtype == np.uint64 or (positions.dtype == np.uint32 and narrow):
        positions = positions.view(f"i{positions.itemsize}")
    return _plain(positions, np.int32 if narrow and positions.dtype != np.int64 else np.int64)


def _plain(array: NDArray[Any], dtype: type) -> NDArray[Any]:
    with np.errstate(over="ignore"):  # a long double too large is then reported as infinite
        return np.require(array, dtype, ["A", "E"])


def _checked_shape(shape: Any) -> Shape:
    if np.ndim(shape) != 1 or len(shape) != 2:
        raise ValueError(f"shape must be a pair (rows, columns), not {shape!r}")
    return _checks.integer("shape[0]", shape[0], 1), _checks.integer("shape[1]", shape[1], 1)


def _checked_weights(weights: object) -> Floats:
    array = _plain(_checks.real_array("weights", weights), np.float64)
    if not np.isfinite(array).all():
        raise ValueError("weights has NaN or infinite values; use 0 for an unobserved entry")
    if (array < 0).any():
        raise ValueError(f"weights has the negative value {array.min():g}; use 0 or more")
    return array


def _check_values(triplets: Triplets, labels: tuple[Labels, Labels]) -> None:
    values = triplets.values
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):  # not BLAS, whose threads would then spin against ours
            return
    for is_bad, kind, remedy in [
        (np.isinf, "infinite", "remove them or give them a weight of 0"),
        (np.isnan, "NaN", "a listed entry counts as observed, so leave the missing ones out"),
    ]:
        if len(bad := np.flatnonzero(is_bad(values))):
            raise ValueError(
                f"{len(bad):,} of the values are {kind}, the first at row "
                f"{labels[0].name(triplets.rows[bad[0]])!r}, column "
                f"{labels[1].name(triplets.cols[bad[0]])!r}; {remedy}"
            )


def _from_tuple(data: tuple[Any, ...], weights: object) -> _Listed:
    if len(data) != 3:
        raise ValueError(
            f"a tuple must be (rows, cols, values), but this one has {len(data)} items; "
            "pass a matrix as a NumPy array, and pairs of clicks to rlm.complete_implicit"
        )
    parts = dict(zip(("rows", "cols", "values"), data, strict=True))
    if weights is not None:
        parts["weights"] = weights
    for name, part in parts.items():
        if np.ndim(part) != 1:
            raise ValueError(f"{name} must be one-dimensional, not of shape {np.shape(part)}")
        if np.ma.is_masked(part):
            raise ValueError(f"{name} has masked items; list the observed entries alone")
    if len({len(part) for part in parts.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(part):,}" for name, part in parts.items())
        raise ValueError(f"the lengths must be equal, but {lengths}")
    return data[0], data[1], data[2], weights, None


def _from_dense(data: Any, weights: object) -> _Listed:
    if data is None or isinstance(data, str | bytes | dict) or hasattr(data, "__fspath__"):
        raise TypeError(
            "data must be a sparse array, an array or DataFrame with NaN for missing cells, a "
            f"tuple (rows, cols, values) or Entries, not {type(data).__name__}; "
            "rlm.read opens a file"
        )
    array = _checks.real_array("data", data)
    if array.ndim != 2:
        raise ValueError(f"data must be two-dimensional, not of shape {array.shape}")
    seen = ~np.isnan(array)
    if isinstance(data, np.ma.MaskedArray):
        seen &= ~np.ma.getmaskarray(data)
    rows, cols = np.nonzero(seen)
    shape = array.shape[0], array.shape[1]
    return rows, cols, array[seen], _weights_at(weights, rows, cols, shape), shape


def _stored_entries(name: str, matrix: Any) -> Any:
    if matrix.format in ("bsr", "dia"):
        raise ValueError(
            f"{name} is in {matrix.format.upper()} format, which pads with zeros that would count "
            "as observed; build a COO or CSR array of the observed entries"
        )
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, not of shape {matrix.shape}")
    return matrix.tocoo(copy=False)


def _from_sparse(data: Any, weights: object) -> _Listed:
    stored = _stored_entries("data", data)
    shape = int(data.shape[0]), int(data.shape[1])
    listed_weights = _weights_at(weights, stored.row, stored.col, shape)
    return stored.row, stored.col, stored.data, listed_weights, shape


def _weights_at(weights: Any, rows: Integers, cols: Integers, shape: Shape) -> Any:
    """The weights of a matrix's entries, from a matrix of the same shape."""
    if weights is None:
        return None
    if np.shape(weights) != shape:
        raise ValueError(f"weights must have the data's shape {shape}, not {np.shape(weights)}")
    if not is_sparse(weights):
        if isinstance(weights, np.ma.MaskedArray):
            weights = weights.filled(0)
        return _checks.real_array("weights", weights)[rows, cols]
    stored = _stored_entries("weights", weights)
    if np.array_equal(stored.row, rows) and np.array_equal(stored.col, cols):
        return stored.data
    ours, theirs = np.lexsort((cols, rows)), np.lexsort((stored.col, stored.row))
    if not np.array_equal([rows[ours], cols[ours]], [stored.row[theirs], stored.col[theirs]]):
        raise ValueError(
            "weights must store the same pattern of entries as the data; "
            "store a 0 to leave an entry out"
        )
    aligned = np.empty_like(stored.data)
    aligned[ours] = stored.data[theirs]
    return aligned
