"""Each row's largest predictions. `src/rlm/_core/ranking.pyx` has the method.

A prediction is the inner product of a row's *query* and a column's *item*. Any offsets are two
further components of both.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlm._core import ranking
from rlm._data.row_lists import Spans
from rlm._lowrank.model.clipping import Bounds
from rlm._lowrank.model.estimate import Estimate
from rlm._runtime.blas import solving
from rlm._runtime.threads import threads_for
from rlm._typing import Factor, Flags, Floats, Integers

_BLOCK_CELLS = 1 << 17  # of a temporary array
_QUERIES_A_THREAD = 2048  # in one call of the kernel, which Ctrl-C must wait for
_FEW = 8  # if under one column in so many is allowed, those are copied out, and alone are scanned
_FEW_ROWS = 6  # for so few, packing the items for a matrix product does not pay
_SAMPLE = 1000  # rows that tell each component's typical size


class Restrictions(NamedTuple):
    allowed: Flags | None = None
    """The columns that any row may have. None stands for all."""
    lists: Sequence[Spans] = ()
    """What each of the rows in question may not have. There are two such lists at most."""


class _Items(NamedTuple):
    vectors: Factor
    """In float32, the longest first. None is longer than 1."""
    lengths: Floats
    order: Integers
    """The column of each."""
    to_queries: Floats
    """A row's components, times these, give its predictions as inner products with the vectors."""

    def take(self, which: Flags) -> "_Items":
        return _Items(self.vectors[which], self.lengths[which], self.order[which], self.to_queries)


class _Queries(NamedTuple):
    vectors: Factor
    """In float32, each of length 1 or 0."""
    units: Floats
    """What turns a vector's inner products into predictions."""
    left: Factor
    offsets: Floats
    """Those two are the rows as the model has them."""


class Catalogue:
    """Ranks the columns of an estimate, or of any other that differs from it in its rows alone."""

    def __init__(self, estimate: Estimate, has_offsets: bool) -> None:
        self._estimate = estimate
        self._has_offsets = has_offsets or not len(estimate.point.s)

    def largest(
        self,
        estimate: Estimate,
        rows: Integers,
        count: int,
        restrictions: Restrictions,
        bounds: Bounds | None,
        threads: int,
    ) -> tuple[Integers, Floats]:
        """Columns and values, best first. Where too few columns are left, the values end in −∞."""
        items, allowed, model = self._items, restrictions.allowed, estimate.for_kernels
        coarse = None
        if allowed is not None and _FEW * np.count_nonzero(allowed) < len(allowed):
            items = items.take(allowed[items.order])
        elif len(rows) <= _FEW_ROWS:
            coarse = self._coarse
        columns = np.zeros((len(rows), count), np.int64)
        values = np.full((len(rows), count), -np.inf)
        if not len(items.order):
            return columns, values
        threads = threads_for(len(rows) * items.vectors.size, threads)
        with solving() if coarse is None else nullcontext():  # the coarse scan calls no BLAS
            for block in _blocks(len(rows), _QUERIES_A_THREAD * threads):
                queries = self._queries(estimate, rows[block])
                lists = [x.take(block) for x in restrictions.lists]
                columns[block], values[block] = ranking.largest(
                    queries, items, coarse, model, count, bounds, allowed, lists, threads
                )
        return columns, values

    def _components(self, estimate: Estimate, left: Factor, offsets: Floats) -> Floats:
        components: Floats = left * estimate.point.s
        if not self._has_offsets:
            return components
        return np.column_stack([components, offsets, np.full(len(left), self._largest_offset)])

    @cached_property
    def _largest_offset(self) -> float:
        """Of the columns. It moves to the queries, so that all their components have one unit."""
        return float(np.abs(self._estimate.offsets.cols).max())

    def _queries(self, estimate: Estimate, rows: Integers) -> _Queries:
        left, offsets = estimate.left_of(rows), estimate.offsets_of(rows)
        vectors = self._components(estimate, left, offsets)
        vectors *= self._items.to_queries
        units = _lengths(vectors)
        vectors /= np.where(units > 0, units, 1)[:, None]
        return _Queries(vectors.astype(np.float32), units, left, offsets)

    @cached_property
    def _coarse(self) -> tuple[Factor, Factor, Factor]:
        return ranking.coarsened(self._items.vectors)

    @cached_property
    def _items(self) -> _Items:
        """The bound from the lengths is tightest where the queries' components are of like size."""
        estimate = self._estimate
        (U, _, V), scales = estimate.point, estimate.scales
        rows = np.arange(0, len(U), 1 + len(U) // _SAMPLE)
        sample = self._components(estimate, estimate.left_of(rows), estimate.offsets_of(rows))
        sizes = np.abs(sample).mean(axis=0)
        largest = sizes.max() or 1.0
        shares = np.maximum(sizes / largest, 1e-10)

        def vectors_of(columns: Integers | slice) -> Factor:
            vectors = V[columns]
            if self._has_offsets:
                offsets = estimate.offsets.cols[columns] / (self._largest_offset or 1.0)
                vectors = np.c_[vectors, np.ones(len(vectors)), offsets]
            return np.asarray(vectors * shares.astype(vectors.dtype))

        blocks = _blocks(len(V), 1 + _BLOCK_CELLS // len(shares))
        lengths = np.concatenate([_lengths(vectors_of(x)) for x in blocks]) * scales
        order, longest = np.argsort(-lengths), lengths.max() or 1.0
        vectors = np.empty((len(V), len(shares)), np.float32)
        for block in blocks:
            own = vectors_of(order[block])
            to_unit = (scales[order[block], None] / longest).astype(own.dtype)
            np.multiply(own, to_unit, out=vectors[block], casting="same_kind")
        return _Items(vectors, lengths[order] / longest, order.astype(np.int32), longest / shares)


def largest_of_cells(
    predictions_of: Callable[[Integers], Floats],
    width: int,
    rows: Integers,
    count: int,
    restrictions: Restrictions,
    bounds: Bounds | None,
) -> tuple[Integers, Floats]:
    """The same by sorting whole rows, for a model of a table that has no factors."""
    columns, best = np.empty((len(rows), count), np.int64), np.empty((len(rows), count))
    for block in _blocks(len(rows), 1 + _BLOCK_CELLS // width):
        values = predictions_of(rows[block])
        clipped = bounds.applied(values, np.arange(width)) if bounds else values.copy()
        if restrictions.allowed is not None:
            clipped[:, ~restrictions.allowed] = -np.inf
        for spans in restrictions.lists:
            owners, places = spans.take(block).places()
            clipped[owners, spans.columns[places]] = -np.inf
        columns[block] = np.lexsort((-values, -clipped))[:, :count]
        best[block] = np.take_along_axis(clipped, columns[block], axis=1)
    return columns, best


def _blocks(count: int, length: int) -> list[slice]:
    return [slice(first, first + length) for first in range(0, count, length)]


def _lengths(vectors: Factor) -> Floats:
    """Of the rows. Those whose squares would overflow or vanish are scaled first."""
    with np.errstate(over="ignore", under="ignore"):
        lengths: Floats = np.sqrt(np.einsum("ij,ij->i", vectors, vectors), dtype=np.float64)
    is_extreme = ~((lengths > 1e-12) & (lengths < 1e12))
    if is_extreme.any():
        lengths[is_extreme] = np.hypot.reduce(vectors[is_extreme].astype(np.float64), axis=1)
    return np.abs(lengths)
