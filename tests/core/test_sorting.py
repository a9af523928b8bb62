import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rlm._core.pattern import Pattern


def assert_sorted(pattern, own, other, values, weights, panel_bits):
    order, size = np.lexsort((other, own, other >> panel_bits)), len(own)
    assert_array_equal(pattern.own_index(), own[order])
    assert_array_equal(pattern.index[:size], other[order])
    assert_array_equal(pattern.values[:size], values[order])
    if weights is not None:
        assert_array_equal(pattern.weights[:size], weights[order])


@given(
    st.sampled_from([0, 1, 50, 9000, 70_000]),
    st.sampled_from([1, 3, 500, 100_000]),
    st.sampled_from([1, 2, 4097, 300_000]),
    st.sampled_from([15, 31]),
    st.sampled_from([np.float32, np.float64]),
    st.booleans(),
    st.integers(1, 3),
)
@example(70_000, 100_000, 2**31 - 1, 31, np.float64, True, 2)
def test_entries_are_sorted_as_by_numpy(size, lines, others, panel_bits, dtype, weighted, threads):
    rng = np.random.default_rng(size + lines)
    own = (lines * rng.random(size) ** 4).astype(np.int32)  # a few lines hold most entries
    other, values = rng.integers(others, size=size), rng.random(size).astype(dtype)
    weights = rng.random(size) if weighted else None
    pattern = Pattern(own, other, values, weights, (lines, others), panel_bits, threads)
    assert_sorted(pattern, own, other, values, weights, panel_bits)
    assert pattern.count_repeats() == size - len(set(zip(own, other, strict=True)))
    if others < 10**6 and panel_bits == 31:
        assert_sorted(pattern.transposed(15), other, own, values, weights, 15)
