"""Makes a `Dataset` from the user's entries. Nothing else sorts them for a fit."""

import math
from dataclasses import replace

import numpy as np

from rlm._core.dispatch import padded_rank, panel_bytes
from rlm._core.pattern import ONE_PANEL, Pattern, occupied
from rlm._data.moments import Columns, fits_single, mean, root_mean_square
from rlm._data.triplets import Shape, Triplets
from rlm._lowrank.data.clicks import click_pattern
from rlm._lowrank.data.dataset import Dataset
from rlm._lowrank.data.layout import Layout
from rlm._lowrank.data.units import ColumnUnits, Units
from rlm._typing import Flags, Integers

# Of the spread. With a smaller mean, models with and without offsets share a sort.
_NEAR_CENTRE = 0.1
_FARTHEST = 1e8  # spreads; an outlier is moved in to here, so that float32 holds its square
_SHORTEST_SEGMENT = 16  # entries on average; shorter ones cost more than the cache gives back
# With segments so long, a panel within the second cache pays on any processor.
_LONG_SEGMENT, _NEAR_CACHE = 256, 1 << 19


def sort_as_given(entries: Triplets, rank: int, threads: int) -> Dataset:
    """In the user's own layout and units, on which the paper's Algorithm 1 depends."""
    norm = root_mean_square(entries) * math.sqrt(len(entries.rows))
    units = Units(ColumnUnits.unchanged(entries.shape[1]))
    patterns = _sort_both_ways(entries, entries.shape, rank, threads)
    return _dataset(entries, None, Layout(entries.shape), units, patterns, norm)


def sort_entries(
    entries: Triplets,
    width: int,
    threads: int,
    columns: ColumnUnits | None = None,
    moments: Columns | None = None,
    centre: bool = False,
    inliers: Triplets | None = None,
) -> Dataset:
    """Without empty lines, with the longer side for the rows, and in units of the values' size.

    `width` is the rank, with two more for offsets. Only a model with offsets may `centre`. If only
    some entries are known to be `inliers`, the origin and the unit are theirs.
    """
    columns = columns or ColumnUnits.unchanged(entries.shape[1])
    fitted = columns.to_be_fitted(entries)
    weight_unit = _mean_weight(fitted)
    fitted = _in_weight_unit(fitted, weight_unit)
    if inliers is None:
        origin = mean(fitted) if centre else 0.0
        spread = root_mean_square(fitted, origin)
    else:
        inliers = _in_weight_unit(columns.to_be_fitted(inliers), weight_unit)
        origin = mean(inliers) if centre else 0.0
        spread = root_mean_square(inliers, origin) or abs(origin) or root_mean_square(fitted)
        fitted = _clipped(fitted, origin - _FARTHEST * spread, origin + _FARTHEST * spread)
    if 0 < abs(origin) < _NEAR_CENTRE * spread:
        origin, spread = 0.0, math.hypot(spread, origin)
    units = Units(columns, origin, spread or abs(origin) or 1.0, weight_unit, is_centred=centre)
    norm = math.sqrt(fitted.whole_size) if spread else 0.0

    seen_rows, seen_cols = _seen_lines(fitted, threads)
    m, n = int(seen_rows.sum()), int(seen_cols.sum())
    is_transposed = m < n and entries.comm.size == 1
    layout = Layout(entries.shape, (_kept(seen_rows), _kept(seen_cols)), is_transposed)
    if layout.transposed:
        fitted = fitted.transposed()
    patterns = _sort_both_ways(
        fitted,
        layout.turned(m, n),
        width,
        threads,
        unit=units.value_unit,
        origin=origin,
        numbering=layout.turned(_numbering(seen_rows), _numbering(seen_cols)),
        narrow=fits_single(fitted),
    )
    return _dataset(entries, moments, layout, units, patterns, norm)


