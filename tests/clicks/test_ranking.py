"""The compiled ranking, against a full sort."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rlm._data.row_lists import RowLists
from rlm._lowrank.model.clipping import Bounds
from rlm._lowrank.model.estimate import Estimate, Offsets
from rlm._lowrank.model.ranking import Catalogue, Restrictions
from rlm._manifolds.fixed_rank import Point


@settings(max_examples=150)
@given(
    shape=st.tuples(st.sampled_from([1, 3, 9, 300]), st.sampled_from([1, 33, 800])),
    rank=st.integers(0, 9),
    count=st.sampled_from([1, 7, 33]),
    precision=st.sampled_from([np.float32, np.float64]),
    size=st.sampled_from([1e-200, 1, 1e200]),
    jitter=st.sampled_from([0, 1e-9, 1]),
    switches=st.tuples(*[st.booleans()] * 3),
    share=st.sampled_from([0, 0.1, 0.7, 1]),
)
def test_the_lists_are_those_of_a_full_sort(
    shape, rank, count, precision, size, jitter, switches, share
):
    """Small whole numbers make ties, and a slight jitter makes what float32 takes for ties."""
    (m, n), (has_offsets, is_scaled, is_clipped) = shape, switches
    rng, count = np.random.default_rng(rank), min(count, n)

    def numbers(*sides):
        return rng.integers(-2, 3, sides) + jitter * rng.normal(size=sides)

    U, V = numbers(m, rank), numbers(n, rank) * 2.0 ** rng.integers(-4, 1, (n, 1))
    point = Point(U.astype(precision), np.full(rank, size, float), V.astype(precision))
    offsets = Offsets(1e3 * size, size * numbers(m), size * numbers(n))
    scales = 2.0 ** (is_scaled * rng.integers(-20, 20, n))
    estimate = Estimate(point, offsets if has_offsets else Offsets.none(shape), scales)
    bounds = Bounds(size * -rng.random(n).round(), np.full(n, 2.0 * size)) if is_clipped else None
    allowed, is_listed, rows = rng.random(n) < share, rng.random(shape) < 0.2, np.arange(m)
    lists = RowLists.of_pairs(*np.nonzero(is_listed), shape).spans(rows)
    columns, values = Catalogue(estimate, has_offsets).largest(
        estimate, rows, count, Restrictions(allowed, [lists]), bounds, 2
    )

    whole = estimate.at(*np.indices(shape).reshape(2, -1), 1).reshape(shape)
    clipped = bounds.applied(whole, np.arange(n)) if bounds else whole.copy()
    clipped[is_listed | ~allowed] = -np.inf
    expected = np.lexsort((-whole, -clipped))[:, :count]
    assert_array_equal(values, np.take_along_axis(clipped, expected, axis=1))
    assert_array_equal(columns[values > -np.inf], expected[values > -np.inf])