def sort_clicks(entries: Triplets, threads: int) -> Dataset:
    """Without empty lines, and otherwise in the user's own layout and units."""
    seen_rows, seen_cols = _seen_lines(entries, threads)
    shape = int(seen_rows.sum()), int(seen_cols.sum())
    by_row = click_pattern(entries, shape, threads, (_numbering(seen_rows), _numbering(seen_cols)))
    mass = entries.comm.sum(float(by_row.values[: by_row.size].sum(dtype=np.float64)))
    layout = Layout(entries.shape, (_kept(seen_rows), _kept(seen_cols)))
    units = Units(ColumnUnits.unchanged(entries.shape[1]))
    patterns = by_row, by_row.transposed(ONE_PANEL)
    dataset = _dataset(entries, None, layout, units, patterns, math.sqrt(mass))
    return replace(dataset, density=mass / math.prod(dataset.shape))


def _seen_lines(entries: Triplets, threads: int) -> tuple[Flags, Flags]:
    cols = occupied(entries.cols, entries.shape[1], threads).astype(np.int32)
    return occupied(entries.rows, entries.shape[0], threads), entries.comm.sum(cols) > 0


def _dataset(
    entries: Triplets,
    moments: Columns | None,
    layout: Layout,
    units: Units,
    patterns: tuple[Pattern, Pattern],
    data_norm: float,
) -> Dataset:
    comm = entries.comm
    by_row, by_col = patterns
    by_row.share(comm, shared=False)
    by_col.share(comm, shared=True)
    shape = comm.sum(by_row.lines), by_col.lines
    size = comm.sum(by_row.size)
    mass = size if by_row.weights is None else comm.sum(float(by_row.weights.sum()))
    return Dataset(
        entries=entries,
        moments=moments,
        layout=layout,
        units=units,
        by_row=by_row,
        by_col=by_col,
        data_norm=data_norm,
        shape=shape,
        size=size,
        density=mass / math.prod(shape),
        col_counts=comm.sum(by_col.counts.copy()),
        has_repeats=comm.any(by_row.count_repeats()),
    )


def _mean_weight(entries: Triplets) -> float:
    """The sum is taken over the largest weight, so that it cannot overflow."""
    if entries.weights is None:
        return 1.0
    largest = max(entries.comm.allgather(float(entries.weights.max(initial=0))))
    return entries.comm.sum(float(np.sum(entries.weights / largest))) / entries.whole_size * largest


def _in_weight_unit(entries: Triplets, unit: float) -> Triplets:
    return entries if entries.weights is None else replace(entries, weights=entries.weights / unit)


def _clipped(entries: Triplets, low: float, high: float) -> Triplets:
    values = entries.values
    if low <= float(values.min(initial=math.inf)) and float(values.max(initial=-math.inf)) <= high:
        return entries
    return replace(entries, values=np.clip(values.astype(np.float64), low, high))


def _kept(seen: Flags) -> Integers | None:
    return None if seen.all() else np.flatnonzero(seen)


def _numbering(seen: Flags) -> Integers | None:
    return None if seen.all() else np.cumsum(seen, dtype=np.int32) - 1


def _sort_both_ways(
    entries: Triplets,
    shape: Shape,
    width: int,
    threads: int,
    unit: float = 1.0,
    origin: float = 0.0,
    numbering: tuple[Integers | None, Integers | None] = (None, None),
    narrow: bool = False,
) -> tuple[Pattern, Pattern]:
    """By rows and by columns. Both are the same whatever order the entries came in."""
    (m, n), size = shape, len(entries.rows)
    row_bits, col_bits = _panel_bits(size, m, n, width), _panel_bits(size, n, m, width)
    listed = entries.rows, entries.cols, entries.values, entries.weights
    by_row = Pattern(*listed, shape, row_bits, threads, unit, origin, numbering, narrow)
    return by_row, by_row.transposed(col_bits)


def _panel_bits(entries: int, lines: int, others: int, rank: int) -> int:
    """For the narrowest panel that fits a cache, and leaves segments long enough to gain by it."""

    def bits(cache: int, segment: int) -> int:
        cached = max(1, cache // (8 * padded_rank(rank))).bit_length() - 1
        most_panels = max(1, entries // (max(lines, 1) * segment))
        return max(cached, (-(-others // most_panels) - 1).bit_length())

    return min(bits(panel_bytes(), _SHORTEST_SEGMENT), bits(_NEAR_CACHE, _LONG_SEGMENT))
